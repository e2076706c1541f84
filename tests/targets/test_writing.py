"""Results read back whole in netCDF4, xarray and GDAL."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import geoaccessor as ga
from tests.support import assert_same_map, coordinates, points


@pytest.mark.parametrize("crs", [32632, 2263, None, "+proj=utm +zone=32 +units=km"])
def test_gdal_places_a_grid_that_starts_at_200(samples, given, tmp_path, crs):
    frame = points(200 + coordinates(samples) / 10, crs, z=samples.z.values)
    grid = frame.geostat.krige("z", resolution=10, **given)
    grid.to_netcdf(tmp_path / "map.nc")
    with rasterio.open(f"NETCDF:{tmp_path / 'map.nc'}:prediction") as file:
        assert file.bounds == (200, 200, 300, 300)
        np.testing.assert_array_equal(file.read(1), grid.prediction)


def test_a_filled_packed_raster_reads_back_whole(tmp_path, given):
    y, x = np.indices((12, 12))
    raw = np.round((290 + np.sin(x / 5) + np.cos(y / 4)) / 0.02).astype("u2")
    raw[5:8, 5:8] = 0
    attrs = {"scale_factor": 0.02, "_FillValue": np.uint16(0)}
    attrs["valid_range"] = np.array([7500, 65535], "u2")
    axes = {"y": 50.0 * y[:, 0], "x": 50.0 * x[0]}
    xr.DataArray(raw, axes, name="lst", attrs=attrs).to_netcdf(tmp_path / "in.nc")
    with xr.open_dataarray(tmp_path / "in.nc") as packed:
        packed.geostat.fill(**given).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file, rasterio.open(tmp_path / "out.nc") as gdal:
        for values in (file["lst"][:], gdal.read(1, masked=True)):
            assert not np.ma.is_masked(values)
            assert 288 < values.min() < values.max() < 293


@pytest.mark.parametrize("name", ["NO3 (mg/L)", "%clay", "pH ", "x", "realization", "é" * 200, 7])
def test_any_column_name_can_be_written(samples, tmp_path, name):
    frame = samples.assign(other=samples.z + samples.depth).rename(columns={"z": name})
    frame["run/day"] = np.arange(len(frame)) % 2
    covariance = ga.covariance("exponential", sill=np.eye(2), range=200)
    results = (
        frame.geostat.krige([name, "other"], covariance=covariance, nugget=0, resolution=250),
        frame.geostat.fit(name, covariance="exponential", by="run/day").simulate(resolution=250),
    )
    for result in results:
        result.to_netcdf(tmp_path / "map.nc")
        with xr.open_dataset(tmp_path / "map.nc") as back:
            assert any(v.attrs.get("long_name", "").endswith(str(name)) for v in back.values())


def test_replicates_named_as_an_axis_are_refused(samples, given):
    with pytest.raises(ga.GeostatError, match="'x' of replicates.*Rename the column"):
        samples.assign(x=samples.index % 2).geostat.krige("z", by="x", resolution=250, **given)


def geotiff_agrees(path, model):
    """Whether a file has the model's own predictions at the places that GDAL gives its cells."""
    with rasterio.open(path) as file:
        values, (rows, columns) = file.read(1), np.indices(file.shape).reshape(2, -1)
        cells = points(np.column_stack(file.xy(rows, columns)), file.crs.to_wkt())
    return np.allclose(values.ravel(), model.predict(cells).prediction, atol=1e-5)


@pytest.mark.parametrize(
    ("x", "y", "attrs"),
    [
        ("lon", "lat", {}),
        ("LONG", "LAT", {}),
        ("nav_lon", "nav_lat", {"units": "degrees"}),
        ("longitude", "latitude", {}),
        ("easting", "northing", {}),
        ("X", "Y", {}),
        ("xc", "yc", {"units": "km"}),
        ("x", "y", {"units": "km"}),
    ],
)
def test_a_map_on_any_axes_writes_to_geotiff_as_it_is(samples, given, tmp_path, x, y, attrs):
    frame = samples.set_geometry(samples.translate(5e5, 4e6))
    is_degrees = "lon" in x.lower()
    west, south, east, north = (frame.to_crs(4326) if is_degrees else frame).total_bounds
    unit = 1e3 if attrs.get("units") == "km" else 1
    axes = {y: (y, np.linspace(south, north, 4) / unit, attrs)}
    axes[x] = x, np.linspace(west, east, 5) / unit, attrs
    model, target = frame.geostat.fit("z", **given), xr.Dataset(coords=axes)
    grid = model.predict(target)
    assert target[x].attrs == attrs
    for write in (
        grid.rio.to_raster,
        grid.prediction.rio.to_raster,
        grid.transpose().geostat.to_geotiff,
    ):
        write(tmp_path / "map.tif")
        assert geotiff_agrees(tmp_path / "map.tif", model)
    assert_same_map(model.predict(grid), grid)
    holed = grid.prediction.where(grid.prediction < grid.prediction.max())
    holed[x].attrs, holed[y].attrs = attrs, attrs
    holed.geostat.fill(**given).rio.to_raster(tmp_path / "filled.tif")


