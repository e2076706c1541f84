"""Results read back whole in netCDF4, xarray and GDAL."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import geoaccessor as ga
from tests.support import coordinates, points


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
