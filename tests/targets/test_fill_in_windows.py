"""`fill(chunks=)`, against the fill of the same raster in memory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoaccessor as ga
from geoaccessor.accessors import filling
from geoaccessor.targets import windows
from tests.benchmarks.tasks import waves

pytestmark = pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
GIVEN = {"covariance": ga.covariance("exponential", sill=1, range=15), "nugget": 0.01}


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    for module in (windows, filling):
        monkeypatch.setattr(module, "CELLS_PER_WINDOW", 32**2)
    monkeypatch.setattr(filling, "_THIN_CELLS", 200)


def cloudy(rng, rows=60, columns=70):
    """A field, and the same with specks and a cloud that lies across the corner of four windows."""
    y, x = np.indices((rows, columns))
    values = waves(rng, [15, 15], 0.5)(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    truth = xr.DataArray(values, {"y": 500.0 - y[:, 0], "x": 500.0 + x[0]}, name="z")
    return truth, truth.where((np.hypot(x - 33, y - 32) > 11) & (rng.random(x.shape) > 0.1))


def rmse(filled, truth):
    return float(np.sqrt(np.square(filled - truth).mean()))


@pytest.mark.parametrize("sizes", [(70, 100), (33, 5, 200), (3000,)])
def test_the_weights_of_the_windows_sum_to_one(sizes):
    cut = windows.Windows.of(dict(enumerate(sizes)), (), ())
    assert max(cut.counts) > 1
    for index in np.ndindex(cut.counts):
        ones = [np.ones((1, *sizes))[:, *cut.predicted(i).values()] for i in cut.neighbours(index)]
        np.testing.assert_allclose(cut.blend(index, *ones), 1)


@pytest.mark.slow
def test_the_fill_is_as_good_as_in_memory_and_has_no_seam(rng, monkeypatch):
    # Smaller windows would overlap by a single cell, which is no blend.
    monkeypatch.setattr(windows, "CELLS_PER_WINDOW", 64**2)
    truth, raster = cloudy(rng, 70, 70)
    lazy = raster.chunk(25).geostat.fill(chunks={"x": 40, "y": -1}, **GIVEN)
    assert lazy.chunks == ((70,), (40, 30))
    filled, in_memory = lazy.compute(), raster.geostat.fill(**GIVEN)
    assert filled.where(raster.notnull()).equals(raster)
    assert rmse(filled, truth) < 1.02 * rmse(in_memory, truth)
    # A seam would be a step between neighbouring cells that the fill in memory does not have.
    is_deep = np.hypot(truth.x - 533, truth.y - 468) < 8
    for dim in "xy":
        steps = [abs(values.where(is_deep).diff(dim)).max() for values in (filled, in_memory)]
        assert steps[0] < 1.5 * steps[1]


@pytest.mark.slow
def test_parameters_come_from_a_sample_and_no_task_reads_everything(rng, monkeypatch):
    truth, raster = cloudy(rng, 90, 100)
    read, load = [], filling.in_memory
    monkeypatch.setattr(filling, "in_memory", lambda v: read.append(v.size) or load(v))
    filled = np.exp(raster).chunk(30).geostat.fill(chunks=30, transform="log").compute()
    assert max(read) <= 40**2
    in_memory = np.exp(raster).geostat.fill(transform="log")
    assert rmse(np.log(filled), truth) < 1.02 * rmse(np.log(in_memory), truth)


def test_a_cube_goes_a_replicate_at_a_time(rng):
    days = pd.date_range("2020-01-01", periods=4, name="day")
    cube = xr.concat([cloudy(rng, 25, 25)[1] + 10 * day for day in range(4)], days)
    cube[2] = np.nan
    filled = cube.chunk(day=1).geostat.fill(by="day", chunks={"day": 1}, **GIVEN)
    xr.testing.assert_allclose(filled.compute(), cube.geostat.fill(by="day", **GIVEN))


@pytest.mark.slow
def test_masks_covariates_and_times(rng):
    truth, raster = cloudy(rng)
    data = xr.Dataset({"z": raster + 3 * (height := cloudy(rng)[0]), "height": height})
    options = {"trend": "height", "mask": (truth.x < 525) & (truth.y > 0), **GIVEN}
    filled = data.chunk(20).geostat.fill("z", chunks=20, **options).compute()
    xr.testing.assert_allclose(filled, data.geostat.fill("z", **options), atol=0.15)

    cube = xr.concat([raster[25:35, 5:20] * np.cos(t / 9) for t in range(45)], "t")
    cube = cube.assign_coords(t=range(45)).where(rng.random(cube.shape) > 0.2)
    in_time = GIVEN["covariance"] * ga.covariance("exponential", sill=1, range=9).on("time")
    options = {"time": "t", "covariance": in_time, "nugget": 0.01}
    filled = cube.geostat.fill(chunks=9, **options).compute()
    xr.testing.assert_allclose(filled, cube.geostat.fill(**options), atol=0.15)
