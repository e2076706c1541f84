"""Sparse tables of link lengths, and shortest paths along them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array

# The number of pairs that `tabulated` computes at a time. More cost less overhead but more memory.
_PAIRS_AT_ONCE = 4_000_000


class Links(NamedTuple):
    """Links with lengths, stored as compressed sparse rows.

    Row `i` has links to the nodes `ends[starts[i]:starts[i + 1]]`. The rows are either the nodes
    themselves, which makes a graph, or sites that are attached to a graph.

    Unlike in a sparse matrix, a length of zero is still a link, and where two links join the same
    pair the shorter one counts.
    """

    starts: Array
    ends: Array
    lengths: Array

    @classmethod
    def of(cls, rows: Array, ends: Array, lengths: Array, count: int) -> Self:
        """Build a table of `count` rows from links that are listed in any order."""
        order = np.argsort(rows, kind="stable")
        starts = np.append(0, np.bincount(rows, minlength=count).cumsum())
        return cls(starts, ends[order].astype(np.int32), lengths[order])

    @classmethod
    def both_ways(cls, a: Array, b: Array, lengths: Array, count: int) -> Self:
        """Build an undirected graph of `count` nodes, with links between `a` and `b`."""
        return cls.of(np.append(a, b), np.append(b, a), np.tile(lengths, 2), count)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def check(self, rows: int, ends: int) -> None:
        """Raise a `ValueError` unless there are `rows` valid rows, linked to nodes below `ends`."""
        count = len(self.ends)
        require_array(self.starts, (rows + 1,), "i", 0, count + 1)
        require_array(np.diff(self.starts), (rows,), "i", 0)
        require_array(self.ends, (count,), "i", 0, ends)
        require_array(self.lengths, (count,), "f", 0)

    def row(self, index: int) -> tuple[Array, Array]:
        """Return the nodes that one row links to, and the lengths of those links."""
        span = slice(self.starts[index], self.starts[index + 1])
        return self.ends[span], self.lengths[span]

    def within(self, nodes: Array) -> "Links":
        """Return the subgraph on `nodes`, renumbered from 0.

        The nodes must be sorted, and must have no links to the rest of the graph.
        """
        counts = self.starts[nodes + 1] - self.starts[nodes]
        kept = runs(self.starts[nodes], counts)
        ends = np.searchsorted(nodes, self.ends[kept]).astype(np.int32)
        return Links(np.append(0, counts.cumsum()), ends, self.lengths[kept])

    @classmethod
    def to_each(cls, nodes: Array, lengths: Array) -> Self:
        """Build a table from two matrices, which hold each row's nodes and its links' lengths."""
        starts = nodes.shape[1] * np.arange(len(nodes) + 1)
        return cls(starts, nodes.astype(np.int32).ravel(), lengths.ravel())

    @property
    def rows(self) -> Array:
        """The row to which each link belongs."""
        return np.arange(self.size).repeat(np.diff(self.starts))

    def shortened(self, most: Array) -> "Links":
        """Subtract a constant from each row's lengths, so that its shortest is at most `most`.

        A site that is far from its nodes is then still within the reach of some landmarks.
        """
        excess = np.minimum.reduceat(self.lengths, self.starts[:-1]) - most
        return self._replace(lengths=self.lengths - excess.clip(0)[self.rows])

    def paths(
        self, seeds: Array | int, initial: Array | float = 0.0, limit: float = np.inf
    ) -> Array:
        """Return the length of the shortest path to each node from any of the `seeds`.

        A path from a seed starts with the length `initial`. Nodes that are not reached within
        `limit` get infinity.
        """
        return self.improve(np.full(self.size, np.inf), seeds, initial, limit)

    def improve(
        self,
        shortest: Array,
        seeds: Array | int,
        initial: Array | float = 0.0,
        limit: float = np.inf,
    ) -> Array:
        """Lower the path lengths `shortest` in place where paths from the seeds are shorter.

        The search stops at any node whose length it cannot lower. SciPy's search is not used,
        because it validates the whole graph at every call, which takes far longer than a short
        search.
        """
        from geoaccessor_plugins.distances._embedding.kernels import dijkstra

        np.minimum.at(shortest, seeds, initial)
        seeds = np.array(seeds, dtype=np.int64, ndmin=1)
        heap_size = len(seeds) + len(self.ends) + 1
        dijkstra(
            tuple(self),
            seeds,
            shortest,
            float(limit),
            np.empty(heap_size),
            np.empty(heap_size, np.int64),
        )
        return shortest

    def arrive(self, node_distances: Array) -> Array:
        """Return the shortest path length to each row, given the path lengths to the nodes.

        Each path is extended by one of the row's links, so every row must have at least one.
        """
        return np.minimum.reduceat(node_distances[self.ends] + self.lengths, self.starts[:-1])

    def table(self, leaving: "Links", arriving: "Links") -> Array:
        """Return the matrix of shortest paths through this graph between two sets of sites.

        `leaving` links the sources to the graph, and `arriving` links the targets to it.
        """
        rows = [arriving.arrive(self.paths(*leaving.row(i))) for i in range(leaving.size)]
        return np.reshape(rows, (leaving.size, arriving.size))


def runs(starts: Array, counts: Array) -> Array:
    """Return `range(start, start + count)` for each start and count, concatenated."""
    return np.arange(counts.sum()) + np.repeat(starts - counts.cumsum() + counts, counts)


def groups(labels: Array) -> list[Array]:
    """Return a list whose entry `k` holds the indices at which `labels` equals `k`."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])


def components(a: Array, b: Array, count: int) -> Array:
    """Return the connected component of each of `count` nodes, given the links from `a` to `b`."""
    joined = scipy.sparse.coo_array((np.ones(len(a)), (a, b)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(joined, directed=False)[1].astype(np.int64)


def tabulated(table: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Compute `between(a, b)` for a symmetric distance that needs one graph search per source.

    `table(sources, targets)` returns a matrix of distances. It is given only distinct sites, and
    whichever of `a` and `b` has fewer of them supplies the sources. The distance from a site to
    itself is 0 without a search, and a site with NaN coordinates gets NaN.
    """
    (sources, rows), (targets, columns) = sorted(map(_distinct, (a, b)), key=lambda s: len(s[0]))
    rows, columns = np.broadcast_arrays(rows, columns)
    result = np.where((a == b).all(axis=-1), 0.0, np.nan)
    open_pairs = np.isnan(result) & (columns >= 0)
    step = max(_PAIRS_AT_ONCE // max(len(targets), 1), 1)
    for first in range(0, len(sources), step):
        here = open_pairs & (rows >= first) & (rows < first + step)
        needed = np.bincount(columns[here], minlength=len(targets)) > 0
        if needed.any():
            block = table(sources[first : first + step], targets[needed])
            result[here] = block[rows[here] - first, (needed.cumsum() - 1)[columns[here]]]
    return result


def _distinct(sites: Array) -> tuple[Array, Array]:
    """Return the distinct sites, and each site's index among them (-1 if it has a NaN)."""
    is_complete = ~np.isnan(sites).any(axis=-1)
    index = np.full(is_complete.shape, -1)
    distinct, inverse = np.unique(sites[is_complete], axis=0, return_inverse=True)
    index[is_complete] = inverse.ravel()
    return distinct, index
