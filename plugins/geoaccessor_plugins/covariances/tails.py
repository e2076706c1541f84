"""The moving-average covariances for stream networks of Ver Hoef and Peterson (2010)."""

from dataclasses import dataclass

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.covariances.exponential import Exponential
from geoaccessor_plugins.covariances.spherical import Spherical

_MODELS = {"exponential": Exponential(), "spherical": Spherical()}


@dataclass(frozen=True, kw_only=True)
class _Tail(ga.Covariance):
    """The base class of the tail-up and tail-down covariances, whose `model` sets the decay."""

    needs_flow = True

    model: str = "exponential"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model not in tuple(_MODELS):
            raise ga.InvalidModelError(
                f"model={self.model!r} is not known. Choose from 'exponential', 'spherical'."
            )

    def validity(self) -> ga.CovarianceValidity:
        return ga.CovarianceValidity(on_stream=True)

    def correlation(self, t: Array) -> Array:
        return _MODELS[self.model].correlation(t)


@dataclass(frozen=True, kw_only=True)
class TailUp(_Tail):
    """The tail-up covariance, for quantities that the water carries downstream.

    The correlation is `√share · ρ(t)` if one site flows into the other, and 0 otherwise. Here
    `t = distance / range`, and `share` is the fraction of the downstream site's flow that comes
    from the upstream site.

    Parameters
    ----------
    model
        The correlation function `ρ`: `"exponential"` or `"spherical"`.
    """

    name = "tail_up"

    def between(self, lags: ga.Lags) -> Array:
        weights = np.where(np.greater(lags.to_junction, 0), 0.0, np.sqrt(lags.share))
        return weights * super().between(lags)


@dataclass(frozen=True, kw_only=True)
class TailDown(_Tail):
    """The tail-down covariance, for quantities that can also move upstream, as fish do.

    Sites on different branches are correlated through their junction. Let `a ≤ b` be the two sites'
    distances to the junction, divided by `range`. The exponential model is `exp(-a - b)`. The
    spherical model is `(1 - 1.5a + 0.5b)(1 - b)²` up to `b = 1`, and 0 beyond.

    Parameters
    ----------
    model
        The correlation function: `"exponential"` or `"spherical"`.
    """

    name = "tail_down"

    def between(self, lags: ga.Lags) -> Array:
        if self.model == "exponential":
            return super().between(lags)
        a = lags.to_junction / self.range
        b = np.minimum(lags.distance / self.range - a, 1.0)
        return self.sill * (1 - 1.5 * a + 0.5 * b) * np.square(1 - b)
