"""Under every transform, moments, quantiles, probabilities and draws are of one distribution."""

import numpy as np
import pandas as pd
import pytest
import scipy
import shapely
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests import catalogue
from tests.support import coordinates, field, points, read_points

PERCENT = ga.transform("logit", limits=(0, 100))


@pytest.fixture
def reference():
    return read_points("reference/meuse_probability.csv", 28992)


def test_lognormal_exceedance_equals_gstats(meuse, reference):
    covariance = ga.covariance("spherical", sill=0.59, range=900)
    found = meuse.geostat.krige(
        "zinc", reference, covariance=covariance, nugget=0.05, transform="log", exceeds=500
    )
    np.testing.assert_allclose(found.exceeds_500, reference.lognormal_exceedance, atol=1e-6)


def test_normal_scores_equal_gstats(meuse, reference):
    options = {"covariance": ga.covariance("spherical", sill=1, range=900), "nugget": 0.1}
    model = meuse.geostat.fit("zinc", transform="normal_score", mean=0, **options)
    found = model.predict(reference, quantiles=0.5, exceeds=[100, 1000, 1839])
    np.testing.assert_allclose(found["quantile_0.5"], reference.score_median, rtol=1e-6)
    scores = scipy.stats.norm.ppf((meuse.zinc.rank() - 0.5) / len(meuse))
    level = np.interp(1000, np.sort(meuse.zinc), np.sort(scores))
    expected = scipy.stats.norm.sf(level, reference.score, np.sqrt(reference.score_variance))
    np.testing.assert_allclose(found.exceeds_1000, expected, atol=1e-6)
    assert (found.exceeds_100 == 1).all()
    assert (found.exceeds_1839 == 0).all()


@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
@pytest.mark.parametrize("transform", [None, "log", "sqrt", "boxcox", PERCENT, "normal_score"])
@pytest.mark.slow(quick_cases=3)
def test_all_results_agree_with_the_draws(samples, transform, tmp_path):
    latent = samples.z - 9 - samples.geometry.x / 500
    rain = np.maximum(latent, 0) ** 2 + (0 if transform in ("sqrt", "normal_score") else 0.2)
    samples.assign(rain=rain).geostat.fit(
        "rain", transform=transform, trend="x", covariance="exponential"
    ).save(tmp_path / "model")
    model, drier = ga.load(tmp_path / "model"), points([[x, 500] for x in (100, 600, 990, 1300)])
    found = model.predict(drier, quantiles=0.9, exceeds=[-1, 0, 0.5])
    draws = model.simulate(drier, n=100_000, seed=0).values
    np.testing.assert_allclose(found.prediction, draws.mean(axis=0), rtol=0.02, atol=0.01)
    np.testing.assert_allclose(found.variance, draws.var(axis=0), rtol=0.15, atol=0.005)
    np.testing.assert_allclose(found["quantile_0.9"], np.quantile(draws, 0.9, 0), 0.03, 0.02)
    for level in (-1, 0, 0.5):
        np.testing.assert_allclose(found[f"exceeds_{level}"], (draws > level).mean(0), atol=0.006)


def test_rain_never_grows_as_the_trend_dries(samples, given):
    rain = samples.assign(z=np.maximum(samples.z - 7 - samples.geometry.x / 200, 0) ** 2)
    east = points([[x, 500] for x in (2_000, 3_000, 5_000)])
    found = rain.geostat.krige("z", east, transform="sqrt", trend="x", **given).prediction
    assert found.is_monotonic_decreasing
    assert found.max() < 0.05


def test_the_logit_is_kriging_of_log_odds(samples, targets, given):
    odds = samples.assign(z=samples.z - 10)
    model = odds.assign(z=100 * scipy.special.expit(odds.z)).geostat.fit(
        "z", transform=PERCENT, **given
    )
    plain, shares = odds.geostat.fit("z", **given), scipy.special.expit(odds.z)
    np.testing.assert_allclose(
        model.predict(targets, quantiles=0.5)["quantile_0.5"],
        100 * scipy.special.expit(plain.predict(targets).prediction),
    )
    assert model.loglik == pytest.approx(plain.loglik - np.log(100 * shares * (1 - shares)).sum())
    with pytest.raises(ga.DataError, match="80 out-of-range values.*limits="):
        samples.geostat.fit("z", transform="logit")


