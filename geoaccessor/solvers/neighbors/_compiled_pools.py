"""A tree whose nodes pool rows, and the tiles of the map for which it is opened."""

import heapq
from typing import NamedTuple

import numba
import numpy as np

from geoaccessor.common.compiler import compiler
from geoaccessor.common.typing import Array
from geoaccessor.solvers.neighbors._compiled_tree import compiled

# A tile reaches this share of its size into the next. Wider is smoother, and slower.
_OVERLAP = 0.12
# Rows within this share of a tile's size count as its own. A wider margin makes smaller tiles.
MARGIN = 0.2
# So few rows cost little to open, and count as at least this share of the margin wide. Close
# twins would otherwise stay pooled right beside a target.
_FEW, _LEAST_RADIUS = 3, 0.15


class PoolTree(NamedTuple):
    """Each kind of row has a root of its own. The roots come first, and children after parents."""

    roots: int
    order: Array  # the rows, so that those of a node are consecutive
    span: Array  # each node's first place in `order`, and the one after its last
    child: Array  # the first of a node's two children; 0 for a single row
    box: Array  # each node's low and high corner
    radius: Array
    centre: Array  # the row that is nearest to a node's centre of weight
    weight: Array


@compiled
def build(coordinates: Array, weights: Array, order: Array, kind_edges: Array) -> PoolTree:
    """Halve each box along its longest side. Unlike a median, that keeps clusters whole."""
    roots, dim = len(kind_edges) - 1, coordinates.shape[1]
    size = 2 * len(order) - roots
    order = order.copy()
    points, weights = coordinates[order], weights[order]
    span, child = np.empty((size, 2), np.int32), np.zeros(size, np.int32)
    box, radius = np.empty((size, 2, dim)), np.zeros(size)
    centre, weight = np.empty(size, np.int32), np.empty(size)
    span[:roots, 0], span[:roots, 1] = kind_edges[:-1], kind_edges[1:]
    count, mean = roots, np.empty(dim)
    for node in range(size):
        start, stop = span[node, 0], span[node, 1]
        weight[node], widest, width = weights[start:stop].sum(), 0, 0.0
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
    """The first of those that are equally near but for round-off, as both of a pair are."""
    nearest, least = 0, np.inf
    for i in range(len(points)):
        squared = 0.0
        for axis in range(len(place)):
            squared += (points[i, axis] - place[axis]) ** 2
        if squared < least * (1 - 1e-5):
            nearest, least = i, squared
    return nearest


@compiled
def _partition(
    points: Array, weights: Array, order: Array, start: int, stop: int, axis: int, level: float
) -> int:
    """Move the points up to `level` to the front, and return where the others begin."""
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
    """`Σ shareᵖ value` over each node's rows, where the shares of its weight sum to 1."""
    result = np.empty((len(tree.child), values.shape[1]))
    for node in range(len(result) - 1, -1, -1):
        first = tree.child[node]
        if first == 0:
            result[node] = values[tree.centre[node]]
            continue
        left = (tree.weight[first] / tree.weight[node]) ** power
        right = (tree.weight[first + 1] / tree.weight[node]) ** power
        for column in range(values.shape[1]):
            result[node, column] = left * result[first, column] + right * result[first + 1, column]
    return result


@compiled
def open_round(
    tree: PoolTree,
    lossless: Array,
    by_row: Array,
    entries: Array,
    box: Array,
    count: int,
    start: int,
    stop: int,
) -> tuple[Array, Array, Array, Array]:
    """About `count` nodes that hold every row once, and are finest near a box.

    The rows from `start` to `stop` in the tree's order come singly, and first. Those that lose
    nothing by pooling come next. Each node is listed with each variable, and its centre's entry.
    """
    near = max(MARGIN * (box[1] - box[0]).max(), 1e-100)
    own, whole = [np.int64(0)][:0], [np.int64(0)][:0]
    waiting = [(0.0, np.int64(0))][:0]
    first, last = 0, tree.roots
    while True:
        for node in range(first, last):
            forced = tree.span[node, 0] < stop and start < tree.span[node, 1]
            if forced and tree.child[node] == 0:
                own.append(np.int64(node))
            elif forced:
                heapq.heappush(waiting, (-np.inf, np.int64(node)))
            elif lossless[node]:
                whole.append(np.int64(node))
            else:
                reach = _gap(tree.box, node, box) + near
                radius = tree.radius[node]
                if tree.span[node, 1] - tree.span[node, 0] <= _FEW and reach < 2 * near:
                    radius = max(radius, _LEAST_RADIUS * near)
                # The cube favours near nodes. With the square, smooth fields lose more.
                heapq.heappush(waiting, (-radius / reach**3, np.int64(node)))
        full = len(own) + len(whole) + len(waiting) >= count
        if not waiting or (full and waiting[0][0] > -np.inf):
            break
        first = tree.child[heapq.heappop(waiting)[1]]
        last = first + 2
    nodes = own + whole + [node for _, node in waiting]
    listed, size = np.empty((4, len(nodes) * entries.shape[1]), np.int64), 0
    for pool in nodes:
        node = _nearest_row(tree, pool, box) if by_row[pool] else int(pool)
        for variable in range(entries.shape[1]):
            entry = entries[tree.centre[node], variable]
            if entry >= 0:
                listed[0, size], listed[1, size] = node, variable
                listed[2, size], listed[3, size] = entry, pool
                size += 1
    return listed[0, :size], listed[1, :size], listed[2, :size], listed[3, :size]


