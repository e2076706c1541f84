"""Base classes of the space-time covariances, which split a lag into components."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array

SPACE, TIME, _AXES = "space", "time", "xyz"
_RANGE = ga.parameter(start=(0.1, 0.01), search=(1e-6, 1e3), unit="distance")


@dataclass(frozen=True, kw_only=True)
class SpaceTime(ga.Covariance):
    """A space-time covariance, which divides distances by `range` and time lags by `time_range`."""

    needs_time = True
    time_range: float = ga.parameter(start=(0.03, 0.003, 0.3), search=(1e-7, 1e3), unit="time")

    def squared(self, lags: ga.Lags, component: str | None) -> tuple[Array, int]:
        """Return the squared length of one component of the lags, and its number of dimensions.

        The component is `"space"`, `"time"`, some axes such as `"xy"`, or None, whose length is
        always 0. Lengths are divided by the corresponding range before they are squared.
        """
        if component is None:
            return np.zeros_like(lags.distance), 0
        if component == SPACE:
            return np.square(lags.distance / self.range), lags.ndim
        if component == TIME:
            assert lags.time is not None
            return np.square(lags.time / self.time_range), 1
        assert lags.offsets is not None
        axes = [_AXES.index(letter) for letter in component]
        if max(axes) >= lags.offsets.shape[-1]:
            raise ga.InvalidModelError(
                f"The component {component!r} of {self.name} needs more axes than the "
                f"{lags.offsets.shape[-1]} of this distance. For z, pass use_z=True."
            )
        ranges = [self._range_along(letter) for letter in component]
        return np.square(lags.offsets[..., axes] / ranges).sum(axis=-1), len(axes)

    def _range_along(self, axis: str) -> float:
        return self.range


@dataclass(frozen=True, kw_only=True)
class ByAxes(SpaceTime):
    """A space-time covariance that can have separate ranges along y and z.

    In the components that name their axes, the entries of `ranges` replace `range`.
    """

    later_fields = ("ranges",)

    ranges: Mapping[str, Any] = field(default_factory=dict, metadata=_RANGE.metadata)

    def _require_ranges_among(self, components: Iterable[object]) -> None:
        """Raise an error unless every key of `ranges` is a y or z that some component names."""
        named = {letter for part in components if is_axes(part) for letter in str(part)} - {"x"}
        if not (isinstance(self.ranges, Mapping) and set(self.ranges) <= named):
            raise ga.InvalidModelError(
                f"ranges must be a dict for some of the axes {sorted(named)} that the components "
                f"name, such as {{'y': ga.Estimate()}}, not {self.ranges!r}. The range "
                "along x is the option range."
            )

    def _range_along(self, axis: str) -> float:
        return self.ranges.get(axis, self.range)


def is_axes(component: object) -> bool:
    """Return whether a component names coordinate axes, as `"x"` and `"xy"` do."""
    letters = list(component) if isinstance(component, str) else []
    return bool(letters) and set(letters) <= set(_AXES) and len(set(letters)) == len(letters)
