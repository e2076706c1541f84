import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests.support import draw, field, points

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
CITY_BLOCKS = ga.distance("alpha_norm", alpha=1)


def alpha(value, power=1):
    return ga.distance("alpha_norm", alpha=value, power=power)


def matern(smoothness):
    return ga.covariance("matern", smoothness=smoothness)


def test_the_four_point_counter_example():
    corners = points(SQUARE, z=[1.0, 2, 4, 3])
    distances = corners.geostat.distances(CITY_BLOCKS).values
    gaussian = ga.covariance("gaussian", sill=20, range=2)
    eigenvalues = np.linalg.eigvalsh(gaussian.between(ga.Lags(distance=distances)))
    np.testing.assert_allclose(eigenvalues, [-3.79, 12.64, 12.64, 58.51], atol=0.005)
    options = {"distance": CITY_BLOCKS, "covariance": gaussian, "nugget": 0}
    refusal = "(?s)not proven.*too smooth.*disproven.*\n1. .*exponential.*\n2. .*power=0.5"
    with pytest.raises(ga.InvalidModelError, match=refusal):
        corners.geostat.fit("z", **options)
    with pytest.raises(ga.InvalidModelError, match="not positive definite"):
        corners.geostat.fit("z", **options, validity="numerical")


@pytest.mark.parametrize(
    ("distance", "covariance", "ndim"),
    [
        (CITY_BLOCKS, "spherical", 2),
        (CITY_BLOCKS, matern(1), 2),
        (alpha(1.5), ga.covariance("powered_exponential", shape=1.6), 2),
        (alpha(4), "exponential", 3),
        (alpha(np.inf), "exponential", 3),
        ("great_circle", "gaussian", 2),
        ("great_circle", matern(0.6), 2),
        ("great_circle", ga.covariance("wendland", range=3e7), 2),
        ("euclidean", "spherical", 4),
        (ga.distance("euclidean", power=0.5), "spherical", 2),
        (ga.distance("euclidean", power=1.5), "gaussian", 2),
        ("great_circle", ga.covariance("exponential") * ga.covariance("gaussian"), 2),
        ("euclidean", ga.covariance("exponential") + ga.covariance("wave").on(CITY_BLOCKS), 2),
    ],
)
def test_unproven_pairs(distance, covariance, ndim):
    verdict = ga.check(distance, covariance, ndim)
    assert not verdict.valid
    assert "not proven" in verdict.reason
    assert ("also disproven" in verdict.reason) == verdict.disproven


@pytest.mark.parametrize(
    ("distance", "covariance", "ndim"),
    [
        (CITY_BLOCKS, "exponential", 5),
        (alpha(1, power=0.5), "gaussian", 3),
        (alpha(1.5), ga.covariance("cauchy", shape=1.5), 2),
        (alpha(np.inf), matern(0.5), 2),
        (alpha(7), "spherical", 1),
        (alpha(2), "wave", 3),
        ("great_circle", "spherical", 2),
        ("great_circle", ga.covariance("wendland", range=2e7), 2),
        ("chordal", "wave", 2),
        (ga.distance("euclidean", power=2), "exponential", 2),
    ],
)
def test_proven_pairs(distance, covariance, ndim):
    assert ga.check(distance, covariance, ndim).valid


def test_a_refusal_on_the_sphere_offers_the_chord():
    reason = ga.check("great_circle", matern(1.5)).reason
    assert all(choice in reason for choice in ("exponential", "power=0.5", "chordal"))


def test_unproven_is_not_called_disproven():
    verdict = ga.check(ga.distance("euclidean", power=0.5), "spherical")
    assert (verdict.valid, verdict.disproven) == (False, False)
    assert "found no sites at which the pair fails" in verdict.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distance", "covariance", "ndim", "cause"),
    [
        (alpha(4), "exponential", 3, "No covariance is known"),
        ("euclidean", "spherical", 4, "at most 3 dimensions"),
        ("great_circle", ga.covariance("wendland", range=3e7), 2, "range is too long"),
        (CITY_BLOCKS, "spherical", 2, "only with straight-line distances or great circles"),
        ("euclidean", "tail_up", 2, "only with distances along a stream"),
    ],
)
def test_a_refusal_names_its_cause(distance, covariance, ndim, cause):
    assert cause in ga.check(distance, covariance, ndim).reason


