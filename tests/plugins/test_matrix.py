import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests.support import field, points

# Two hubs that each connect to three others: the smallest graph that is not of negative type.
HUBS = shortest_path(
    np.block([[np.zeros((2, 2)), np.ones((2, 3))], [np.ones((3, 2)), np.zeros((3, 3))]])
)


def matrix(table, **options):
    return ga.distance("matrix", matrix=pd.DataFrame(table), key="stop", **options)


def measured(distance, labels):
    return points(np.zeros((len(labels), 2)), stop=labels).geostat.distances(distance).to_numpy()


@pytest.fixture
def stops():
    return field(60, seed=3).assign(stop=range(60))


@pytest.fixture
def xy(stops):
    return stops.get_coordinates().to_numpy()


def test_a_euclidean_matrix_gives_the_euclidean_model(stops, xy, tmp_path):
    samples, targets = stops[:50], stops[50:]
    model = samples.geostat.fit("z", distance=matrix(cdist(xy, xy)), covariance="exponential")
    expected = samples.geostat.krige("z", targets, covariance="exponential")
    np.testing.assert_allclose(model.predict(targets).prediction, expected.prediction, atol=1e-3)
    assert "Euclidean in 2 dimensions" in str(model.summary())
    model.save(tmp_path / "model")
    assert ga.load(tmp_path / "model").predict(targets).equals(model.predict(targets))


@pytest.mark.parametrize("embed", [False, True])
def test_keeps_the_contract(stops, xy, embed):
    ga.testing.check_distance(matrix(cdist(xy, xy, "cityblock"), embed=embed), sites=stops)


def test_schoenberg_decides_what_is_proven(xy):
    def proven(distance):
        return [ga.check(distance, name).valid for name in ("exponential", "gaussian", "spherical")]

    assert proven(matrix(cdist(xy, xy))) == [True, True, True]
    assert proven(matrix(cdist(xy, xy, "cityblock"))) == [True, False, False]
    assert proven(matrix(HUBS)) == [False, False, False]
    assert proven(matrix(HUBS, embed=True, ndim=3)) == [True, True, True]


def test_labels_are_matched_whatever_their_order_and_type():
    table = pd.DataFrame(
        [[5, 0, 7], [0, 5, 3], [3, 7, 0]], index=[10, 20, 30], columns=["20", "10", "30"]
    )
    np.testing.assert_array_equal(measured(matrix(table), [30.0, 10.0, 20.0])[0], [0, 7, 3])


@pytest.mark.parametrize("embed", [False, True])
def test_infinity_parts_groups_and_zero_joins_places(embed):
    table = np.full((4, 4), np.inf)
    table[np.ix_([0, 2, 3], [0, 2, 3])], table[1, 1] = [[0, 4, 4], [4, 0, 0], [4, 0, 0]], 0
    np.testing.assert_allclose(measured(matrix(table, embed=embed), range(4)), table, atol=1e-6)


def test_an_unknown_label_is_named():
    with pytest.raises(ga.DataError, match="no row for '9'.*'stop' at rows 1"):
        measured(matrix(HUBS), [0, 9])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[0, 1], [2, 0]], r"not symmetric at \('0', '1'\).*Average"),
        ([[0, np.nan], [np.nan, 0]], "has gaps"),
        ([[0, -1], [-1, 0]], "negative"),
        ([[1, 1], [1, 0]], "diagonal"),
        ([[0, "far"], ["far", 0]], "numbers alone"),
        ([[0, 1, 2], [1, 0, 3]], "only one side has '2'"),
        ([[0, 1, np.inf], [1, 0, 1], [np.inf, 1, 0]], "inconsistent infinities"),
        (pd.DataFrame(np.zeros((2, 2)), index=[0, 0]), "repeated"),
    ],
)
def test_a_matrix_that_cannot_be_used_is_refused(table, message):
    with pytest.raises(ga.DataError, match=message):
        measured(matrix(table), [0, 1])


def test_an_array_without_labels_is_refused():
    with pytest.raises(ga.GeostatError, match="labelled square DataFrame"):
        ga.distance("matrix", matrix=HUBS, key="stop")


@pytest.mark.parametrize("seed", range(20))
def test_proven_is_never_false_across_scales(seed):
    """Clusters of any size, far apart, whose own distances are city blocks or a graph's."""
    rng, sizes = np.random.default_rng(seed), 10.0 ** np.random.default_rng(seed).uniform(-3, 3, 2)
    places = rng.uniform(size=(12, 2))
    parts = [cdist(places, places, "cityblock"), HUBS, cdist(places, places)]
    first, second = (size * parts[rng.integers(3)] for size in sizes)
    table = np.full((len(first) + len(second),) * 2, sizes.max() * 10 ** rng.uniform(1, 9))
    table[: len(first), : len(first)], table[len(first) :, len(first) :] = first, second
    for name, power in (("exponential", 1), ("gaussian", 2)):
        if ga.check(matrix(table), name).valid:
            for range_ in np.outer(sizes, [0.3, 1, 3, 10, 30]).ravel():
                assert np.linalg.eigvalsh(np.exp(-((table / range_) ** power)))[0] > -1e-9


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_one_far_stop_changes_no_verdict(xy, far):
    def proven(metric):
        places = np.vstack([xy, [[1e3 * far, 0]]])
        distance = matrix(cdist(places, places, metric))
        return [ga.check(distance, name).valid for name in ("exponential", "gaussian")]

    assert proven("cityblock") == [True, False]
    assert proven("euclidean")[0]
