"""An example of a third-party plugin: a distance and a covariance that need only NumPy."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import geoaccessor as ga

Array = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Streets(ga.Distance):
    """The distance on a street grid whose avenues run `bearing` degrees clockwise from north."""

    name = "streets"
    bearing: float = ga.parameter(
        upper=90.0, start=(15.0, 45.0, 75.0), unit="degrees", periodic=True
    )

    def validity(self, ndim: int) -> ga.DistanceValidity:
        # A sum of distances along lines is of negative type, but it is not Euclidean.
        return ga.DistanceValidity(max_power=1.0)

    def between(self, a: Array, b: Array) -> Array:
        east, north = a[..., 0] - b[..., 0], a[..., 1] - b[..., 1]
        sin, cos = np.sin(np.radians(self.bearing)), np.cos(np.radians(self.bearing))
        return np.abs(east * sin + north * cos) + np.abs(east * cos - north * sin)


@dataclass(frozen=True, kw_only=True)
class Dagum(ga.Covariance):
    """The Dagum correlation `1 - (t / (1 + t))^shape`, where `t = distance / range`.

    It falls steeply near 0, so the field is rough, and it decays slowly at long distances.
    """

    name = "dagum"
    shape: float = ga.parameter(lower=0.05, upper=1.0, start=0.7)

    def validity(self) -> ga.CovarianceValidity:
        # One minus a bounded Bernstein function is completely monotone, so this is valid with every
        # distance of negative type, in any dimension.
        return ga.CovarianceValidity(needs_power=1.0, max_dim=math.inf)

    def correlation(self, t: Array) -> Array:
        return 1.0 - (t / (1.0 + t)) ** self.shape


@ga.hookimpl
def geostat_distances() -> list[type[ga.Distance]]:
    return [Streets]


@ga.hookimpl
def geostat_covariances() -> list[type[ga.Covariance]]:
    return [Dagum]
