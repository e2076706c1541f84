"""Cholesky factorisation and forward substitution, for systems of a few hundred rows.

At that size this code is two to three times as fast as OpenBLAS. The factor is the upper triangle
`U`, where `U'U` is the matrix, so that the innermost loops run along rows.
"""

import numba
import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.solvers.neighbors._compiled_algebra import compiled

# The columns are processed in strips of this width. Wider strips vectorise better, until they
# outgrow the processor's cache.
_COLUMNS_PER_STRIP = 256


def cholesky(matrix: Array) -> bool:
    """Overwrite the upper triangle with `U`, and return whether the factorisation succeeded.

    If the matrix has more columns than rows, the further columns are multiplied by `U'⁻¹`.
    """
    _eliminate(matrix, matrix, True)
    return bool(matrix[-1, len(matrix) - 1] > 0)


def whiten(upper: Array, columns: Array) -> None:
    """Overwrite `columns` with `U'⁻¹ columns`."""
    _eliminate(upper, columns, False)


@compiled
def krige(white: Array, skipped: int, values: Array, excess_shares: Array) -> Array:
    """Return the kriging sums for the targets whose whitened covariances are columns of `white`.

    The first `skipped` columns are ignored. For each other column `w`, the result has a column that
    holds the predictions `w'values`, then the explained variance `w'w`, and last the estimated
    excess error `Σ excess_shares w²`. The `values` must be whitened too.
    """
    results = np.zeros((values.shape[1] + 2, white.shape[1] - skipped))
    explained, excess = results[-2], results[-1]
    for row in range(len(white)):
        weights, share = white[row, skipped:], excess_shares[row]
        for column in range(values.shape[1]):
            sums, value = results[column], values[row, column]
            for i in range(len(weights)):
                sums[i] += value * weights[i]
        for i in range(len(weights)):
            explained[i] += weights[i] * weights[i]
            excess[i] += share * weights[i] * weights[i]
    return results


@compiled
def _eliminate(upper: Array, matrix: Array, is_upper: bool) -> None:
    """Do forward substitution with `U'` on `matrix`, a strip of its columns at a time.

    With `is_upper`, `matrix` is `upper` itself, and the factor is computed along the way.
    """
    for start in range(0, matrix.shape[1], _COLUMNS_PER_STRIP):
        _eliminate_strip(
            upper, matrix, start, min(start + _COLUMNS_PER_STRIP, matrix.shape[1]), is_upper
        )


@numba.njit(inline="always")
def _eliminate_strip(upper: Array, matrix: Array, start: int, stop: int, is_upper: bool) -> None:
    """Do forward substitution with `U'` on the columns of `matrix` from `start` to `stop`."""
    rows = min(stop, len(upper)) if is_upper else len(upper)
    for first in range(0, rows, 4):
        left, done = max(start, first) if is_upper else start, 0
        if first + 4 <= rows:
            _eliminate_four(upper, matrix, first, left, stop)
            done = first
        for j in range(first, min(first + 4, rows)):
            row = matrix[j, left:stop]
            for p in range(done, j):
                above, factor = matrix[p, left:stop], upper[p, j]
                for i in range(len(row)):
                    row[i] -= factor * above[i]
            scale = 1 / (np.sqrt(upper[j, j]) if is_upper and j >= start else upper[j, j])
            for i in range(len(row)):
                row[i] *= scale


@compiled
def _eliminate_four(upper: Array, matrix: Array, j: int, left: int, stop: int) -> None:
    """Subtract the contributions of all earlier rows from the four rows that start at `j`.

    The earlier rows are also taken four at a time, so each number that is loaded is used four
    times.
    """
    r0, r1 = matrix[j, left:stop], matrix[j + 1, left:stop]
    r2, r3 = matrix[j + 2, left:stop], matrix[j + 3, left:stop]
    for p in range(0, j, 4):
        s0, s1 = matrix[p, left:stop], matrix[p + 1, left:stop]
        s2, s3 = matrix[p + 2, left:stop], matrix[p + 3, left:stop]
        a0, b0, c0, d0 = _four(upper, p, j)
        a1, b1, c1, d1 = _four(upper, p + 1, j)
        a2, b2, c2, d2 = _four(upper, p + 2, j)
        a3, b3, c3, d3 = _four(upper, p + 3, j)
        for i in range(stop - left):
            x0, x1, x2, x3 = s0[i], s1[i], s2[i], s3[i]
            r0[i] = r0[i] - a0 * x0 - a1 * x1 - a2 * x2 - a3 * x3
            r1[i] = r1[i] - b0 * x0 - b1 * x1 - b2 * x2 - b3 * x3
            r2[i] = r2[i] - c0 * x0 - c1 * x1 - c2 * x2 - c3 * x3
            r3[i] = r3[i] - d0 * x0 - d1 * x1 - d2 * x2 - d3 * x3


@compiled
def _four(upper: Array, row: int, j: int) -> tuple[float, float, float, float]:
    return upper[row, j], upper[row, j + 1], upper[row, j + 2], upper[row, j + 3]
