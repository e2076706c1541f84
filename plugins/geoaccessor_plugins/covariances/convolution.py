import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._by_name import by_name
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.pieces import CompletelyMonotone, Stable
from geoaccessor_plugins.pieces._checks import require_pieces

_EFFECTS = {"log_range": "range_effects", "log_sd": "sd_effects"}
# Larger exponents would overflow when the factors are squared and multiplied.
_LARGEST_EFFECT = 30.0


@dataclass(frozen=True, kw_only=True)
class Convolution(ga.Covariance):
    """A process convolution, whose range `r` and standard deviation `σ` vary from site to site.

    With `m = (r₁² + r₂²) / 2`, the covariance is `σ₁ σ₂ (r₁ r₂ / m)^(d/2) spatial(distance² / m)`
    (Paciorek and Schervish 2006). The distance must be Euclidean, in `d` dimensions.

    Parameters
    ----------
    log_range, log_sd
        Formulas in covariates. Their terms are standardised over the samples, so `range` and `sill`
        hold where the terms are average.
    range_effects, sd_effects
        The formulas' coefficients by term, per standard deviation of the term.
    spatial
        A completely monotone piece; by default the exponential.
    """

    name = "convolution"
    log_range: str = "1"
    log_sd: str = "1"
    range_effects: Any = ga.parameter(lower=-math.inf, start=0.0)
    sd_effects: Any = ga.parameter(lower=-math.inf, start=0.0)
    spatial: CompletelyMonotone = Stable(shape=0.5)  # noqa: RUF009 (pieces are immutable)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_pieces(self, spatial=CompletelyMonotone)

    def validity(self) -> ga.CovarianceValidity:
        return ga.CovarianceValidity(max_dim=math.inf)

    def required_columns(self) -> tuple[Hashable, ...]:
        return (*ga.Formula.columns(self.log_range), *ga.Formula.columns(self.log_sd))

    def learn(self, observations: ga.Observations) -> Self:
        if self.state is not None:
            return self
        state: dict[str, Any] = {}
        effects: dict[str, Any] = {}
        for option, field in _EFFECTS.items():
            formula = ga.Formula(getattr(self, option), observations.sites)
            design = formula.checked_design()
            varying = np.flatnonzero(np.ptp(design, axis=0) > 0)
            centre, spread = design.mean(axis=0)[varying], design.std(axis=0)[varying]
            state[option] = (formula, varying, centre, spread)
            effects[field] = by_name(
                getattr(self, field), [formula.terms[i] for i in varying], field
            )
        return replace(self, state=state, **effects)

    def features(self, sites: ga.Sites) -> Array:
        assert self.state is not None
        parts = (self.state[option] for option in _EFFECTS)
        return np.hstack([(f.design(sites)[:, kept] - mean) / sd for f, kept, mean, sd in parts])

    def between(self, lags: ga.Lags) -> Array:
        (range_a, sd_a), (range_b, sd_b) = self._local(lags.a), self._local(lags.b)
        mean_square = (np.square(range_a) + np.square(range_b)) / 2
        overlap = (range_a * range_b / mean_square) ** (lags.ndim / 2)
        correlation = self.spatial(np.square(lags.distance / self.range) / mean_square)
        return self.sill * (sd_a * sd_b) * overlap * correlation

    def _local(self, features: Array | None) -> tuple[Array, Array]:
        """The factors of the range and of the standard deviation."""
        assert features is not None
        of_range, of_sd = np.split(features, [len(self.range_effects)], axis=-1)
        return _factor(of_range, self.range_effects), _factor(of_sd, self.sd_effects)


def _factor(terms: Array, effects: Mapping[str, float]) -> Array:
    total = np.zeros(terms.shape[:-1])
    for index, effect in enumerate(effects.values()):
        total += effect * terms[..., index]
    return np.exp(np.clip(total, -_LARGEST_EFFECT, _LARGEST_EFFECT))
