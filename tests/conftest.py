from collections import Counter

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests import support


def pytest_collection_modifyitems(config, items):
    """Leave out the slow tests unless they are asked for, but for so many `quick_cases` of each."""
    if support.THOROUGH or config.option.markexpr:
        return
    seen, kept, left_out = Counter(), [], []
    for item in items:
        seen[item.path, item.originalname] += 1
        slow = item.get_closest_marker("slow")
        is_out = slow and seen[item.path, item.originalname] > slow.kwargs.get("quick_cases", 0)
        (left_out if is_out else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture
def meuse():
    frame = support.read_points("data/meuse.csv", crs=28992)
    return frame.assign(log_zinc=np.log(frame.zinc), log_lead=np.log(frame.lead))


@pytest.fixture
def gstat():
    """R gstat's kriging of Meuse at 311 cells."""
    return support.read_points("reference/meuse_kriging.csv", crs=28992)


@pytest.fixture
def samples():
    """80 samples of a smooth field in a square kilometre, with a covariate and a category."""
    frame = support.field(80, seed=1)
    soil = np.array(["clay", "sand"])[np.arange(80) % 2]
    return frame.assign(depth=1 + frame.geometry.x / 100 + np.arange(80) % 7, soil=soil)


@pytest.fixture
def targets(rng):
    return support.points(rng.uniform(0, 1000, (25, 2)), depth=rng.uniform(2, 15, 25), soil="sand")


@pytest.fixture
def given():
    """Options that fix every parameter, at the values that made `samples`."""
    return {"covariance": ga.covariance("exponential", sill=1, range=200), "nugget": 0.05}


@pytest.fixture
def raster():
    """A 12 x 15 field with holes, as rioxarray would read it."""
    import rioxarray  # noqa: F401

    y, x = 1175 - 50.0 * np.arange(12), 25 + 50.0 * np.arange(15)
    cells = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    lags = cdist(cells * [1, 0.5], cells * [1, 0.5])
    values = support.draw(np.exp(-lags / 150) + 0.05 * np.eye(180), np.random.default_rng(3))
    values[[7, 8, 22, 23, 100, 140]] = np.nan
    array = xr.DataArray(10 + values.reshape(12, 15), {"y": y, "x": x}, ("y", "x"), "z")
    return array.rio.write_crs(support.UTM)
