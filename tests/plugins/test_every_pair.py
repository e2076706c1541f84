"""Proven means positive definite: every registered distance with every registered covariance."""

import dataclasses
import zlib

import numpy as np
import pytest

import geoaccessor as ga
from geoaccessor.plugin.component import assign, slots
from tests import catalogue
from tests.support import THOROUGH

TABLE = ga.plugins()
ROUNDS = 3 if THOROUGH else 1


def test_the_catalogue_holds_every_registered_distance():
    assert {name.split(" ")[0] for name in catalogue.DISTANCES} == set(
        TABLE[TABLE.kind == "distance"].name
    )


def at_random(plugin, rng):
    """A copy with each free parameter but its sizes drawn from its whole range, ends included."""
    changes = {}
    for field in dataclasses.fields(plugin):
        value, declared = getattr(plugin, field.name), field.metadata.get("parameter")
        if isinstance(value, ga.Component):
            changes[field.name] = at_random(value, rng)
        elif isinstance(value, ga.Estimate) and field.name not in ("range", "sill", "scale"):
            low, high = max(declared.search[0], -2), min(declared.search[1], 30)
            changes[field.name] = rng.choice([low, high, *rng.uniform(low, min(high, low + 3), 3)])
    return dataclasses.replace(plugin, **changes)


@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
@pytest.mark.parametrize("name", catalogue.DISTANCES)
def test_proven_pairs_are_positive_definite(name):
    rng, proven = np.random.default_rng(zlib.crc32(name.encode())), 0
    frame, distance = catalogue.case(name)
    for design in (frame.iloc[:49], frame.iloc[49:]):
        for covariance_name in TABLE[TABLE.kind == "covariance"].name:
            if covariance_name in catalogue.OF_COLUMNS:
                continue
            for _ in range(ROUNDS):
                measure = dataclasses.replace(
                    at_random(distance, rng), power=rng.choice([1, 1, 0.5])
                )
                covariance = at_random(ga.covariance(covariance_name), rng)
                if not ga.check(measure, covariance).valid:
                    continue
                proven += 1
                lags = design.geostat.distances(measure, time="t").values
                assert_positive(covariance, measure, lags, design, rng)
    assert proven >= 4 * ROUNDS or name == "water raw"


@pytest.mark.parametrize("name", ["euclidean", "great_circle", "region"])
@pytest.mark.parametrize("kind", catalogue.OF_COLUMNS)
def test_covariances_of_columns_are_positive_definite(kind, name, rng):
    frame, distance = catalogue.case(name)
    for _ in range(5):
        covariance = ga.covariance(kind, **catalogue.OF_COLUMNS[kind])
        values = {s.path: np.exp(rng.normal(0, 2)) for s in slots(covariance) if s.free}
        model = frame.geostat.fit(
            "z", distance=distance, covariance=assign(covariance, values), nugget=1e6
        )
        eigenvalues = np.linalg.eigvalsh(model.covariance_matrix(frame, frame))
        assert eigenvalues[0] > -1e-10 * eigenvalues[-1]


def assert_positive(covariance, distance, lags, design, rng):
    linked, times = np.isfinite(lags), design.t.to_numpy(float)
    lags = np.where(linked, lags, 0.0)
    covariance = covariance.learn(ga.Observations.at(ga.Sites(coordinates=np.zeros((2, 2)))))
    parts = {"time": np.abs(times[:, None] - times), "a": np.empty((1, 0)), "b": np.empty((1, 0))}
    seen = ga.Lags(distance=lags, ndim=distance.validity(2).euclidean_dim or 2, **parts)
    if covariance.validity().intrinsic:
        centring = np.eye(linked[0].sum()) - 1 / linked[0].sum()
        matrix = centring @ covariance.between(seen)[np.ix_(linked[0], linked[0])] @ centring
    else:
        reach = (lags.max() or 1) * 10 ** rng.uniform(-1.5, 0)
        matrix = dataclasses.replace(covariance, range=reach).between(seen) * linked
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] >= -1e-9 * eigenvalues[-1], (distance, covariance)
