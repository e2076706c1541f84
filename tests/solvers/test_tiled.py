"""The default map of small data, which is made in tiles, against direct algebra."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoaccessor as ga
from geoaccessor.solvers import exact
from geoaccessor.solvers.tiled import skeleton
from tests.benchmarks.everyday import DESIGNS, GRID, largest_error, model_of
from tests.support import coordinates, field, points

pytestmark = pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
CELLS = GRID[::3, ::3]


@pytest.fixture
def kriged_directly(monkeypatch):
    """A list that gets the number of targets in each piece of direct algebra."""
    counts, white = [], exact.ExactSystem._white
    monkeypatch.setattr(
        exact.ExactSystem, "_white", lambda self, at: counts.append(len(at)) or white(self, at)
    )
    return counts


def against_direct(model, where=CELLS, **options):
    mapped = model.predict(where, kind="signal", **options).compute()
    options.pop("chunks", None)
    return largest_error(mapped, model.predict(where, kind="signal", neighbors="all", **options))


@pytest.mark.slow(quick_cases=2)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_map_is_within_a_hundredth_of_a_standard_error(design, kriged_directly):
    model = model_of(design, 600)
    mapped = model.predict(CELLS, kind="signal")
    assert sum(kriged_directly) < CELLS.size / 10
    assert 0 < largest_error(mapped, model.predict(CELLS, kind="signal", neighbors="all")) < 0.01


@pytest.mark.slow(quick_cases=1)
@pytest.mark.parametrize("chunks", [{"y": 100}, {"x": 90, "y": 160}, 9])
def test_whatever_the_chunks(chunks):
    assert against_direct(model_of("spherical", 600), chunks=chunks) < 0.01


def given(name, **parameters):
    return ga.covariance(name, sill=1, **parameters)


@pytest.mark.slow(quick_cases=2)
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": given("gaussian", range=150), "nugget": 1e-6},
        {"covariance": given("spherical", range=250) + given("exponential", range=400)},
        {"covariance": given("matern", range=150, smoothness=1.5), "nugget": 0},
        {"covariance": given("wave", range=15)},
        {"covariance": given("wendland", range=80)},
        {"covariance": ga.covariance("power", scale=0.01, shape=1.2)},
        {"distance": ga.distance("anisotropic", azimuth=30, ratio=0.05)},
        {"distance": ga.distance("alpha_norm", alpha=1)},
        {"distance": ga.distance("streets", bearing=25)},
        {"covariance": given("exponential", range=200) + given("exponential", range=99).on("axis")},
        {"value": "huge"},
        {"by": "day", "trend": "x * y"},
    ],
    ids=lambda options: " ".join(map(str, options.values())),
)
def test_awkward_models(options):
    """The values are rough and noisy, so that most of these models do not suit them."""
    frame = field(500)
    frame = frame.assign(huge=1e4 * frame.z, day=0)
    frame = pd.concat([frame, frame.assign(day=1, z=-frame.z)]) if "by" in options else frame
    plain = {"value": "z", "covariance": given("exponential", range=200), "nugget": 0.05}
    assert against_direct(frame.geostat.fit(**plain | options)) < 0.01


@pytest.mark.slow
def test_blocks_volumes_times_and_two_variables():
    frame, covariance = field(500), given("exponential", range=200)
    options = {"covariance": covariance, "nugget": 0.05}
    assert against_direct(frame.geostat.fit("z", **options), block=True) < 0.01

    deep = points(np.column_stack([coordinates(frame), frame.index % 200]), v=frame.z)
    model = deep.geostat.fit("v", use_z=True, **options)
    assert against_direct(model, None, resolution=(20, 20, 10)) < 0.01

    in_time = options | {"covariance": covariance * given("exponential", range=3).on("time")}
    model = frame.assign(t=frame.index % 4).geostat.fit("z", time="t", **in_time)
    assert against_direct(model, GRID[::5, ::5]) < 0.01

    cross = np.array([[1, 0.7], [0.7, 1]])
    both = {"covariance": ga.covariance("exponential", sill=cross, range=200), "nugget": cross / 20}
    model = frame.assign(w=frame.z.where(frame.index < 99)).geostat.fit(["z", "w"], **both)
    maps = (
        model.predict(CELLS, neighbors=n).rename(w_prediction="prediction", w_variance="variance")
        for n in (None, "all")
    )
    assert largest_error(*maps) < 0.01


def test_cells_on_samples_without_a_nugget_get_the_data(rng):
    raster = xr.DataArray(np.full(CELLS.shape, np.nan), CELLS.coords)
    raster.values.flat[rng.choice(raster.size, 500, replace=False)] = rng.normal(size=500)
    mapped = raster.geostat.krige(raster, covariance=given("exponential", range=200), nugget=0)
    assert abs(mapped.prediction - raster).max() < 1e-9


def test_a_poor_skeleton_is_found_out(monkeypatch):
    monkeypatch.setattr(skeleton, "_TOLERANCE_SHARE", 0.9)
    monkeypatch.setattr(
        skeleton,
        "_skeleton",
        lambda matrix, weights, aim, of=skeleton._skeleton: of(matrix, weights, 100 * aim),
    )
    assert against_direct(model_of("trend", 600)) < 0.01


def test_all_neighbors_stay_direct_and_both_survive_saving(tmp_path, kriged_directly):
    for neighbors in (None, "all"):
        options = {"covariance": given("exponential", range=200), "nugget": 0.05}
        field(500).geostat.fit("z", neighbors=neighbors, **options).save(tmp_path / "model")
        kriged_directly.clear()
        ga.load(tmp_path / "model").predict(CELLS)
        assert (sum(kriged_directly) == CELLS.size) == (neighbors == "all")


@pytest.mark.slow
def test_three_thousand_rows_need_no_compiler():
    script = """
import sys
from tests.benchmarks.everyday import GRID, model_of
model = model_of("trend", 3_000)
model.predict(GRID[::5, ::5], max_distance=50), model.cross_validate("blocks"), model.summary()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
