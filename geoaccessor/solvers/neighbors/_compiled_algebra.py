"""Compiled code that solves many small dense systems, one for each point and its neighbours.

The members of a neighbourhood are the neighbours and, last, the point itself. Its matrix is stored
as a packed lower triangle of indices into one flat array of covariances, which a NumPy plugin has
computed. A group is `LANES` neighbourhoods that lie side by side on the last axis, so that the
innermost loops vectorise.
"""

from typing import NamedTuple

import numba
import numpy as np

from geoaccessor.common.compiler import compiler, filled
from geoaccessor.common.typing import Array

compiled = compiler(nogil=True, error_model="numpy", fastmath={"contract"})
# The number of systems that are solved side by side. More of them fill the processor's vector units
# better, until they outgrow its cache.
LANES = 32
# The first two elements of the flat array hold 0 and 1. With them, the matrix of a neighbourhood
# that has too few members is padded with the identity.
RESERVED = 2
# A batch of neighbourhoods ends once it uses more than this many points. With more points it shares
# more of its pairs, until the table of pairs outgrows the cache.
_POINTS_PER_BATCH = 900
# The offset from an element of a packed matrix to the next element in the same lane.
_ONE_AHEAD = np.uint64(LANES)
# The offset to the second next element.
_TWO_AHEAD = np.uint64(2 * LANES)
# The offset to the third next element.
_THREE_AHEAD = np.uint64(3 * LANES)


class Systems(NamedTuple):
    """The covariance matrices of a batch of neighbourhoods."""

    size: int  # the number of members of each neighbourhood
    entries: Array  # indices into `values`, of shape (groups, packed triangle, LANES)
    values: Array  # the flat array of covariances
    first: Array  # each pair's first point, without the reserved entries
    sizes: Array  # each point's variance, by which pivots and jitter are measured
    added: Array  # (groups, members or 1, LANES): shares of that variance to add to the diagonal


@compiled
def distinct_pairs(members: Array, index: Array, capacity: int) -> tuple[int, Array, Array, Array]:
    """Number the distinct pairs of points in the leading rows of `members`.

    `index` is filled with those numbers, for as many whole groups of rows as fit into `capacity`
    distinct pairs. Returns the number of rows that were taken, the points that they use, and for
    each pair the positions of its two ends among those points.
    """
    rows, size = members.shape
    entries, bits = size * (size + 1) // 2, 4
    most_points = _POINTS_PER_BATCH + LANES * size
    while 1 << bits < 2 * most_points:
        bits += 1
    shift, mask = np.uint64(64 - bits), (1 << bits) - 1
    point_table = filled(1 << bits, 0, np.int32)
    # This packed triangle has the points in the order of their first use. Little of it is ever
    # touched.
    pair_table = np.zeros(most_points * (most_points + 1) // 2, index.dtype)
    first, second = np.empty(capacity, index.dtype), np.empty(capacity, index.dtype)
    points, local = np.empty(most_points + 1, np.int64), np.empty(size, np.int64)
    pair_count, point_count, row = RESERVED, 1, 0
    while row < rows:
        if row % LANES == 0 and (
            pair_count + LANES * entries > capacity or point_count > _POINTS_PER_BATCH
        ):
            break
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
                number = int(a == b)
                if j >= 0:
                    pair = np.uint64((i * (i + 1) >> 1) + j)
                    number = pair_table[pair]
                    if not number:
                        number, pair_count = pair_count, pair_count + 1
                        pair_table[pair], first[number], second[number] = number, i, j
                index[group, entry, lane] = number
                entry += 1
        row += 1
    ends = first[RESERVED:pair_count].copy(), second[RESERVED:pair_count].copy()
    return row, points[1:point_count].copy(), ends[0], ends[1]


@numba.njit(inline="always")
def _hash(key: int, shift: np.uint64) -> int:
    """Return the cell of a hash table at which the search for a key starts."""
    return np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> shift)  # type: ignore[return-value]


