"""Exact linear algebra, by Cholesky factorisation.

Matrices keep their lower triangle in C order, which LAPACK reads as the upper triangle of the
transpose. All large products go through SciPy's BLAS, because NumPy ships a second one and the
threads of the two would compete.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy

from geoaccessor.common.threads import one_blas_thread, slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers._blas import cholesky, multiply_rows
from geoaccessor.solvers.interface import (
    JITTERS,
    SMALLEST_PIVOT,
    Derivatives,
    ErrorBlock,
    Factor,
    NotPositiveDefinite,
    Whitener,
    error_blocks,
)
from geoaccessor.solvers.kernel import BLOCK, Kernel
from geoaccessor.solvers.points import Pairs, Points

# The number of targets that a thread kriges at a time. More of them make BLAS faster, and each
# thread's buffer larger.
_TARGETS_PER_TASK = 1024


def factorise(
    matrix: Callable[[], Array],
    sizes: Array,
    kernel: Kernel,
    cholesky: Callable[[Array], bool] = cholesky,
) -> tuple[Array, float]:
    """Return the Cholesky factor of a matrix, and the smallest jitter with which it has one.

    `matrix` is called to build the matrix anew for each attempt. `sizes` are the variances against
    which the jitter and the pivots are measured. `kernel` is named in the error if no jitter helps.
    """
    for jitter in JITTERS:
        factor = matrix()
        if jitter:
            factor[np.diag_indices(len(factor))] += jitter * sizes
        if cholesky(factor) and (factor.diagonal() ** 2 > SMALLEST_PIVOT * sizes).all():
            return factor, jitter
    raise NotPositiveDefinite(kernel)


def average_information(
    factor: Whitener, directions: Sequence[Array], residuals: Array, basis: Array
) -> Array:
    """Return the average information matrix of Gilmour, Thompson and Cullis (1995).

    Its elements are `y'P ΔVᵢ P ΔVⱼ Py / 2`, where `P` is `V⁻¹` with the trend projected out.
    `directions` holds the products `ΔVᵢ Py`.
    """
    steps, count = len(directions) + 1, residuals.shape[1]
    white = factor.whiten(np.hstack([*directions, residuals, basis]))
    white, trend = np.hsplit(white, [steps * count])
    white = white - np.einsum("ip,pj->ij", trend, np.einsum("ip,ij->pj", trend, white))
    white = white.reshape(len(white), steps, count)
    return np.einsum("iac,ibc->ab", white, white) / 2


def with_skew(factor: Factor, solved: Array, skew: Array | None) -> Array:
    """Subtract `2 V⁻¹ skew` from the first column of `solved`, if there is a skew.

    `solved` is `V⁻¹` times some columns. `Factor.derivatives` says what the skew is for.
    """
    if skew is None:
        return solved
    return np.hstack([solved[:, :1] - 2 * factor.solve(skew), solved[:, 1:]])


class ExactSolver:
    """A `Solver` that factorises the whole covariance matrix.

    It keeps the pairs of the lower triangle in strips of rows, which remember their distances from
    one kernel to the next.
    """

    is_exact: ClassVar[bool] = True

    def __init__(self, points: Points) -> None:
        self.points = points
        self.blocks = [(rows, Pairs(points[rows], points[: rows.stop])) for rows in _strips(points)]

        self._last_signal: tuple[object, list[Array], Array] = None, [], np.empty(0)

    def covariances(self, kernel: Kernel) -> tuple[list[Array], Array, Array | float]:
        """Return the matrix in strips, the reference variances, and variances to add to both.

        The third result is `kernel.errors` at each point, or 0 if the kernel has none. Under a
        family, many successive kernels differ only in those errors, so the first two results are
        computed without them and reused.
        """
        if kernel.errors is None:
            return *self._evaluated(kernel), 0.0
        structure, strips, sizes = self._last_signal
        if structure is not kernel.structure:
            strips, sizes = self._evaluated(replace(kernel, errors=0 * kernel.errors))
            self._last_signal = kernel.structure, strips, sizes
        return strips, sizes, kernel.errors[self.points.row]

    def _evaluated(self, kernel: Kernel) -> tuple[list[Array], Array]:
        strips = threaded(lambda block: kernel(block[1]), self.blocks)
        return strips, kernel.reference_variances(self.points)

    def factor(self, kernel: Kernel) -> "ExactFactor":
        return ExactFactor(self, kernel)

    def vecchia_kl(self, kernel: Kernel) -> float:
        return 0.0


class ExactFactor:
    """A `Factor` that holds the Cholesky factor `upper` of the whole covariance matrix."""

    def __init__(self, solver: ExactSolver, kernel: Kernel) -> None:
        self._blocks, size = solver.blocks, len(solver.points)
        matrix = np.empty((size, size))

        self._values, sizes, self._errors = solver.covariances(kernel)

        def filled() -> Array:
            for (rows, _), values in zip(self._blocks, self._values, strict=True):
                matrix[rows, : rows.stop] = values
            matrix[np.diag_indices(size)] += self._errors
            return matrix

        lower, self.jitter = factorise(filled, sizes + self._errors, kernel)
        self.upper, self.logdet = lower.T, 2.0 * float(np.log(lower.diagonal()).sum())

    def whiten(self, columns: Array) -> Array:
        return scipy.linalg.blas.dtrsm(1.0, self.upper, columns, trans_a=1)

    def colour(self, columns: Array) -> Array:
        """Return `W⁻¹ @ columns`, which turns white noise into a field."""
        return scipy.linalg.blas.dtrmm(1.0, self.upper, columns, trans_a=1)

    def solve(self, columns: Array) -> Array:
        return scipy.linalg.blas.dtrsm(1.0, self.upper, self.whiten(columns))

    def precision(self, i: Array, j: Array) -> Array:
        return self._inverse[np.maximum(i, j), np.minimum(i, j)]

    def derivatives(
        self, nearby: Sequence[Kernel], residuals: Array, basis: Array, skew: Array | None = None
    ) -> Derivatives:
        """Differentiate with `Δlog|V| = tr(V⁻¹ΔV)` and `Δ(c'V⁻¹c) = -c'V⁻¹ ΔV V⁻¹c`."""
        count, size = residuals.shape[1], len(residuals)
        solved = self.solve(np.hstack([residuals, np.sqrt(count) * basis]))
        skewed = with_skew(self, solved, skew)
        change, inverse = np.empty((size, size)), self._inverse
        errors = np.broadcast_to(self._errors, size)
        logdet, quadratic, directions = [], [], []
        for kernel in nearby:

            def fill(index: int, kernel: Kernel = kernel) -> float:
                rows, pairs = self._blocks[index]
                step = np.subtract(
                    kernel(pairs), self._values[index], out=change[rows, : rows.stop]
                )
                step[:, rows][np.diag_indices(len(step))] -= errors[rows]
                return float(np.einsum("ij,ij->", step, inverse[rows, : rows.stop]))

            below = sum(threaded(fill, range(len(self._blocks))))
            logdet.append(2 * below - (np.diag(change) * np.diag(inverse)).sum())
            products = scipy.linalg.blas.dsymm(1.0, change.T, solved)
            quadratic.append(-(products * skewed).sum())
            directions.append(products[:, :count])
        information = average_information(self, directions, residuals, basis)
        return Derivatives((count * np.array(logdet) + quadratic) / 2, information)

    @cached_property
    def _inverse(self) -> Array:
        """The lower triangle of `V⁻¹`, with zeros above it in the blocks on the diagonal."""
        inverse = scipy.linalg.lapack.dpotri(self.upper)[0].T
        for rows, _ in self._blocks:
            inverse[rows, rows] = np.tril(inverse[rows, rows])
        return inverse


class ExactSystem:
    """A `KrigingSystem` for simple kriging from all the points.

    The prediction is `c'V⁻¹y`, and its variance is `C(0) - c'V⁻¹c`. Each thread does both the
    covariances and the algebra for its targets, so that no core waits for the plugin.
    """

    excess_mse = 0.0

    def __init__(self, points: Points, kernel: Kernel, factor: ExactFactor) -> None:
        self._points, self._kernel, self.jitter = points, kernel, factor.jitter
        # Every target needs the factor's inverse applied, and multiplying is faster than solving.
        self._inverse = scipy.linalg.lapack.dtrtri(factor.upper)[0]

    def prepare(self, columns: Array) -> Array:
        return scipy.linalg.blas.dtrmm(1.0, self._inverse, columns, trans_a=1)

    def apply(self, targets: Points, prepared: Array, variance: bool = True) -> tuple[Array, Array]:
        sums = np.empty((len(targets), prepared.shape[1]))
        variances = np.array(self._kernel.variances(targets)) if variance else np.zeros(len(sums))

        def with_variance(rows: slice) -> None:
            white = self._white(targets[rows])
            sums[rows] = white @ prepared
            variances[rows] -= np.einsum("ij,ij->i", white, white)

        def by_dual_kriging(rows: slice) -> None:
            for part in slices(rows.stop - rows.start, 2 * BLOCK // len(self._points)):
                sums[rows][part] = self._kernel(Pairs(targets[rows][part], self._points)) @ dual

        with one_blas_thread:
            dual = None if variance else scipy.linalg.blas.dtrmm(1.0, self._inverse, prepared)
            fill = with_variance if variance else by_dual_kriging
            threaded(fill, slices(len(targets), min(_TARGETS_PER_TASK, len(targets) // 4 + 128)))
        return sums, variances

    def can_krige_whole(self, targets: Points) -> Array:
        return np.ones(len(targets), dtype=bool)

    def error_covariances(
        self, a: Points, b: Points, rows: Array, columns: Array
    ) -> Iterator[ErrorBlock]:
        return error_blocks(self._kernel, self._white, a, b, rows, columns)

    def _white(self, targets: Points) -> Array:
        """Return the whitened covariances with the observations, in one row for each target."""
        white = self._kernel.matrix(targets, self._points)
        multiply_rows(white, self._inverse.T)
        return white


def _strips(points: Points) -> list[slice]:
    """Split the rows of a lower triangle into strips that have about `BLOCK` pairs each.

    Pairs of supports cost more, so their strips have fewer rows. Fewer of the pairs then lie above
    the diagonal, where they are computed but not used.
    """
    strips, start, size = [], 0, len(points)
    pairs = BLOCK * (size / max(points.node_count, 1)) ** 1.5
    while start < size:
        stop = int(start / 2 + np.sqrt(start**2 / 4 + pairs))
        strips.append(slice(start, start := min(max(stop, start + 1), size)))
    return strips
