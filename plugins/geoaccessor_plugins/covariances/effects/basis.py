"""The covariance of a trend whose coefficients are random."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import geoaccessor as ga
from geoaccessor_plugins._features import dot
from geoaccessor_plugins._typing import Array


@dataclass(frozen=True, kw_only=True)
class Basis(ga.Covariance):
    """`sill · ψ(s)'ψ(t)`, where `ψ(s)` holds the columns of a formula at the site `s`.

    This is a trend whose coefficients are independent and normal, with the mean 0 and the variance
    `sill`. Multiplied by a spatial covariance, it gives coefficients that vary in space. Multiplied
    by `group`, it gives random slopes.

    Parameters
    ----------
    terms
        A formula as for `trend=`. It has a constant unless it starts with `0 +`. All its columns
        share the one variance, so bring them to similar sizes, as `scale(height)` does.
    """

    name = "basis"
    _gives_way = True
    terms: str | Sequence[Hashable] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.terms:
            raise ga.InvalidModelError(
                'A basis needs terms, as in ga.covariance("basis", terms="x*y").'
            )
        ga.Formula.columns(self.terms)  # This raises if the formula cannot be read.

    def validity(self) -> ga.CovarianceValidity:
        return ga.CovarianceValidity(ignores_distance=True)

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        return ("range",)

    def required_columns(self) -> tuple[Hashable, ...]:
        return ga.Formula.columns(self.terms)

    def learn(self, observations: ga.Observations) -> Self:
        if self.state is not None:
            return self
        formula = ga.Formula(self.terms, observations.sites)
        if not formula.terms or formula.offset(observations.sites).any():
            raise ga.InvalidModelError(
                f"A basis needs at least one column and no offset(), unlike {self.terms!r}. An "
                "offset belongs in trend=."
            )
        return replace(self, state={"formula": formula})

    def features(self, sites: ga.Sites) -> Array:
        return self._formula(sites).design(sites)

    def between(self, lags: ga.Lags) -> Array:
        assert lags.a is not None and lags.b is not None
        return self.sill * dot(lags.a, lags.b)

    def effects_design(self, sites: ga.Sites) -> tuple[Sequence[Hashable], Array]:
        return self._formula(sites).terms, self.features(sites)

    def _formula(self, sites: ga.Sites) -> ga.Formula:
        return ga.Formula(self.terms, sites) if self.state is None else self.state["formula"]
