"""Awkward rasters, and the grids that we make."""

import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr

import geoaccessor as ga
from geoaccessor.data.raster import Raster
from tests.support import UTM, assert_same_map, points


def as_points(array):
    table = array.to_series().dropna().reset_index()
    return points(table[["x", "y"]], z=table.z)


LAYOUTS = {
    "capitals": lambda a: a.rename(x="X", y="Y"),
    "transposed": lambda a: a.transpose("x", "y"),
    "ascending": lambda a: a.sortby("y"),
    "band": lambda a: a.expand_dims(band=[1]),
    "2-D": lambda a: (
        a.rename(x="i", y="j")
        .assign_coords(
            x=(("j", "i"), np.tile(a.x, (12, 1))), y=(("j", "i"), np.tile(a.y, (15, 1)).T)
        )
        .drop_vars(["i", "j"])
    ),
    "unnamed": lambda a: a.rename(None),
    "lazy": lambda a: a.chunk(x=6),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_gives_the_same_values_at_the_same_places(raster, given, layout):
    expected, other = raster.geostat.fill(**given), layout(raster)
    filled = other.geostat.fill(**given)
    xr.testing.assert_allclose(filled, layout(expected))
    assert filled.name == other.name
    found = raster.geostat.krige(other, **given).prediction
    xr.testing.assert_allclose(
        found, layout(raster.geostat.krige(raster, **given).prediction).squeeze(drop=True)
    )
    np.testing.assert_allclose(
        other.geostat.variogram().semivariance, raster.geostat.variogram().semivariance
    )
    assert ga.simulate(other, **given).dims == ("realization", *found.dims)


@pytest.mark.parametrize("names", [("lon", "lat"), ("longitude", "latitude")])
def test_longitude_and_latitude_mean_the_globe(raster, names):
    degrees = raster.drop_vars("spatial_ref").assign_coords(
        x=raster.x / 100 + 175, y=raster.y / 100 + 50
    )
    model = degrees.rename(dict(zip("xy", names, strict=True))).geostat.fit(
        covariance="exponential"
    )
    assert model.distance.name == "chordal"
    same = (
        as_points(degrees)
        .set_crs(4326, allow_override=True)
        .geostat.fit("z", covariance="exponential")
    )
    assert model.loglik == pytest.approx(same.loglik)


def test_an_uneven_raster_and_its_cells_as_points_give_the_same_model(raster):
    uneven, options = (
        raster.drop_isel(x=[2, 3, 9], y=[5]),
        {"distance": "anisotropic", "covariance": "exponential", "trend": "x"},
    )
    expected = dict(as_points(uneven).geostat.fit("z", **options).params)
    assert abs((expected["azimuth"] + 90) % 180 - 90) < 25
    for data in (uneven.T, uneven.sortby("y").to_dataset()):
        assert data.geostat.fit(**options).params == pytest.approx(expected)


def test_fill_keeps_the_data_and_changes_no_input(raster, given):
    data = xr.Dataset({"z": raster.assign_attrs(units="mm").astype("float32"), "other": raster * 2})
    before = data.copy(deep=True)
    filled = data.geostat.fill("z", mask=shapely.box(0, 1000, 750, 1200), **given)
    xr.testing.assert_identical(data, before)
    xr.testing.assert_identical(filled.where(raster.notnull()), before)
    assert (filled.z.isnull().sum(), filled.z.dtype, filled.rio.crs) == (2, "float32", UTM)
    assert filled.z[0, 7] == pytest.approx(
        raster.geostat.krige(raster, **given).prediction[0, 7].item()
    )
    with pytest.raises(ga.GeostatError, match="takes no resolution"):
        raster.geostat.fill(resolution=5)


def test_a_further_dimension_must_be_given_a_part(raster, given):
    stack = xr.concat([raster, raster.roll(x=3) + 5], "band").assign_coords(band=["red", "blue"])
    with pytest.raises(ga.DataError, match="'band'.*by='band'"):
        stack.geostat.fit()
    filled = stack.geostat.fill(by="band", **given)
    xr.testing.assert_allclose(filled[1], stack[1].geostat.fill(**given))


def test_a_raster_without_coordinates_is_refused():
    with pytest.raises(ga.DataError, match="no x and y coordinates"):
        xr.DataArray(np.ones((3, 3)), dims=("y", "x")).geostat.fit()


@pytest.fixture
def depth():
    """A plane, finely enough sampled to be read anywhere."""
    axis = np.arange(-100.0, 1101, 4)
    return xr.DataArray(
        axis / 100 + axis[::-1, None] / 50, {"y": axis[::-1], "x": axis}, name="depth"
    ).rio.write_crs(UTM)


def test_a_covariate_raster_is_matched_by_coordinates(samples, targets, given, depth):
    def with_depth(frame):
        return frame.assign(depth=frame.geometry.x / 100 + frame.geometry.y / 50)

    samples["z"] += with_depth(samples).depth
    model = with_depth(samples).geostat.fit("z", trend="depth", **given)
    expected, elsewhere = (
        model.predict(with_depth(targets)),
        depth.rio.reproject(4326).sortby("y").T,
    )
    bare = samples.drop(columns="depth")
    for covariates in (depth, elsewhere.to_dataset(), {"depth": depth.rename("other")}):
        found = bare.geostat.krige(
            "z", targets.geometry, trend="depth", covariates=covariates, **given
        )
        assert_same_map(found, expected, 0.02)
    grid = {"resolution": 100, "bounds": (0, 0, 1000, 1000)}
    expected = model.predict(depth.interp(x=np.arange(50, 1000, 100), y=np.arange(950, 0, -100)))
    assert_same_map(model.predict(depth, **grid), expected, 0.01)
    assert_same_map(model.predict(covariates=elsewhere, **grid), expected, 0.01)
    on_its_own_cells = model.predict(elsewhere[::20, ::20])
    assert (on_its_own_cells.rio.crs, on_its_own_cells.prediction.dims) == (4326, ("x", "y"))


def test_covariates_that_are_absent_missing_or_unseen(samples, targets, raster, given):
    model = samples.geostat.fit("z", trend="depth + soil", **given)
    for where in (targets.drop(columns="depth"), raster, None):
        for call in (model.predict, model.simulate):
            with pytest.raises(ga.DataError, match="needs the covariate 'depth'"):
                call(where)
    with pytest.raises(ga.DataError, match="'soil' has the category 'peat'"):
        model.predict(targets.assign(soil="peat"))
    grid = xr.Dataset({"depth": raster, "soil": xr.full_like(raster, "sand", dtype=object)})
    assert (model.predict(grid).variance.isnull() == raster.isnull()).all()
    assert (model.simulate(grid)[0].isnull() == raster.isnull()).all()


def test_classes_match_between_integers_and_a_float_raster(samples, raster, given):
    model = samples.assign(soil=np.arange(80) % 2 + 1).geostat.fit("z", trend="C(soil)", **given)
    assert list(model.coefficients.index) == ["Intercept", "C(soil)[T.2]"]
    assert model.predict((raster * 0 + 2).rename("soil")).prediction.count() == raster.count()


def test_a_resolution_in_the_wrong_unit_is_refused_with_the_size(samples, given):
    with pytest.raises(ga.GeostatError, match=r"e\+1[12] cells.*\(m\)"):
        samples.geostat.krige("z", resolution=0.001, **given)
    with pytest.raises(ga.GeostatError, match="degrees"):
        samples.to_crs(4326).geostat.krige("z", resolution=50, **given)


def test_exact_algebra_on_half_a_million_rows_is_refused_with_the_size(rng):
    huge = xr.DataArray(rng.normal(size=(500, 1000)), {"y": np.arange(500), "x": np.arange(1000)})
    with pytest.raises(ga.GeostatError, match="500,000 rows needs 2,000 GB.*neighbors=30"):
        huge.geostat.fit(neighbors="all")


@pytest.mark.parametrize("neighbors", [None, 10])
def test_a_target_on_a_sample_has_no_negative_variance(samples, given, neighbors):
    found = samples.geostat.krige("z", samples, **given | {"nugget": 0}, neighbors=neighbors)
    assert found.variance.between(0, 1e-12).all()
    np.testing.assert_allclose(found.prediction, samples.z)


@pytest.mark.parametrize("crs", [UTM, 4326, 3035])
@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_files_read_back_with_the_crs_and_each_value_in_its_place(
    samples, given, tmp_path, crs, suffix
):
    frame, path = samples.to_crs(crs), tmp_path / f"map.{suffix}"
    model = frame.geostat.fit("z", **given)
    grid = model.predict(resolution=(0.001, 0.0005) if crs == 4326 else (100, 50))
    layer = (grid.prediction * 1)[::2]
    layer.rio.to_raster(path) if suffix == "tif" else grid.isel(y=slice(None, None, 2)).to_netcdf(
        path
    )
    with rioxarray.open_rasterio(path if suffix == "tif" else f"netcdf:{path}:prediction") as read:
        assert read.rio.crs == frame.crs
        cells = read.squeeze("band", drop=True).to_series().reset_index(name="value")
    np.testing.assert_allclose(
        cells.value, model.predict(points(cells[["x", "y"]], crs)).prediction
    )


def test_a_new_grid_follows_the_conventions(samples, given):
    model = samples.to_crs(4326).geostat.fit("z", **given)
    grid = model.predict()
    assert grid.prediction.dims == ("y", "x")
    assert (grid.y.diff("y") < 0).all()
    assert (grid.x.standard_name, grid.y.standard_name) == ("longitude", "latitude")
    assert grid.prediction.grid_mapping == "spatial_ref"
    assert "GeoTransform" not in grid.spatial_ref.attrs
    assert grid.source == f"geoaccessor {ga.__version__}"
    row = model.predict(resolution=1, bounds=(0, 3, 4, 4))
    assert row.rio.bounds() == (0, 3, 4, 4)


def test_a_mask_only_hides_cells(samples, raster, given):
    model = samples.geostat.fit("z", **given)
    whole = model.predict(raster)
    assert_same_map(model.predict(raster, mask=raster > 10), whole.where(raster > 10))
    assert_same_map(model.predict(raster, mask=(raster > 10).sortby("y")), whole.where(raster > 10))
    assert_same_map(
        model.predict(raster, mask=shapely.box(0, 0, 300, 2000)), whole.where(whole.x < 300)
    )


def test_packed_integers_are_unpacked(raster, given):
    packed = (
        ((raster - 5) * 1000)
        .round()
        .fillna(-1)
        .astype("int16")
        .assign_attrs(scale_factor=1e-3, add_offset=5, _FillValue=-1)
    )
    filled = packed.geostat.fill(**given)
    np.testing.assert_allclose(filled, raster.geostat.fill(**given), atol=1e-3)
    assert "scale_factor" not in filled.attrs


def test_a_stacked_raster_works(raster, given):
    stacked = raster.stack(cell=["y", "x"])
    np.testing.assert_allclose(
        stacked.geostat.fill(**given), raster.geostat.fill(**given).values.ravel()
    )


def test_an_empty_layer_stays_empty_and_the_others_are_filled(raster, given):
    with pytest.warns(ga.GeostatWarning, match="replicates 1 of 'band'"):
        filled = xr.concat([raster, raster * np.nan], "band").geostat.fill(by="band", **given)
    assert filled.count(["x", "y"]).values.tolist() == [180, 0]


def test_suspect_covariates_at_the_targets_are_pointed_out(samples, targets, given, depth):
    model = samples.geostat.fit("z", trend="depth", **given)
    with pytest.warns(ga.GeostatWarning, match="'depth' reaches -9999"):
        model.predict(targets.assign(depth=-9999))
    with pytest.warns(ga.GeostatWarning, match="missing over more than a tenth"):
        model.predict(shapely.box(0, 0, 900, 900), covariates=depth.where(depth.x < 500))
    with pytest.raises(ga.GeostatError, match="Did you mean 'depth'"):
        model.predict(targets, covariates={"Depth": depth})


def test_a_geotiff_declares_its_nodata_and_a_transforms_resolution_is_taken(
    samples, raster, given, tmp_path
):
    samples.geostat.krige(
        "z", resolution=raster.rio.resolution(), **given
    ).prediction.rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as read:
        assert np.isnan(read.rio.nodata)
        assert read.rio.resolution() == (50, -50)


def test_rasters_without_a_crs_stay_in_the_samples_when_the_map_has_another(samples, given):
    axis = np.arange(10, 1000, 20.0)
    depth = xr.DataArray(np.tile(axis / 100, (50, 1)), {"y": axis, "x": axis}, name="depth")
    model = samples.geostat.fit("z", trend="depth", **given)
    bare, declared = (
        model.predict(crs=4326, resolution=0.001, covariates=raster, mask=raster > 3)
        for raster in (depth, depth.rio.write_crs(samples.crs))
    )
    assert bare.prediction.count() > 20
    assert_same_map(bare, declared)


@pytest.mark.parametrize("lon", [[170, 175, -180, -175], [0, 10, 5, 15], [15, 10, 5, 0]])
def test_cells_keep_their_width_across_180_degrees_and_in_any_order(lon):
    raster = Raster.of(xr.Dataset(coords={"lat": [0, 5], "lon": lon}))
    np.testing.assert_allclose(raster.cells("block=True")[2], 5)
