"""Completely monotone functions, which are Laplace transforms of non-negative random variables."""

from dataclasses import dataclass

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._matern import matern, smoothness_parameter
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.pieces._checks import require_pieces
from geoaccessor_plugins.pieces.bernstein import Bernstein, exponent


@dataclass(frozen=True, kw_only=True)
class CompletelyMonotone(ga.Component):
    """The base class of completely monotone `φ` with `φ(0) = 1`. Define `name` and `__call__(s)`.

    For a Euclidean distance `d` in any dimension, `φ(d²)` is a valid correlation.
    """

    kind = "completely monotone function"

    def __call__(self, s: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Stable(CompletelyMonotone):
    """`exp(-s^shape)`, with `0 < shape ≤ 1`.

    When `s` is a squared distance, `shape=0.5` gives the exponential covariance.
    """

    name = "stable"
    shape: float = exponent()

    def __call__(self, s: Array) -> Array:
        return np.exp(-(s**self.shape))


@dataclass(frozen=True, kw_only=True)
class Gamma(CompletelyMonotone):
    """`(1 + s)^-decay`."""

    name = "gamma"
    decay: float = ga.parameter(start=1.0, search=(0.01, 100.0))

    def __call__(self, s: Array) -> Array:
        return np.exp(-self.decay * np.log1p(s))


@dataclass(frozen=True, kw_only=True)
class Matern(CompletelyMonotone):
    """The Matérn correlation at `√s`."""

    name = "matern"
    smoothness: float = smoothness_parameter()

    def __call__(self, s: Array) -> Array:
        return matern(self.smoothness, np.sqrt(s))


@dataclass(frozen=True, kw_only=True)
class Frechet(CompletelyMonotone):
    """`(1 - exp(-s)) / s`."""

    name = "frechet"

    def __call__(self, s: Array) -> Array:
        s = np.maximum(s, 1e-300)
        return -np.expm1(-s) / s


@dataclass(frozen=True, kw_only=True)
class Composed(CompletelyMonotone):
    """`outer(inner(s))`, for a completely monotone `outer` and a Bernstein function `inner`."""

    name = "composed"
    outer: CompletelyMonotone
    inner: Bernstein

    def __post_init__(self) -> None:
        require_pieces(self, outer=CompletelyMonotone, inner=Bernstein)

    def __call__(self, s: Array) -> Array:
        return self.outer(self.inner(s))
