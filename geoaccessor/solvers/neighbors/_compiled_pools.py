"""Compiled code for pooled kriging: the tree of pools, and the choice of pools."""

import heapq
from typing import NamedTuple

import numba
import numpy as np

from geoaccessor.common.compiler import compiler
from geoaccessor.common.typing import Array
from geoaccessor.solvers.neighbors._compiled_tree import compiled

# The rows within this share of a tile's longest side count as the tile's rows. A wider margin makes
# the tiles smaller.
TILE_MARGIN = 0.2
# A pool of at most this many rows is cheap to open, so near a tile it is given a minimum radius.
# Two very close rows would otherwise stay pooled right beside a target.
_SMALL_POOL_ROWS = 3
# That minimum radius, as a share of the tile's margin.
_SMALL_POOL_RADIUS = 0.15


class PoolTree(NamedTuple):
    """A binary tree over the rows, in which every node is a pool.

    Each combination of measured variables has a separate root. The roots are the first nodes, and
    children come after their parents.
    """

    roots: int
    order: Array  # the rows, so that those of a node are consecutive
    span: Array  # each node's first place in `order`, and the one after its last
    child: Array  # the first of a node's two children; 0 for a single row
    box: Array  # each node's low and high corner
    radius: Array  # half the diagonal of each node's box
    centre: Array  # the row that is nearest to a node's centre of weight
    weight: Array  # the sum of the weights of each node's rows


@compiled
def build(points: Array, weights: Array, order: Array, kind_edges: Array) -> PoolTree:
    """Build the tree by halving each node's box along its longest side.

    Unlike a cut at the median, this keeps clusters whole. `order` sorts the rows by the variables
    that they have, and `kind_edges` gives the positions in it at which those change. `points` and
    `weights` must be in that order, and all three are rearranged.
    """
    roots, dim = len(kind_edges) - 1, points.shape[1]
    size = 2 * len(order) - roots
    span, child = np.empty((size, 2), np.int32), np.empty(size, np.int32)
    box, radius = np.empty((size, 2, dim)), np.empty(size)
    centre, weight = np.empty(size, np.int32), np.empty(size)
    for root in range(roots):
        span[root, 0], span[root, 1] = kind_edges[root], kind_edges[root + 1]
    count, mean = roots, np.empty(dim)
    for node in range(size):
        start, stop = numba.int64(span[node, 0]), numba.int64(span[node, 1])
        child[node], radius[node], weight[node], widest, width = 0, 0.0, 0.0, 0, 0.0
        for i in range(start, stop):
            weight[node] += weights[i]
        for axis in range(dim):
            low, high, total = np.inf, -np.inf, 0.0
            for i in range(start, stop):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
                total += weights[i] * (points[i, axis] - points[start, axis])
            box[node, 0, axis], box[node, 1, axis] = low, high
            mean[axis] = points[start, axis] + total / weight[node]
            radius[node] += (high - low) ** 2 / 4
            if high - low > width:
                widest, width = axis, high - low
        radius[node] = np.sqrt(radius[node])
        centre[node] = order[start + _nearest(points[start:stop], mean)]
        if stop - start == 1:
            continue
        middle = (start + stop) // 2
        if width > 0:
            level = box[node, 0, widest] + width / 2
            level = level if level < box[node, 1, widest] else box[node, 0, widest]
            middle = _partition(points, weights, order, start, stop, widest, level)
        child[node] = count
        span[count, 0], span[count, 1] = start, middle
        span[count + 1, 0], span[count + 1, 1] = middle, stop
        count += 2
    return PoolTree(roots, order, span, child, box, radius, centre, weight)


@compiled
def _nearest(points: Array, place: Array) -> int:
    """Return the index of the point that is nearest to `place`.

    Of points that are equally near but for round-off, as the two rows of a pair are to their mean,
    the first is taken.
    """
    nearest, least = 0, np.inf
    for i in range(len(points)):
        squared = 0.0
        for axis in range(len(place)):
            squared += (points[i, axis] - place[axis]) ** 2
        if squared < least * (1 - 1e-5):
            nearest, least = i, squared
    return nearest


@numba.njit(inline="always")
def _partition(
    points: Array, weights: Array, order: Array, start: int, stop: int, axis: int, level: float
) -> int:
    """Move the points that are at most `level` on an axis to the front of their range.

    The weights and `order` move with them. Returns the position at which the other points begin.
    """
    for i in range(start, stop):
        if points[i, axis] <= level:
            for other in range(points.shape[1]):
                points[i, other], points[start, other] = points[start, other], points[i, other]
            weights[i], weights[start] = weights[start], weights[i]
            order[i], order[start] = order[start], order[i]
            start += 1
    return start


@compiled
def means(tree: PoolTree, values: Array, power: int) -> Array:
    """Return `Σ shareᵖ value` over the rows of each node, where `p` is `power`.

    A row's share is its part of the node's weight. A power of 1 gives the weighted mean, and a
    power of 2 turns the rows' noise variances into the noise variance of that mean.
    """
    result = np.empty((len(tree.child), values.shape[1]))
    for node in range(len(result) - 1, -1, -1):
        first = tree.child[node]
        if first == 0:
            for column in range(values.shape[1]):
                result[node, column] = values[tree.centre[node], column]
            continue
        left = (tree.weight[first] / tree.weight[node]) ** power
        right = (tree.weight[first + 1] / tree.weight[node]) ** power
        for column in range(values.shape[1]):
            result[node, column] = left * result[first, column] + right * result[first + 1, column]
    return result


