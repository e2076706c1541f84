"""Kriging of a very smooth field from noisy rows, by way of the signal at a few landmarks.

Such a field is all but determined by its values at a few hundred of the sites. With `L L'` the
covariance matrix of those landmarks and `F = K(rows, landmarks) L'⁻¹`, the covariance matrix of
the rows is `V = D + F F' + R`, where `D` is the diagonal matrix of their noise. The remainder `R`
is dropped, and the rest is the algebra of `low_rank`.

`R` is positive semi-definite, so `tr(D⁻¹R)` bounds the share by which dropping it changes `V` in
any direction. That trace is computed from all the rows, and landmarks are used only if it is small.
"""

from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np
import scipy

from geoaccessor.common.threads import one_blas_thread, slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers._blas import solve_rows
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points

T = TypeVar("T")

# The largest `tr(D⁻¹R)` that is accepted.
_LARGEST_TRACE = 0.01
# The numbers of sites among which landmarks are sought, in turn. With more than the last of them,
# pooled kriging is quicker.
_CANDIDATES = (256, 512, 1_024, 1_536)
# The rows are processed in about this many blocks at most. Each block yields a square matrix over
# the landmarks, and all of those are in memory together.
_MOST_BLOCKS = 64


class Landmarks:
    """An `Inverse` that holds `L` as `root`, and the Cholesky factor of `I + F'D⁻¹F`.

    `places` are the landmarks, and `remainders` is the diagonal of `D⁻¹R`. `F` itself is never kept
    whole.
    """

    jitter = excess_mse = 0.0

    def __init__(
        self, signal: Points, noise: Array, kernel: Kernel, places: Points, root: Array
    ) -> None:
        self._signal, self._noise, self._kernel = signal, noise, kernel
        self.places, self.root = places, root

        def of_rows(rows: slice, features: Array) -> tuple[Array, Array]:
            solve_rows(features, root)
            features /= np.sqrt(noise[rows, None])
            sizes = kernel.variances(signal[rows]) / noise[rows]
            return features.T @ features, np.abs(sizes - np.square(features).sum(axis=1))

        grams, remainders = zip(*self._over_rows(of_rows), strict=True)
        self.inner_root = np.linalg.cholesky(np.eye(len(places)) + sum(grams))
        self.remainders = np.concatenate(remainders)

    @classmethod
    def if_smooth(cls, points: Points, kernel: Kernel) -> Self | None:
        """Return landmarks that approximate the field well enough, or None if none are found.

        The rows must be points of one variable, and each must have some noise.
        """
        if np.ndim(kernel.structure.nugget) or points.supports is not None:
            return None
        signal, rng = Points.join([points]), np.random.default_rng(0)
        noise = kernel.variances(points) - kernel.variances(signal)
        if not (noise > 0).all():
            return None
        chosen, before = np.empty(0, dtype=int), np.inf
        probes = rng.permutation(len(points))[: _CANDIDATES[0]]
        with one_blas_thread:
            for step, count in enumerate(_CANDIDATES):
                candidates = np.append(chosen, probes[: count - len(chosen)])
                picked, root = _pivots(signal[candidates], noise[candidates], kernel, len(points))
                if not len(chosen := candidates[picked]):
                    return None
                # The landmarks are tested on a random subset first, which is cheap, and only then
                # on all the rows.
                for probes in (rng.permutation(len(points))[: 2 * count], np.arange(len(points))):
                    trial = cls(signal[probes], noise[probes], kernel, signal[chosen], root)
                    if len(points) * trial.remainders.mean() > _LARGEST_TRACE:
                        break
                else:
                    return trial
                # Give up if the median remainder would still be too large after the remaining
                # steps, even if each of them shrank it by the square of the latest factor.
                typical = len(points) * np.median(trial.remainders) + 1e-300
                steps_left = len(_CANDIDATES) - 1 - step
                if typical * min(typical / before, 1.0) ** (2 * steps_left) > _LARGEST_TRACE:
                    return None
                probes, before = probes[np.argsort(-trial.remainders)], typical
        return None

    def white_effects(self, columns: Array) -> Array:
        """Return the best estimates of `L⁻¹` times the signal at the landmarks."""
        weighted = columns / self._noise[:, None]
        sums = sum(self._over_rows(lambda rows, covariances: covariances.T @ weighted[rows]))
        sums = scipy.linalg.solve_triangular(self.root, sums, lower=True)
        return scipy.linalg.cho_solve((self.inner_root, True), sums)

    def whiten(self, columns: Array) -> Array:
        """Return `W @ columns`. `W` has a row for each observation, then one for each landmark."""
        effects = self.white_effects(columns)
        weights = scipy.linalg.solve_triangular(self.root, effects, trans="T", lower=True)
        fitted = np.vstack(self._over_rows(lambda _, covariances: covariances @ weights))
        return np.vstack([(columns - fitted) / np.sqrt(self._noise[:, None]), effects])

    def solve_with_entries(self, columns: Array, i: Array, j: Array) -> tuple[Array, Array]:
        def explained(rows: slice, covariances: Array) -> Array:
            solve_rows(covariances, self.root)
            solve_rows(covariances, self.inner_root)
            return np.square(covariances).sum(axis=1)

        noise = self._noise
        diagonal = (noise - np.concatenate(self._over_rows(explained))) / noise**2
        return self.whiten(columns)[: len(noise)] / np.sqrt(noise[:, None]), diagonal[i]

    def _over_rows(self, function: Callable[[slice, Array], T]) -> list[T]:
        """Apply a function to blocks of the rows, and to their covariances with the landmarks."""
        with one_blas_thread:
            return threaded(
                lambda rows: function(rows, self._kernel.matrix(self._signal[rows], self.places)),
                slices(len(self._signal), max(len(self._signal) // _MOST_BLOCKS, len(self.places))),
            )


def _pivots(sites: Points, noise: Array, kernel: Kernel, rows: int) -> tuple[Array, Array]:
    """Return the sites that a pivoted Cholesky factorisation picks, and its factor for them.

    The factorisation stops once the remainders are so small that, summed over `rows` rows, they
    would come to a tenth of `_LARGEST_TRACE`.
    """
    scales = np.sqrt(noise)
    matrix = kernel.matrix(sites, sites) / np.outer(scales, scales)
    floor = max(0.1 * _LARGEST_TRACE / rows, 1e-13 * matrix.max())
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=floor, lower=True)
    picked = order[:rank] - 1
    return picked, np.ascontiguousarray(np.tril(factor[:rank, :rank]) * scales[picked, None])
