"""Working parameters: the transformed coordinates in which the optimiser searches.

They are scaled so that a step of 1 is large but plausible, whatever the units of the data.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.typing import Array
from geoaccessor.plugin.component import Slot
from geoaccessor.plugin.parameters import Estimate
from geoaccessor.plugin.priors import Prior
from geoaccessor.plugin.valid_parameters import Interval

# The scale on which a nugget is searched is logarithmic above this share of the variance, and
# linear below it, so that it reaches zero.
_NUGGET_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class WorkingScalar:
    """The map between one scalar parameter and its working coordinate.

    Attributes
    ----------
    reference
        The size, taken from the data, by which the declared starts and search limits are
        multiplied. For a range, it is the extent of the samples.
    limits, starts
        The interval to search and the starting values, on the parameter's natural scale.
    prior
        The prior that the user gave or the plugin declares, if there is one.
    """

    slot: Slot
    reference: float
    limits: Interval
    starts: tuple[float, ...]
    prior: Prior | None = None

    @classmethod
    def of(cls, slot: Slot, reference: float = 1.0, share: float = 1.0) -> Self:
        """Combine a free parameter's declaration with the user's start, bounds and prior.

        `share` scales the declared starts, so that several sills can split the variance between
        them.
        """
        declared, guidance = slot.declared, slot.value
        assert isinstance(guidance, Estimate)
        low, high = (reference * limit for limit in declared.search)
        starts = [reference * share * start for start in declared.starts]
        prior = declared.prior and Prior(declared.prior, reference)
        if guidance.prior is not None:
            prior = Prior(guidance.prior)
            low = prior.span[0] if prior.span[0] > declared.lower else low
            high = min(prior.span[1], declared.upper)
            starts = [prior.quartiles[1], *starts]
        if guidance.start is not None:
            starts = [guidance.start]
            low = min(low, guidance.start)
            high = max(high, guidance.start)
        floor, ceiling = guidance.bounds or (None, None)
        if declared.periodic and guidance.bounds:
            low = declared.lower if floor is None else floor
            high = declared.upper if ceiling is None else ceiling
        else:
            if floor is not None and floor > declared.lower:
                low, high = floor, max(high, min(1e3 * floor, declared.upper))
            if ceiling is not None and (ceiling < math.inf or declared.scale == "reciprocal"):
                high = min(ceiling, declared.upper)
                low = low if low < high or floor is not None else max(high / 1e3, declared.lower)
        if prior and declared.periodic and not guidance.bounds:
            low, high = prior.span
        elif prior:
            low, high = max(low, prior.span[0]), min(high, prior.span[1])
        if prior and low >= high:
            raise InvalidModelError(
                f"The prior of {slot.name} gives next to no weight to the values that it may take. "
                "Check the prior's unit, widen it, or move the bounds."
            )
        if low > high:
            raise InvalidModelError(
                f"The bounds of {slot.name} leave nothing to search. Widen them."
            )
        starts = [min(max(start, low), high) for start in starts]
        return cls(slot, reference, (low, high), tuple(dict.fromkeys(starts)), prior)

    @property
    def guided(self) -> bool:
        """Whether the parameter has bounds from the user, or a prior."""
        return self.slot.value.bounds is not None or self.prior is not None

    @property
    def wraps(self) -> bool:
        """Whether the parameter is periodic, as an angle is, and free to go all the way round."""
        return self.slot.declared.periodic and not self.guided

    def box(self, limits: Interval) -> Interval:
        """Convert natural limits to limits of the working coordinate."""
        if self.wraps:
            return -math.inf, math.inf
        return self.to_working(limits[0]), self.to_working(limits[1])

    def up_to(self, ceiling: float) -> Self:
        """Return a copy whose upper limit and starts are capped at `ceiling`.

        The upper limit is at least ten times the lower one, whatever the ceiling.
        """
        low, high = self.limits[0], max(min(self.limits[1], ceiling), 10 * self.limits[0])
        return replace(self, limits=(low, high), starts=tuple(min(s, high) for s in self.starts))

    def at_least(self, floor: float) -> Self:
        """Return a copy whose lower limit and starts are raised to `floor`."""
        low, high = max(self.limits[0], floor), max(self.limits[1], 10 * floor)
        starts = dict.fromkeys(max(start, low) for start in self.starts)
        return replace(self, limits=(low, high), starts=tuple(starts))

    def to_working(self, value: float) -> float:
        scale = self.slot.declared.scale
        if scale == "log":
            return math.log(max(value / self.reference, 1e-300))
        if scale == "reciprocal":
            return -self._unit / value
        return math.asinh(value / self._unit) if self._reaches_zero else value / self._unit

    def to_natural(self, coordinate: float) -> float:
        declared = self.slot.declared
        if declared.scale == "log":
            return self.reference * math.exp(coordinate)
        if declared.scale == "reciprocal":
            return -self._unit / coordinate if coordinate else math.inf
        return self.wrapped(
            self._unit * (math.sinh(coordinate) if self._reaches_zero else coordinate)
        )

    def wrapped(self, value: float) -> float:
        """Bring the value within the declared limits, if the parameter `wraps`."""
        low, high = self.slot.declared.lower, self.slot.declared.upper
        return low + (value - low) % (high - low) if self.wraps else value

    @property
    def _reaches_zero(self) -> bool:
        """Whether the parameter is a variance, whose "linear" scale is an asinh that includes 0."""
        return self.slot.declared.unit == "variance"

    @property
    def _unit(self) -> float:
        """The natural size that scales the working coordinate, unless that is a logarithm."""
        declared = self.slot.declared
        if declared.scale == "reciprocal":
            return 2.0 * self.reference * declared.starts[0]
        if self._reaches_zero:
            return _NUGGET_FLOOR * self.reference
        width = declared.search[1] - declared.search[0]
        return self.reference * (width / 4 if width < 1e3 else 1.0)


@dataclass(frozen=True, eq=False)
class WorkingMatrix:
    """The map between a covariance matrix of several variables and its working coordinates.

    The coordinates are the entries of a Cholesky factor, so any values of them give a valid matrix.
    `spreads` holds the standard deviations of the variables, by which the factor is scaled.
    """

    slot: Slot
    spreads: Array
    starts: tuple[Array, ...]

    @classmethod
    def of(cls, slot: Slot, covariance: Array, share: float) -> Self:
        """Make the map for a free matrix, with starts in proportion to `share * covariance`."""
        if not is_unguided(slot) or slot.declared.prior:
            raise InvalidModelError(
                f"In cokriging {slot.name} is a matrix, which takes no start, bounds or prior. "
                "Leave it out, or fix the whole matrix."
            )
        starts = tuple(share * start * covariance for start in slot.declared.starts)
        return cls(slot, np.sqrt(np.diag(covariance)), starts)

    @property
    def size(self) -> int:
        """The number of working coordinates."""
        return len(self.spreads) * (len(self.spreads) + 1) // 2

    def to_working(self, value: Any) -> Array:
        unit = value / np.outer(self.spreads, self.spreads)
        return 4 * np.linalg.cholesky(unit + 1e-12 * np.eye(len(unit)))[np.tril_indices(len(unit))]

    def to_natural(self, coordinates: Array) -> Array:
        factor = np.zeros((len(self.spreads),) * 2)
        factor[np.tril_indices(len(factor))] = coordinates / 4
        factor *= self.spreads[:, None]
        return factor @ factor.T


def is_unguided(slot: Slot) -> bool:
    """Return whether the user gave no start, bounds or prior for a free parameter."""
    return slot.value.start is None and slot.value.bounds is None and slot.value.prior is None
