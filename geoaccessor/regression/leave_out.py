"""Predicting rows from the others in closed form, from one inverse (Dubrule 1983).

Let `P` be the precision matrix with the trend projected out. If a group `g` of entries is left
out, its prediction errors are `P_gg⁻¹ (P y)_g`, and their covariance matrix is `P_gg⁻¹`.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy

from geoaccessor.common.threads import one_blas_thread, threaded
from geoaccessor.common.typing import Array
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.likelihood import GlsTrend
from geoaccessor.solvers.interface import Inverse


class LeftOut(NamedTuple):
    """The result of predicting each entry of a batch without it, and without its group.

    Errors and variances are NaN where the remaining entries are too few to estimate the trend.

    Attributes
    ----------
    errors
        `(entries, replicates)`: the value less its prediction.
    variances
        `(entries,)`: the variance of that error.
    squares
        `(entries, replicates)`: how much `r'V⁻¹r` falls without the entries that are left out.
    counts
        `(entries,)`: how many entries are left out together with each, itself included.
    """

    errors: Array
    variances: Array
    squares: Array
    counts: Array

    @classmethod
    def unknown(cls, entries: int, replicates: int) -> Self:
        """Return a result that is all NaN, to be filled in."""
        errors, squares = np.full((2, entries, replicates), np.nan)
        return cls(errors, np.full(entries, np.nan), squares, np.ones(entries, dtype=int))


def leave_rows_out(batch: Batch, inverse: Inverse, variables: int) -> LeftOut:
    """Leave out each row in turn, with all its variables."""
    row, variable = batch.points.row, batch.points.variable
    entry = np.full((row.max() + 1, variables), -1)
    entry[row, variable] = np.arange(len(row))
    group, a, b = np.nonzero((entry[:, :, None] >= 0) & (entry[:, None, :] >= 0))
    i, j = entry[group, a], entry[group, b]
    scores, trend, precision = _solved(batch, inverse, i, j)
    blocks = np.tile(np.eye(variables), (len(entry), 1, 1))
    blocks[group, a, b] = precision - (trend[i] * trend[j]).sum(axis=1)
    # If a row alone determines a trend coefficient, the other rows cannot predict it.
    leverage = np.square(np.linalg.qr(batch.design)[0]).sum(axis=1)
    alone = row[leverage > 1 - 1e-9]
    blocks[alone] = np.eye(variables)
    covariance = np.linalg.inv(blocks)
    covariance[alone] = np.nan
    errors = (covariance @ np.where(entry[:, :, None] >= 0, scores[entry], 0.0))[row, variable]
    variances = covariance[row, variable, variable]
    return LeftOut(errors, variances, errors * scores, np.ones(len(row), dtype=int))


def leave_groups_out(batch: Batch, inverse: Inverse, hidden: Callable[[int], Array]) -> LeftOut:
    """Leave out each entry in turn, together with those that `hidden(entry)` marks.

    Unlike folds, these groups overlap, and only one entry of each is predicted. That needs the
    whole of `V⁻¹`, but no group's block has to be inverted.
    """
    size = len(batch.points)
    scores, trend, precision = _solved(batch, inverse, *np.indices((size, size)).reshape(2, -1))
    precision = precision.reshape(size, size)
    diagonal = precision.diagonal().copy()
    precision -= trend @ trend.T
    errors, variances, squares, counts = result = LeftOut.unknown(*scores.shape)

    def fill(entry: int) -> None:
        group = np.flatnonzero(hidden(entry))
        # With the entry last, its error and variance follow from the last row of the Cholesky
        # factor.
        group = np.append(group[group != entry], entry)
        if (lower := _factor(precision[np.ix_(group, group)], diagonal[group])) is not None:
            white = scipy.linalg.solve_triangular(
                lower, scores[group], lower=True, check_finite=False
            )
            errors[entry], variances[entry] = white[-1] / lower[-1, -1], lower[-1, -1] ** -2
            squares[entry], counts[entry] = np.square(white).sum(axis=0), len(group)

    with one_blas_thread:
        threaded(fill, range(size))
    return result


def leave_folds_out(batch: Batch, inverse: Inverse, folds: Array) -> LeftOut:
    """Leave out each fold in turn, and predict all its entries. `folds` labels the entries."""
    groups = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
    i = np.concatenate([group.repeat(len(group)) for group in groups])
    j = np.concatenate([np.tile(group, len(group)) for group in groups])
    scores, trend, precision = _solved(batch, inverse, i, j)
    errors, variances, squares, counts = result = LeftOut.unknown(*scores.shape)
    blocks = np.split(precision, np.cumsum([len(group) ** 2 for group in groups[:-1]]))
    for group, block in zip(groups, blocks, strict=True):
        block = block.reshape(len(group), -1)
        if (lower := _factor(block - trend[group] @ trend[group].T, block.diagonal())) is not None:
            root = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
            white = root @ scores[group]
            errors[group], variances[group] = root.T @ white, np.square(root).sum(axis=0)
            squares[group], counts[group] = np.square(white).sum(axis=0), len(group)
    return result


def _factor(block: Array, diagonal: Array) -> Array | None:
    """Return the Cholesky factor of a group's block `P_gg`, or None if the block is singular.

    It is singular if the trend cannot be estimated without the group. The pivots are measured
    against `diagonal`, which is the group's part of the diagonal of `V⁻¹`.
    """
    lower, failed = scipy.linalg.lapack.dpotrf(block, lower=True)
    return lower if not failed and (lower.diagonal() ** 2 > 1e-9 * diagonal).all() else None


def _solved(batch: Batch, inverse: Inverse, i: Array, j: Array) -> tuple[Array, Array, Array]:
    """Return `V⁻¹r`, `V⁻¹B` and the entries `i, j` of `V⁻¹`.

    Here `r` holds the residuals, and `B` is the trend's basis with `B'V⁻¹B = I`. The module's `P`
    is then `V⁻¹ - (V⁻¹B)(V⁻¹B)'`, and `P y = V⁻¹r`.
    """
    gls = GlsTrend.of(batch, inverse)
    columns = np.hstack([gls.residuals, gls.standardised(batch.design)])
    solved, precision = inverse.solve_with_entries(columns, i, j)
    scores, trend = np.hsplit(solved, [len(batch.replicates)])
    return scores, trend, precision
