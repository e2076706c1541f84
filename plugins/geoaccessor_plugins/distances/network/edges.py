"""Lines as the edges of a graph, and distances between places part of the way along them."""

from typing import NamedTuple, Self

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.graphs import Links, components

# A place on the network is a row with these columns: its part, its edge, its distance from the
# start of that edge, and its x and y.
PART, EDGE, ALONG, X, Y = range(5)
# A line's end was probably meant to join another line if it lies within the first fraction of the
# network's diagonal from a separate network, or within the second from its own. The second is far
# smaller, because true dead ends often lie near other lines of their own network.
_GAP, _GAP_WITHIN_A_PART = 5e-3, 2e-5


class Edges(NamedTuple):
    """A network of lines that meet only at their ends.

    Attributes
    ----------
    lines, lengths
        The geometry and the length of each edge.
    ends
        The first and the last node of each edge, with shape `(edges, 2)`.
    xy, parts
        For each node, its coordinates and the separate network to which it belongs.
    """

    lines: Array
    lengths: Array
    ends: Array
    xy: Array
    parts: Array

    @classmethod
    def of(cls, lines: Array) -> Self:
        """Build a network from lines. Ends with identical coordinates become one node."""
        xy, node = np.unique(end_points(lines), axis=0, return_inverse=True)
        ends = node.reshape(-1, 2)
        return cls(
            lines, shapely.length(lines), ends, xy, components(ends[:, 0], ends[:, 1], len(xy))
        )

    def check(self) -> None:
        """Raise a `ValueError` if the arrays, which may come from a file, are malformed."""
        count, nodes = len(self.lines), len(self.xy)
        require_array(self.lengths, (count,), "f", 0)
        require_array(shapely.length(self.lines), (count,), "f", 0)
        require_array(self.ends, (count, 2), "i", 0, nodes)
        require_array(self.xy, (nodes, 2), "f")
        require_array(self.parts, (nodes,), "i", 0, nodes)

    @property
    def loops(self) -> int:
        """The number of independent loops in the network."""
        return int(len(self.ends) - len(self.xy) + self.parts.max() + 1)

    def sizes(self) -> Array:
        """Return the total length of each part."""
        return np.bincount(self.parts[self.ends[:, 0]], self.lengths)

    def near_misses(self, nodes: Array) -> Array:
        """Return those of the `nodes` that lie suspiciously near a line that they do not join."""
        diagonal = float(np.hypot(*np.ptp(self.xy, axis=0)))
        points = shapely.points(self.xy[nodes])
        end, line = shapely.STRtree(self.lines).query(points, "dwithin", _GAP * diagonal)
        is_apart = self.parts[nodes[end]] != self.parts[self.ends[line, 0]]
        reach, graph = _GAP_WITHIN_A_PART * diagonal, self.graph()
        is_close = shapely.dwithin(points[end], self.lines[line], reach)
        for pair in np.flatnonzero(is_close & (self.ends[line] != nodes[end, None]).all(axis=1)):
            # An end that merely overshoots a junction is no gap, because a short path joins it to
            # the other line.
            paths = graph.paths(nodes[end[pair]], limit=10 * reach)
            is_apart[pair] |= np.isinf(paths[self.ends[line[pair]]]).all()
        return np.unique(nodes[end[is_apart]])

    def graph(self) -> Links:
        return Links.both_ways(self.ends[:, 0], self.ends[:, 1], self.lengths, len(self.xy))

    def divided(self, spacing: Array) -> "Edges":
        """Return the network cut into straight edges no longer than their part's `spacing`."""
        edge_parts = self.parts[self.ends[:, 0]]
        lines = shapely.segmentize(self.lines, spacing[edge_parts])
        xy, owner = shapely.get_coordinates(lines, return_index=True)
        # Number the new nodes in sequence, and do not merge those that coincide, because a bridge
        # may share a vertex with the road below it.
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
            parts=np.append(self.parts, edge_parts[owner[between]]),
        )

    def snap(self, xy: Array, limit: float) -> tuple[Array, Array]:
        """Return the nearest place on the network to each point, and the distance to it.

        Beyond `limit`, the place is NaN and the distance is infinite.
        """
        places, gaps = np.full((len(xy), 5), np.nan), np.full(len(xy), np.inf)
        finite_rows = np.flatnonzero(np.isfinite(xy).all(axis=1))
        points = shapely.points(xy[finite_rows])
        (near, edge), gap = shapely.STRtree(self.lines).query_nearest(
            points, max_distance=limit, return_distance=True, all_matches=False
        )
        along = shapely.line_locate_point(self.lines[edge], points[near]).clip(
            0, self.lengths[edge]
        )
        feet = shapely.get_coordinates(shapely.line_interpolate_point(self.lines[edge], along))
        places[finite_rows[near]] = np.column_stack(
            [self.parts[self.ends[edge, 0]], edge, along, feet]
        )
        gaps[finite_rows[near]] = gap
        return places, gaps

    def links(self, places: Array) -> Links:
        """Return the links from each place to the two ends of its edge."""
        edge, along = places[:, EDGE].astype(int), places[:, ALONG]
        lengths = np.column_stack([along, self.lengths[edge] - along])
        return Links.to_each(self.ends[edge], lengths)

    def paths(self, sources: Array, targets: Array) -> Array:
        """Return the length of the shortest path from each source to each target."""
        table = self.graph().table(self.links(sources), self.links(targets))
        row, column, step = on_one_edge(sources, targets)
        table[row, column] = np.minimum(table[row, column], step)
        return table


def end_points(lines: Array) -> Array:
    """Return the first and then the last point of each line, with shape `(2 * lines, 2)`."""
    return shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))


def on_one_edge(sources: Array, targets: Array) -> tuple[Array, Array, Array]:
    """Find the pairs of a source and a target that lie on the same edge.

    Return the index of the source, the index of the target, and their distance along the edge.
    """
    row, column = np.nonzero(sources[:, EDGE, None] == targets[:, EDGE])
    return row, column, np.abs(sources[row, ALONG] - targets[column, ALONG])