@compiled
def open_near(
    tree: PoolTree,
    lossless: Array,
    by_row: Array,
    entries: Array,
    box: Array,
    count: int,
    start: int,
    stop: int,
) -> Array:
    """Open the tree into about `count` pools that hold every row once and are finest near `box`.

    The pool with the largest radius over distance cubed is opened first. The rows from `start` to
    `stop` in the tree's order are never pooled, and come first in the result. The `lossless` pools
    are never opened, and come next. `by_row` marks the pools that a single row represents.

    Returns the four arrays of a `Selected` as rows, with an element for each variable of each pool.
    """
    margin = max(_margin(box), 1e-100)
    singles, complete = [0 for _ in range(0)], [0 for _ in range(0)]
    waiting = [(0.0, 0) for _ in range(0)]
    first, last = 0, tree.roots
    while True:
        for node in range(first, last):
            forced = tree.span[node, 0] < stop and start < tree.span[node, 1]
            if forced and tree.child[node] == 0:
                singles.append(node)
            elif forced:
                heapq.heappush(waiting, (-np.inf, node))
            elif lossless[node]:
                complete.append(node)
            else:
                reach = _gap(tree.box, node, box) + margin
                radius = tree.radius[node]
                if (
                    tree.span[node, 1] - tree.span[node, 0] <= _SMALL_POOL_ROWS
                    and reach < 2 * margin
                ):
                    radius = max(radius, _SMALL_POOL_RADIUS * margin)
                # Dividing by the cube of the distance favours near nodes. With its square, smooth
                # fields lose more accuracy.
                heapq.heappush(waiting, (-radius / reach**3, node))
        full = len(singles) + len(complete) + len(waiting) >= count
        if not waiting or (full and waiting[0][0] > -np.inf):
            break
        first = numba.int64(tree.child[heapq.heappop(waiting)[1]])
        last = first + 2
    nodes = singles
    for node in complete:
        nodes.append(node)
    for _, node in waiting:
        nodes.append(node)
    listed, size = np.empty((4, len(nodes) * entries.shape[1]), np.int64), 0
    for pool in nodes:
        node = _nearest_row(tree.child, tree.box, pool, box) if by_row[pool] else pool
        for variable in range(entries.shape[1]):
            entry = entries[tree.centre[node], variable]
            if entry >= 0:
                listed[0, size], listed[1, size] = node, variable
                listed[2, size], listed[3, size] = entry, pool
                size += 1
    return listed[:, :size]


@compiled
def _nearest_row(child: Array, boxes: Array, node: int, box: Array) -> int:
    """Return the leaf on the side of a node that faces `box`, because that row screens the others.

    A node that touches the box is returned itself, so that its central row is used.
    """
    while child[node] and _gap(boxes, node, box) > 0:
        first = numba.int64(child[node])
        node = first if _gap(boxes, first, box) <= _gap(boxes, first + 1, box) else first + 1
    return node


@compiler()  # This runs too briefly to be worth releasing the interpreter lock.
def add_errors(matrix: Array, errors: Array, node: Array, variable: Array) -> None:
    """Add the pools' error covariances to the upper triangle of `matrix`.

    The entries of one node must be consecutive.
    """
    for i in range(len(node)):
        for j in range(i, len(node)):
            if node[j] != node[i]:
                break
            matrix[i, j] += errors[node[i], variable[i], variable[j]]


@compiled
def _margin(box: Array) -> float:
    """Return the width of the margin round a tile's box."""
    longest = 0.0
    for axis in range(box.shape[1]):
        longest = max(longest, box[1, axis] - box[0, axis])
    return TILE_MARGIN * longest


@compiled
def _gap(boxes: Array, node: int, box: Array) -> float:
    """Return the distance between a node's box and `box`, which is 0 if they touch."""
    squared = 0.0
    for axis in range(box.shape[1]):
        below, above = box[0, axis] - boxes[node, 1, axis], boxes[node, 0, axis] - box[1, axis]
        squared += max(below, above, 0.0) ** 2
    return np.sqrt(squared)


@compiled
def count_near(roots: int, child: Array, boxes: Array, tight: Array, box: Array, limit: int) -> int:
    """Count the rows in a box and its margin, where a `tight` node counts as one row.

    Counting stops as soon as the count exceeds `limit`.
    """
    margin, count = _margin(box), 0
    stack = [root for root in range(roots)]  # noqa: C416 (this compiles faster)
    while stack and count <= limit:
        node = stack.pop()
        outside = False
        for axis in range(box.shape[1]):
            outside |= boxes[node, 0, axis] > box[1, axis] + margin
            outside |= boxes[node, 1, axis] < box[0, axis] - margin
        if outside:
            continue
        if tight[node]:
            count += 1
        else:
            stack.append(numba.int64(child[node]))
            stack.append(child[node] + 1)
    return count
