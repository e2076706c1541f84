"""Transforms of the values, and the back-transforms from a Gaussian to the original scale.

Under each transform, the original value is `inverse(Z)` for a Gaussian `Z`. Its moments, quantiles,
probabilities and draws all follow from that one function, which is non-decreasing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from geoaccessor.common.arguments import as_numbers
from geoaccessor.common.bisection import bisect
from geoaccessor.common.errors import DataError, GeostatError, counted, some
from geoaccessor.common.typing import Array
from geoaccessor.data.samples import Samples
from geoaccessor.plugin.family import Family

# The slope of the square root is infinite at 0. In the Jacobian, values are therefore raised to at
# least this share of the median positive value.
_AS_GOOD_AS_ZERO = 1e-3
# Equal values count as a tie if their repeats make up at least this share of all the values.
# Treating rarer repeats as exact values changes no mean probability by more than this share.
_TIED_SHARE = 0.05


@dataclass(frozen=True)
class Transform:
    """The identity transform, and the base class of the others.

    `refuses` names the kind of value that a transform cannot take, and `mend` tells the user what
    to do about one. Both go into the error of `require_in_domain`. `ties_warning` is the warning
    for a fit that treats the `ties` as exact values. Their share is filled in with `str.format`.
    """

    name: ClassVar[str | None] = None
    refuses: ClassVar[str] = ""
    mend: ClassVar[str] = "Add a constant, set them to NaN, or choose another transform."
    ties_warning: ClassVar[str] = ""

    def forward(self, values: Array) -> Array:
        return values

    def inverse(self, values: Array) -> Array:
        return values

    def log_slope(self, values: Array) -> Array:
        """Return the logarithm of the derivative of `forward`, for the likelihood's Jacobian."""
        return np.zeros_like(values)

    @property
    def span(self) -> tuple[float, float]:
        """The lower and upper limits of the values that `inverse` can return."""
        return -np.inf, np.inf

    @property
    def is_identity(self) -> bool:
        return self.name is None

    @property
    def parameters(self) -> dict[str, float]:
        """The transform's estimated parameters, by the names under which a model shows them."""
        return {}

    def outside(self, values: Array) -> Array:
        """Mark the values that lie outside the transform's domain."""
        return (values <= self.span[0]) | (values >= self.span[1])

    def learned(self, values: Array) -> Self:
        """Return the transform with any constants that it takes from the samples' values."""
        return self

    def has_density(self, values: Array) -> bool:
        """Return whether the likelihood of these values can be compared across transforms."""
        return True

    def ties(self, values: Array) -> Array:
        """Mark the frequent values that `inverse` gives for a whole interval of `Z`."""
        return np.zeros(values.shape, dtype=bool)

    def latent_limits(self, values: Array) -> Array:
        """Return the lowest and the highest `Z` that give each value, along a new first axis."""
        return np.array([self.forward(values)] * 2)

    def level(self, threshold: Array | float) -> Array:
        """Return the level that `Z` exceeds exactly when the original value exceeds `threshold`."""
        low, high = self.span
        with np.errstate(all="ignore"):
            within = self.forward(np.asarray(threshold))
        return np.where(threshold < low, -np.inf, np.where(threshold >= high, np.inf, within))

    def explodes(self, variance: Array) -> Array:
        """Mark the variances that are so large that the far tail dominates the mean."""
        return np.zeros(variance.shape, dtype=bool)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the mean and variance on the original scale, given those of `Z`."""
        return mean, variance

    def hermite_terms(self, mean: Array, spread: Array) -> Array:
        """Expand `inverse(mean + spread z)` in orthonormal Hermite polynomials of `z`.

        The coefficients lie along a new last axis.
        """
        return np.stack(np.broadcast_arrays(mean, spread), axis=-1)

    def gaussian_with(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the mean and variance of `Z`, given those on the original scale."""
        return mean, variance


