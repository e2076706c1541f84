"""The support of a value, such as a point or an area, represented as nodes with weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import scipy

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.typing import Array, Rows

Nodes = TypeVar("Nodes")
Other = TypeVar("Other")


@dataclass(frozen=True, eq=False)
class Supports(PicklesWithoutCaches, Generic[Nodes]):
    """Weighted sums of the field at some nodes.

    A point has one node. The average over an area, a line or a volume has many, whose weights add
    up to 1. A difference quotient has two, whose weights add up to 0. The covariance of two
    supports is `w' C w` over their nodes, which is positive semi-definite whatever the nodes are,
    provided that a support keeps the same nodes in all its pairs.

    Attributes
    ----------
    nodes
        The nodes of one support after another, as coordinates or in any other form that has rows.
    weights
        The weight of each node.
    counts
        The number of nodes in each support. It is 0 if all of a support's nodes were dropped.
    """

    nodes: Nodes
    weights: Array
    counts: Array

    @staticmethod
    def of_points(nodes: Any) -> "Supports[Any]":
        """Return one support for each node."""
        return Supports(nodes, np.ones(len(nodes)), np.ones(len(nodes), dtype=int))

    @staticmethod
    def of_equal_weights(nodes: Array, counts: Array) -> "Supports[Array]":
        return Supports(nodes, 1 / counts.repeat(counts), counts)

    @staticmethod
    def merge(parts: Sequence[tuple[Array, "Supports[Array]"]]) -> "Supports[Array]":
        """Join sets of supports, each given with the positions that it takes in the result."""
        merged = Supports(
            np.concatenate([part.nodes for _, part in parts]),
            np.concatenate([part.weights for _, part in parts]),
            np.concatenate([part.counts for _, part in parts]),
        )
        positions = np.concatenate([rows for rows, _ in parts])
        return merged[np.argsort(positions)] if (np.diff(positions) < 0).any() else merged

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Rows) -> Self:
        members = self.members(rows)
        nodes = self.nodes[members]  # type: ignore[index]
        return type(self)(nodes, self.weights[members], self.counts[rows])

    def members(self, rows: Rows) -> Array | slice:
        """Return the positions of the nodes of some supports."""
        if isinstance(rows, slice) and rows.step is None:
            start, stop, _ = rows.indices(len(self))
            return slice(self.edges[start], self.edges[stop])
        return runs(self.edges[:-1][rows], self.counts[rows])

    @cached_property
    def edges(self) -> Array:
        """The position of each support's first node, followed by the number of all nodes."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @property
    def owner(self) -> Array:
        """The support that each node belongs to."""
        return np.arange(len(self)).repeat(self.counts)

    def at(self, nodes: Other) -> "Supports[Other]":
        """Return the same supports with their nodes in another form."""
        return Supports(nodes, self.weights, self.counts)

    def sum(self, values: Array) -> Array:
        """Return each support's weighted sum of `values`, which has a row for each node."""
        return self._matrix @ values

    @property
    def total_weights(self) -> Array:
        return np.bincount(self.owner, self.weights, len(self))

    def reweighted(self, factors: Array) -> Self:
        """Multiply the weights by `factors`, and rescale them to add up to 1 in each support."""
        weights, owner = self.weights * factors, self.owner
        return replace(self, weights=weights / np.bincount(owner, weights, len(self))[owner])

    def only(self, kept: Array) -> Self:
        """Return the averages over just those nodes that the mask `kept` marks."""
        if kept.all():
            return self
        counts = np.bincount(self.owner[kept], minlength=len(self))
        nodes = self.nodes[kept]  # type: ignore[index]
        return type(self)(nodes, self.weights[kept], counts).reweighted(np.ones(1))

    def padded(self, rows: Rows = slice(None)) -> tuple[Array, Array]:
        """Return the positions of some supports' nodes and their weights, with a row per support.

        A row that has fewer nodes than the longest repeats its last one, with a weight of 0.
        """
        counts = self.counts[rows][:, None]
        ranks = np.arange(counts.max())
        members = self.edges[:-1][rows][:, None] + np.minimum(ranks, counts - 1)
        return members, self.weights[members] * (ranks < counts)

    def least(self, values: Array) -> Array:
        """Return the position of the node with the least value in each support.

        Every support must have at least one node.
        """
        owner, starts = self.owner, self.edges[:-1]
        is_least = values <= np.minimum.reduceat(values, starts)[owner]
        return np.maximum.reduceat(np.arange(len(values)) * is_least, starts)

    def central(self, coordinates: Array) -> Array:
        """Return the position of the node that is nearest to each support's centre."""
        sizes = self.reweighted(np.sign(self.weights))
        offsets = coordinates - sizes.sum(coordinates)[self.owner]
        return self.least(np.einsum("ij,ij->i", offsets, offsets))

    @cached_property
    def _matrix(self) -> scipy.sparse.csr_array:
        size = len(self.weights)
        return scipy.sparse.csr_array(
            (self.weights, np.arange(size), self.edges), (len(self), size)
        )


def runs(starts: Array, lengths: Array) -> Array:
    """Concatenate the ranges of whole numbers that have these starts and lengths."""
    return np.arange(lengths.sum()) + (starts + lengths - np.cumsum(lengths)).repeat(lengths)


def similar_sizes(counts: Array) -> list[Array]:
    """Return groups of positions whose counts are similar, so that padding them wastes little."""
    classes = np.ceil(3 * np.log2(counts.clip(1)))
    return [np.flatnonzero(classes == size) for size in np.unique(classes)]