def test_each_band_of_a_geotiff_is_named_by_its_variable_and_date(samples, given, tmp_path):
    frame = samples.assign(day=pd.date_range("2024-03-30", periods=2)[samples.index % 2])
    grid = frame.geostat.krige("z", by="day", resolution=250, chunks=2, **given)
    grid.geostat.to_geotiff(tmp_path / "all.tif")
    grid.prediction.isel(day=1).geostat.to_geotiff(tmp_path / "one.tif")
    with rasterio.open(tmp_path / "all.tif") as every, rasterio.open(tmp_path / "one.tif") as one:
        assert every.descriptions == tuple(
            f"{name}, 2024-03-{day}" for name in ("prediction", "variance") for day in (30, 31)
        )
        assert one.descriptions == ("prediction, 2024-03-31",)
        np.testing.assert_array_equal(every.read(), grid.to_dataarray().values.reshape(4, 4, 4))
        assert every.bounds == (0, 0, 1000, 1000) and np.isnan(every.nodata)


def test_an_uneven_grid_is_not_written_as_a_geotiff(samples, given, tmp_path):
    grid = samples.geostat.krige("z", xr.Dataset(coords={"y": [1, 2], "x": [1, 2, 9]}), **given)
    with pytest.raises(ga.DataError, match="evenly spaced.*resolution="):
        grid.geostat.to_geotiff(tmp_path / "map.tif")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("crs", [4326, "EPSG:3035", pyproj.CRS(32632)])
@pytest.mark.parametrize("over_a_raster", [False, True])
def test_a_new_grid_in_another_crs(samples, given, tmp_path, crs, over_a_raster):
    frame = samples.set_geometry(samples.translate(5e5, 5e6))
    model = frame.geostat.fit("z", **given)
    step = 1e-3 if crs == 4326 else 100
    where = model.predict(resolution=100) if over_a_raster else None
    grid = model.predict(where, crs=crs, resolution=step)
    assert pyproj.CRS(grid.rio.crs) == pyproj.CRS(crs) and max(grid.sizes.values()) < 16
    assert frame.to_crs(crs).within(shapely.box(*grid.rio.bounds())).all()
    grid.rio.to_raster(tmp_path / "map.tif")
    assert geotiff_agrees(tmp_path / "map.tif", model)
    bounded = model.simulate(crs=crs, resolution=step, bounds=grid.rio.bounds())
    np.testing.assert_allclose(bounded.x, grid.x)


def test_crs_is_refused_where_it_cannot_apply(samples, given, raster):
    model = samples.geostat.fit("z", **given)
    unplaced = samples.set_crs(None, allow_override=True).geostat.fit("z", **given)
    for call, message in (
        (lambda: model.predict(samples, crs=4326), "to_crs"),
        (lambda: model.predict(crs="north"), "must be a CRS"),
        (lambda: unplaced.predict(crs=4326), "samples that have no CRS"),
        (lambda: raster.geostat.fill(crs=4326), "takes no crs="),
    ):
        with pytest.raises(ga.GeostatError, match=message):
            call()


@pytest.mark.slow
def test_a_geotiff_takes_nothing_from_the_file_that_it_replaces(tmp_path):
    grid, path = xr.DataArray(np.ones((4, 4)), {"y": range(4), "x": range(4)}), tmp_path / "map.tif"
    pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    rotated = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude"} | pole)
    grid.rio.write_crs(rotated).geostat.to_geotiff(path)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as file:
        assert pyproj.CRS(file.crs).is_derived
        file.build_overviews([2])
    (7 * grid).rio.write_crs(32631).geostat.to_geotiff(path)
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 32631 and (file.read(1, out_shape=(2, 2)) == 7).all()
