"""The drainage tree of a stream network, and the junction of any two places on it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances.network.edges import Edges

# A function that names the user's rows from which some edges came, for a message.
Naming = Callable[[Array], str]


class Drainage(NamedTuple):
    """The edges in depth-first order, so that all those upstream of an edge directly follow it.

    Attributes
    ----------
    ranks
        The position of each edge in that order. The other fields are indexed by rank.
    bottoms
        The distance from each edge's lower end down to the outlet.
    stops
        For each edge, the rank just after the last edge that drains through it.
    log_shares
        `log Ω` for each edge: the sum, over the confluences down to the outlet, of the logarithm of
        its branch's share of the flow there.
    """

    ranks: Array
    bottoms: Array
    stops: Array
    log_shares: Array

    @classmethod
    def of(cls, edges: Edges, flows: Array, name: Naming) -> Self:
        """Build the drainage from the edges and their flows. They must form trees that drain."""
        _require_draining(edges, name)
        count, lower = len(edges.ends), edges.ends[:, 1]
        below = downstream(edges)
        is_confluent = np.bincount(lower)[lower] > 1
        if (dry := is_confluent & (flows == 0)).any():
            raise ga.DataError(
                f"The flow is 0 where rows {name(dry)} of lines join others. Give a positive one."
            )
        shares = np.where(is_confluent, flows / np.bincount(lower, flows)[lower].clip(1e-300), 1.0)
        # The stream's edges are the nodes of this tree. One extra root node represents all outlets.
        tree = scipy.sparse.csr_array(
            (np.ones(count), (below % (count + 1), np.arange(count))), (count + 1,) * 2
        )
        order = scipy.sparse.csgraph.depth_first_order(tree, count, return_predecessors=False)[1:]
        bottoms, logs, sizes = np.zeros(count), np.log(shares), np.ones(count + 1, dtype=int)
        for edge in order[below[order] >= 0]:
            bottoms[edge] = bottoms[below[edge]] + edges.lengths[below[edge]]
            logs[edge] += logs[below[edge]]
        for edge in order[::-1]:
            sizes[below[edge]] += sizes[edge]
        return cls(np.argsort(order), bottoms[order], np.arange(count) + sizes[order], logs[order])

    def check(self, count: int) -> None:
        """Raise a `ValueError` unless the arrays are valid for `count` edges."""
        require_array(self.ranks, (count,), "i", 0, count)
        require_array(self.stops, (count,), "i", 0, count + 1)
        require_array(self.bottoms, (count,), "f", 0)
        require_array(self.log_shares, (count,), "f")

    def minima(self) -> Array:
        """Return a sparse table for range-minimum queries on `bottoms`.

        Entry `[k, i]` is the minimum of `bottoms[i : i + 2**k]`.
        """
        rows = [self.bottoms]
        while (step := 2 ** (len(rows) - 1)) < len(self.bottoms):
            rows.append(np.minimum(rows[-1], np.append(rows[-1][step:], rows[-1][-step:])))
        return np.array(rows)

    def junctions(self, minima: Array, a: Array, b: Array) -> Array:
        """Return the distance from the outlet to the junction of the edges of ranks `a` and `b`.

        It is infinite if the edges are the same, or if one drains into the other. Otherwise, of the
        edges ranked after the first and up to the second, the lowest one ends at their junction. So
        the answer is a range minimum, which is read from the table `minima`.
        """
        first, last = np.minimum(a, b), np.maximum(a, b)
        level = np.frexp(np.maximum(last - first, 1))[1] - 1
        runs = minima[level, np.minimum(first + 1, last)], minima[level, last - 2**level + 1]
        return np.where(last < self.stops[first], np.inf, np.minimum(*runs))


def downstream(edges: Edges) -> Array:
    """Return the edge into which each edge drains, or -1 at an outlet."""
    leaving = np.full(len(edges.xy), -1)
    leaving[edges.ends[:, 0]] = np.arange(len(edges.ends))
    return leaving[edges.ends[:, 1]]


def drawing_warnings(edges: Edges, name: Naming) -> list[str]:
    """Return warnings about features that make a valid stream but are probably drawing errors."""
    messages, lower = [], edges.ends[:, 1]
    last = np.flatnonzero(downstream(edges) < 0)
    if len(sunk := last[np.bincount(lower)[lower[last]] > 1]):
        messages.append(
            f"Rows {name(sunk)} of lines end at one point from which nothing flows on. If that is "
            "not the outlet, one of them is drawn upstream: reverse it."
        )
    if len(loose := last[np.isin(lower[last], edges.near_misses(lower[last]))]):
        messages.append(
            f"There may be a gap in the stream: rows {name(loose)} of lines end near another line "
            "but not on it, so nothing flows between them. If it should, snap those ends."
        )
    return messages


def _require_draining(edges: Edges, name: Naming) -> None:
    """Raise a `DataError` if the stream has a loop, or if two edges flow away from one node."""
    upper = edges.ends[:, 0]
    forks = np.bincount(upper)[upper] > 1
    if edges.loops:
        where = f", which splits at rows {name(forks)} of lines" if forks.any() else ""
        raise ga.DataError(
            f"The stream has a braid or a loop{where}. Keep only the main channel there, or use "
            "the network distance, which ignores the flow."
        )
    if forks.any():
        raise ga.DataError(
            f"Lines must be drawn from upstream to downstream, but rows {name(forks)} flow away "
            "from one point, so some are drawn the wrong way. Turn those with .reverse(), or "
            "turn all the lines if they all run upstream. Where a river really splits, keep one "
            "branch."
        )
