"""Exact algebra by Cholesky's factorisation.

Matrices keep their lower triangle in C order, which LAPACK reads as the upper one of the transpose.
All large products go through SciPy's BLAS: NumPy ships another, and their threads would compete.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from geoaccessor.common.threads import one_blas_thread, slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers._blas import multiply_rows
from geoaccessor.solvers.interface import JITTERS, SMALLEST_PIVOT, Derivatives, NotPositiveDefinite
from geoaccessor.solvers.kernel import BLOCK, Kernel
from geoaccessor.solvers.points import Pairs, Points

# More targets at a time make BLAS faster, and each thread's buffer larger.
_TARGETS_PER_TASK = 1024


class ExactSolver:
    def __init__(self, points: Points) -> None:
        self.points = points
        self.blocks: list[tuple[slice, Pairs]] = []
        start = 0
        while start < len(points):
            stop = min(max(int(start / 2 + np.sqrt(start**2 / 4 + BLOCK)), start + 1), len(points))
            self.blocks.append((slice(start, stop), Pairs(points[start:stop], points[:stop])))
            start = stop

    def factor(self, kernel: Kernel) -> "ExactFactor":
        return ExactFactor(self, kernel)


class ExactFactor:
    def __init__(self, solver: ExactSolver, kernel: Kernel) -> None:
        self._blocks, size = solver.blocks, len(solver.points)
        matrix, sizes = np.empty((size, size)), kernel.reference_variances(solver.points)

        def fill(block: tuple[slice, Pairs]) -> Array:
            rows, pairs = block
            matrix[rows, : rows.stop] = values = kernel(pairs)
            return values

        for self.jitter in JITTERS:
            self._values = threaded(fill, self._blocks)
            matrix.flat[:: size + 1] += self.jitter * sizes
            self.upper, failed = scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=1, clean=0)
            pivots = np.diag(self.upper)
            if not failed and (pivots > np.sqrt(SMALLEST_PIVOT * sizes)).all():
                self.logdet = 2.0 * float(np.log(pivots).sum())
                return
        raise NotPositiveDefinite(kernel)

    def whiten(self, columns: Array) -> Array:
        return scipy.linalg.blas.dtrsm(1.0, self.upper, columns, trans_a=1)

    def colour(self, columns: Array) -> Array:
        return scipy.linalg.blas.dtrmm(1.0, self.upper, columns, trans_a=1)

    def solve(self, columns: Array) -> Array:
        return scipy.linalg.blas.dtrsm(1.0, self.upper, self.whiten(columns))

    def precision(self, i: Array, j: Array) -> Array:
        return self._inverse[np.maximum(i, j), np.minimum(i, j)]

    def derivatives(self, nearby: Sequence[Kernel], residuals: Array, basis: Array) -> Derivatives:
        """With `ΔV` a step's change: `Δlog|V| = tr(V⁻¹ΔV)` and `Δ(c'V⁻¹c) = -c'V⁻¹ ΔV V⁻¹c`.

        The information is the average information (Gilmour, Thompson and Cullis 1995),
        `y'P ΔVᵢ P ΔVⱼ Py / 2`, where `P` is `V⁻¹` with the trend projected out.
        """
        count, size = residuals.shape[1], len(residuals)
        solved = self.solve(np.hstack([residuals, np.sqrt(count) * basis]))
        change, inverse = np.empty((size, size)), self._inverse
        logdet, quadratic, directions = [], [], []
        for kernel in nearby:

            def fill(index: int, kernel: Kernel = kernel) -> float:
                rows, pairs = self._blocks[index]
                step = np.subtract(
                    kernel(pairs), self._values[index], out=change[rows, : rows.stop]
                )
                return float(np.einsum("ij,ij->", step, inverse[rows, : rows.stop]))

            below = sum(threaded(fill, range(len(self._blocks))))
            logdet.append(2 * below - (np.diag(change) * np.diag(inverse)).sum())
            moved = scipy.linalg.blas.dsymm(1.0, change.T, solved)
            quadratic.append(-(moved * solved).sum())
            directions.append(moved[:, :count])
        white = self.whiten(np.hstack([*directions, residuals, basis]))
        white, trend = np.hsplit(white, [(len(nearby) + 1) * count])
        white = white - np.einsum("ip,pj->ij", trend, np.einsum("ip,ij->pj", trend, white))
        white = white.reshape(size, len(nearby) + 1, count)
        information = np.einsum("iac,ibc->ab", white, white) / 2
        return Derivatives(np.array(logdet), np.array(quadratic), information)

    @cached_property
    def _inverse(self) -> Array:
        """The lower triangle of `V⁻¹`, with zeros above it in the blocks on the diagonal."""
        inverse = scipy.linalg.lapack.dpotri(self.upper)[0].T
        for rows, _ in self._blocks:
            inverse[rows, rows] = np.tril(inverse[rows, rows])
        return inverse


class ExactSystem:
    """Simple kriging from all the points: the mean `c'V⁻¹y`, and the variance `C(0) - c'V⁻¹c`.

    Each thread takes its own targets all the way, so that no core waits for the plugin.
    """

    def __init__(self, points: Points, kernel: Kernel, factor: ExactFactor) -> None:
        self._points, self._kernel, self.jitter = points, kernel, factor.jitter
        # Multiplying by the inverse is faster than solving, and is repeated for every target.
        self._inverse = scipy.linalg.lapack.dtrtri(factor.upper)[0]

    def prepare(self, columns: Array) -> Array:
        return scipy.linalg.blas.dtrmm(1.0, self._inverse, columns, trans_a=1)

    def apply(self, targets: Points, prepared: Array, joint: bool) -> tuple[Array, Array]:
        kernel, sums = self._kernel, np.empty((len(targets), prepared.shape[1]))
        errors = kernel.matrix(targets, targets) if joint else np.array(kernel.variances(targets))

        def fill(rows: slice) -> None:
            white = kernel.matrix(targets[rows], self._points)
            multiply_rows(white, self._inverse)
            sums[rows] = white @ prepared
            errors[rows] -= white @ white.T if joint else np.einsum("ij,ij->i", white, white)

        with one_blas_thread:
            threaded(fill, slices(len(targets), len(targets) if joint else _TARGETS_PER_TASK))
        return sums, errors