def test_exceedance_of_blocks_replicates_variables_and_lazy_grids(samples, given):
    frame = samples.assign(run=samples.index % 2, w=samples.z + samples.depth / 9)
    options = {"resolution": 250, "exceeds": 10}
    both = {"covariance": ga.covariance("exponential", sill=[[1, 0.9], [0.9, 1]], range=200)}
    for grid, prefix in (
        (frame.geostat.krige("z", block=True, **options, **given), ""),
        (frame.geostat.krige("z", by="run", chunks=2, **options, **given), ""),
        (frame.geostat.krige(["z", "w"], nugget=0, **options, **both), "w_"),
    ):
        spread = np.sqrt(grid[f"{prefix}variance"])
        expected = scipy.stats.norm.sf(10, grid[f"{prefix}prediction"], spread)
        np.testing.assert_allclose(grid[f"{prefix}exceeds_10"], expected)
    exact = frame.geostat.krige("z", frame, kind="exact", exceeds=10, **given)
    assert exact.exceeds_10.tolist() == (frame.z > 10).tolist()


@pytest.mark.filterwarnings("error::geoaccessor.GeostatWarning")
@pytest.mark.parametrize("rows", [80, 1_600])
def test_max_distance(rng, given, rows):
    frame, beyond = field(rows), points(rng.uniform(-200, 1200, (400, 2)))
    model = frame.geostat.fit("z", **given)
    near = cdist(coordinates(beyond), coordinates(frame)).min(axis=1) <= 60
    pd.testing.assert_series_equal(
        model.predict(beyond, max_distance=60).prediction,
        model.predict(beyond).prediction.where(near),
    )


def test_max_distance_goes_round_the_land_and_by_replicate(given):
    frame, water = catalogue.case("water")
    west = frame[frame.geometry.x < 240].assign(run=lambda f: f.geometry.y > 450)
    model = west.geostat.fit("z", distance=water, by="run", **given)
    found = model.predict(points([[230, 50], [270, 50], [230, 600]]), max_distance=120)
    assert found.prediction.notna().tolist() == [True, False, False, False, False, True]
    assert model.predict(shapely.box(400, 0, 500, 99), max_distance=120).prediction.isna().all()


def test_positive_values_that_map_below_zero_are_warned_of():
    frame = field(50, seed=3, nugget=1e-6)
    skewed = frame.assign(z=np.exp(2 * (frame.z - 10)))
    smooth = {"covariance": ga.covariance("matern", sill=9, range=99, smoothness=2.5), "nugget": 0}
    with pytest.warns(ga.GeostatWarning, match="falls below zero.*transform='log' or auto=True"):
        assert skewed.geostat.krige("z", resolution=25, **smooth).prediction.min() < 0


@pytest.mark.parametrize("trace", [0, 1e-8])
def test_zeros_give_the_root_no_likelihood_to_compare(samples, trace):
    frame = samples.assign(z=(samples.z - samples.z.min()).clip(trace))
    models = {
        name: frame.geostat.fit("z", transform=name, covariance="exponential")
        for name in ("none", "sqrt")
    }
    with pytest.warns(ga.GeostatWarning, match="no density"):
        table = ga.compare(models)
    assert table.delta_aic.isna().all()
    assert table.crps.notna().all()


def test_a_mean_that_rests_on_an_arbitrary_sill_is_nan(rng):
    xy = rng.uniform(0, 1000, (60, 2))
    frame = points(xy, pcb=np.exp(xy[:, 0] / 300 + rng.normal(0, 0.3, 60)))
    model = frame.geostat.fit("pcb", transform="log", covariance="exponential")
    targets = points([[500, 500], [1e7, 1e7]])
    with pytest.warns(ga.PredictionWarning, match="worst of them are NaN"):
        assert model.predict(targets).prediction.isna().tolist() == [False, True]
    assert model.predict(targets.buffer(9)).prediction.isna().tolist() == [False, True]
