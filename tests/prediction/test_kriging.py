import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import scipy
import shapely
import xarray as xr

import geoaccessor as ga
from tests.support import (
    UTM,
    assert_same_map,
    coordinates,
    field,
    points,
    read_points,
    textbook_kriging,
)

SPHERICAL = {"covariance": ga.covariance("spherical", sill=0.59, range=900), "nugget": 0.05}
NESTED = ga.covariance("spherical", sill=0.4, range=1000) + ga.covariance(
    "exponential", sill=0.2, range=150
)
GSTAT = {
    "ordinary": SPHERICAL,
    "simple": SPHERICAL | {"mean": 5.9},
    "local20": SPHERICAL | {"neighbors": 20},
    "universal": {
        "covariance": ga.covariance("exponential", sill=0.15, range=200),
        "nugget": 0.05,
        "trend": "sqrt(dist)",
    },
    "matern": {
        "covariance": ga.covariance("matern", smoothness=1.3, sill=0.6, range=250),
        "nugget": 0.08,
    },
    "power": {"covariance": ga.covariance("power", scale=0.002, shape=0.8), "nugget": 0.03},
    "anisotropic": {
        "covariance": ga.covariance("spherical", sill=0.59, range=1400),
        "nugget": 0.05,
        "distance": ga.distance("anisotropic", azimuth=40, ratio=0.4),
    },
    "nested": {"covariance": NESTED, "nugget": 0.03},
}


@pytest.mark.parametrize("case", GSTAT)
def test_gstat(meuse, gstat, case):
    found = meuse.geostat.krige("log_zinc", gstat, **GSTAT[case])
    for name in ("prediction", "variance"):
        np.testing.assert_allclose(found[name], gstat[f"{case}_{name}"], rtol=0, atol=1e-6)


def test_gstats_block_averages(meuse, gstat):
    model = meuse.geostat.fit("log_zinc", **SPHERICAL)
    squares = model.predict(gstat.buffer(100, cap_style="square"))
    x, y = coordinates(gstat)[150]
    cell = model.predict(resolution=200, bounds=(x - 100, y - 100, x + 100, y + 100), block=True)
    for found, expected in ((squares, gstat), (cell.squeeze(), gstat.iloc[150])):
        np.testing.assert_allclose(found["prediction"], expected.block200_prediction, atol=0.005)
        np.testing.assert_allclose(found["variance"], expected.block200_variance, rtol=0.03)


def test_universal_kriging_with_a_category_against_the_textbook(samples, targets, given):
    model = samples.geostat.fit("z", trend="log(depth) + soil + x", **given)
    design, new = (
        np.column_stack([np.ones(len(f)), np.log(f.depth), f.soil == "sand", f.geometry.x])
        for f in (samples, targets)
    )
    matrices = model.covariance_matrix(), model.covariance_matrix(samples, targets)
    expected = textbook_kriging(*matrices, 1.05, design, new, samples.z.to_numpy())
    found = model.predict(targets)
    np.testing.assert_allclose([found.prediction, found.variance], expected)


@pytest.mark.parametrize("neighbors", [None, 20])
def test_the_three_kinds(samples, targets, given, neighbors):
    model, where = (
        samples.geostat.fit("z", **given, neighbors=neighbors),
        pd.concat([samples, targets]),
    )
    observation, signal, exact = (
        model.predict(where, kind=k) for k in ("observation", "signal", "exact")
    )
    assert_same_map(signal.assign(variance=signal.variance + 0.05), observation)
    assert_same_map(exact.iloc[80:], observation.iloc[80:])
    np.testing.assert_allclose(exact.prediction.iloc[:80], samples.z)
    assert not exact.variance.iloc[:80].any()
    assert np.abs(observation.prediction.iloc[:80] - samples.z).max() > 0.01


@pytest.mark.parametrize("name", ["log", "sqrt", "boxcox"])
def test_back_transformed_moments_and_quantiles_match_simulation(name):
    frame = field(60).assign(z=lambda f: np.exp((f.z - 8) / 2))
    model, new = (
        frame.geostat.fit("z", transform=name, covariance="exponential"),
        points([[500, 500], [1500, 0]]),
    )
    found, draws = model.predict(new, quantiles=[0.1, 0.9]), model.simulate(new, n=40_000, seed=0)
    np.testing.assert_allclose(found.prediction, draws.mean("realization"), rtol=0.015)
    np.testing.assert_allclose(found.variance, draws.var("realization"), rtol=0.08)
    np.testing.assert_allclose(
        found[["quantile_0.1", "quantile_0.9"]].T, np.quantile(draws, [0.1, 0.9], axis=0), rtol=0.03
    )


def test_a_lognormal_mean_that_explodes_earns_a_warning(samples):
    model = samples.geostat.fit(
        "z", transform="log", covariance=ga.covariance("exponential", sill=900, range=1e6), nugget=0
    )
    with pytest.warns(ga.GeostatWarning, match="over 5 times the median") as caught:
        assert model.predict(points([[3e4, 0]]), quantiles=0.5)["quantile_0.5"].between(5, 15).all()
    assert len(caught) == 1


def test_lognormal_kriging_equals_scipys_lognormal(samples, targets, given):
    logs = samples.geostat.krige("z", targets, **given)
    found = samples.assign(z=np.exp(samples.z)).geostat.krige(
        "z", targets, transform="log", quantiles=0.975, **given
    )
    law = scipy.stats.lognorm(np.sqrt(logs.variance), scale=np.exp(logs.prediction))
    np.testing.assert_allclose(found.iloc[:, :3].T, [law.mean(), law.var(), law.ppf(0.975)])


