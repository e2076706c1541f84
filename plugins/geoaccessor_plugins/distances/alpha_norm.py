"""The α-norm, or Minkowski, distance."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array


@dataclass(frozen=True, kw_only=True)
class AlphaNorm(ga.Distance):
    """The α-norm of the lag, `(Σ |h_i|^α)^(1/α)`.

    It is the city-block distance at α = 1, the straight line at α = 2, and the largest coordinate
    difference at α = ∞.

    The likelihood is flat for large α and has several optima, so the search runs over `1/α` from
    several starts. Which covariances are valid at each α follows from Richards (1985).
    """

    name = "alpha_norm"
    alpha: float = ga.parameter(
        start=(2.0, 1.2, 3.5, 8.0, 40.0), search=(0.1, math.inf), scale="reciprocal"
    )

    def validity(self, ndim: int) -> ga.DistanceValidity:
        if ndim == 1 or self.alpha == 2:
            return ga.DistanceValidity(max_power=2.0, euclidean_dim=ndim)
        if self.alpha < 2:
            return ga.DistanceValidity(max_power=float(self.alpha))
        return ga.DistanceValidity(max_power=1.0 if ndim == 2 else None)

    def between(self, a: Array, b: Array) -> Array:
        steps = [np.abs(a[..., axis] - b[..., axis]) for axis in range(a.shape[-1])]
        largest = reduce(np.maximum, steps)
        if self.alpha == math.inf:
            return largest
        # Divide by the largest coordinate difference first, so that no power overflows.
        divisor = np.where(largest > 0, largest, 1.0)
        return largest * sum((step / divisor) ** self.alpha for step in steps) ** (1 / self.alpha)
