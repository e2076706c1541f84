"""Priors in a fit, against the maximum of the textbook likelihood times the density."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import scipy
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests import saved_models
from tests.support import coordinates, field, restricted_loglik

stats = scipy.stats
pytestmark = pytest.mark.filterwarnings("ignore:.*no spatial structure")


def exponential(**parameters):
    return ga.covariance("exponential", **parameters)


@pytest.mark.parametrize(
    "priors",
    [
        {"range": stats.lognorm(0.3, scale=60)},
        {"sill": stats.invgamma(10, scale=30), "nugget": stats.gamma(4, scale=0.1)},
        {"range": stats.norm(500, 50), "nugget": stats.expon(scale=0.01)},
        {"range": stats.uniform(20, 30), "sill": stats.halfcauchy()},
    ],
)
def test_the_fit_is_the_mode_and_loglik_the_likelihood_there(priors):
    frame = field(40)
    names, lags = ("sill", "range", "nugget"), cdist(*[coordinates(frame)] * 2)
    sill, range_, nugget = (ga.Estimate(prior=priors.get(name)) for name in names)
    model = frame.geostat.fit("z", covariance=exponential(sill=sill, range=range_), nugget=nugget)

    def loglik(sill, range_, nugget):
        matrix = sill * np.exp(-lags / range_) + nugget * np.eye(40)
        return restricted_loglik(matrix, np.ones((40, 1)), frame.z.to_numpy())

    def loss(logs):
        values = dict(zip(names, np.exp(logs), strict=True))
        return -loglik(*values.values()) - sum(p.logpdf(values[n]) for n, p in priors.items())

    estimates = [model.params[name] for name in names]
    start = np.log(
        [priors[n].median() if n in priors else 1.0 + 99 * (n == "range") for n in names]
    )
    best = scipy.optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-9)
    assert model.converged
    assert loss(np.log(np.clip(estimates, 1e-12, None))) < best.fun + 1e-3
    assert model.loglik == pytest.approx(loglik(*estimates), abs=1e-6)


def test_a_tight_prior_gives_its_own_standard_error():
    tight = exponential(range=ga.Estimate(prior=stats.lognorm(0.01, scale=150)))
    model = field(30).geostat.fit("z", covariance=tight)
    assert model.std_errors["range"] == pytest.approx(1.5, rel=0.01)
    assert "lognorm(0.01, scale=150)" in model.summary()


def test_an_angles_prior_may_straddle_north():
    angle = ga.Estimate(prior=stats.norm(-5, 1))
    distance = ga.distance("anisotropic", azimuth=angle, ratio=0.5)
    model = field(30).geostat.fit("z", covariance="exponential", distance=distance)
    assert model.params["azimuth"] % 180 == pytest.approx(175, abs=0.5)


@dataclass(frozen=True, kw_only=True)
class ShortRanged(type(exponential())):
    name = "short ranged"
    range: float = ga.parameter(start=0.1, unit="distance", prior=stats.lognorm(0.01, scale=0.05))


def test_a_declared_prior_is_in_multiples_of_the_extent_and_yields_to_the_users():
    frame = field(30)
    extent = cdist(*[coordinates(frame)] * 2).max()
    declared = frame.geostat.fit("z", covariance=ShortRanged())
    assert declared.params["range"] == pytest.approx(0.05 * extent, rel=0.01)
    given = ShortRanged(range=ga.Estimate(prior=stats.norm(300, 1)))
    assert frame.geostat.fit("z", covariance=given).params["range"] == pytest.approx(300, abs=1)


def test_priors_are_saved_and_pickled(tmp_path):
    nugget = ga.Estimate(prior=stats.gamma(2, scale=0.1))
    model = field(30).geostat.fit("z", covariance="exponential", nugget=nugget)
    model.save(tmp_path / "model")
    assert saved_models.version_of(tmp_path / "model") == 3
    for copy in (ga.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.summary() == model.summary()
    own = stats.rv_histogram(([1.0, 2.0], [0.0, 0.5, 1.0]))()
    with pytest.raises(ga.GeostatError, match="scipy.stats has by name"):
        field(30).geostat.fit("z", nugget=ga.Estimate(prior=own)).save(tmp_path / "other")


def test_refusals(samples):
    for prior in (100, stats.lognorm, stats.poisson(3), stats.norm(0, -1), stats.norm([1, 2])):
        with pytest.raises(ga.InvalidModelError, match="frozen continuous"):
            ga.Estimate(prior=prior)
    negative = exponential(range=ga.Estimate(prior=stats.uniform(-2, 1)))
    with pytest.raises(ga.InvalidModelError, match="prior of range gives next to no weight"):
        samples.geostat.fit("z", covariance=negative)
    smooth = ga.covariance("matern", smoothness=ga.Estimate(prior=stats.uniform(1, 1)))
    with pytest.raises(ga.InvalidModelError):
        samples.geostat.fit("z", covariance=smooth, distance="great_circle")
    with pytest.raises(ga.GeostatError, match="method='wls' with a prior"):
        samples.geostat.fit("z", covariance=smooth, method="wls")
