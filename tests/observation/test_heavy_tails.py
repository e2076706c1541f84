import numpy as np
import pytest
import scipy
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests.support import assert_same_map, coordinates, field

GIVEN = {"covariance": ga.covariance("exponential", sill=1, range=200), "nugget": 0.2}


def error(model, hidden):
    return np.sqrt(np.square(model.predict(hidden).prediction - hidden.z).mean())


@pytest.mark.slow(quick_cases=1)
@pytest.mark.parametrize(
    ("factor", "options"),
    [(10, {}), (0.1, {}), (1e4, {}), (100, {"transform": "log"}), (10, {"neighbors": 15})],
)
def test_a_slipped_decimal_point_hardly_changes_the_map(factor, options):
    frame = field(300, 1)
    clean, hidden, options = frame[:80], frame[80:], options | {"covariance": "exponential"}
    typo = clean.assign(z=clean.z * np.where(clean.index == 7, factor, 1))
    robust = typo.geostat.fit("z", family="student_t", **options)
    assert robust.converged
    assert error(robust, hidden) < 1.15 * error(clean.geostat.fit("z", **options), hidden)


def test_the_map_and_the_likelihood_agree_with_monte_carlo(rng):
    frame = field(15)
    frame.loc[3, "z"] += 9
    samples, targets = frame[:12], frame[12:]
    model = samples.geostat.fit("z", family="student_t", mean=10, **GIVEN)

    # Student's t is a Gaussian whose variance is inverse gamma. The outlier's is drawn widely.
    prior, wide = scipy.stats.invgamma(2, scale=2 * 0.2 * 5 / 4), scipy.stats.loguniform(0.05, 1e4)
    noise = prior.rvs((20_000, 12), random_state=rng)
    noise[:, 3] = wide.rvs(20_000, random_state=rng)
    signal = np.exp(-cdist(coordinates(frame), coordinates(samples)) / 200)
    matrices, values = signal[:12] + noise[:, :, None] * np.eye(12), samples.z.to_numpy() - 10
    solved = np.linalg.solve(matrices, values)
    logs = -(np.linalg.slogdet(2 * np.pi * matrices)[1] + solved @ values) / 2
    weights = np.exp(logs + prior.logpdf(noise[:, 3]) - wide.logpdf(noise[:, 3]))
    expected = 10 + signal[12:] @ np.average(solved, 0, weights)
    mapped = model.predict(targets)
    assert (np.abs(mapped.prediction - expected) < 0.1 * np.sqrt(mapped.variance)).all()
    # The likelihood is a lower bound, which loses at most log(1 + 1 / df) / 2 for each row.
    assert 0 < np.log(weights.mean()) - model.loglik < 12 * np.log(1.25) / 2


def test_many_degrees_of_freedom_give_the_gaussian_model():
    frame = field(50)
    robust = frame.geostat.fit("z", family=ga.family("student_t", df=1e5), covariance="exponential")
    plain = frame.geostat.fit("z", covariance="exponential")
    assert robust.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert_same_map(robust.predict(resolution=250), plain.predict(resolution=250), 0.01)


@pytest.mark.slow
def test_the_degrees_of_freedom_can_be_estimated(rng):
    frame = field(300, nugget=1e-9)
    frame["z"] += rng.standard_t(2, 300)
    family = ga.family("student_t", df=ga.Estimate())
    model = frame.geostat.fit("z", family=family, covariance="exponential")
    assert model.converged and 1.4 < model.params["df"] < 3.2


def test_draws_and_validation_have_the_noise_of_the_map():
    frame = field(31)
    model = frame[:30].geostat.fit("z", family="student_t", **GIVEN)
    variance = model.predict(frame[30:]).variance.item()
    assert model.simulate(frame[30:], n=8_000, seed=0).var() == pytest.approx(variance, rel=0.05)
    left_out = frame.geostat.fit("z", family="student_t", **GIVEN).cross_validate()
    assert left_out.variance[30] == pytest.approx(variance, rel=0.02)
    assert "crps" in ga.scores(left_out)


def test_the_errors_need_a_nugget():
    ga.testing.check_family("student_t")
    with pytest.raises(ga.GeostatError, match="nugget is their scale"):
        field(20).geostat.fit("z", family="student_t", nugget=0)
