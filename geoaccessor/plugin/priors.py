"""Prior distributions of parameters, which are frozen distributions from `scipy.stats`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.typing import Array

# A search stays this far inside a prior's tails, so that the density is never 0 or infinite.
_TAIL = 1e-14
# The step of the differences that give a prior's curvature, as a share of its interquartile range.
_DIFFERENCE = 1e-3


def checked_distribution(prior: Any) -> Any:
    """Return `prior` if it is None or one frozen continuous distribution, or raise an error."""
    if prior is None:
        return None
    is_frozen = isinstance(getattr(prior, "dist", None), scipy.stats.rv_continuous)
    if not is_frozen or np.ndim(median := prior.median()) or np.isnan(median):
        raise InvalidModelError(
            "A prior must be a frozen continuous distribution with valid arguments, such as "
            f"scipy.stats.lognorm(1, scale=100), not {described(prior) if is_frozen else prior!r}."
        )
    return prior


def described(distribution: Any) -> str:
    """Return a frozen distribution as the call that makes it, such as `lognorm(1, scale=100)`."""
    arguments = [*map(str, distribution.args), *(f"{k}={v}" for k, v in distribution.kwds.items())]
    return f"{distribution.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True, eq=False)
class Prior:
    """A prior under which a quantity, divided by `unit`, has the frozen `distribution`."""

    distribution: Any
    unit: float = 1.0

    @cached_property
    def quartiles(self) -> Array:
        return self.unit * self.distribution.ppf([0.25, 0.5, 0.75])

    @cached_property
    def span(self) -> tuple[float, float]:
        """The interval that holds all of the prior's probability but `_TAIL` at each end."""
        ends = self.distribution.ppf(_TAIL), self.distribution.isf(_TAIL)
        return self.unit * float(ends[0]), self.unit * float(ends[1])

    def loss(self, values: Array) -> Array:
        """Return the negative log density, up to a constant."""
        return -self.distribution.logpdf(np.clip(values, *self.span) / self.unit)

    def information(self, value: float, nearby: Array) -> Array:
        """Return the curvature of `loss` along the steps from `value` to each `nearby` value.

        The result has the shape `(steps, steps)`. The curvature of a positive quantity is taken
        along its logarithm, and is raised to 0 where it is negative.
        """
        forward, back = (np.log, np.exp) if self.span[0] > 0 else (np.asarray, np.asarray)
        low, high, here = forward([*self.span, np.clip(value, *self.span)])
        step = _DIFFERENCE * np.ptp(forward(self.quartiles))
        centre = np.clip(here, low + step, high - step)
        below, middle, above = self.loss(back(centre + step * np.arange(-1, 2)))
        moves = forward(np.clip(nearby, *self.span)) - here
        return max(below - 2 * middle + above, 0.0) / step**2 * np.outer(moves, moves)

    def cut_to(self, low: float, high: float) -> "CutPrior":
        """Return the prior truncated to the interval from `low` to `high`."""
        ends = np.array([low, high]) / self.unit
        below, above = self.distribution.cdf(ends), self.distribution.sf(ends)
        # The difference is taken in the nearer tail, where the probabilities keep their precision.
        mass = below[1] - below[0] if below[1] < 0.5 else above[0] - above[1]
        return CutPrior(self, (low, high), below[0], max(mass, 1e-300), above[1])


@dataclass(frozen=True, eq=False)
class CutPrior:
    """A prior that is truncated to `limits`.

    `below`, `mass` and `above` are the whole prior's probabilities below, within and above the
    limits. `score_of` turns a value into its normal score under the truncated prior, and `value_at`
    is the inverse of that.
    """

    prior: Prior
    limits: tuple[float, float]
    below: float
    mass: float
    above: float

    def value_at(self, score: float) -> float:
        distribution, (low, high) = self.prior.distribution, self.limits
        under = self.below + self.mass * scipy.special.ndtr(score)
        over = self.above + self.mass * scipy.special.ndtr(-score)
        value = distribution.ppf(under) if under < over else distribution.isf(over)
        return min(max(self.prior.unit * float(value), low), high)

    def score_of(self, value: float) -> float:
        distribution, standard = self.prior.distribution, value / self.prior.unit
        under = max(distribution.cdf(standard) - self.below, 0.0)
        over = max(distribution.sf(standard) - self.above, 0.0)
        depth = scipy.special.ndtri(min(min(under, over) / self.mass, 0.5))
        return float(depth if under < over else -depth)
