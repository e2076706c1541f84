"""The Bernstein class of space-time covariances."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins import pieces
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.covariances.space_time._base import ByAxes, is_axes
from geoaccessor_plugins.pieces._checks import require_pieces

_FRECHET, _IDENTITY = pieces.Joint(of=pieces.Frechet()), pieces.Power(shape=1.0)


def _variogram_power() -> Any:
    """Return the dataclass field for the exponent of a power variogram, in (0, 2]."""
    return ga.parameter(upper=2.0, start=1.0, search=(0.05, 2.0), scale="log")


@dataclass(frozen=True, kw_only=True)
class Bernstein(ByAxes):
    """The Bernstein class: `laplace(spatial(h^shape), temporal(u^time_shape))`.

    Here `h = distance / range` and `u = time lag / time_range`, whose powers are variograms. The
    distance need not be Euclidean, so this family suits great circles and α-norms.

    Parameters
    ----------
    shape, time_shape
        The two exponents, which are above 0 and at most 2. A fit keeps `shape` within what the
        distance allows, which is up to 1 for great circles and city blocks.
    laplace
        A Laplace transform; by default Fréchet's. `Joint(of=φ)` gives `φ(ψ₁(γ_s) + ψ₂(γ_t))`, and
        `Joint(of=Composed(outer=φ, inner=ψ₃))` applies `ψ₃` to that sum first.
    spatial, temporal
        Bernstein functions; by default the identity. With `temporal=None` the model is purely
        spatial.
    axes
        Splits the spatial lag into components, such as `("x", "y")` or `("xy", "z")`. `spatial` may
        then be a tuple with a function for each component, and the first argument of `laplace` is
        the sum of their results. This needs a Euclidean distance.
    ranges
        Separate ranges for `"y"` or `"z"`, as in `{"y": ga.Estimate()}`.
    """

    name = "bernstein"
    shape: float = _variogram_power()
    time_shape: float = _variogram_power()
    laplace: pieces.Laplace = _FRECHET
    spatial: Any = _IDENTITY
    temporal: pieces.Bernstein | None = _IDENTITY
    axes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_pieces(self, laplace=pieces.Laplace)
        if self.temporal is not None:
            require_pieces(self, temporal=pieces.Bernstein)
        self._require_ranges_among(self.axes if isinstance(self.axes, tuple | list) else ())
        if not self.axes:
            require_pieces(self, spatial=pieces.Bernstein)
            return
        several = isinstance(self.spatial, tuple | list)
        functions = tuple(self.spatial) if several else (self.spatial,) * len(self.axes)
        suited = all(isinstance(function, pieces.Bernstein) for function in functions)
        if not (suited and len(functions) == len(self.axes) and all(map(is_axes, self.axes))):
            raise ga.InvalidModelError(
                "axes must be components such as ('x', 'y'), and spatial a Bernstein function for "
                f"each; not {self.axes!r} and {self.spatial!r}."
            )
        object.__setattr__(self, "axes", tuple(self.axes))
        object.__setattr__(self, "spatial", functions)

    @property
    def needs_offsets(self) -> bool:
        return bool(self.axes)

    @property
    def needs_time(self) -> bool:  # type: ignore[override]
        return self.temporal is not None

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        return () if self.needs_time else ("time_range", "time_shape")

    def validity(self) -> ga.CovarianceValidity:
        needs_power = None if self.axes else float(self.shape)
        return ga.CovarianceValidity(needs_power=needs_power, max_dim=math.inf)

    def between(self, lags: ga.Lags) -> Array:
        if self.axes:
            variograms = (self.squared(lags, part)[0] ** (self.shape / 2) for part in self.axes)
            space = np.sum(
                [psi(g) for psi, g in zip(self.spatial, variograms, strict=True)], axis=0
            )
        else:
            space = self.spatial((lags.distance / self.range) ** self.shape)
        if self.temporal is None or lags.time is None:
            return self.sill * self.laplace(space, np.zeros_like(space))
        time = self.temporal((lags.time / self.time_range) ** self.time_shape)
        return self.sill * self.laplace(space, time)
