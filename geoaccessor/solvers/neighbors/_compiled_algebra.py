"""Small dense systems, one for each point and its neighbours, many at a time.

A neighbourhood's members are its neighbours and lastly the point itself. Its matrix is a packed
lower triangle of indices into one flat array of covariances, which a NumPy plugin has computed.
`LANES` neighbourhoods lie side by side on the last axis, so that the innermost loops vectorise.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from geoaccessor.common.typing import Array

compiled: Any = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
# More systems side by side fill the vector units better, until they outgrow the cache.
LANES = 32
# Entries 0 and 1 of the flat array hold 0 and 1, which pad a short neighbourhood with identity.
RESERVED = 2


class Systems(NamedTuple):
    size: int  # members of each neighbourhood
    entries: Array  # (groups, packed triangle, LANES), into `values`
    values: Array
    first: Array  # each pair's first point, without the reserved entries
    sizes: Array  # each point's variance, by which pivots and jitter are measured
    added: Array  # (groups, members or 1, LANES): shares of that to add to the diagonal


@compiled
def distinct_pairs(members: Array, index: Array, capacity: int) -> tuple[int, Array, Array, Array]:
    """Fill `index` for as many whole groups of rows as `capacity` distinct pairs allow.

    Returns that number of rows, the points that they use, and the pairs' two ends among those.
    """
    rows, size = members.shape
    entries, bits = size * (size + 1) // 2, 4
    while 1 << bits < 2 * capacity:
        bits += 1
    shift, mask = np.uint64(64 - bits), (1 << bits) - 1
    pair_table, point_table = np.zeros(1 << bits, index.dtype), np.zeros(1 << bits, index.dtype)
    first, second = np.zeros(capacity, index.dtype), np.zeros(capacity, index.dtype)
    points, local = np.zeros(capacity + 1, np.int64), np.empty(size, np.int64)
    pair_count, point_count, row = RESERVED, 1, 0
    while row < rows and (row % LANES or pair_count + LANES * entries <= capacity):
        for a in range(size):
            point, local[a] = members[row, a], -1
            if point >= 0:
                cell = _hash(point, shift)
                while point_table[cell] and points[point_table[cell]] != point:
                    cell = (cell + 1) & mask
                if not point_table[cell]:
                    point_table[cell], points[point_count] = point_count, point
                    point_count += 1
                local[a] = point_table[cell] - 1
        group, lane, entry = row // LANES, row % LANES, 0
        for a in range(size):
            for b in range(a + 1):
                i, j = max(local[a], local[b]), min(local[a], local[b])
                found = int(a == b)
                if j >= 0:
                    cell = _hash(i * capacity + j, shift)
                    found = pair_table[cell]
                    while found and (first[found] != i or second[found] != j):
                        cell = (cell + 1) & mask
                        found = pair_table[cell]
                    if not found:
                        found, pair_count = pair_count, pair_count + 1
                        pair_table[cell], first[found], second[found] = found, i, j
                index[group, entry, lane] = found
                entry += 1
        row += 1
    ends = first[RESERVED:pair_count].copy(), second[RESERVED:pair_count].copy()
    return row, points[1:point_count].copy(), ends[0], ends[1]


@numba.njit(inline="always")
def _hash(key: int, shift: np.uint64) -> int:
    return np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> shift)  # type: ignore[return-value]


@compiled
def regress(systems: Systems, extra: Array, strict: bool) -> tuple[Array, Array, Array, Array]:
    """Regress each point on its neighbours, whose matrix is `C`.

    `extra` holds right-hand sides, `(columns, groups, neighbours, LANES)`. Returns the weights,
    `C⁻¹ extra`, the variance left over, and the least relative pivot: if `strict`, the point's too.
    """
    index, size = systems.entries, systems.size
    groups, last = len(index), size - 1
    weights, solved = np.empty((groups, last, LANES)), extra.copy()
    left, least = np.empty((groups, LANES)), np.empty((groups, LANES))
    factor = np.empty((index.shape[1], LANES))
    for group in range(groups):
        _factorise(systems, group, factor, left[group], least[group], size if strict else last)
        _weights(factor, size, weights[group])
        for column in range(len(extra)):
            _forward(factor, last, solved[column, group])
            _backward(factor, last, solved[column, group])
    return weights, solved, left, least


@compiled
def differentiate(systems: Systems, changes: Array) -> tuple[Array, Array, Array]:
    """How the weights and the logarithm of the variance left over follow each change of the values.

    Also returns each row's Fisher information on the weights, `(changes, changes, groups, LANES)`.
    """
    index, size = systems.entries, systems.size
    groups, last, count = len(index), size - 1, len(changes)
    moved, growth = np.empty((count, groups, last, LANES)), np.zeros((count, groups, LANES))
    information = np.zeros((count, count, groups, LANES))
    factor, contrast = np.empty((index.shape[1], LANES)), np.empty((size, LANES))
    pushed, left, least = np.empty((count, size, LANES)), np.empty(LANES), np.empty(LANES)
    for group in range(groups):
        _factorise(systems, group, factor, left, least, size)
        _weights(factor, size, contrast)
        contrast[last] = -1.0
        for q in range(count):
            _multiply(changes[q], index[group], size, contrast, pushed[q])
            for a in range(size):
                for lane in range(LANES):
                    growth[q, group, lane] += contrast[a, lane] * pushed[q, a, lane] / left[lane]
            _forward(factor, last, pushed[q])
            for r in range(q + 1):
                for a in range(last):
                    for lane in range(LANES):
                        product = pushed[q, a, lane] * pushed[r, a, lane] / left[lane]
                        information[q, r, group, lane] += product
        for q in range(count):
            _backward(factor, last, pushed[q])
            for a in range(last):
                for lane in range(LANES):
                    moved[q, group, a, lane] = -pushed[q, a, lane]
    return moved, growth, information


@compiled
def _factorise(
    systems: Systems, group: int, factor: Array, left: Array, least: Array, checked: int
) -> None:
    """Cholesky's factor, with reciprocals on its diagonal. The first `checked` pivots count."""
    values, index, size = systems.values, systems.entries[group], systems.size
    for entry in range(len(index)):
        for lane in range(LANES):
            factor[entry, lane] = values[index[entry, lane]]
    least[:] = np.inf
    total = np.empty(LANES)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a + 1):
            other = b * (b + 1) // 2
            for lane in range(LANES):
                total[lane] = factor[row + b, lane]
            for c in range(b):
                for lane in range(LANES):
                    total[lane] -= factor[row + c, lane] * factor[other + c, lane]
            if b < a:
                for lane in range(LANES):
                    total[lane] *= factor[other + b, lane]
            else:
                for lane in range(LANES):
                    pair = np.int64(index[row + a, lane]) - RESERVED
                    if pair >= 0 and a < checked:
                        own = systems.sizes[systems.first[pair]]
                        total[lane] += (
                            systems.added[group, min(a, systems.added.shape[1] - 1), lane] * own
                        )
                        least[lane] = (
                            min(least[lane], total[lane] / own) if total[lane] > 0 else 0.0
                        )
                for lane in range(LANES):
                    left[lane], total[lane] = total[lane], 1.0 / np.sqrt(total[lane])
            for lane in range(LANES):
                factor[row + b, lane] = total[lane]


