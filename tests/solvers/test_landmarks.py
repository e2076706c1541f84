"""Large data of a very smooth field, which are kriged from landmarks, against direct algebra."""

import numpy as np
import pytest

import geoaccessor as ga
from geoaccessor.common import thresholds
from geoaccessor.solvers.landmarks import Landmarks
from tests.benchmarks.everyday import largest_error
from tests.support import UTM, points

SMOOTH = ga.covariance("matern", sill=1, range=60, smoothness=8)


@pytest.fixture(autouse=True)
def count_as_large(monkeypatch):
    monkeypatch.setattr(thresholds, "EXACT_FIT_UP_TO", 500)
    monkeypatch.setattr(thresholds, "EXACT_MAP_UP_TO", 500)


def survey(rng, design):
    xy = rng.uniform(0, 1000, (1_500, 2))
    if design == "lines":
        xy[:, 0] = xy[:, 0].round(-2)
    if design == "remote rows":  # A random part of the rows is likely to miss these.
        xy[:2] = [[3_000, 500], [-1_500, -900]]
    noise = rng.uniform(0.01, 0.5, len(xy))
    return points(xy, UTM, z=np.sin(xy[:, 0] / 200) + rng.normal(0, noise**0.5), noise=noise)


def landmarks_of(model):
    return Landmarks.if_smooth(model._fitted.problem.batches[0].points, model._fitted.kernel)


@pytest.mark.parametrize("design", ["scattered", "lines", "remote rows"])
def test_maps_and_leave_one_out_are_those_of_direct_algebra(rng, design):
    frame = survey(rng, design)
    options = {"covariance": SMOOTH, "nugget": 0.02, "error_variance": "noise", "trend": "x"}
    model, exact = (frame.geostat.fit("z", neighbors=n, **options) for n in (None, "all"))
    assert len(landmarks_of(model).places) < 500
    targets = points(rng.uniform(-500, 3_200, (2_000, 2)) * [1, 0.4], UTM)
    assert largest_error(*(m.predict(targets, kind="signal") for m in (model, exact))) < 0.01
    assert largest_error(model.cross_validate(), exact.cross_validate()) < 0.01


@pytest.mark.slow
def test_the_trace_is_that_of_the_whole_matrix(rng):
    model = survey(rng, "scattered").geostat.fit("z", covariance=SMOOTH, nugget=0.1)
    landmarks, fitted = landmarks_of(model), model._fitted
    across = fitted.kernel.matrix(landmarks.places, fitted.problem.batches[0].points)
    among = fitted.kernel.matrix(landmarks.places, landmarks.places)
    explained = np.square(np.linalg.solve(np.linalg.cholesky(among), across)).sum(axis=0)
    assert landmarks.remainders.sum() == pytest.approx((1 - explained).sum() / 0.1, rel=0.01)
    assert landmarks.remainders.sum() < 0.01


@pytest.mark.parametrize(
    ("covariance", "nugget"), [(ga.covariance("exponential", sill=1, range=900), 1.0), (SMOOTH, 0)]
)
def test_rough_fields_and_exact_values_have_no_landmarks(rng, covariance, nugget):
    model = survey(rng, "scattered").geostat.fit("z", covariance=covariance, nugget=nugget)
    assert landmarks_of(model) is None
