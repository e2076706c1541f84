"""Gneiting's family of non-separable space-time covariances."""

import math
from dataclasses import dataclass

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.covariances.space_time._base import SPACE, TIME, SpaceTime
from geoaccessor_plugins.pieces import CompletelyMonotone, Stable
from geoaccessor_plugins.pieces._checks import require_pieces
from geoaccessor_plugins.pieces.bernstein import exponent


@dataclass(frozen=True, kw_only=True)
class Gneiting(SpaceTime):
    """Gneiting's family: `g^-delta · ψ^(-d/2) · spatial(h² / ψ)`.

    Here `g = 1 + u^(2 alpha)` and `ψ = g^beta`, with `h = distance / range` Euclidean in `d`
    dimensions and `u = time lag / time_range`. The parameter that Gneiting calls `a`
    equals `time_range^(-2 alpha)`.

    Parameters
    ----------
    alpha
        The smoothness in time, above 0 and at most 1.
    beta
        How space and time interact, from 0 (separable) to 1.
    delta
        The exponent of the purely temporal decay.
    spatial
        A `CompletelyMonotone` function from `geoaccessor_plugins.pieces`, which gives the shape of
        the correlation in space. The default gives the exponential covariance.
    """

    name = "gneiting"
    alpha: float = exponent(0.7)
    beta: float = ga.parameter(upper=1.0, start=0.5)
    delta: float = ga.parameter(start=0.5, search=(0.0, 8.0), scale="linear")
    spatial: CompletelyMonotone = Stable(shape=0.5)  # noqa: RUF009 (pieces are immutable)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_pieces(self, spatial=CompletelyMonotone)

    def validity(self) -> ga.CovarianceValidity:
        return ga.CovarianceValidity(max_dim=math.inf)

    def between(self, lags: ga.Lags) -> Array:
        (space, dim), (time, _) = self.squared(lags, SPACE), self.squared(lags, TIME)
        log_g = np.log1p(time**self.alpha)
        decay = np.exp(-(self.delta + self.beta * dim / 2) * log_g)
        return self.sill * decay * self.spatial(space * np.exp(-self.beta * log_g))
