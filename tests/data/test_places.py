"""Awkward places. Those that concern a shoreline are tested with the water distance."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy.spatial.transform import Rotation

import geoaccessor as ga
from tests.support import THOROUGH, UTM, assert_same_map, coordinates, points


def moved(frame, xy, crs=UTM):
    return points(xy, crs, **frame.drop(columns="geometry").reset_index(drop=True))


@pytest.mark.parametrize("change", [0.0, 0.3])
@pytest.mark.parametrize("neighbors", [None, 15])
def test_repeated_sites_are_fitted_through_the_nugget(samples, change, neighbors):
    repeats = samples.iloc[:4].assign(z=samples.z + change).set_axis(list("abcd"))
    frame = pd.concat([samples, repeats])
    model = frame.geostat.fit("z", covariance="exponential", neighbors=neighbors)
    assert model.params["nugget"] > 0
    assert np.abs(model.predict(repeats).prediction - repeats.z + change / 2).max() < 0.2
    np.testing.assert_allclose(
        model.predict(repeats, kind="exact").prediction, repeats.z - change / 2
    )
    with pytest.raises(ga.DataError, match="Rows 0, 1, 2, 3, 'a'.*repeated sites"):
        frame.geostat.fit("z", nugget=0, neighbors=neighbors)


@pytest.mark.parametrize("neighbors", [None, 15])
def test_sites_a_nanometre_apart(samples, targets, given, neighbors):
    twins = moved(samples.iloc[:3], coordinates(samples)[:3] + 1e-9)
    options = given | {"nugget": 0, "neighbors": neighbors}
    with pytest.warns(ga.GeostatWarning, match="jitter"):
        found = pd.concat([samples, twins]).geostat.krige("z", targets, **options)
    assert_same_map(
        found, samples.geostat.krige("z", targets, **options), 0.05 if neighbors else 1e-6
    )


@pytest.mark.parametrize("neighbors", [None, 25])
@pytest.mark.parametrize("sizes", [{}, {"sill": 1, "range": 900}])
def test_a_gaussian_covariance_without_a_nugget(samples, targets, neighbors, sizes):
    def truth(frame):
        return np.sin(frame.geometry.x / 300) + np.cos(frame.geometry.y / 400)

    with pytest.warns(ga.GeostatWarning, match="jitter"):
        found = samples.assign(z=truth).geostat.krige(
            "z",
            targets,
            covariance=ga.covariance("gaussian", **sizes),
            nugget=0,
            neighbors=neighbors,
        )
    np.testing.assert_allclose(found.prediction, truth(targets), atol=0.02)
    assert (found.variance >= 0).all()


def test_sites_on_one_line_and_empty_bins(rng):
    x = np.r_[np.arange(30.0), np.arange(200.0, 230)]
    line = points(np.column_stack([x, 0 * x]), z=np.sin(x / 4) + rng.normal(0, 0.1, 60))
    for options in ({}, {"neighbors": 10}, {"method": "wls"}, {"distance": "anisotropic"}):
        assert line.geostat.krige("z", **options).prediction.notnull().all()
    variogram = line.geostat.variogram("z", max_lag=230)
    assert (variogram.pairs == 0).any()
    assert (variogram.semivariance.isnull() == (variogram.pairs == 0)).all()
    assert (variogram.lag.diff("lag") > 0).all()


@pytest.mark.parametrize(("factor", "shift"), [(1, 5e6), (1e-3, 0), (1 / 0.3048, 0)])
@pytest.mark.parametrize(
    "options",
    [
        {"trend": "x + y"},
        {"covariance": "power"},
        {"neighbors": 15},
        {"distance": ga.distance("euclidean", power=ga.Estimate()), "covariance": "gaussian"},
        {"distance": "anisotropic", "covariance": "exponential"},
    ],
)
@pytest.mark.slow(quick_cases=5)
def test_shifted_or_rescaled_coordinates_give_the_same_map(
    samples, targets, factor, shift, options
):
    known, new = (moved(f, coordinates(f) * factor + shift) for f in (samples, targets))
    assert_same_map(
        known.geostat.krige("z", new, **options),
        samples.geostat.krige("z", targets, **options),
        1e-4,
    )


@pytest.mark.parametrize("seed", range(3 if THOROUGH else 1))
@pytest.mark.parametrize("options", [{}, {"neighbors": 10}, {"method": "wls"}])
@pytest.mark.slow(quick_cases=2)
def test_shuffling_rows_does_not_change_the_map(samples, seed, options):
    lattice = moved(samples, 100 * np.indices((8, 10)).reshape(2, -1).T).assign(
        z=np.sort(samples.z) + samples.depth / 30
    )
    for frame in (samples, lattice):
        maps = [
            f.geostat.krige("z", resolution=50, **options)
            for f in (frame, frame.sample(frac=1, random_state=seed))
        ]
        assert_same_map(*maps, 0)


def turned(frame, rotation):
    """The square kilometre as a patch of 20 degrees, anywhere on the globe."""
    lon, lat = np.radians(coordinates(frame).T / 50 - 10)
    x, y, z = rotation.apply(
        np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    ).T
    return moved(frame, np.degrees(np.column_stack([np.arctan2(y, x), np.arcsin(z)])), 4326)


ROTATIONS = {
    "across 180": Rotation.from_euler("z", 180, degrees=True),
    "round a pole": Rotation.from_euler("y", -90, degrees=True),
    "at random": Rotation.random(random_state=1),
}


@pytest.mark.parametrize("rotation", ROTATIONS.values(), ids=ROTATIONS)
@pytest.mark.parametrize("options", [{}, {"distance": "great_circle"}, {"neighbors": 15}])
@pytest.mark.slow(quick_cases=3)
def test_rotating_the_globe_does_not_change_the_map(samples, targets, rotation, options):
    maps = [
        turned(samples, r).geostat.krige("z", turned(targets, r), **options)
        for r in (rotation, Rotation.identity())
    ]
    assert_same_map(*maps, 1e-3)


@pytest.mark.parametrize("convention", [lambda x: x, lambda x: x % 360, lambda x: x % 360 + 360])
def test_across_180_the_default_grid_covers_the_data_and_a_trend_has_no_seam(samples, convention):
    frame = turned(samples, ROTATIONS["across 180"])
    frame = moved(frame, np.column_stack([convention(frame.geometry.x), frame.geometry.y]), 4326)
    grid = frame.geostat.krige("z", trend="x", resolution=0.5)
    assert_same_map(
        grid,
        turned(samples, Rotation.identity()).geostat.krige("z", trend="x", resolution=0.5),
        1e-4,
    )
    halves = shapely.MultiPolygon([shapely.box(175, -5, 180, 5), shapely.box(-180, -5, -175, 5)])
    assert frame.geostat.krige("z", resolution=0.5, mask=halves).prediction.count() == 400


def test_round_a_pole_the_default_grid_stays_on_the_globe(samples):
    grid = turned(samples, ROTATIONS["round a pole"]).geostat.krige("z", resolution=(10, 0.7))
    assert 70 < grid.y.min() < grid.y.max() < 90
    assert grid.prediction.notnull().all()


@pytest.mark.parametrize("xy", [[[500_000, 4e6], [501_000, 4e6]], [[37.7, -122.4], [37.8, -122.3]]])
def test_coordinates_that_cannot_be_degrees(samples, given, xy):
    wrong = points(xy, 4326, z=[1, 2])
    for call in (
        lambda: wrong.geostat.fit("z"),
        lambda: wrong.geostat.variogram("z"),
        lambda: samples.geostat.krige("z", wrong, **given),
        lambda: ga.simulate(wrong, **given),
    ):
        with pytest.raises(ga.DataError, match="out of range.*set_crs.*swapped"):
            call()


def test_a_planar_distance_on_degrees_warns(samples, given):
    degrees = samples.to_crs(4326)
    for call in (degrees.geostat.fit, degrees.geostat.variogram):
        with pytest.warns(ga.GeostatWarning, match="to_crs.*chordal.*great_circle"):
            call("z", distance="euclidean")
    with pytest.warns(ga.GeostatWarning, match="to_crs"):
        ga.simulate(degrees, distance="euclidean", **given)


def test_no_crs_is_planar_and_warns_only_of_likely_degrees(samples, given, recwarn):
    plain = moved(samples, coordinates(samples), None).geostat.krige("z", resolution=100, **given)
    assert_same_map(plain, samples.geostat.krige("z", resolution=100, **given))
    moved(samples, coordinates(samples) / 1000, None).geostat.fit("z", **given)
    assert "spatial_ref" not in plain.coords
    assert not recwarn
    with pytest.warns(ga.GeostatWarning, match="look like degrees"):
        moved(samples, coordinates(samples) / 500 + [5, 52], None).geostat.fit("z", **given)


def test_targets_and_masks_in_another_crs_are_converted(samples, targets, given):
    model, disc = (
        samples.geostat.fit("z", trend="x", **given),
        gpd.GeoSeries([shapely.Point(500, 500).buffer(333)], crs=UTM),
    )
    assert_same_map(model.predict(targets.to_crs(4326)), model.predict(targets))
    assert_same_map(
        model.predict(resolution=50, mask=disc.to_crs(3857)),
        model.predict(resolution=50, mask=disc),
    )
    with pytest.warns(ga.GeostatWarning, match="far from all samples.*no CRS"):
        model.predict(points([[4e5, 5e6]], None))


def test_z_is_used_only_on_request(samples, targets, given):
    raised = moved(samples, np.column_stack([coordinates(samples), 30 * samples.depth]))
    flat, solid = (raised.geostat.fit("z", use_z=use, **given) for use in (False, True))
    assert "z is ignored" in flat.summary()
    assert flat.loglik == samples.geostat.fit("z", **given).loglik != solid.loglik
    with pytest.raises(ga.DataError, match="points with z"):
        solid.predict(targets)
    with pytest.raises(ga.DataError, match="coordinates x, y and z"):
        solid.predict(resolution=100)
    cube = solid.predict(xr.Dataset(coords={"z": [0.0, 90], "y": [5.0], "x": [7.0]}))
    assert_same_map(cube.squeeze(), solid.predict(points([[7, 5, 0], [7, 5, 90]])))


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(0, 0, 1, 1),
        shapely.LineString([(0, 0), (1, 1)]),
        shapely.MultiPoint([(0, 0), (1, 1)]),
    ],
)
def test_observations_that_are_not_points(samples, shape):
    samples.loc[6, "geometry"] = shape
    for call in (samples.geostat.fit, samples.geostat.variogram):
        with pytest.raises(ga.DataError, match=r"rows 6.*representative_point\(\)"):
            call("z")


def test_a_multipoint_of_one_point_and_a_renamed_geometry_work(samples, given):
    multi = samples.set_geometry(
        [shapely.MultiPoint([p]) for p in samples.geometry], crs=UTM
    ).rename_geometry("where")
    assert_same_map(
        multi.geostat.krige("z", multi, **given), samples.geostat.krige("z", samples, **given)
    )


def test_a_plain_dataframe_says_how_to_make_a_geodataframe():
    table = pd.DataFrame({"x": [1]})
    assert not hasattr(table, "geostat")
    assert "x" in dir(table)
    with pytest.raises(AttributeError, match="points_from_xy"):
        _ = table.geostat


def test_a_broken_mask_of_many_features_is_repaired_and_merged(samples, given):
    bow_tie = shapely.Polygon([(0, 0), (400, 400), (400, 0), (0, 400)])
    overlapping = shapely.MultiPolygon(
        [shapely.box(500, 500, 800, 800), shapely.box(600, 600, 900, 900)]
    )
    mask = gpd.GeoDataFrame(geometry=[bow_tie, None, overlapping], crs=UTM)
    shown = samples.geostat.krige("z", resolution=(10, 20), mask=mask, **given).prediction.count()
    assert shown * 200 == 80_000 + 140_000


def test_mere_copies_count_once_in_the_likelihood(samples):
    with pytest.warns(ga.GeostatWarning, match="repeat both site and value"):
        model = pd.concat([samples, samples.iloc[:9]]).geostat.fit("z", covariance="exponential")
    assert model.params == pytest.approx(
        dict(samples.geostat.fit("z", covariance="exponential").params), rel=1e-2
    )
    assert len(model.cross_validate()) == 89


def test_grids_that_miss_everything_earn_a_warning(samples, given):
    with pytest.warns(ga.GeostatWarning, match="Every cell is NaN"):
        samples.geostat.krige(
            "z", bounds=(0, 0, 99, 99), mask=shapely.box(500, 500, 600, 600), **given
        )
    far_off = moved(samples, coordinates(samples) + 5e5)
    with pytest.warns(ga.GeostatWarning, match="far from all samples"):
        far_off.geostat.krige("z", bounds=far_off.to_crs(4326).total_bounds, **given)
