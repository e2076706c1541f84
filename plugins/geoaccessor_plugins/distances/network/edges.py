"""Lines as the edges of a graph, and distances between places part of the way along them."""

from typing import NamedTuple, Self

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.graphs import Links, components

# A place is a row of: its part, its edge, the length along that edge, x and y.
PART, EDGE, ALONG, X, Y = range(5)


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

    def check(self) -> None:
        count, nodes = len(self.lines), len(self.xy)
        require_array(self.lengths, (count,), "f", 0)
        require_array(shapely.length(self.lines), (count,), "f", 0)
        require_array(self.ends, (count, 2), "i", 0, nodes)
        require_array(self.xy, (nodes, 2), "f")
        require_array(self.parts, (nodes,), "i", 0, nodes)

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
        # New nodes by number and not by place, because a bridge may share a vertex with a road.
        inner = np.diff(owner) == 0
        is_first, is_last = np.append(True, ~inner), np.append(~inner, True)
        between = ~(is_first | is_last)
        node = len(self.xy) + between.cumsum() - 1
        node[is_first], node[is_last] = self.ends.T
        pieces = shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1)[inner])
        return Edges(
            lines=pieces,
            lengths=shapely.length(pieces),
            ends=np.column_stack([node[:-1], node[1:]])[inner],
            xy=np.vstack([self.xy, xy[between]]),
            parts=np.append(self.parts, own_parts[owner[between]]),
        )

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
        row, column, step = on_one_edge(sources, targets)
        table[row, column] = np.minimum(table[row, column], step)
        return table


def on_one_edge(sources: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The pairs that share an edge, and how far apart they are along it."""
    row, column = np.nonzero(sources[:, EDGE, None] == targets[:, EDGE])
    return row, column, np.abs(sources[row, ALONG] - targets[column, ALONG])
