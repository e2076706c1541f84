import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import geoaccessor as ga
from geoaccessor.variogram import tally
from tests.support import coordinates, field, points, shared


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("matheron", {}),
        ("cressie", {"estimator": "cressie"}),
        ("azimuth45", {"azimuth": 45}),
        ("residual", {"trend": "sqrt(dist)"}),
    ],
)
@pytest.mark.parametrize("compile_from", [0, np.inf])
def test_gstat(meuse, case, options, compile_from, monkeypatch):
    monkeypatch.setattr(tally, "_COMPILE_FROM", compile_from)
    expected = pd.read_csv(shared("reference/meuse_variogram.csv")).query("case == @case")
    found = meuse.geostat.variogram("log_zinc", bins=[0, *np.arange(100.001, 1501, 100)], **options)
    for name in ("pairs", "lag", "semivariance"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-6)


def brute_force(lags, products, edges):
    counts = np.histogram(lags, edges)[0]
    return counts, np.histogram(lags, edges, weights=products / 2)[0] / counts


@pytest.mark.parametrize("compile_from", [0, np.inf])
def test_many_tiles_uneven_bins_and_another_distance(compile_from, monkeypatch):
    monkeypatch.setattr(tally, "_COMPILE_FROM", compile_from)
    frame, edges = field(700), [10, 15, 200, 210, 900]
    found = frame.geostat.variogram("z", distance=ga.distance("alpha_norm", alpha=1), bins=edges)
    expected = brute_force(pdist(coordinates(frame), "cityblock"), pdist(frame[["z"]]) ** 2, edges)
    np.testing.assert_allclose([found.pairs, found.semivariance], expected)


def test_replicates_are_pooled_and_never_paired_with_each_other(samples):
    both = pd.concat([samples.assign(run="a"), samples.assign(run="b", z=100 + 3 * samples.z)])
    pooled, alone = (
        both.geostat.variogram("z", by="run", max_lag=400),
        samples.geostat.variogram("z", max_lag=400),
    )
    np.testing.assert_allclose(pooled.semivariance, 5 * alone.semivariance)
    np.testing.assert_array_equal(pooled.pairs, 2 * alone.pairs)


def test_cross_variograms_use_the_rows_that_have_both(samples):
    samples.loc[::3, "depth"] = np.nan
    found, both = samples.geostat.variogram(["z", "depth"], bins=[0, 200, 500]), samples.dropna()
    i, j = np.triu_indices(len(both), 1)
    z, depth = both.z.to_numpy(), both.depth.to_numpy()
    expected = brute_force(
        pdist(coordinates(both)), (z[i] - z[j]) * (depth[i] - depth[j]), [0, 200, 500]
    )
    np.testing.assert_allclose(found.semivariance.sel(variable="depth", other="z"), expected[1])
    own = samples.geostat.variogram("z", bins=[0, 200, 500])
    np.testing.assert_allclose(found.semivariance.sel(variable="z", other="z"), own.semivariance)


def test_the_space_time_variogram(rng):
    frame = field(600).assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 30, 600), "D")
    )
    found = frame.geostat.variogram("z", time="day", bins=[0, 300, 600], time_lags=3)
    assert found.semivariance.dims == ("time_lag", "lag")
    lags, squares = pdist(coordinates(frame)), pdist(frame[["z"]]) ** 2
    for step in range(3):
        kept = pdist(frame.day.dt.day.to_frame()) == step
        expected = brute_force(lags[kept], squares[kept], [0, 300, 600])
        np.testing.assert_allclose(found.semivariance.sel(time_lag=step), expected[1])


def test_directions_and_the_map_on_a_plane_that_rises_eastward():
    xy = np.indices((9, 9)).reshape(2, -1).T
    frame = points(xy, z=xy[:, 0])
    found = frame.geostat.variogram("z", azimuth=[0, 90], tolerance=1, bins=[0, 1, 2])
    np.testing.assert_allclose(found.semivariance, [[0, 0], [0.5, 2]], atol=1e-12)
    found = frame.geostat.variogram_map("z", bins=3, max_lag=3)
    assert found.pairs.sel(lag_x=-1, lag_y=2) == 8 * 7
    np.testing.assert_allclose(found.semivariance.sel(lag_y=1), found.lag_x**2 / 2, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"bins": 0},
        {"bins": [3, 2]},
        {"max_lag": -1},
        {"estimator": "dowd"},
        {"tolerance": 0},
        {"time_lags": 3},
        {"max_lag": 1e-9},
    ],
)
def test_bad_options(samples, options):
    with pytest.raises(ga.GeostatError, match=next(iter(options))):
        samples.geostat.variogram("z", **options)