@compiled
def _nearest_row(tree: PoolTree, node: int, box: Array) -> int:
    """A row on the side that faces a box, which screens the others. Within the box, the centre."""
    while tree.child[node] and _gap(tree.box, node, box) > 0:
        first = tree.child[node]
        node = first if _gap(tree.box, first, box) <= _gap(tree.box, first + 1, box) else first + 1
    return node


@compiler()  # too brief to be worth letting go of the interpreter lock
def add_errors(matrix: Array, errors: Array, node: Array, variable: Array) -> None:
    """To the upper triangle. The variables of one node are consecutive."""
    for i in range(len(node)):
        for j in range(i, len(node)):
            if node[j] != node[i]:
                break
            matrix[i, j] += errors[node[i], variable[i], variable[j]]


@numba.njit(inline="always")
def _gap(boxes: Array, node: int, box: Array) -> float:
    squared = 0.0
    for axis in range(box.shape[1]):
        below, above = box[0, axis] - boxes[node, 1, axis], boxes[node, 0, axis] - box[1, axis]
        squared += max(below, above, 0.0) ** 2
    return np.sqrt(squared)


@compiled
def count_round(tree: PoolTree, tight: Array, box: Array, most: int) -> int:
    """How many `tight` nodes lie in a box or its margin. Counting stops above `most`."""
    margin, count = MARGIN * (box[1] - box[0]).max(), 0
    stack = list(range(tree.roots))
    while stack and count <= most:
        node = stack.pop()
        outside = False
        for axis in range(box.shape[1]):
            outside |= tree.box[node, 0, axis] > box[1, axis] + margin
            outside |= tree.box[node, 1, axis] < box[0, axis] - margin
        if outside:
            continue
        if tight[node]:
            count += 1
        else:
            stack.append(tree.child[node])
            stack.append(tree.child[node] + 1)
    return count


@compiled
def tiles(
    tree: PoolTree, tight: Array, frame: Array, targets: Array, most: int
) -> tuple[Array, Array, Array, Array, Array]:
    """The tiles' boxes and counts of tight nodes; and triples of a tile, a target and its weight.

    The frame is halved until a tile has at most `most` tight nodes round it, so tiles are small
    among samples and large in gaps. Only those with targets are made, but none depends on them.
    """
    places = np.minimum(np.maximum(targets, frame[0]), frame[1])
    pending, done = [(frame, np.arange(len(places)))], [(frame, 0, np.arange(0))][:0]
    while pending:
        box, members = pending.pop()
        axis, own = _longest_side(box), count_round(tree, tight, box, most)
        if axis < 0 or own <= most:
            done.append((box, own, members))
            continue
        lower, upper = box.copy(), box.copy()
        lower[1, axis] = upper[0, axis] = middle = (box[0, axis] + box[1, axis]) / 2
        beyond, reach = places[:, axis][members] - middle, _OVERLAP * (middle - box[0, axis])
        for half, inside in ((lower, members[beyond <= reach]), (upper, members[beyond >= -reach])):
            if len(inside):
                pending.append((half, inside))
    size = sum([len(members) for _, _, members in done])
    boxes, owned = np.empty((len(done), 2, places.shape[1])), np.empty(len(done), np.int64)
    tile, target, weight, count = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size),
        0,
    )
    for index, (box, own, members) in enumerate(done):
        boxes[index], owned[index] = box, own
        for member in members:
            tile[count], target[count], weight[count] = index, member, _weight(box, places[member])
            if weight[count] > 0:
                count += 1
    return boxes, owned, tile[:count], target[:count], weight[:count]


@compiled
def _longest_side(box: Array) -> int:
    """Among the sides that floating point can still halve; -1 if there is none."""
    longest, length = -1, 0.0
    for axis in range(box.shape[1]):
        low, high = box[0, axis], box[1, axis]
        if high - low > length * (1 + 1e-6) and low < (low + high) / 2 < high:
            longest, length = axis, high - low
    return longest


@compiled
def _weight(box: Array, place: Array) -> float:
    """1 well inside a tile, falling smoothly to 0 across the overlap at each side."""
    weight = 1.0
    for axis in range(len(place)):
        inside = min(place[axis] - box[0, axis], box[1, axis] - place[axis])
        way = min(max(0.5 + inside / (2 * _OVERLAP * (box[1, axis] - box[0, axis])), 0.0), 1.0)
        weight *= way * way * (3 - 2 * way)
    return weight
