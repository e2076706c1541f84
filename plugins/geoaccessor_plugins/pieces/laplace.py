"""Laplace transforms of pairs of non-negative random variables."""

from dataclasses import dataclass

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.pieces._checks import require_pieces
from geoaccessor_plugins.pieces.monotone import CompletelyMonotone


@dataclass(frozen=True, kw_only=True)
class Laplace(ga.Component):
    """The base class of bivariate Laplace transforms. Define `name` and `__call__(a, b)`.

    The transform of non-negative random variables `U` and `V` is `L(a, b) = E exp(-a U - b V)`.
    """

    kind = "laplace transform"

    def __call__(self, a: Array, b: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Joint(Laplace):
    """`of(a + b)`, the case `U = V`. `Joint(of=Frechet())` is Fréchet's transform."""

    name = "joint"
    of: CompletelyMonotone

    def __post_init__(self) -> None:
        require_pieces(self, of=CompletelyMonotone)

    def __call__(self, a: Array, b: Array) -> Array:
        return self.of(a + b)


@dataclass(frozen=True, kw_only=True)
class Independent(Laplace):
    """`first(a) · second(b)`, such as a product of gamma or stable transforms."""

    name = "independent"
    first: CompletelyMonotone
    second: CompletelyMonotone

    def __post_init__(self) -> None:
        require_pieces(self, first=CompletelyMonotone, second=CompletelyMonotone)

    def __call__(self, a: Array, b: Array) -> Array:
        return self.first(a) * self.second(b)
