"""Weighted least squares on the variogram, with Cressie's (1985) weights.

It minimises `Σ N (γ̂ / γ - 1)²` over the bins, where `N` counts a bin's pairs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geoaccessor.common.errors import DataError
from geoaccessor.common.typing import Array
from geoaccessor.data.directions import bearings
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Pairs
from geoaccessor.variogram.empirical import DEFAULT_BINS, DEFAULT_SHARE_OF_EXTENT

# More pairs steady the bins' means, and the model is evaluated on each at every step.
_MOST_PAIRS = 400_000
# More directions resolve an anisotropy better, and leave fewer pairs in each bin.
_SECTORS = 8


class BinnedPairs:
    """Pairs of samples in bins of lag, and of direction where the model may depend on it.

    The model is averaged over the same pairs as the data, so any distance and covariance will do.
    """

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
        # Scaled so that the sum of squares is of the size of a log-likelihood.
        self._weights = np.sqrt(self._counts * min(len(samples) / self._counts.sum(), 1.0))

    def __call__(self, kernel: Kernel, profiled: bool) -> "Misfit":
        return Misfit(self, self.residuals(kernel))

    def residuals(self, kernel: Kernel) -> Array:
        modelled = self._means(kernel.semivariances(self._pairs))
        floor = 1e-30 * self._empirical.max()
        return self._weights * ((self._empirical + floor) / np.maximum(modelled, floor) - 1)

    def _means(self, values: Array) -> Array:
        return np.bincount(self._bins, values) / self._counts


@dataclass(frozen=True, eq=False)
class Misfit:
    binned: BinnedPairs
    residuals: Array
    scale: float = 1.0
    jitter: float = 0.0

    @property
    def value(self) -> float:
        return float(self.residuals @ self.residuals) / 2

    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        changes = [self.binned.residuals(kernel) - self.residuals for kernel in nearby]
        jacobian = np.array([*changes, np.zeros_like(self.residuals)])
        return jacobian[:-1] @ self.residuals, jacobian @ jacobian.T


def sample_pairs(problem: Problem, rows: Array) -> tuple[Array, Array]:
    """Pairs within replicates among rows in `problem.order`: all, or a fixed random sample."""
    codes = problem.samples.replicates
    codes = np.zeros(len(rows)) if codes is None else codes[rows]
    earlier = np.arange(len(rows)) - np.searchsorted(codes, codes)
    ends = np.cumsum(earlier)
    picks = (
        np.arange(ends[-1])
        if ends[-1] <= _MOST_PAIRS
        else np.random.default_rng(0).integers(ends[-1], size=_MOST_PAIRS)
    )
    second = np.searchsorted(ends, picks, side="right")
    return rows[second - (ends[second] - picks)], rows[second]