@dataclass(frozen=True)
class Curved(Transform):
    """The base class of the non-linear transforms, which finds moments by quadrature.

    `has_kinks` says that `inverse` is not smooth, and so needs a different quadrature rule.
    """

    has_kinks: ClassVar[bool] = False

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        first, second = np.zeros_like(mean), np.zeros_like(mean)
        centre, spread = self.inverse(mean), np.sqrt(variance)
        for node, weight in zip(*quadrature(self.has_kinks)[:2], strict=True):
            deviation = self.inverse(mean + node * spread) - centre
            first += weight * deviation
            second += weight * deviation**2
        return centre + first, np.maximum(second - first**2, 0.0)

    def hermite_terms(self, mean: Array, spread: Array) -> Array:
        nodes, weights, hermite = quadrature(self.has_kinks)
        return self.inverse(mean[..., None] + spread[..., None] * nodes) * weights @ hermite

    def gaussian_with(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Invert `moments` by two nested bisections.

        The inner one finds the Gaussian mean that gives `mean`, for a given spread. Among such
        Gaussians a wider one gives a larger variance, so the outer one can find the spread.
        """
        low, high = np.nextafter(self.span, self.span[::-1])
        inside, deviation = mean.clip(low, high), np.sqrt(variance)
        beside = np.where(inside - low < high - inside, inside + deviation, inside - deviation)
        centre = self.forward(inside)
        guess = np.abs(self.forward(beside.clip((inside + low) / 2, (inside + high) / 2)) - centre)

        def giving_the_mean(log_factor: Array) -> tuple[Array, Array]:
            spread = guess * np.exp(log_factor)
            ends = centre - 8 * spread, centre + 8 * spread
            return bisect(lambda at: self.moments(at, spread**2)[0] < mean, *ends, 18), spread**2

        def is_narrow(log_factor: Array) -> Array:
            return self.moments(*giving_the_mean(log_factor))[1] < variance

        with np.errstate(all="ignore"):
            reach = np.full(mean.shape, np.log(1e3))
            return giving_the_mean(bisect(is_narrow, -reach, reach, 14))


@dataclass(frozen=True)
class Log(Curved):
    name, refuses, span = "log", "zero or negative value", (0.0, np.inf)
    mend = (
        "If the zeros are real, use transform='sqrt', or family='tweedie' for amounts such as "
        "catches. If they are below a detection limit, use the censored family. Set them to NaN "
        "only if they stand for missing values. If negative values are real, add a constant or "
        "leave the transform out."
    )

    def forward(self, values: Array) -> Array:
        return np.log(values)

    def inverse(self, values: Array) -> Array:
        return np.exp(values)

    def log_slope(self, values: Array) -> Array:
        return -np.log(values)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            expected = np.exp(mean + variance / 2)
            return expected, expected**2 * np.expm1(variance)

    def explodes(self, variance: Array) -> Array:
        return variance > 2 * np.log(5)


@dataclass(frozen=True)
class Sqrt(Curved):
    """The square root. Its inverse is `max(Z, 0)²`, so a lower `Z` never gives a larger value."""

    name, refuses, span, has_kinks = "sqrt", "negative value", (0.0, np.inf), True
    ties_warning = (
        "{:.0%} of the values are zeros, which a plain square root treats as exact values. The "
        "probability of a value above zero will then be far too high. To treat them as limits "
        "(censored values), fit with auto=True or transform='normal_score'. For amounts such as "
        "catches of fish, try family='tweedie'."
    )

    def forward(self, values: Array) -> Array:
        return np.sqrt(values)

    def inverse(self, values: Array) -> Array:
        return np.square(np.maximum(values, 0.0))

    def log_slope(self, values: Array) -> Array:
        return -np.log(2 * np.sqrt(np.maximum(values, self._floor(values))))

    def outside(self, values: Array) -> Array:
        return values < 0

    def ties(self, values: Array) -> Array:
        return (values == 0) & is_a_tie((values == 0).sum(), np.isfinite(values).sum())

    def latent_limits(self, values: Array) -> Array:
        return np.array([np.where(values == 0, -np.inf, np.sqrt(values)), np.sqrt(values)])

    def has_density(self, values: Array) -> bool:
        return not (values < self._floor(values)).any()

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the moments in closed form, from the second and fourth moments of `max(Z, 0)`."""
        spread, square = np.sqrt(variance), np.square(mean)
        ratio = np.clip(mean / spread.clip(1e-150), -40, 40)
        share, edge = scipy.special.ndtr(ratio), mean * spread * normal_density(ratio)
        second = (square + variance) * share + edge
        fourth = (square**2 + 6 * square * variance + 3 * variance**2) * share
        fourth += (square + 5 * variance) * edge
        # Far above zero, `fourth - second**2` would be lost to round-off. The truncation is
        # negligible there, so the variance of `Z²` is used.
        uncut = 2 * variance * (2 * square + variance)
        return second.clip(0), np.where(ratio > 8, uncut, (fourth - second**2).clip(0))

    def _floor(self, values: Array) -> float:
        positive = values[values > 0]
        return _AS_GOOD_AS_ZERO * float(np.median(positive)) if len(positive) else 1.0


@dataclass(frozen=True)
class BoxCox(Curved):
    """The Box-Cox transform, `((y / pivot)^exponent - 1) / exponent`.

    The pivot is the geometric mean of the samples, so that the result does not depend on the unit.
    """

    name, refuses, span = "boxcox", "zero or negative value", (0.0, np.inf)

    exponent: float = 0.5
    pivot: float = 1.0

    @property
    def parameters(self) -> dict[str, float]:
        return {"boxcox": self.exponent}

    def learned(self, values: Array) -> Self:
        return replace(self, pivot=float(np.exp(np.nanmean(np.log(values)))))

    def forward(self, values: Array) -> Array:
        logarithm = np.log(values / self.pivot)
        return np.expm1(self.exponent * logarithm) / self.exponent if self.exponent else logarithm

    def inverse(self, values: Array) -> Array:
        if not self.exponent:
            return self.pivot * np.exp(values)
        with np.errstate(divide="ignore"):
            logarithm = np.log1p(np.maximum(self.exponent * values, -1.0)) / self.exponent
        return self.pivot * np.exp(logarithm)

    def log_slope(self, values: Array) -> Array:
        return (self.exponent - 1) * np.log(values / self.pivot) - np.log(self.pivot)

    def explodes(self, variance: Array) -> Array:
        return (not self.exponent) & Log().explodes(variance)


@dataclass(frozen=True)
class Logit(Curved):
    """The logit transform, `log((y - low) / (high - y))`, for values between two limits."""

    name, refuses = "logit", "out-of-range value"
    mend = (
        "Values must lie strictly between the limits. Set those, or widen them a little, as in "
        "ga.transform('logit', limits=(-0.5, 100.5))."
    )

    limits: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        limits = as_numbers("limits", self.limits)
        if len(limits) != 2 or not -np.inf < limits[0] < limits[1] < np.inf:
            raise GeostatError(f"limits must be two rising, finite numbers, not {self.limits!r}.")
        object.__setattr__(self, "limits", tuple(limits.tolist()))

    @property
    def span(self) -> tuple[float, float]:
        return self.limits

    def forward(self, values: Array) -> Array:
        return np.log(values - self.limits[0]) - np.log(self.limits[1] - values)

    def inverse(self, values: Array) -> Array:
        low, high = self.limits
        return low + (high - low) * scipy.special.expit(values)

    def log_slope(self, values: Array) -> Array:
        low, high = self.limits
        return np.log((high - low) / ((values - low) * (high - values)))


@dataclass(frozen=True)
class Link(Curved):
    """A family's link, as the transform between the rate and the latent value."""

    name = "link"

    family: Family

    @property
    def meaning(self) -> str:
        """What the link is, in words for the summary. It is empty for an unusual link."""
        rates = np.array([0.1, 0.5, 0.8])
        usual = {
            "the logarithm of the rate or mean that is mapped": np.log(rates),
            "the log odds of the probability that is mapped": scipy.special.logit(rates),
        }
        linked = self.forward(rates)
        return next((words for words, values in usual.items() if np.allclose(linked, values)), "")

    @property
    def span(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            ends = self.family.inverse_link(np.array([-np.inf, np.inf]))
        low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
        return low, high

    def forward(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.family.link(values)

    def inverse(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.family.inverse_link(values)

    def outside(self, values: Array) -> Array:
        return np.zeros(values.shape, dtype=bool)

    def explodes(self, variance: Array) -> Array:
        return (self.span == Log.span) & Log().explodes(variance)


def require_in_domain(chosen: Transform, samples: Samples) -> None:
    """Raise an error that names any samples that the transform cannot take."""
    for column, values in zip(samples.names, samples.values.T, strict=True):
        if (outside := chosen.outside(values)).any():
            raise DataError(
                f"transform={chosen.name!r} cannot take the "
                f"{counted(outside.sum(), chosen.refuses)} of {column!r}: {some(values[outside])} "
                f"at rows {samples.sites.name_rows(outside)}. {chosen.mend}"
            )


def is_a_tie(count: Any, total: Any) -> Any:
    """Return whether `count` equal values out of `total` are frequent enough to be a tie.

    There is no tie if all the values are equal.
    """
    return (count - 1 >= _TIED_SHARE * total) & (count > 2) & (count < total)


def normal_density(z: Array) -> Array:
    return np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)


@cache
def quadrature(has_kinks: bool = False) -> tuple[Array, Array, Array]:
    """Return nodes, weights and Hermite polynomials for integrating over a standard Gaussian.

    The polynomials are orthonormal, of degrees 0 to 20, and have shape `(nodes, 21)`. Smooth
    functions get the Gauss-Hermite rule, and functions with kinks get close, evenly spaced nodes.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    if has_kinks:
        weights = normal_density(nodes := np.linspace(-7, 7, 141))
    norms = np.sqrt(np.cumprod([1.0, *range(1, 21)]))
    return nodes, weights / weights.sum(), np.polynomial.hermite_e.hermevander(nodes, 20) / norms
