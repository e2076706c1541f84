"""What the space-time families share: a range in time, and lags split into components."""

from dataclasses import dataclass

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array

SPACE, TIME, _AXES = "space", "time", "xyz"


@dataclass(frozen=True, kw_only=True)
class SpaceTime(ga.Covariance):
    """Distances are divided by `range`, and time lags by `time_range`."""

    needs_time = True
    time_range: float = ga.parameter(start=(0.03, 0.003, 0.3), search=(1e-7, 1e3), unit="time")

    def squared(self, lags: ga.Lags, component: str | None) -> tuple[Array, int]:
        """A component's squared length in ranges, and its dimension. None is always 0."""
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
        return np.square(lags.offsets[..., axes] / self.range).sum(axis=-1), len(axes)


def is_axes(component: object) -> bool:
    """Whether a component names some axes, as `"x"` and `"xy"` do."""
    letters = list(component) if isinstance(component, str) else []
    return bool(letters) and set(letters) <= set(_AXES) and len(set(letters)) == len(letters)
