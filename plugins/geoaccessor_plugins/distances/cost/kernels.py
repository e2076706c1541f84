"""Compiled loops over a raster of costs. Import this module only when one is to run.

A cell has the same cost throughout, and one that cannot be entered has an infinite cost. A diagonal
wall, whose cells touch only at their corners, would have no thickness at those corners. So a path
that squeezes between two costlier cells pays their extra cost over the mean thickness of such a
wall.
"""

import heapq

import numba
import numpy as np

from geoaccessor_plugins._compiled import compiled
from geoaccessor_plugins._typing import Array

# The mean thickness of a diagonal wall, in cells.
_THICKNESS = 0.5**0.5


@compiled
def mean_costs(costs: Array, starts: Array, ends: Array) -> Array:
    """Return the mean cost along straight lines, whose ends are fractional `(row, column)`."""
    means = np.empty(len(starts))
    for line in range(len(starts)):
        row, column = int(starts[line, 0]), int(starts[line, 1])
        down, across = ends[line, 0] - starts[line, 0], ends[line, 1] - starts[line, 1]
        row_step, column_step = 1 if down > 0 else -1, 1 if across > 0 else -1
        # The share of the line that one row or column takes, and the shares at which it leaves the
        # current row and column.
        per_row, per_column = 1 / max(abs(down), 1e-300), 1 / max(abs(across), 1e-300)
        row_ends = max(abs(row + (down > 0) - starts[line, 0]) * per_row, 2.0 * (down == 0))
        column_ends = abs(column + (across > 0) - starts[line, 1]) * per_column
        column_ends = max(column_ends, 2.0 * (across == 0))
        neck = _THICKNESS / max(np.sqrt(down * down + across * across), 1.0)
        total, done = 0.0, 0.0
        while total < np.inf:
            here = costs[row, column]
            first, second = min(row_ends, column_ends), max(row_ends, column_ends)
            total += here * (min(first, 1.0) - done)
            if first >= 1:
                break
            is_row_first, done = row_ends < column_ends, first
            if second < 1 and second - first < neck:
                # The line passes close to a corner, into the cell diagonally beyond it.
                below, beside = costs[row + row_step, column], costs[row, column + column_step]
                row, column = row + row_step, column + column_step
                total += _squeeze(here, costs[row, column], below, beside) * (neck - second + first)
                if second - first > 1e-9:
                    total += (below if is_row_first else beside) * (second - first)
                row_ends, column_ends, done = row_ends + per_row, column_ends + per_column, second
            elif is_row_first:
                row, row_ends = row + row_step, row_ends + per_row
            else:
                column, column_ends = column + column_step, column_ends + per_column
            if costs[row, column] == np.inf:
                total = np.inf
        means[line] = total
    return means


@compiled
def spread(costs: Array, xy: Array, owners: Array, lengths: Array, seeds: Array) -> None:
    """Find each cell's nearest node by Dijkstra's search, with steps to the eight cells around.

    `costs`, `owners` and `lengths` are flattened rasters, and the costs have an infinite border. At
    the `seeds`, `owners` holds the number of the node and `lengths` holds 0. Both are filled in
    place for the other cells. `xy` has the shape `(rows, columns, 2)`.
    """
    width = xy.shape[1]
    heap = [(0.0, seed) for seed in seeds]
    while heap:
        so_far, cell = heapq.heappop(heap)
        if so_far > lengths[cell]:
            continue
        for down in range(-1, 2):
            for across in range(-1, 2):
                other = cell + down * width + across
                if lengths[other] > so_far and costs[other] < np.inf:
                    total = so_far + _step(costs, xy, cell, down, across)
                    if total < lengths[other]:
                        lengths[other], owners[other] = total, owners[cell]
                        heapq.heappush(heap, (total, other))


@compiled
def steps(costs: Array, xy: Array, cells: Array, down: int, across: int) -> Array:
    """Return the cost of one step from each of the `cells`. The arrays are as for `spread`."""
    lengths = np.empty(len(cells))
    for number in range(len(cells)):
        lengths[number] = _step(costs, xy, cells[number], down, across)
    return lengths


@numba.njit(inline="always")
def _step(costs: Array, xy: Array, cell: int, down: int, across: int) -> float:
    """Return the cost of the step from `cell` to the cell `down` rows and `across` columns on."""
    width = xy.shape[1]
    row, column, other = cell // width, cell % width, cell + down * width + across
    east = xy[row + down, column + across, 0] - xy[row, column, 0]
    north = xy[row + down, column + across, 1] - xy[row, column, 1]
    extra = _squeeze(costs[cell], costs[other], costs[cell + down * width], costs[cell + across])
    mean = (costs[cell] + costs[other]) / 2 + extra * _THICKNESS / 2**0.5
    return float(mean * np.sqrt(east * east + north * north))


@numba.njit(inline="always")
def _squeeze(here: float, there: float, left: float, right: float) -> float:
    """Return by how much both cells beside a diagonal step cost more than both at its ends."""
    wall, path = min(left, right), max(here, there)
    return wall - path if wall > path else 0.0
