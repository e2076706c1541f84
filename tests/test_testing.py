import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import geoaccessor as ga
from geoaccessor.testing import check_covariance, check_distance
from tests import catalogue

TABLE = ga.plugins()
COVARIANCES = TABLE[TABLE.kind == "covariance"].name
DISTANCES = [
    "euclidean",
    "alpha_norm",
    "anisotropic",
    "axis",
    "great_circle",
    "chordal",
    "time",
    "streets",
]


@pytest.mark.parametrize("name", DISTANCES)
def test_distances_pass(name):
    check_distance(name)


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.slow(quick_cases=3)
def test_covariances_pass(name):
    if options := catalogue.OF_COLUMNS.get(name):
        check_covariance(ga.covariance(name, **options), sites=catalogue.case("euclidean")[0])
    else:
        check_covariance(name)


def distance(between, **claims):
    members = {"name": "mine", "between": lambda self, a, b: between(a, b)}
    members["validity"] = lambda self, ndim: ga.DistanceValidity(**claims)
    return type("Mine", (ga.Distance,), members)


def covariance(correlation, **claims):
    members = {"name": "mine", "correlation": lambda self, t: correlation(t)}
    members["validity"] = lambda self: ga.CovarianceValidity(**claims)
    return type("Mine", (ga.Covariance,), members)


def blocks(a, b):
    return np.abs(a - b).sum(axis=-1)


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (distance(blocks, max_power=2), "overstates"),
        (distance(blocks, max_power=1.1), "overstates"),
        (distance(blocks, euclidean_dim=3), "overstates"),
        (distance(blocks, sphere_radius=1.0), "overstates"),
        (distance(lambda a, b: np.abs(a - b).max(axis=-1), max_power=1), "overstates"),
        (distance(lambda a, b: np.linalg.norm(a - b, axis=-1), euclidean_dim=1), "overstates"),
        (distance(lambda a, b: blocks(a, b) + 1), "0 from itself"),
        (distance(lambda a, b: np.maximum(a - b, 0).sum(axis=-1)), "symmetric"),
        (distance(lambda a, b: np.abs(a - b).sum(axis=1)), "broadcast"),
    ],
)
def test_a_faulty_distance_is_caught(plugin, message):
    with pytest.raises(AssertionError, match=message):
        check_distance(plugin)


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (covariance(lambda t: np.exp(-(t**2)), needs_power=1), "overstates"),
        (covariance(lambda t: np.exp(-(t**2.2)), needs_power=2), "overstates"),
        (covariance(lambda t: np.exp(-(t**2)), max_dim=math.inf, on_sphere=True), "overstates"),
        (covariance(lambda t: np.maximum(1 - t, 0), max_dim=2), "overstates"),
        (covariance(lambda t: np.sinc(t), max_dim=math.inf), "overstates"),
        (covariance(lambda t: 2 * np.exp(-t), needs_power=1), "must be 1"),
        (covariance(lambda t: np.where(t > 0, np.exp(-t), np.nan), needs_power=1), "finite"),
    ],
)
def test_a_faulty_covariance_is_caught(plugin, message):
    with pytest.raises(AssertionError, match=message):
        check_covariance(plugin)


def test_a_claim_that_fails_for_some_values_of_a_parameter_is_caught():
    @dataclass(frozen=True, kw_only=True)
    class Powered(ga.Covariance):
        name = "powered"
        shape: float = ga.parameter(lower=0.5, upper=2.0, start=0.8)

        def validity(self):
            return ga.CovarianceValidity(needs_power=1.0)

        def correlation(self, t):
            return np.exp(-(t**self.shape))

    check_covariance(Powered(shape=0.8))
    with pytest.raises(AssertionError, match="overstates"):
        check_covariance(Powered)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"coordinates": lambda self, sites: sites.coordinates - sites.coordinates.mean(axis=0)},
            "other sites",
        ),
        ({"learn": lambda self, observations: None}, "must return a plugin"),
        (
            {"learn": lambda self, observations: replace(self, state={"f": print})},
            "cannot be saved",
        ),
        ({"k": ga.parameter()}, "decorator"),
    ],
)
def test_slips_in_the_optional_methods_are_caught(members, message):
    with pytest.raises(AssertionError, match=message):
        check_distance(type("Mine", (distance(blocks, max_power=1),), members))


@pytest.mark.slow
@pytest.mark.parametrize("cap", [5, 5_000, 300_000])
def test_a_claim_that_fails_only_beyond_some_length_is_caught(cap):
    @dataclass(frozen=True, kw_only=True)
    class Capped(ga.Distance):
        name = "capped"

        def validity(self, ndim):
            return ga.DistanceValidity(euclidean_dim=ndim)

        def between(self, a, b):
            return np.linalg.norm(a - b, axis=-1).clip(max=cap)

    with pytest.raises(AssertionError, match="overstates its validity"):
        ga.testing.check_distance(Capped)
