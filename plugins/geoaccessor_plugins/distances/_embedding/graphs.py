"""Sparse tables of link lengths, and shortest paths along them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array

# More pairs at a time cost less overhead and more memory.
_PAIRS_AT_ONCE = 4_000_000


class Links(NamedTuple):
    """Compressed rows: row `i` leads to `ends[starts[i]:starts[i + 1]]`.

    Unlike in a sparse matrix, a length of zero is a link, and of two links the shorter counts.
    """

    starts: Array
    ends: Array
    lengths: Array

    @classmethod
    def of(cls, rows: Array, ends: Array, lengths: Array, count: int) -> Self:
        """`count` rows, from links in any order."""
        order = np.argsort(rows, kind="stable")
        starts = np.append(0, np.bincount(rows, minlength=count).cumsum())
        return cls(starts, ends[order].astype(np.int32), lengths[order])

    @classmethod
    def both_ways(cls, a: Array, b: Array, lengths: Array, count: int) -> Self:
        """An undirected graph of `count` nodes."""
        return cls.of(np.append(a, b), np.append(b, a), np.tile(lengths, 2), count)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def check(self, rows: int, ends: int) -> None:
        count = len(self.ends)
        require_array(self.starts, (rows + 1,), "i", 0, count + 1)
        require_array(np.diff(self.starts), (rows,), "i", 0)
        require_array(self.ends, (count,), "i", 0, ends)
        require_array(self.lengths, (count,), "f", 0)

    def row(self, index: int) -> tuple[Array, Array]:
        span = slice(self.starts[index], self.starts[index + 1])
        return self.ends[span], self.lengths[span]

    def within(self, nodes: Array) -> "Links":
        """The graph of some sorted nodes that have no links to the rest, numbered anew."""
        counts = self.starts[nodes + 1] - self.starts[nodes]
        kept = runs(self.starts[nodes], counts)
        ends = np.searchsorted(nodes, self.ends[kept]).astype(np.int32)
        return Links(np.append(0, counts.cumsum()), ends, self.lengths[kept])

    def paths(self, seeds: Array | int, head: Array | float = 0.0, limit: float = np.inf) -> Array:
        """The shortest path to each node from any seed, which starts with the length `head`.

        SciPy's search checks the whole graph at each call, which dwarfs a short search.
        """
        from geoaccessor_plugins.distances._embedding.kernels import flood

        found = np.full(self.size, np.inf)
        np.minimum.at(found, seeds, head)
        seeds = np.array(seeds, dtype=np.int64, ndmin=1)
        room = len(seeds) + len(self.ends) + 1
        flood(tuple(self), seeds, found, float(limit), np.empty(room), np.empty(room, np.int64))
        return found

    def arrive(self, found: Array) -> Array:
        """Extend paths to the nodes by one more link, to the rows. No row may be empty."""
        return np.minimum.reduceat(found[self.ends] + self.lengths, self.starts[:-1])


def runs(starts: Array, counts: Array) -> Array:
    """The ranges of `counts` integers from each of `starts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - counts.cumsum() + counts, counts)


def groups(labels: Array) -> list[Array]:
    """The positions of the labels 0, 1, 2 and so on."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])


def components(a: Array, b: Array, count: int) -> Array:
    """For each of `count` nodes, the number of the group into which the pairs `a, b` join it."""
    joined = scipy.sparse.coo_array((np.ones(len(a)), (a, b)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(joined, directed=False)[1].astype(np.int64)


def tabulated(table: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """`between` for a symmetric distance that costs a search of the graph for each source.

    `table(sources, targets)` sees each distinct site once, and the fewer sites as the sources.
    A site with itself needs no search, and one with NaN coordinates gets NaN.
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
    known = ~np.isnan(sites).any(axis=-1)
    index = np.full(known.shape, -1)
    distinct, inverse = np.unique(sites[known], axis=0, return_inverse=True)
    index[known] = inverse.ravel()
    return distinct, index
