import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import kv

import geoaccessor as ga
from geoaccessor_plugins import pieces
from tests.support import assert_same_map, coordinates, draw, points

T = np.geomspace(1e-9, 300, 20_001)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("exponential", {}, np.exp(-T)),
        ("gaussian", {}, np.exp(-(T**2))),
        ("powered_exponential", {"shape": 1.3}, np.exp(-(T**1.3))),
        ("cauchy", {"shape": 1.5, "decay": 0.7}, (1 + T**1.5) ** (-0.7 / 1.5)),
        ("rational_quadratic", {}, 1 / (1 + T**2)),
        ("spherical", {}, (1 - 1.5 * T + 0.5 * T**3) * (T < 1)),
        ("wendland", {}, (1 + 4 * T) * (1 - T) ** 4 * (T < 1)),
        ("wave", {}, np.sin(T) / T),
    ],
)
def test_formulas(name, options, expected):
    np.testing.assert_allclose(ga.covariance(name, **options).correlation(T), expected, atol=1e-13)


@pytest.mark.parametrize("smoothness", [0.05, 0.3, 0.5, 0.999, 1, 1.5, 2, 2.5, 4.7, 10, 25])
def test_the_matern_table_is_within_1e_9_of_the_bessel_function(smoothness):
    expected = T**smoothness * kv(smoothness, T) / (2 ** (smoothness - 1) * math.gamma(smoothness))
    plugin = ga.covariance("matern", smoothness=smoothness)
    assert np.abs(plugin.correlation(T) - expected).max() < 1e-9
    np.testing.assert_allclose(plugin.correlation(np.array([0.0, 1e9])), [1, 0], atol=1e-15)


def test_convolution_with_constant_formulas_is_the_stationary_model(samples, targets):
    shape = pieces.Matern(smoothness=1.5)
    local = samples.geostat.fit("z", covariance=ga.covariance("convolution", spatial=shape))
    stationary = samples.geostat.fit("z", covariance=ga.covariance("matern", smoothness=1.5))
    assert local.loglik == pytest.approx(stationary.loglik)
    assert_same_map(local.predict(targets), stationary.predict(targets), 1e-4)


def paciorek(xy, ranges, spreads):
    """The published formula with its kernel matrices, one pair at a time."""
    matrix = np.empty((len(xy), len(xy)))
    for i, j in np.ndindex(matrix.shape):
        a, b, h = ranges[i] ** 2 * np.eye(2), ranges[j] ** 2 * np.eye(2), xy[i] - xy[j]
        overlap = (np.linalg.det(a) * np.linalg.det(b)) ** 0.25 / np.linalg.det((a + b) / 2) ** 0.5
        matrix[i, j] = overlap * np.exp(-np.sqrt(h @ np.linalg.solve((a + b) / 2, h)))
    return matrix * np.outer(spreads, spreads)


def test_convolution_equals_its_formula(samples):
    options = {
        "log_range": "x",
        "log_sd": "depth",
        "range_effects": 0.7,
        "sd_effects": {"depth": -0.4},
    }
    covariance = ga.covariance("convolution", sill=2, range=150, **options)
    model, xy = samples.geostat.fit("z", covariance=covariance, nugget=0), coordinates(samples)
    x, depth = ((v - v.mean()) / v.std() for v in (xy[:, 0], samples.depth.to_numpy()))
    expected = paciorek(xy, 150 * np.exp(0.7 * x), np.sqrt(2) * np.exp(-0.4 * depth))
    np.testing.assert_allclose(model.covariance_matrix(), expected, atol=1e-12)


def test_convolution_is_positive_definite_however_its_formulas_vary(samples):
    covariance = ga.covariance(
        "convolution", log_range="x + depth", log_sd="C(soil)", spatial=pieces.Stable()
    )
    ga.testing.check_covariance(covariance, sites=samples)
    assert not ga.check("great_circle", covariance).valid


def test_convolution_recovers_a_change_of_range(rng):
    xy = rng.uniform(0, 100, (400, 2))
    ranges = np.where(xy[:, 0] < 50, 4.0, 24.0)
    mean_square = (ranges[:, None] ** 2 + ranges**2) / 2
    truth = np.outer(ranges, ranges) / mean_square * np.exp(-cdist(xy, xy) / np.sqrt(mean_square))
    frame = points(xy, z=draw(truth, rng), east=xy[:, 0] >= 50)
    model = frame.geostat.fit(
        "z", covariance=ga.covariance("convolution", log_range="east"), nugget=0
    )
    effect, error = (found["range_effects.east"] for found in (model.params, model.std_errors))
    assert abs(effect - np.log(6) * frame.east.std(ddof=0)) < 2.5 * error < 0.4
    assert model.loglik > frame.geostat.fit("z", covariance="exponential").loglik + 20
