import numpy as np
import pytest
import scipy
import shapely
from scipy.spatial.distance import cdist

import geoaccessor as ga
from geoaccessor.observation.predictive import Predictive
from tests.support import (
    assert_same_map,
    coordinates,
    field,
    points,
    restricted_loglik,
    textbook_kriging,
)

pytestmark = pytest.mark.filterwarnings("ignore::geoaccessor.FitWarning")
UNCERTAIN = {"parameter_uncertainty": True}


@pytest.mark.slow(quick_cases=1)
@pytest.mark.parametrize("seed", range(3))
def test_the_map_agrees_with_integration_over_the_parameters(seed):
    frame, new = field(20, seed), np.array([[500.0, 500.0], [20.0, 950.0]])
    sills, ranges = scipy.stats.lognorm(1), scipy.stats.lognorm(1, scale=150)
    covariance = ga.covariance(
        "exponential", sill=ga.Estimate(prior=sills), range=ga.Estimate(prior=ranges)
    )
    model = frame.geostat.fit("z", covariance=covariance, nugget=0.05)
    mapped = model.predict(points(new), **UNCERTAIN)

    xy, z, ones, rows = coordinates(frame), frame.z.to_numpy(), np.ones((20, 1)), []
    levels = (np.arange(30) + 0.5) / 30
    for sill in sills.ppf(levels):
        for reach in ranges.ppf(levels):
            matrix = sill * np.exp(-cdist(xy, xy) / reach) + 0.05 * np.eye(20)
            cross = sill * np.exp(-cdist(xy, new) / reach)
            kriged = textbook_kriging(matrix, cross, sill + 0.05, ones, ones[:2], z)
            rows.append((np.exp(restricted_loglik(matrix, ones, z)), *kriged))
    weights, means, variances = map(np.array, zip(*rows, strict=True))
    mean = np.average(means, 0, weights)
    variance = np.average(variances + np.square(means - mean), 0, weights)
    assert (np.abs(mapped.prediction - mean) < 0.05 * np.sqrt(variance)).all()
    # The manual states this error of the standard errors.
    np.testing.assert_allclose(np.sqrt(mapped.variance), np.sqrt(variance), rtol=0.05)


@pytest.mark.parametrize("level", [1e-6, 0.025, 0.5, 0.9])
def test_the_quantile_of_a_mixture_has_its_level(level, rng):
    means = rng.normal(size=(6, 500)) * np.geomspace(1e-3, 30, 500)
    spreads = np.exp(rng.normal(size=means.shape))
    quantile = Predictive(means, spreads**2).quantile(level)
    reached = scipy.stats.norm.cdf(quantile, means, spreads).mean(axis=0)
    np.testing.assert_allclose(reached, level, rtol=1e-3)


def test_the_option_changes_nothing_if_nothing_is_estimated():
    covariance = ga.covariance("exponential", sill=1, range=200)
    model = field(20).geostat.fit("z", covariance=covariance, nugget=0.1)
    assert_same_map(model.predict(resolution=250, **UNCERTAIN), model.predict(resolution=250))
    assert "parameter_uncertainty" not in model.summary()


def test_a_summary_of_few_rows_names_the_option_and_the_fit_keeps_its_numbers():
    model = field(20).geostat.fit("z", trend="x")
    before = dict(model.params), model.coefficients
    assert "parameter_uncertainty=True" in model.summary()
    mapped = model.predict(resolution=250, **UNCERTAIN)
    assert mapped.attrs["covariance"] == repr(model.covariance)
    assert dict(model.params) == before[0] and model.coefficients.equals(before[1])
    assert "parameter_uncertainty" not in field(150).geostat.fit("z").summary()
    with pytest.raises(ga.GeostatError, match="parameter_uncertainty"):
        model.predict(parameter_uncertainty=[1, 2])


def test_it_is_the_default_after_auto_and_is_saved(tmp_path):
    model, targets = field(25).geostat.fit("z", auto=True), field(9, 1)
    model.save(tmp_path / "model")
    expected = model.predict(targets, **UNCERTAIN)
    for each in (model, ga.load(tmp_path / "model")):
        assert_same_map(each.predict(targets), expected)
    plain = model.predict(targets, parameter_uncertainty=False)
    assert not np.allclose(plain.variance, expected.variance, rtol=0.01)


def test_draws_totals_and_slopes_follow_the_same_mixture():
    smooth = ga.covariance("matern", smoothness=2.5)
    model, targets = field(15).geostat.fit("z", covariance=smooth), field(4, 1)
    mapped = model.predict(targets, **UNCERTAIN)
    draws = model.simulate(targets, n=6_000, seed=0, **UNCERTAIN)
    np.testing.assert_allclose(draws.var("realization"), mapped.variance, rtol=0.08)

    square = shapely.box(0, 0, 100, 100)
    total, average = model.total(square, **UNCERTAIN), model.predict(square, **UNCERTAIN)
    np.testing.assert_allclose(total.variance, 1e8 * average.variance)

    east, west = (model.predict(targets.translate(x), **UNCERTAIN).prediction for x in (0.5, -0.5))
    slopes = model.gradient(targets, **UNCERTAIN)
    np.testing.assert_allclose(slopes.dx, east - west, rtol=0.01)