@compiled
def _weights(factor: Array, size: int, out: Array) -> None:
    last = size - 1
    for a in range(last):
        for lane in range(LANES):
            out[a, lane] = factor[last * size // 2 + a, lane]
    _backward(factor, last, out)


@compiled
def _forward(factor: Array, size: int, vector: Array) -> None:
    total = np.empty(LANES)
    for a in range(size):
        row = a * (a + 1) // 2
        for lane in range(LANES):
            total[lane] = vector[a, lane]
        for b in range(a):
            for lane in range(LANES):
                total[lane] -= factor[row + b, lane] * vector[b, lane]
        for lane in range(LANES):
            vector[a, lane] = total[lane] * factor[row + a, lane]


@compiled
def _backward(factor: Array, size: int, vector: Array) -> None:
    total = np.empty(LANES)
    for a in range(size - 1, -1, -1):
        for lane in range(LANES):
            total[lane] = vector[a, lane]
        for b in range(a + 1, size):
            for lane in range(LANES):
                total[lane] -= factor[b * (b + 1) // 2 + a, lane] * vector[b, lane]
        for lane in range(LANES):
            vector[a, lane] = total[lane] * factor[a * (a + 3) // 2, lane]


@compiled
def _multiply(values: Array, index: Array, size: int, vector: Array, out: Array) -> None:
    """The symmetric matrix times a vector."""
    out[:] = 0.0
    gathered = np.empty(LANES)
    for a in range(size):
        for b in range(a + 1):
            for lane in range(LANES):
                gathered[lane] = values[index[a * (a + 1) // 2 + b, lane]]
            for lane in range(LANES):
                out[a, lane] += gathered[lane] * vector[b, lane]
            if b < a:
                for lane in range(LANES):
                    out[b, lane] += gathered[lane] * vector[a, lane]


@compiled
def substitute(order: Array, members: Array, rows: Array, columns: Array) -> Array:
    """Solve `W x = columns`, where row `i` of `W` holds `rows[i]` at `members[i]`."""
    result, last = np.zeros_like(columns), members.shape[1] - 1
    for row in order:
        point = members[row, last]
        for column in range(columns.shape[1]):
            result[point, column] = columns[row, column] / rows[row, last]
        for a in range(last):
            weight, other = rows[row, a] / rows[row, last], max(members[row, a], 0)
            for column in range(columns.shape[1]):
                result[point, column] -= weight * result[other, column]
    return result


@compiled
def substitute_back(order: Array, members: Array, rows: Array, columns: Array) -> Array:
    """Solve `W' x = columns`, which are overwritten."""
    result, last = np.empty_like(columns), members.shape[1] - 1
    for row in order[::-1]:
        for column in range(columns.shape[1]):
            result[row, column] = columns[members[row, last], column] / rows[row, last]
        for a in range(last):
            for column in range(columns.shape[1]):
                columns[members[row, a], column] -= rows[row, a] * result[row, column]
    return result
