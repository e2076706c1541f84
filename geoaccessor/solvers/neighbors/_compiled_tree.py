"""A k-d tree whose points have ranks.

It computes the max-min order, and finds the nearest neighbours among the points of lower rank.
SciPy's tree can do neither.
"""

from typing import NamedTuple

import numba
import numpy as np

from geoaccessor.common.compiler import compiler, filled
from geoaccessor.common.typing import Array

compiled = compiler(nogil=True, error_model="numpy")
# The most points in a leaf. Larger leaves make the tree shallower, but more distances must be
# computed in each.
_POINTS_PER_LEAF = 16


class Tree(NamedTuple):
    """A balanced k-d tree. The root is node 1, and node `i` has the children `2i` and `2i + 1`."""

    points: Array  # the coordinates, in the order of the leaves
    original: Array  # the index that each point had in the input
    span: Array  # each node's first point, and the one after its last
    box: Array  # each node's low and high corner


@compiled
def build(points: Array) -> Tree:
    """Build the tree by splitting each node at the median of its widest coordinate."""
    size, dim = points.shape
    leaves = 1
    while leaves * _POINTS_PER_LEAF < size:
        leaves *= 2
    points, original = points.copy(), np.empty(size, np.int64)
    for i in range(size):
        original[i] = i
    span, box = filled((2 * leaves, 2), 0, np.int64), np.empty((2 * leaves, 2, dim))
    span[1, 1] = size
    for node in range(1, 2 * leaves):
        start, stop = span[node, 0], span[node, 1]
        widest, width = 0, -1.0
        for axis in range(dim):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
            box[node, 0, axis], box[node, 1, axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        if node < leaves:
            middle = (start + stop) // 2
            _select(points, original, widest, start, stop - 1, middle)
            span[2 * node, 0], span[2 * node, 1] = start, middle
            span[2 * node + 1, 0], span[2 * node + 1, 1] = middle, stop
    return Tree(points, original, span, box)


@numba.njit(inline="always")
def _select(points: Array, original: Array, axis: int, low: int, high: int, middle: int) -> None:
    """Move the points that are smaller on an axis before `middle`, and the larger ones after it.

    This is Hoare's selection algorithm, on the points from `low` to `high` inclusive.
    """
    while low < high:
        pivot, i, j = points[middle, axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for other in range(points.shape[1]):
                    points[i, other], points[j, other] = points[j, other], points[i, other]
                original[i], original[j] = original[j], original[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@compiled
def max_min_ranks(tree: Tree, first: int) -> tuple[Array, Array]:
    """Rank the points from `first` on, so that each is the farthest from all those before it.

    Returns the rank of each point, and the lowest rank in each node.
    """
    points, span, box = tree.points, tree.span, tree.box
    size, dim, leaves = len(points), points.shape[1], len(span) // 2
    gap, rank = filled(size, np.inf, np.float64), np.empty(size, np.int32)
    widest, holder = filled(len(span), np.inf, np.float64), filled(len(span), 0, np.int64)
    lowest, visited = filled(len(span), size, np.int32), filled(len(span), 1, np.int64)
    chosen = first
    for step in range(size):
        rank[chosen], gap[chosen] = step, -1.0
        seen, count = 0, 1
        while seen < count:
            node, seen = visited[seen], seen + 1
            if span[node, 0] <= chosen < span[node, 1]:
                lowest[node] = min(lowest[node], step)
            if node >= leaves:
                continue
            for child in range(2 * node, 2 * node + 2):
                holds = span[child, 0] <= chosen < span[child, 1]
                if holds or _to_box(box, child, points, chosen) < widest[child]:
                    visited[count], count = child, count + 1
        for index in range(count - 1, -1, -1):
            node = visited[index]
            if node < leaves:
                child = 2 * node + (widest[2 * node + 1] > widest[2 * node])
                widest[node], holder[node] = widest[child], holder[child]
                continue
            widest[node] = -1.0
            for i in range(span[node, 0], span[node, 1]):
                squared = 0.0
                for axis in range(dim):
                    squared += (points[i, axis] - points[chosen, axis]) ** 2
                gap[i] = min(gap[i], squared)
                if gap[i] > widest[node]:
                    widest[node], holder[node] = gap[i], i
        chosen = holder[1]
    return rank, lowest


def lowest_ranks(tree: Tree, rank: Array) -> Array:
    """Return the lowest rank in each node, for given ranks of the points."""
    level = np.minimum.reduceat(rank, tree.span[len(tree.span) // 2 :, 0])
    levels = [level]
    while len(level) > 1:
        levels.append(level := level.reshape(-1, 2).min(axis=1))
    return np.concatenate([level, *levels[::-1]])


@compiled
def nearest(
    tree: Tree, rank: Array, lowest: Array, queries: Array, limits: Array, count: int
) -> tuple[Array, Array]:
    """Find, for each query, the `count` nearest points whose rank is below the query's limit.

    Returns their original indices and their squared distances, nearest first. Where there are too
    few such points, the indices are padded with -1.
    """
    points, span, box = tree.points, tree.span, tree.box
    dim, leaves = points.shape[1], len(span) // 2
    indices = filled((len(queries), count), -1, np.int32)
    gaps = filled((len(queries), count), np.inf, np.float64)
    stack, bounds = np.empty(128, np.int64), np.empty(128)
    for query in range(len(queries)):
        limit, worst, held = limits[query], np.inf, 0
        if query and limit >= limits[query - 1]:
            # The previous query's neighbours are candidates for this one too, which bounds the
            # radius of the search.
            squared = 0.0
            for axis in range(dim):
                squared += (queries[query, axis] - queries[query - 1, axis]) ** 2
            reach = np.sqrt(gaps[query - 1, count - 1]) + np.sqrt(squared)
            worst = (reach * (1 + 1e-9)) ** 2 + 1e-300
        stack[0], bounds[0], top = 1, 0.0, 1
        while top:
            top -= 1
            node = stack[top]
            if bounds[top] >= worst or lowest[node] >= limit:
                continue
            if node < leaves:
                left = _to_box(box, 2 * node, queries, query)
                right = _to_box(box, 2 * node + 1, queries, query)
                stack[top], bounds[top] = 2 * node + (left <= right), max(left, right)
                stack[top + 1], bounds[top + 1] = 2 * node + (left > right), min(left, right)
                top += 2
                continue
            for i in range(span[node, 0], span[node, 1]):
                if rank[i] >= limit:
                    continue
                squared = 0.0
                for axis in range(dim):
                    squared += (points[i, axis] - queries[query, axis]) ** 2
                if squared < worst:
                    place = min(held, count - 1)
                    while place and gaps[query, place - 1] > squared:
                        gaps[query, place] = gaps[query, place - 1]
                        indices[query, place] = indices[query, place - 1]
                        place -= 1
                    gaps[query, place], indices[query, place] = squared, tree.original[i]
                    held, worst = held + 1, min(worst, gaps[query, count - 1])
    return indices, gaps


@numba.njit(inline="always")
def _to_box(box: Array, node: int, points: Array, index: int) -> float:
    """Return the squared distance from `points[index]` to a node's box."""
    squared = 0.0
    for axis in range(points.shape[1]):
        value = points[index, axis]
        squared += max(box[node, 0, axis] - value, value - box[node, 1, axis], 0.0) ** 2
    return squared
