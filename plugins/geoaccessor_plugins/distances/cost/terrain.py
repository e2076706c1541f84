"""A raster of costs, and a much smaller graph that has nearly the same shortest paths.

The raster is cut into blocks, and each connected piece of a block gets a node at a cheap cell near
the block's centre. Two kinds of link join the nodes. Straight links run in many directions, so that
paths over uniform ground are nearly straight. The other links step from cell to cell, and join
neighbouring nodes round whatever is in the way, so that every passage stays open however narrow it
is. Each link has the cost of the cells along it, so no path of the graph is cheaper than a real
one.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.graphs import Links

# The passable ground is cut into about this many blocks. A raster with few cells may get only a
# quarter as many.
BLOCKS = 20_000
# A node has straight links to this many of the nearest nodes. On uniform ground the links run in 40
# directions, so paths are at most 0.8% too long.
LINKS = 56
# The largest number of nodes. Only a raster that is speckled with impassable cells comes near it.
_MOST_NODES = 200_000


class Terrain(NamedTuple):
    """The costs, and the nodes that stand on them.

    Attributes
    ----------
    costs
        Each cell's cost per unit of length, which is infinite if the cell is impassable.
    owners, lengths
        For each passable cell, its nearest node, and the cost of the path to that node.
    cells, xy
        Each node's fractional row and column, and its position on the plane.
    side
        The length of a typical cell's longer side.
    """

    costs: Array
    owners: Array
    lengths: Array
    cells: Array
    xy: Array
    side: float

    @classmethod
    def of(cls, costs: Array, xy: Array, block: Array, side: float) -> tuple[Self, Links]:
        """Return the terrain and its graph, given the cells' positions and a block's shape."""
        from geoaccessor_plugins.distances.cost.kernels import spread

        row, column = _choose_nodes(costs, block)
        # A border of impassable cells spares the search any checks of its bounds.
        flat = np.pad(costs, 1, constant_values=np.inf).ravel()
        bordered = np.pad(xy, [(1, 1), (1, 1), (0, 0)], "edge")
        shape = bordered.shape[:2]
        seeds = np.ravel_multi_index((row + 1, column + 1), shape)
        owners, lengths = np.full(len(flat), -1, np.int32), np.full(len(flat), np.inf)
        owners[seeds], lengths[seeds] = np.arange(len(seeds)), 0.0
        spread(flat, bordered, owners, lengths, seeds)
        inner = (array.reshape(shape)[1:-1, 1:-1].copy() for array in (owners, lengths))
        cells = np.column_stack([row, column]) + 0.5
        terrain = cls(costs, next(inner), next(inner), cells, xy[row, column], side)
        nodes, straight = terrain.straight_links(cells, terrain.xy, LINKS + 1)
        links = [
            (np.arange(len(nodes)).repeat(nodes.shape[1]), nodes.ravel(), straight.ravel()),
            *_links_by_cells(flat, bordered, owners, lengths),
        ]
        a, b, link_lengths = map(np.concatenate, zip(*links, strict=True))
        return terrain, _graph_of_the_cheapest(a, b, link_lengths, len(nodes))

    def check(self) -> None:
        """Raise a `ValueError` if the arrays, which may come from a file, are malformed."""
        count, is_passable = len(self.xy), self.costs < np.inf
        require_array(self.costs[is_passable], (is_passable.sum(),), "f", 0)
        require_array(self.owners[is_passable], (is_passable.sum(),), "i", 0, count)
        require_array(self.lengths[is_passable], (is_passable.sum(),), "f", 0)
        require_array(self.xy, (count, 2), "f")
        for along, size in zip(self.cells.T, self.costs.shape, strict=True):
            require_array(along, (count,), "f", 0, size)

    def straight_links(self, cells: Array, xy: Array, count: int) -> tuple[Array, Array]:
        """Return the `count` nodes nearest to each point, and the costs of going straight there."""
        ranks = range(1, min(count, len(self.xy)) + 1)
        apart, nodes = scipy.spatial.KDTree(self.xy).query(xy, ranks)
        means = self.mean_costs(cells.repeat(len(ranks), axis=0), self.cells[nodes.ravel()])
        return nodes, apart * means.reshape(apart.shape)

    def mean_costs(self, starts: Array, ends: Array) -> Array:
        """Return the mean cost along straight lines between fractional rows and columns."""
        from geoaccessor_plugins.distances.cost.kernels import mean_costs

        return mean_costs(self.costs, np.ascontiguousarray(starts), np.ascontiguousarray(ends))

    def links(self, cells: Array, xy: Array, count: int) -> Links:
        """Link points to the `count` nearest nodes, and to the node that owns their cell."""
        nodes, lengths = self.straight_links(cells, xy, count)
        home = tuple(cells.astype(int).T)
        by_cells = self.lengths[home] + self.costs[home] * self.side / np.sqrt(2)
        nodes, lengths = np.column_stack([nodes, self.owners[home]]), np.c_[lengths, by_cells]
        return Links.to_each(nodes, lengths)


def _choose_nodes(costs: Array, block: Array) -> tuple[Array, Array]:
    """Return the row and column of a cheap, central cell in each connected piece of each block."""
    rows, columns = (np.arange(size) for size in costs.shape)
    # Insert an empty row and column between the blocks, so that no connected piece spans two
    # blocks.
    spaced = np.ix_(rows + rows // block[0], columns + columns // block[1])
    is_passable = np.zeros([axis.max() + 1 for axis in spaced], bool)
    is_passable[spaced] = costs < np.inf
    pieces, count = scipy.ndimage.label(is_passable)
    if count > _MOST_NODES:
        raise ga.DataError(
            f"The raster's missing cells cut it into {count:,} scraps. Missing cells cannot be "
            "crossed, so if they are only gaps in the data, fill them first. Otherwise coarsen the "
            "raster."
        )
    down, across = (
        (at % size / size - 0.49) ** 2 for at, size in zip((rows, columns), block, strict=True)
    )
    pieces, scores = pieces[spaced].ravel(), (costs * (1 + down[:, None] + across)).ravel()
    lowest, chosen = np.full(count + 1, np.inf), np.zeros(count + 1, int)
    np.minimum.at(lowest, pieces, scores)
    best = np.flatnonzero(scores == lowest[pieces])
    chosen[pieces[best]] = best
    return np.divmod(chosen[1:], len(columns))


def _links_by_cells(
    costs: Array, xy: Array, owners: Array, lengths: Array
) -> list[tuple[Array, Array, Array]]:
    """Return the links between nodes whose cells adjoin, as arrays of two nodes and a cost.

    Each link runs from one node to one of the cells that it owns, steps to an adjacent cell of
    another node, and runs on to that node. The arguments are as for `kernels.spread`.
    """
    from geoaccessor_plugins.distances.cost.kernels import steps

    links = []
    for down, across in ((0, 1), (1, -1), (1, 0), (1, 1)):
        shift = down * xy.shape[1] + across
        here, there = owners[:-shift], owners[shift:]
        cells = np.flatnonzero((here != there) & (here >= 0) & (there >= 0))
        totals = lengths[cells] + steps(costs, xy, cells, down, across) + lengths[cells + shift]
        links.append((here[cells], there[cells], totals))
    return links


def _graph_of_the_cheapest(a: Array, b: Array, lengths: Array, count: int) -> Links:
    """Return the graph with the cheapest of the finite links between each two different nodes."""
    is_link = (lengths < np.inf) & (a != b)
    pairs = (np.minimum(a, b).astype(np.int64) * count + np.maximum(a, b))[is_link]
    order = np.argsort(pairs)
    firsts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
    cheapest = np.minimum.reduceat(lengths[is_link][order], firsts)
    a, b = np.divmod(pairs[order[firsts]], count)
    return Links.both_ways(a, b, cheapest, count)
