"""The predictive distribution, from which all moments, quantiles, probabilities and draws come."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from geoaccessor.common.caching import Memo
from geoaccessor.common.typing import Array
from geoaccessor.observation.transforms import Transform, normal_density

# The CRPS is integrated over this many quantiles. More reach farther into a skewed tail, but each
# costs a pass over the rows.
_CRPS_LEVELS = 400
# The quantile of a mixture is found to within this many standard deviations. That takes about three
# of Newton's steps. Between parts that lie far apart they can cycle, so bisection takes over.
_SCORE_TOLERANCE, _MOST_NEWTON_STEPS, _MOST_QUANTILE_STEPS = 1e-6, 8, 50


@dataclass(frozen=True, eq=False)
class Predictive:
    """The distribution of the value at each target: that of `transform.inverse(Z)`.

    `Z` is an equal mixture of Gaussians, whose `means` and `variances` lie along the first axis.
    There is one Gaussian for a fitted model, and one for each member of an ensemble. The results of
    the methods are on the original scale, and have the shape of the remaining axes.
    """

    means: Array
    variances: Array
    transform: Transform = field(default_factory=Transform)
    _memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @property
    def mean(self) -> Array:
        return self._moments[0].mean(axis=0)

    @property
    def variance(self) -> Array:
        means, variances = self._moments
        with np.errstate(invalid="ignore", over="ignore"):
            between = means.var(axis=0) if len(means) > 1 else 0.0
        return variances.mean(axis=0) + between

    def quantile(self, level: float) -> Array:
        means, spreads = self._gaussians
        return self.transform.inverse(_quantile(means, spreads, level))

    def survival(self, threshold: Array | float) -> Array:
        """Return the probability of a value above the threshold."""
        (means, spreads), level = self._gaussians, self.transform.level(threshold)
        with np.errstate(divide="ignore", invalid="ignore"):
            chances = scipy.special.ndtr((means - level) / spreads)
        return np.where(spreads == 0, means > level, chances).mean(axis=0)

    def sample(self, standard: Array | float) -> Array:
        """Turn standard Gaussian draws into draws of the value. Mixtures are not supported."""
        (means,), (spreads,) = self._gaussians
        return self.transform.inverse(means + spreads * standard)

    def zscore(self, values: Array) -> Array:
        """Return the standard Gaussian draws that `sample` would turn into these values."""
        (means,), (spreads,) = self._gaussians
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = self.transform.forward(values) - means
            # A constant replicate with a scale of its own is predicted without error or variance.
            is_exact = (spreads == 0) & (np.abs(errors) <= 1e-9 * np.abs(means))
            return np.where(is_exact, 0.0, errors / spreads)

    def crps(self, values: Array) -> Array:
        """Return the continuous ranked probability score of each observed value."""
        means, spreads = self._gaussians
        if self.transform.is_identity and len(means) == 1:
            # Gneiting and Raftery's closed form: σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π).
            errors = values - means[0]
            z = errors / spreads[0].clip(1e-150)
            density_term = 2 * normal_density(z.clip(-40, 40)) - np.pi**-0.5
            return errors * (2 * scipy.special.ndtr(z) - 1) + spreads[0] * density_term
        # In general it is twice the mean quantile loss over all levels.
        loss = np.zeros(np.shape(values))
        for level in (np.arange(_CRPS_LEVELS) + 0.5) / _CRPS_LEVELS:
            miss = values - self.quantile(level)
            loss += miss * (level - (miss < 0))
        return 2 * loss / _CRPS_LEVELS

    def hermite_terms(self) -> Array:
        """Expand each part of the mixture in orthonormal Hermite polynomials, on a new last axis.

        The covariances of values at different targets, and so their averages, follow from these.
        """
        return self.transform.hermite_terms(*self._gaussians)

    # These avoid `cached_property`, which in Python 3.11 shares one lock among all instances, so
    # that threads working on different chunks would wait for each other.
    @property
    def _moments(self) -> tuple[Array, Array]:
        return self._memo.get("moments", self._moments_of_parts)

    @property
    def _gaussians(self) -> tuple[Array, Array]:
        return self._memo.get("gaussians", self._gaussians_of_parts)

    def _moments_of_parts(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each part of the mixture, on the original scale."""
        return self.transform.moments(self.means, self.variances)

    def _gaussians_of_parts(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each Gaussian."""
        return self.means, np.sqrt(self.variances)


@dataclass(frozen=True, eq=False)
class Bounded(Predictive):
    """The distribution at targets of which some are known to lie within `limits`, as `(2, ...)`.

    At a censored sample, the Gaussian has the right mean and variance, but a tail beyond the limit.
    That tail is moved onto the limit.
    """

    limits: Array = field(default_factory=lambda: np.array([-np.inf, np.inf]))

    @property
    def mean(self) -> Array:
        return super().mean.clip(*self.limits)

    @property
    def variance(self) -> Array:
        return np.minimum(super().variance, np.square(self.limits[1] - self.limits[0]) / 4)

    def quantile(self, level: float) -> Array:
        return super().quantile(level).clip(*self.limits)

    def survival(self, threshold: Array | float) -> Array:
        low, high = self.limits
        return super().survival(threshold).clip(1.0 * (threshold < low), 1.0 * (threshold < high))


class PredictiveOfAverages(Predictive):
    """The distribution of averages, whose `means` and `variances` are on the original scale.

    An average of back-transformed Gaussians has no closed form. It is taken to be distributed as
    the one back-transformed Gaussian that has the same mean and variance.
    """

    def _moments_of_parts(self) -> tuple[Array, Array]:
        return self.means, self.variances

    def _gaussians_of_parts(self) -> tuple[Array, Array]:
        means, variances = self.transform.gaussian_with(self.means, self.variances)
        return means, np.sqrt(variances)


@dataclass(frozen=True, eq=False)
class DrawnAverages(PredictiveOfAverages):
    """Averages whose quantiles and probabilities come from `draws`, along the first axis."""

    draws: Array = field(default_factory=lambda: np.empty(0))

    def quantile(self, level: float) -> Array:
        return np.quantile(self.draws, level, axis=0)

    def survival(self, threshold: Array | float) -> Array:
        return np.where(np.isnan(self.mean), np.nan, (self.draws > threshold).mean(axis=0))


def _quantile(means: Array, spreads: Array, level: float) -> Array:
    """Return a quantile of an equal mixture of Gaussians, which lie along the first axis.

    It lies among the quantiles of the parts. On the scale of Gaussian scores the distribution
    function is nearly straight, so Newton's method needs few steps there. A step that would leave
    the bracket is replaced by a bisection.
    """
    wanted = scipy.special.ndtri(level)
    of_parts = means + wanted * spreads
    low, high, at = of_parts.min(axis=0), of_parts.max(axis=0), of_parts.mean(axis=0)
    spreads = spreads.clip(1e-150)
    with np.errstate(all="ignore"):
        for count in range(_MOST_QUANTILE_STEPS if len(means) > 1 else 0):
            standard = (at - means) / spreads
            score = scipy.special.ndtri(scipy.special.ndtr(standard).mean(axis=0))
            if not (is_off := (np.abs(score - wanted) > _SCORE_TOLERANCE) & (high > low)).any():
                break
            low, high = np.where(score < wanted, at, low), np.where(score > wanted, at, high)
            slope = (normal_density(standard) / spreads).mean(axis=0) / normal_density(score)
            step = at - (score - wanted) / slope
            is_safe = (low < step) & (step < high) & (count < _MOST_NEWTON_STEPS)
            at = np.where(is_off, np.where(is_safe, step, (low + high) / 2), at)
    return at
