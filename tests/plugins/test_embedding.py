"""What the water, network and matrix distances share, seen through the matrix."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

import geoaccessor as ga
from tests.support import points


def embedded(lengths, **options):
    table = pd.DataFrame(squareform(lengths))
    return ga.distance("matrix", matrix=table, key="stop", embed=True, **options)


def measured(distance):
    count = len(distance.matrix)
    stops = points(np.zeros((count, 2)), stop=range(count))
    return squareform(stops.geostat.distances(distance).to_numpy(), checks=False)


@pytest.fixture
def blocks(rng):
    return pdist(rng.uniform(0, 100, (120, 2)), "cityblock")


@pytest.mark.parametrize(("count", "ndim"), [(2, 1), (40, 1), (40, 3), (500, 2)])
def test_euclidean_distances_are_recovered_in_their_own_dimension(count, ndim, rng):
    lengths = pdist(rng.normal(size=(count, ndim)))
    distance = embedded(lengths)
    assert distance.validity(2).euclidean_dim == ndim
    assert np.quantile(np.abs(measured(distance) / lengths - 1), 0.99) < 0.01


def test_short_distances_fare_better_than_in_classical_scaling(rng):
    around = np.abs(pdist(rng.uniform(0, 1, (80, 1))))
    lengths = np.minimum(around, 1 - around)
    centre = np.eye(80) - 1 / 80
    values, vectors = np.linalg.eigh(-centre @ squareform(lengths) ** 2 @ centre / 2)
    classical = pdist(vectors[:, -2:] * np.sqrt(values[-2:]))
    near = lengths < np.quantile(lengths, 0.1)
    ours, theirs = (
        np.abs(found / lengths - 1)[near].mean()
        for found in (measured(embedded(lengths, ndim=2)), classical)
    )
    assert ours < theirs / 4


def test_the_report_is_that_of_the_distances_given_out(blocks):
    distance = embedded(blocks)
    errors, table = measured(distance) / blocks - 1, distance.errors()
    assert distance.stress == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert table.pairs.sum() == len(blocks)
    assert table.index[-1].right == round(blocks.max())
    nearest = errors[blocks <= np.quantile(blocks, 0.01)]
    assert table.bias.iloc[0] == pytest.approx(nearest.mean())
    assert table.p95.iloc[0] == pytest.approx(np.quantile(np.abs(nearest), 0.95))
    assert f"stress {distance.stress:.1%}" in distance.describe()[0]


def test_the_shepard_plot_shows_every_pair(blocks):
    ax = Figure().subplots()
    assert embedded(blocks).plot_shepard(ax=ax) is ax
    np.testing.assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 0]), np.sort(blocks))


def test_without_matplotlib_the_extra_is_named(blocks, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"geoaccessor\[plot\]"):
        embedded(blocks).plot_shepard()


def test_a_poor_embedding_warns(blocks):
    with pytest.warns(ga.GeostatWarning, match="is poor.*Raise ndim"):
        measured(embedded(blocks, ndim=1))
