"""Weighted least squares on the variogram, with Cressie's (1985) weights.

It minimises `Σ N (γ̂ / γ - 1)²` over the bins, where `N` is a bin's number of pairs, `γ̂` is its
empirical semivariance, and `γ` is the model's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geoaccessor.common.errors import DataError
from geoaccessor.common.typing import Array
from geoaccessor.data.directions import bearings
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.regression.kernel_prior import KernelPrior
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Pairs
from geoaccessor.variogram.empirical import DEFAULT_BINS, DEFAULT_SHARE_OF_EXTENT

# The most pairs that are sampled. More make the bins' means steadier, but the model is evaluated on
# every pair at every step.
_MOST_PAIRS = 400_000
# The number of direction bins. More resolve an anisotropy better, but leave fewer pairs in each.
_SECTORS = 8


class BinnedPairs:
    """The weighted least-squares objective, as a function of the kernel.

    Pairs of samples are binned by lag, and also by direction if the model may depend on it. The
    model is averaged over the same pairs as the data, so this works for any distance and
    covariance.
    """

    priors: Sequence[KernelPrior] = ()

    def __init__(self, problem: Problem, structure: Structure) -> None:
        samples, residuals = problem.samples, problem.residuals[:, 0]
        points = replace(problem.points, row=np.arange(len(samples)))
        if samples.errors is not None:
            points = replace(points, error=samples.errors[:, 0])
        i, j = sample_pairs(problem, problem.order[~np.isnan(residuals[problem.order])])
        lags, apart = Pairs(points, points, (i, j)).distance(
            *next(iter(structure.distances.items()))
        )
        bins = np.ceil(lags * (DEFAULT_BINS / DEFAULT_SHARE_OF_EXTENT / (lags.max() or 1.0)))
        kept = (bins <= DEFAULT_BINS) & (True if apart is None else ~apart)
        i, j, bins = i[kept], j[kept], bins[kept]
        if len(structure.distances) > 1 or structure.has_free_distance:
            ends = samples.sites.coordinates[i], samples.sites.coordinates[j]
            sector = np.round(bearings(*ends, samples.sites.crs) * _SECTORS / 180) % _SECTORS
            bins = bins * _SECTORS + sector
        _, self._bins, self._counts = np.unique(bins, return_inverse=True, return_counts=True)
        if len(self._counts) < len(structure.free):
            raise DataError(
                f"The variogram has {len(self._counts)} bins with pairs, too few for "
                f"method='wls' to estimate {', '.join(structure.free)}. Use method='reml'."
            )
        self._pairs = Pairs(points, points, (i, j))
        self._empirical = self._means(np.square(residuals[i] - residuals[j]) / 2)
        # The weights are scaled so that the sum of squares is about as large as a log-likelihood,
        # for which the optimiser's tolerances are meant.
        self._weights = np.sqrt(self._counts * min(len(samples) / self._counts.sum(), 1.0))

    def __call__(self, kernel: Kernel, profiled: bool) -> "Misfit":
        return Misfit(self, self.residuals(kernel))

    def residuals(self, kernel: Kernel) -> Array:
        """Return each bin's weighted misfit, which is proportional to `√N (γ̂ / γ - 1)`."""
        modelled = self._means(kernel.semivariances(self._pairs))
        floor = 1e-30 * self._empirical.max()
        return self._weights * ((self._empirical + floor) / np.maximum(modelled, floor) - 1)

    def _means(self, values: Array) -> Array:
        return np.bincount(self._bins, values) / self._counts


@dataclass(frozen=True, eq=False)
class Misfit:
    """The weighted least-squares objective at one kernel, in the form that the optimiser takes."""

    binned: BinnedPairs
    residuals: Array
    scale: float = 1.0
    jitter: float = 0.0

    @property
    def value(self) -> float:
        return float(self.residuals @ self.residuals) / 2

    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        """Return the change of `value` towards each nearby kernel, and the Gauss-Newton matrix.

        The matrix has a last row and column of zeros, because no scale is profiled out.
        """
        changes = [self.binned.residuals(kernel) - self.residuals for kernel in nearby]
        jacobian = np.array([*changes, np.zeros_like(self.residuals)])
        return jacobian[:-1] @ self.residuals, jacobian @ jacobian.T


def sample_pairs(problem: Problem, rows: Array) -> tuple[Array, Array]:
    """Return the two rows of each pair that lies within one replicate.

    `rows` must be sorted as in `problem.order`. If there are more than `_MOST_PAIRS` pairs, that
    many are drawn at random, with a fixed seed.
    """
    codes = problem.samples.replicates
    codes = np.zeros(len(rows)) if codes is None else codes[rows]
    # Each row pairs with the earlier rows of its replicate. Numbering the pairs in that order lets
    # them be sampled without listing them all.
    earlier = np.arange(len(rows)) - np.searchsorted(codes, codes)
    ends = np.cumsum(earlier)
    picks = (
        np.arange(ends[-1])
        if ends[-1] <= _MOST_PAIRS
        else np.random.default_rng(0).integers(ends[-1], size=_MOST_PAIRS)
    )
    second = np.searchsorted(ends, picks, side="right")
    return rows[second - (ends[second] - picks)], rows[second]
