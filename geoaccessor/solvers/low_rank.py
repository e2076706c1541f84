"""Exact algebra for many rows at few distinct places, such as repeated stations or days.

Each part of the signal is then a random effect, and `V = D + Z K Z'`. Here the diagonal matrix `D`
holds the noise of the rows, `K = L L'` is the covariance matrix of the distinct places, and `Z`
says which row is at which place. With `M = I + L'Z'D⁻¹Z L`, Woodbury's identity gives:

    V⁻¹ = D⁻¹ - D⁻¹Z L M⁻¹ L'Z'D⁻¹        |V| = |D| |M|
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from geoaccessor.common import thresholds
from geoaccessor.common.threads import one_blas_thread, slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers._blas import solve_rows
from geoaccessor.solvers.exact import average_information, factorise, with_skew
from geoaccessor.solvers.interface import (
    JITTERS,
    SMALLEST_PIVOT,
    Derivatives,
    ErrorBlock,
    error_blocks,
)
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.landmarks import Landmarks
from geoaccessor.solvers.points import Points


class LowRankSolver:
    """A `Solver` with one random effect for each distinct place of each independent part.

    `incidence` is the sparse matrix `Z`.
    """

    is_exact: ClassVar[bool] = True

    def __init__(self, points: Points, parts: Sequence[Kernel]) -> None:
        self.points, self._summands = points, [part.summands for part in parts]
        self._places, numbers = zip(*(part.distinct(points) for part in parts), strict=True)
        starts = np.cumsum([0, *map(len, self._places)])
        self.effects = np.column_stack(numbers) + starts[:-1]  # each row's effect in each part
        rows = np.repeat(np.arange(len(points)), len(parts))
        self.incidence = scipy.sparse.csr_array((np.ones(len(rows)), (rows, self.effects.ravel())))
        self._last_signal: tuple[object, Array] = None, np.empty(0)

    @classmethod
    def if_few_places(
        cls, points: Points, kernel: Kernel, at_most: int | None = None
    ) -> Self | None:
        """Return a solver if there is one variable and few enough distinct places, or else None."""
        # With several variables `D` would not be diagonal.
        if np.ndim(kernel.structure.nugget):
            return None
        parts = kernel.independent_parts()
        max_places = min(at_most or thresholds.FEW_PLACES_UP_TO, len(points) // 2)
        # A subset of the rows is tried first. It is enough to reveal scattered data, and saves
        # sorting all their rows.
        for rows in (points[:: max(len(points) // (2 * max_places + 1), 1)], points):
            if sum(len(part.distinct(rows)[0]) for part in parts) > max_places:
                return None
        return cls(points, parts)

    def factor(self, kernel: Kernel) -> "LowRankFactor":
        return LowRankFactor(self, kernel)

    def vecchia_kl(self, kernel: Kernel) -> float:
        return 0.0

    def parts(self, kernel: Kernel) -> Iterator[tuple[Kernel, Points]]:
        """Yield the kernel of each independent part of the signal, with its distinct places."""
        for summands, places in zip(self._summands, self._places, strict=True):
            yield replace(kernel, summands=summands), places

    def signal(self, kernel: Kernel) -> Array:
        """Return `K`, the covariance matrix of the effects, which has a block for each part."""
        # Under a family, many successive kernels differ only in their errors, so `K` is reused.
        structure, signal = self._last_signal
        if structure is not kernel.structure:
            signal = scipy.linalg.block_diag(*(k.matrix(at, at) for k, at in self.parts(kernel)))
            self._last_signal = kernel.structure, signal
        return signal

    def noise(self, kernel: Kernel) -> Array:
        """Return the diagonal of `D`, which is each row's nugget plus its known error variance."""
        nuggets, errors = kernel.nuggets(self.points.variable), kernel.known_errors(self.points)
        return nuggets if errors is None else nuggets + errors