@compiled
def regress(systems: Systems, extra: Array, strict: bool) -> tuple[Array, Array, Array, Array]:
    """Regress each point on its neighbours, whose covariance matrix is `C`.

    `extra` holds further right-hand sides, of shape `(columns, groups, neighbours, LANES)`. Returns
    the weights, `C⁻¹ extra`, the conditional variance, and the smallest pivot as a share of its
    variance. The pivot of the point itself counts only if `strict` is true.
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
def sensitivities(systems: Systems, weights: Array, pulls: Array, factors: Array) -> Array:
    """Return the derivative of a sum over the rows with respect to each of the flat covariances.

    With `u = (weights, -1)`, a change `ΔC` of a row's matrix adds `u' ΔC (factor u + C⁻¹ pull)` to
    the sum. No covariance parameter appears in this, so one pass serves all the parameters.
    """
    index, size = systems.entries, systems.size
    last, slopes = size - 1, filled(len(systems.values), 0, np.float64)
    factor, left, least = np.empty((index.shape[1], LANES)), np.empty(LANES), np.empty(LANES)
    u, z, terms = np.empty((size, LANES)), np.empty((size, LANES)), np.empty(LANES)
    for group in range(len(index)):
        _factorise(systems, group, factor, left, least, size)
        for a in range(last):
            for lane in range(LANES):
                u[a, lane], z[a, lane] = weights[group, a, lane], pulls[group, a, lane]
        u[last], z[last] = -1.0, 0.0
        _forward(factor, last, z)
        _backward(factor, last, z)
        for a in range(size):
            for lane in range(LANES):
                z[a, lane] += factors[group, 0, lane] * u[a, lane]
            for b in range(a + 1):
                half, pairs = 0.5 if a == b else 1.0, index[group, a * (a + 1) // 2 + b]
                for lane in range(LANES):
                    terms[lane] = half * (u[a, lane] * z[b, lane] + u[b, lane] * z[a, lane])
                for lane in range(LANES):
                    slopes[pairs[lane]] += terms[lane]
    return slopes


@compiled
def information(systems: Systems, changes: Array, stride: int) -> tuple[Array, Array]:
    """Return the terms of the Fisher information, for every `stride`-th group.

    Each row of `changes` is a change of the flat covariances. The first result is the information
    that comes from the regression weights, for each pair of changes, as the lower triangle of an
    array `(changes, changes, groups, LANES)`. The second is the effect of each change on the
    logarithm of the conditional variance.
    """
    index, size = systems.entries, systems.size
    groups, last, count = len(index[::stride]), size - 1, len(changes)
    growth, fisher = (
        filled((count, groups, LANES), 0, np.float64),
        filled((count, count, groups, LANES), 0, np.float64),
    )
    factor, contrast = np.empty((index.shape[1], LANES)), np.empty((size, LANES))
    pushed, left, least = np.empty((count, size, LANES)), np.empty(LANES), np.empty(LANES)
    for group in range(groups):
        _factorise(systems, group * stride, factor, left, least, size)
        _weights(factor, size, contrast)
        contrast[last] = -1.0
        for q in range(count):
            _multiply(changes[q], index[group * stride], size, contrast, pushed[q])
            for a in range(size):
                for lane in range(LANES):
                    growth[q, group, lane] += contrast[a, lane] * pushed[q, a, lane] / left[lane]
            _forward(factor, last, pushed[q])
            for r in range(q + 1):
                for a in range(last):
                    for lane in range(LANES):
                        product = pushed[q, a, lane] * pushed[r, a, lane] / left[lane]
                        fisher[q, r, group, lane] += product
    return fisher, growth


@compiled
def _factorise(
    systems: Systems, group: int, factor: Array, left: Array, least: Array, checked: int
) -> None:
    """Write the Cholesky factors of one group to `factor`, with reciprocals on the diagonal.

    `left` receives the conditional variance of the last member. `least` receives the smallest of
    the first `checked` pivots, as a share of its variance.
    """
    values, index, size = systems.values, systems.entries[group], systems.size
    flat, pairs = factor.reshape(-1), index.reshape(-1)
    for entry in range(len(flat)):
        flat[entry] = values[pairs[entry]]
    least[:] = np.inf
    total = np.empty(LANES)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a + 1):
            other = b * (b + 1) // 2
            for lane in range(LANES):
                total[lane] = flat[_at(row + b, lane)]
            c = 0
            while c + 4 <= b:
                for lane in range(LANES):
                    i, j = _at(row + c, lane), _at(other + c, lane)
                    total[lane] -= (
                        flat[i] * flat[j]
                        + flat[i + _ONE_AHEAD] * flat[j + _ONE_AHEAD]
                        + flat[i + _TWO_AHEAD] * flat[j + _TWO_AHEAD]
                        + flat[i + _THREE_AHEAD] * flat[j + _THREE_AHEAD]
                    )
                c += 4
            for rest in range(c, b):
                for lane in range(LANES):
                    total[lane] -= flat[_at(row + rest, lane)] * flat[_at(other + rest, lane)]
            if b < a:
                for lane in range(LANES):
                    total[lane] *= flat[_at(other + b, lane)]
            else:
                if a < checked:
                    _check_pivots(systems, group, a, total, least)
                for lane in range(LANES):
                    left[lane], total[lane] = total[lane], 1.0 / np.sqrt(total[lane])
            for lane in range(LANES):
                flat[_at(row + b, lane)] = total[lane]


@numba.njit(inline="always")
def _at(entry: int, lane: int) -> np.uint64:
    """Return a flat index. It is unsigned, so the compiler need not allow for negative ones."""
    return np.uint64(entry * LANES + lane)


@numba.njit(inline="always")
def _check_pivots(systems: Systems, group: int, a: int, pivots: Array, least: Array) -> None:
    """Add jitter and extra noise to member `a`'s pivots, and update the smallest relative pivot."""
    pairs = systems.entries[group, a * (a + 3) // 2]
    added = systems.added[group, min(a, systems.added.shape[1] - 1)]
    for lane in range(LANES):
        pair = np.int64(pairs[lane]) - RESERVED
        if pair >= 0:
            variance = systems.sizes[systems.first[pair]]
            pivots[lane] += added[lane] * variance
            least[lane] = min(least[lane], pivots[lane] / variance) if pivots[lane] > 0 else 0.0


@compiled
def _weights(factor: Array, size: int, out: Array) -> None:
    """Write the weights of the last member's regression on the others to `out`."""
    last = size - 1
    for a in range(last):
        for lane in range(LANES):
            out[a, lane] = factor[last * size // 2 + a, lane]
    _backward(factor, last, out)


@compiled
def _forward(factor: Array, size: int, vector: Array) -> None:
    """Overwrite `vector` with `L⁻¹ vector`, where `L` is the first `size` rows of the factor."""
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
    """Overwrite `vector` with `L'⁻¹ vector`, where `L` is the first `size` rows of the factor."""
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
    """Write the product of a packed symmetric matrix and a vector to `out`."""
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
    """Solve `W x = columns`, where row `i` of `W` holds `rows[i]` in the columns `members[i]`.

    `order` lists the rows so that each point comes after its neighbours.
    """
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
    """Solve `W' x = columns`, with `W` as in `substitute`. The columns are overwritten."""
    result, last = np.empty_like(columns), members.shape[1] - 1
    for row in order[::-1]:
        for column in range(columns.shape[1]):
            result[row, column] = columns[members[row, last], column] / rows[row, last]
        for a in range(last):
            for column in range(columns.shape[1]):
                columns[members[row, a], column] -= rows[row, a] * result[row, column]
    return result
