"""Lines as the edges of a graph, and distances between places part of the way along them."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.graphs import Links, components

# A place is a row of: its part, its edge, the length along that edge, x and y. For resistances,
# two columns follow: the resistance to the ground, and that between the ends of the edge.
PART, EDGE, ALONG, X, Y, GROUNDED, ACROSS = range(7)
_SOLVED_AT_ONCE = 64


class Edges(NamedTuple):
    """Lines that meet only at their ends.

    Attributes
    ----------
    lines, lengths
        One for each edge.
    ends
        Shape `(edges, 2)`: the first and the last node of each.
    xy, parts
        For each node: its place, and the separate network to which it belongs.
    """

    lines: Array
    lengths: Array
    ends: Array
    xy: Array
    parts: Array

    @classmethod
    def of(cls, lines: Array) -> Self:
        tips = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))
        xy, node = np.unique(tips, axis=0, return_inverse=True)
        ends = node.reshape(-1, 2)
        return cls(
            lines, shapely.length(lines), ends, xy, components(ends[:, 0], ends[:, 1], len(xy))
        )

    @property
    def loops(self) -> int:
        return int(len(self.ends) - len(self.xy) + self.parts.max() + 1)

    def sizes(self) -> Array:
        """The total length of each part."""
        return np.bincount(self.parts[self.ends[:, 0]], self.lengths)

    def graph(self) -> Links:
        return Links.both_ways(self.ends[:, 0], self.ends[:, 1], self.lengths, len(self.xy))

    def divided(self, spacing: Array) -> "Edges":
        """The same network in straight edges, no longer than the `spacing` of their part."""
        own_parts = self.parts[self.ends[:, 0]]
        lines = shapely.segmentize(self.lines, spacing[own_parts])
        xy, owner = shapely.get_coordinates(lines, return_index=True)
        inner = np.diff(owner) == 0
        edges = Edges.of(shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1)[inner]))
        parts = np.empty_like(edges.parts)  # numbered as before
        parts[edges.ends] = own_parts[owner[1:][inner], None]
        return edges._replace(parts=parts)

    def snap(self, xy: Array, limit: float) -> tuple[Array, Array]:
        """The nearest place to each point, and how far it is: infinite past `limit`."""
        places, gaps = np.full((len(xy), 5), np.nan), np.full(len(xy), np.inf)
        known = np.flatnonzero(np.isfinite(xy).all(axis=1))
        points = shapely.points(xy[known])
        (near, edge), gap = shapely.STRtree(self.lines).query_nearest(
            points, max_distance=limit, return_distance=True, all_matches=False
        )
        along = shapely.line_locate_point(self.lines[edge], points[near]).clip(
            0, self.lengths[edge]
        )
        feet = shapely.get_coordinates(shapely.line_interpolate_point(self.lines[edge], along))
        places[known[near]] = np.column_stack([self.parts[self.ends[edge, 0]], edge, along, feet])
        gaps[known[near]] = gap
        return places, gaps

    def links(self, places: Array) -> Links:
        """From each place to the two ends of its edge."""
        edge, along = places[:, EDGE].astype(int), places[:, ALONG]
        lengths = np.column_stack([along, self.lengths[edge] - along])
        rows = np.arange(len(places)).repeat(2)
        return Links.of(rows, self.ends[edge].ravel(), lengths.ravel(), len(places))

    def paths(self, sources: Array, targets: Array) -> Array:
        """The length of the shortest path from each source to each target."""
        graph, leaving, arriving = self.graph(), self.links(sources), self.links(targets)
        table = np.array(
            [arriving.arrive(graph.paths(*leaving.row(i))) for i in range(leaving.size)]
        )
        row, column, step = _on_one_edge(sources, targets)
        table[row, column] = np.minimum(table[row, column], step)
        return table


class Circuit:
    """The network as wires whose resistance is their length, with one node of each part grounded.

    The resistance between two places is the variance of the difference of a Gaussian field: at the
    nodes it has the inverse of the Laplacian as covariance, and along each edge it is linear plus
    a Brownian bridge (Anderes, Møller and Rasmussen 2020).
    """

    def __init__(self, edges: Edges) -> None:
        self._edges = edges
        every = np.arange(len(edges.ends))
        incidence = self._weights(every, np.array([1.0, -1.0]))
        ground = np.zeros(len(edges.xy))
        ground[np.unique(edges.parts, return_index=True)[1]] = 1 / edges.sizes()
        laplacian = incidence.T @ scipy.sparse.diags_array(1 / edges.lengths) @ incidence
        self._solve = scipy.sparse.linalg.splu(
            (laplacian + scipy.sparse.diags_array(ground)).tocsc(), permc_spec="MMD_AT_PLUS_A"
        ).solve

    def complete(self, places: Array) -> Array:
        """The places with their two further columns."""
        edge, shares = self._shares(places)
        used, position = np.unique(edge, return_inverse=True)
        first, last, across = (
            self._variances(self._weights(used, np.array(pair)))[position]
            for pair in ((1.0, 0.0), (0.0, 1.0), (1.0, -1.0))
        )
        bridge = shares.prod(axis=1) * (self._edges.lengths[edge] - across)
        return np.column_stack(
            [places, shares[:, 0] * first + shares[:, 1] * last + bridge, across]
        )

    def resistances(self, sources: Array, targets: Array) -> Array:
        """The resistance from each source to each target, both `complete`."""
        leaving, arriving = (self._weights(*self._shares(places)) for places in (sources, targets))
        shared = [(arriving @ self._solve(block.T)).T for block in _dense_blocks(leaving)]
        table = sources[:, GROUNDED, None] + targets[:, GROUNDED] - 2 * np.vstack(shared)
        row, column, step = _on_one_edge(sources, targets)
        length = self._edges.lengths[sources[row, EDGE].astype(int)]
        table[row, column] = step - (step / length) ** 2 * (length - sources[row, ACROSS])
        return table.clip(0)

    def _shares(self, places: Array) -> tuple[Array, Array]:
        edge = places[:, EDGE].astype(int)
        share = places[:, ALONG] / self._edges.lengths[edge]
        return edge, np.column_stack([1 - share, share])

    def _weights(self, edge: Array, shares: Array) -> "scipy.sparse.csr_array":
        """A row for each edge, with `shares` in the columns of its two nodes."""
        ends = self._edges.ends[edge]
        entries = np.broadcast_to(shares, ends.shape).ravel()
        where = np.arange(len(edge)).repeat(2), ends.ravel()
        return scipy.sparse.csr_array((entries, where), shape=(len(edge), len(self._edges.xy)))

    def _variances(self, weights: "scipy.sparse.csr_array") -> Array:
        blocks = ((block.T * self._solve(block.T)).sum(axis=0) for block in _dense_blocks(weights))
        return np.concatenate([np.empty(0), *blocks])


def _dense_blocks(rows: "scipy.sparse.csr_array") -> Iterator[Array]:
    for first in range(0, rows.shape[0], _SOLVED_AT_ONCE):
        yield rows[first : first + _SOLVED_AT_ONCE].toarray()


def _on_one_edge(sources: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The pairs that share an edge, and how far apart they are along it."""
    row, column = np.nonzero(sources[:, EDGE, None] == targets[:, EDGE])
    return row, column, np.abs(sources[row, ALONG] - targets[column, ALONG])
