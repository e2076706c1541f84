"""Bernstein functions. Not every increasing, concave function is one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array


def exponent(start: float = 0.5) -> Any:
    """Return the dataclass field for a parameter that is above 0 and at most 1."""
    return ga.parameter(upper=1.0, start=start, search=(0.02, 1.0), scale="log")


@dataclass(frozen=True, kw_only=True)
class Bernstein(ga.Component):
    """The base class of Bernstein functions `ψ` with `ψ(0) = 0`. Define `name` and `__call__(t)`.

    A formula that needs a positive Bernstein function, to divide by it, uses `1 + ψ`.
    """

    kind = "bernstein function"

    def __call__(self, t: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Power(Bernstein):
    """`t^shape`, with `0 < shape ≤ 1`."""

    name = "power"
    shape: float = exponent()

    def __call__(self, t: Array) -> Array:
        return t**self.shape


@dataclass(frozen=True, kw_only=True)
class Shifted(Bernstein):
    """`(1 + a t^alpha)^beta - 1`, with `0 < alpha ≤ 1` and `0 ≤ beta ≤ 1`. `a` defaults to 1."""

    name = "shifted"
    alpha: float = exponent()
    beta: float = ga.parameter(upper=1.0, start=0.5)
    a: float = ga.parameter(start=1.0, fixed=True)

    def __call__(self, t: Array) -> Array:
        return np.expm1(self.beta * np.log1p(self.a * t**self.alpha))


@dataclass(frozen=True, kw_only=True)
class Logarithm(Bernstein):
    """`log(1 + a t)`. `a` is 1 unless given."""

    name = "logarithm"
    a: float = ga.parameter(start=1.0, fixed=True)

    def __call__(self, t: Array) -> Array:
        return np.log1p(self.a * t)


@dataclass(frozen=True, kw_only=True)
class Saturating(Bernstein):
    """`height (1 - exp(-t))`, which makes a variogram with a sill."""

    name = "saturating"
    height: float = ga.parameter(start=2.0)

    def __call__(self, t: Array) -> Array:
        return -self.height * np.expm1(-t)