class LowRankFactor:
    """A `Factor` that holds `L` as `root`, and the Cholesky factor of `M` as `inner_root`."""

    def __init__(self, solver: LowRankSolver, kernel: Kernel) -> None:
        self._solver, self._kernel, self._signal = solver, kernel, solver.signal(kernel)
        sizes = np.concatenate([k.reference_variances(at) for k, at in solver.parts(kernel)])
        noise, of_rows = solver.noise(kernel), sizes[solver.effects].sum(axis=1)
        self.jitter = 0.0 if (noise > SMALLEST_PIVOT * of_rows).all() else JITTERS[1]
        self._noise = noise + self.jitter * of_rows
        # A part whose sill is 0 gets a negligible variance, so that it has a Cholesky factor.
        absent = np.diag(np.where(sizes > 0, 0.0, 1e-20 * self._noise.min()))
        self.root = np.tril(factorise(lambda: self._signal + absent, sizes, kernel)[0])
        weighted = solver.incidence.multiply(1 / self._noise[:, None])
        self._gram = (solver.incidence.T @ weighted).toarray()
        inner = np.eye(len(sizes)) + self.root.T @ self._gram @ self.root
        self.inner_root = np.linalg.cholesky(inner)
        self.logdet = float(
            np.log(self._noise).sum() + 2 * np.log(self.inner_root.diagonal()).sum()
        )

    def white_effects(self, columns: Array) -> Array:
        """Return the best estimates of `L⁻¹` times the signal at the distinct places."""
        sums = self._solver.incidence.T @ (columns / self._noise[:, None])
        return scipy.linalg.cho_solve((self.inner_root, True), self.root.T @ sums)

    def whiten(self, columns: Array) -> Array:
        """Return `W @ columns`. `W` has a row for each observation, then one for each effect."""
        effects = self.white_effects(columns)
        noise = columns - self._solver.incidence @ (self.root @ effects)
        return np.vstack([noise / np.sqrt(self._noise[:, None]), effects])

    def solve(self, columns: Array) -> Array:
        return self.whiten(columns)[: len(columns)] / np.sqrt(self._noise[:, None])

    def precision(self, i: Array, j: Array) -> Array:
        effects, noise = self._solver.effects, self._noise
        explained = self._posterior[effects[i, :, None], effects[j, None, :]].sum(axis=(1, 2))
        return (np.where(i == j, noise[i], 0.0) - explained) / (noise[i] * noise[j])

    def derivatives(
        self, nearby: Sequence[Kernel], residuals: Array, basis: Array, skew: Array | None = None
    ) -> Derivatives:
        """Differentiate as `ExactFactor` does, with `ΔV = ΔD + Z ΔK Z'`."""
        solver, count, rows = self._solver, residuals.shape[1], np.arange(len(residuals))
        solved = self.solve(np.hstack([residuals, np.sqrt(count) * basis]))
        skewed = with_skew(self, solved, skew)
        of_rows, sums = self.precision(rows, rows), solver.incidence.T @ solved
        of_effects = self._gram - self._gram @ self._posterior @ self._gram
        logdet, quadratic, directions = [], [], []
        for kernel in nearby:
            noise = solver.noise(kernel) - solver.noise(self._kernel)
            signal = solver.signal(kernel) - self._signal
            products = noise[:, None] * solved + solver.incidence @ (signal @ sums)
            logdet.append(noise @ of_rows + (signal * of_effects).sum())
            quadratic.append(-(products * skewed).sum())
            directions.append(products[:, :count])
        information = average_information(self, directions, residuals, basis)
        return Derivatives((count * np.array(logdet) + quadratic) / 2, information)

    @cached_property
    def _posterior(self) -> Array:
        """The covariance matrix of the effects given the data, which is `L M⁻¹ L'`."""
        half = scipy.linalg.solve_triangular(self.inner_root, self.root.T, lower=True)
        return half.T @ half


class LowRankSystem:
    """A `KrigingSystem` that kriges by way of the signal at distinct places or at landmarks.

    A target's error has two parts: the error that would remain if the signal at those places were
    known, and the effect of the errors in estimating it there.
    """

    excess_mse = 0.0

    def __init__(
        self,
        parts: Iterable[tuple[Kernel, Points]],
        kernel: Kernel,
        factor: LowRankFactor | Landmarks,
    ) -> None:
        self._parts, self._kernel = list(parts), kernel
        self._factor, self.jitter = factor, factor.jitter

    def prepare(self, columns: Array) -> Array:
        return self._factor.white_effects(columns)

    def apply(self, targets: Points, prepared: Array, variance: bool = True) -> tuple[Array, Array]:
        sums = np.empty((len(targets), prepared.shape[1]))
        variances = np.array(self._kernel.variances(targets))

        def fill(rows: slice) -> None:
            white, unknown = self._white(targets[rows])
            sums[rows] = white @ prepared
            variances[rows] += (np.square(unknown) - np.square(white)).sum(axis=1)

        with one_blas_thread:
            threaded(fill, slices(len(targets), ErrorBlock.ROWS))
        return sums, variances

    def can_krige_whole(self, targets: Points) -> Array:
        return np.ones(len(targets), dtype=bool)

    def error_covariances(
        self, a: Points, b: Points, rows: Array, columns: Array
    ) -> Iterator[ErrorBlock]:
        def whiten(targets: Points) -> Array:
            return np.hstack(self._white(targets))

        signs = np.repeat([1.0, -1.0], len(self._factor.root))
        return error_blocks(self._kernel, whiten, a, b, rows, columns, signs)

    def _white(self, targets: Points) -> tuple[Array, Array]:
        """Return the targets' weights on the whitened effects, and on their whitened errors."""
        white = np.hstack([kernel.matrix(targets, places) for kernel, places in self._parts])
        solve_rows(white, self._factor.root)
        solve_rows(unknown := white.copy(), self._factor.inner_root)
        return white, unknown
