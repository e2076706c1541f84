"""Selected neighbours, against a greedy search by brute force and against the exact likelihood."""

import numpy as np
import pandas as pd
import pytest

import geoaccessor as ga
from geoaccessor.solvers.neighbors.informative import most_informative
from geoaccessor.solvers.neighbors.vecchia import VecchiaSolver
from tests.support import draw, field

pytestmark = pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
IN_TIME = ga.covariance("cauchy", sill=1, range=1, shape=2, decay=0.3).on("time")
GIVEN = {"time": "day", "covariance": ga.covariance("exponential", sill=1, range=900) * IN_TIME}


@pytest.fixture(scope="module")
def days():
    return pd.concat([field(40).assign(day=day) for day in range(15)], ignore_index=True)


@pytest.fixture(scope="module")
def points_and_kernel(days):
    fitted = days.geostat.fit("z", nugget=0.002, **GIVEN)._fitted
    return fitted.problem.batches[0].points, fitted.kernel


def test_each_choice_lowers_the_variance_most(points_and_kernel, rng):
    points, kernel = points_and_kernel
    matrix, candidates = kernel.matrix(points, points), 1 + rng.permutation(599)[:12]

    def explained(rows):
        return matrix[0, rows] @ np.linalg.solve(matrix[np.ix_(rows, rows)], matrix[rows, 0])

    expected = []
    while left := [row for row in candidates if row not in expected]:
        expected.append(max(left, key=lambda row: explained([*expected, row])))
    padded = np.append(candidates, [-1, -1, -1])[None]
    chosen = most_informative(points, kernel, np.array([0]), padded, 14)
    assert chosen[0].tolist() == [*expected, -1, -1]


def test_they_lose_less_than_half_as_much_likelihood(points_and_kernel):
    """The Kullback-Leibler divergence is half the excess of the log-determinant."""
    points, kernel = points_and_kernel
    exact = np.linalg.slogdet(kernel.matrix(points, points))[1]
    solvers = [VecchiaSolver(points, kernel, 20, selective) for selective in (False, True)]
    nearest, selected = ((solver.factor(kernel).logdet - exact) / 2 for solver in solvers)
    assert 0 < selected < nearest / 2
    assert solvers[1].vecchia_kl(kernel) == pytest.approx(selected, rel=0.5)


@pytest.mark.slow
def test_a_poor_fit_turns_to_them_and_is_saved_so(days, rng, monkeypatch, tmp_path):
    for name in ("EXACT_FIT_UP_TO", "EXACT_MAP_UP_TO"):
        monkeypatch.setattr(f"geoaccessor.common.thresholds.{name}", 100)
    monkeypatch.setattr("geoaccessor.common.thresholds.FEW_PLACES_UP_TO", 10)
    matrix = days.geostat.fit("z", nugget=0.002, **GIVEN).covariance_matrix()
    model = days.assign(z=draw(matrix, rng)).geostat.fit("z", **GIVEN)
    assert "30 selected neighbours" in model.summary()
    model.save(tmp_path / "model")
    assert ga.load(tmp_path / "model").summary() == model.summary()