def test_a_table_of_distances_is_offered_its_embedding():
    table = pd.DataFrame([[0, 1, 9], [1, 0, 1], [9, 1, 0]])
    refused, embedded = (
        ga.distance("matrix", matrix=table, key="k", embed=e) for e in (False, True)
    )
    assert "with embed=True" in ga.check(refused, "exponential").reason
    assert ga.check(embedded, "exponential")


def test_an_unproven_pair_is_admitted_on_request_with_a_warning(samples, targets):
    covariance = ga.covariance("gaussian", sill=1, range=20)
    with pytest.warns(ga.GeostatWarning, match="unproven"):
        model = samples.geostat.fit(
            "z", distance=CITY_BLOCKS, covariance=covariance, nugget=0.5, validity="numerical"
        )
    assert not model.verdict.valid
    assert "UNPROVEN" in model.summary()
    assert (model.predict(targets).variance > 0).all()


def test_a_negative_variance_at_a_target_is_an_error():
    options = {"covariance": ga.covariance("gaussian", sill=20, range=2), "nugget": 0, "mean": 0}
    with pytest.warns(ga.GeostatWarning, match="unproven"):
        model = points(SQUARE[:3], z=[1.0, 2, 4]).geostat.fit(
            "z", distance=CITY_BLOCKS, validity="numerical", **options
        )
    with pytest.raises(ga.InvalidModelError, match="negative"):
        model.predict(points(SQUARE[3:]))


@pytest.fixture
def smooth(rng):
    xy = rng.uniform(0, 1000, (90, 2))
    t = cdist(xy, xy) / 100
    return points(xy, z=draw((1 + t + t**2 / 3) * np.exp(-t) + 1e-4 * np.eye(90), rng))


def test_an_estimate_reaches_the_edge_of_the_valid_region_and_says_so(smooth):
    model = smooth.geostat.fit("z", distance="great_circle")
    assert model.params["smoothness"] == 0.5
    assert "bound of the valid region" in model.summary()
    model = smooth.geostat.fit("z", distance=alpha(1.5), covariance="powered_exponential")
    assert model.params["shape"] == 1.5


@pytest.mark.parametrize("covariance", ["matern", "powered_exponential", "cauchy", "power"])
@pytest.mark.slow
def test_joint_estimates_stay_valid_and_lose_nothing_to_the_straight_line(smooth, covariance):
    model = smooth.geostat.fit("z", distance="alpha_norm", covariance=covariance)
    assert ga.check(model.distance, model.covariance).valid
    assert model.loglik >= smooth.geostat.fit("z", covariance=covariance).loglik - 1e-3


def test_a_parameter_with_one_valid_value_is_held_there_with_a_warning():
    with pytest.warns(ga.GeostatWarning, match="alpha is held at 2"):
        model = field(60).geostat.fit("z", distance="alpha_norm", covariance="spherical")
    assert model.params["alpha"] == 2


def test_schoenbergs_test(rng):
    cloud = rng.normal(size=(12, 3))
    found = ga.embeddability(cdist(cloud, cloud))
    assert (found.euclidean, found.dim, found.negative_type) == (True, 3, True)
    centred = cloud - cloud.mean(axis=0)
    np.testing.assert_allclose(found.eigenvalues[:3], np.linalg.svd(centred)[1] ** 2)
    found = ga.embeddability(cdist(SQUARE, SQUARE, "cityblock"))
    assert (found.euclidean, found.dim, found.negative_type) == (False, None, True)
    sides = [0, 0, 1, 1, 1]  # the graph K(2, 3) is a metric that is not of negative type
    paths = [
        [2 - (a != b) if i != j else 0 for j, b in enumerate(sides)] for i, a in enumerate(sides)
    ]
    assert not ga.embeddability(paths).negative_type


@pytest.mark.parametrize(
    "matrix", [[[0, 1]], [[0, 1], [2, 0]], [[1, 1], [1, 1]], [[0, np.nan], [1, 0]]]
)
def test_schoenbergs_test_refuses_what_is_no_distance_matrix(matrix):
    with pytest.raises(ga.DataError, match="distance matrix must"):
        ga.embeddability(matrix)


def test_the_table_of_pairs_agrees_with_check():
    table = ga.valid_pairs()
    assert table.loc["matern", "great_circle"] == "smoothness ≤ 0.5"
    for covariance, distance in itertools.product(table.index, ["euclidean", "streets"]):
        assert ga.check(distance, covariance).valid == (table.loc[covariance, distance] != "no")
