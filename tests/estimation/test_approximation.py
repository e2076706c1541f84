"""The likelihood of large data: exact where it can be, and honest where it is not."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import geoaccessor as ga
from geoaccessor.common import thresholds
from tests.support import assert_same_map, draw, field, points


def exponential(**options):
    return ga.covariance("exponential", **options)


def stations_by_days(rng, stations, days):
    """A field of the stations, plus one of the days, plus noise."""
    xy, t = rng.uniform(0, 100, (stations, 2)), np.arange(float(days))
    z = draw(np.exp(-cdist(xy, xy) / 30), rng)[:, None] + draw(
        np.exp(-abs(t[:, None] - t) / 3), rng
    )
    z += rng.normal(0, 0.5, z.shape)
    return points(np.repeat(xy, days, axis=0), t=np.tile(t, stations), z=z.ravel())


@pytest.fixture
def small_is_large(monkeypatch):
    """The algebra of large data from 400 rows on, where exact algebra is still quick."""
    monkeypatch.setattr(thresholds, "EXACT_FIT_UP_TO", 400)


def test_space_plus_time_gives_the_exact_estimates():
    frame = stations_by_days(np.random.default_rng(0), 40, 90)
    model = frame.geostat.fit("z", time="t", covariance=exponential() + exponential().on("time"))
    assert "exact algebra" in model.summary()
    held = {"covariance": model.covariance, "nugget": model.params["nugget"]}
    exact = frame.geostat.fit("z", time="t", **held, neighbors="all")
    assert model.loglik == pytest.approx(exact.loglik, abs=1e-5)
    assert model.params["0.range"] == pytest.approx(28, abs=0.5)


@pytest.mark.parametrize("options", [{}, {"error_variance": "error"}, {"method": "ml"}])
def test_algebra_of_low_rank_is_exact_algebra(rng, small_is_large, options):
    frame = stations_by_days(rng, 25, 24).assign(error=rng.uniform(0, 0.2, 600)).iloc[7:]
    options = options | {"covariance": exponential() + exponential().on("time"), "trend": "x"}
    low_rank, exact = (
        frame.geostat.fit("z", time="t", **options, neighbors=n) for n in (None, "all")
    )
    assert low_rank.loglik == pytest.approx(exact.loglik, abs=1e-4)
    assert dict(low_rank.params) == pytest.approx(dict(exact.params), rel=0.01)
    assert dict(low_rank.std_errors) == pytest.approx(dict(exact.std_errors), rel=0.02)
    assert_same_map(low_rank.cross_validate(), exact.cross_validate(), 1e-3)
    for block in (False, True):
        maps = (
            low_rank.predict(resolution=50, times=[3.5], block=block, neighbors=n)
            for n in (None, "all")
        )
        assert_same_map(*maps)


def test_the_measured_shortfall_is_the_true_one(rng):
    frame = points(rng.uniform(0, 100, (1_000, 2)))
    options = {
        "covariance": ga.covariance("matern", sill=1, range=12, smoothness=1.5),
        "nugget": 0.1,
    }
    draws = ga.simulate(frame, **options, n=100, seed=0).values
    runs = pd.concat(frame.assign(z=z, run=run) for run, z in enumerate(draws))
    exact, local = (runs.geostat.fit("z", by="run", **options, neighbors=n) for n in ("all", 10))
    assert local._fitted.vecchia_kl == pytest.approx(exact.loglik - local.loglik, rel=0.25)
    assert f"about {local._fitted.vecchia_kl:.0f} under the exact one" in local.summary()


@pytest.fixture
def waves(rng):
    """Data and a model for which no few neighbours will do."""
    frame = points(rng.uniform(0, 100, (900, 2)))
    truth = ga.covariance("wave", sill=1, range=3)
    return frame.assign(z=ga.simulate(frame, covariance=truth, nugget=0.01, seed=0)[0].values)


def test_a_poor_approximation_is_improved(waves, small_is_large):
    covariance = ga.covariance("wave", range=ga.Estimate(start=3.2))
    found, exact = (
        waves.geostat.fit("z", covariance=covariance, neighbors=n) for n in (None, "all")
    )
    assert "exact algebra" in found.summary()
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-3)


def test_a_poor_approximation_that_was_asked_for_is_warned_of(waves):
    with pytest.warns(
        ga.ApproximationWarning, match="few neighbours the likelihood is a poor approx"
    ):
        waves.geostat.fit("z", covariance=ga.covariance("wave", range=3), neighbors=30)


def test_compare_does_not_rank_by_the_error_of_an_approximation():
    frame = field(600, nugget=1)
    given = {"covariance": exponential(sill=1, range=200), "nugget": 1}
    models = {str(n): frame.geostat.fit("z", **given, neighbors=n) for n in ("all", 5)}
    models["wrong"] = frame.geostat.fit("z", **given | {"nugget": 0.1}, neighbors=5)
    with pytest.warns(ga.GeostatWarning, match="'all', '5' are not shown.*approximation"):
        table = ga.compare(models)
    assert table.delta_aic.isna().tolist() == [True, True, False]
    assert table.rmse.notna().all()