@pytest.mark.parametrize(("transform", "neighbors"), [(None, None), ("log", None), (None, 30)])
def test_a_polygons_average_has_the_moments_of_simulated_averages(
    samples, given, transform, neighbors
):
    frame = samples.assign(z=np.exp(samples.z)) if transform else samples
    model = frame.geostat.fit("z", **given, trend="x", transform=transform)
    shape = shapely.box(100, 100, 700, 500).difference(shapely.box(400, 300, 700, 500))
    found = model.predict(gpd.GeoSeries([shape], crs=UTM), kind="signal", neighbors=neighbors).iloc[
        0
    ]
    fields = model.simulate(
        resolution=20, bounds=shape.bounds, mask=shape, n=4000, seed=0, kind="signal"
    )
    averages = fields.mean(["x", "y"])
    assert abs(found.prediction - averages.mean()) < 0.15 * averages.std()
    assert found.variance == pytest.approx(float(averages.var()), rel=0.12)


def test_points_and_polygons_keep_their_index_geometry_and_crs(samples, given):
    shapes = [shapely.Point(5, 5), shapely.box(0, 0, 90, 90), None, shapely.Point(7, 7)]
    where = gpd.GeoDataFrame(geometry=shapes, index=list("baac"), crs=UTM).to_crs(4326)
    found = samples.geostat.krige("z", where, **given)
    assert found.geometry.equals(where.geometry)
    assert found.crs == where.crs
    assert list(found.prediction.isna()) == [False, False, True, False]
    assert samples.geostat.krige("z", where.iloc[:0], **given).empty


def test_replicates_add_a_dimension_or_follow_the_targets_column(samples, targets, given):
    runs = {
        "may": samples,
        "june": samples.iloc[5:].assign(z=samples.z**2),
        "july": samples.assign(z=-samples.z),
    }
    model = pd.concat(run.assign(month=name) for name, run in runs.items()).geostat.fit(
        "z", by="month", **given
    )
    grid, long = model.predict(resolution=100), model.predict(targets)
    own = model.predict(targets.assign(month=np.resize(list(runs), 25)))
    assert grid.prediction.dims == ("month", "y", "x")
    assert_same_map(model.predict(grid.isel(month=[2, 0])), grid.isel(month=[2, 0]))
    for name, run in runs.items():
        assert_same_map(
            grid.sel(month=name), run.geostat.krige("z", grid.isel(month=0, drop=True), **given)
        )
        alone = run.geostat.krige("z", targets, **given)
        assert_same_map(long[long.month == name], alone)
        assert_same_map(own[own.month == name], alone[own.month == name])
    with pytest.raises(ga.DataError, match="'april'"):
        model.predict(targets.assign(month="april"))


def test_a_grid_of_many_chunks_equals_its_cells_as_points(samples, given, rng):
    model = samples.geostat.fit("z", **given)
    grid = model.predict(resolution=2)
    picks = {dim: xr.DataArray(rng.integers(0, grid.sizes[dim], 50)) for dim in "xy"}
    cells = grid.isel(picks)
    assert_same_map(model.predict(points(np.column_stack([cells.x, cells.y]))), cells, 1e-12)


@pytest.mark.slow
def test_argo_on_a_global_grid_has_no_seam_and_no_negative_variance():
    floats = read_points("data/argo.csv.gz", 4326).sample(2000, random_state=0)
    model = floats.geostat.fit("temp100", distance="great_circle", covariance="exponential")
    grid = model.predict(resolution=3, bounds=(-180, -90, 180, 90), kind="signal")
    assert (grid.variance > 0).all()
    steps = np.abs(grid.prediction - grid.prediction.roll(x=1)).mean("y")
    assert steps[0] < 1.5 * steps[[-2, -1, 1, 2]].mean()
    west, east = (
        model.predict(points([[x, y] for y in range(-80, 80, 10)], 4326)) for x in (-180, 180)
    )
    assert_same_map(west, east, 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "mean"}, "kind"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"resolution": -1}, "resolution"),
        ({"bounds": (1, 1, 0, 0)}, "bounds"),
        ({"times": [1]}, "space-time"),
        ({"resolutoin": 5}, "Did you mean 'resolution'"),
        ({"where": np.zeros((3, 2))}, "points_from_xy"),
        ({"where": points([[0, 0]]), "resolution": 5}, "mask="),
        ({"where": points([[0, 0]]), "chunks": 5}, "needs a grid"),
        ({"where": points([[0, 0]]), "block": True}, "no area"),
        ({"mask": "shore.shp"}, "read_file"),
    ],
)
def test_bad_options(samples, given, options, message):
    with pytest.raises(ga.GeostatError, match=message):
        samples.geostat.krige("z", **given, **options)


@pytest.mark.parametrize(
    "options", [{}, {"trend": "depth"}, {"transform": "log"}, {"neighbors": 9}, {"quantiles": 0.9}]
)
def test_without_the_variance_the_rest_is_the_same(samples, targets, given, options):
    whole, alone = (
        samples.geostat.krige("z", targets, **given, **options, variance=wanted)
        for wanted in (True, False)
    )
    pd.testing.assert_frame_equal(alone, whole.drop(columns="variance"), rtol=1e-10)


def test_exact_predictions_beside_samples_that_all_lie_on_an_axis():
    transect = points([[x, 0] for x in range(10)], z=np.cos(np.arange(10)))
    covariance = ga.covariance("exponential", sill=1, range=3)
    model = transect.geostat.fit("z", covariance=covariance, nugget=0.1)
    result = model.predict(points([[0, 0], [0, 1]]), kind="exact")
    assert result.prediction[0] == 1 and result.variance[0] == 0 and result.variance[1] > 0.1
