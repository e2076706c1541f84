import numpy as np
import pytest

from tests import support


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
