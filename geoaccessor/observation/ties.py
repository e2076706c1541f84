"""The observation model that treats frequently tied values as censored.

Under the square root, every negative value of the field gives a zero. A zero therefore tells only
that the field is negative there. Likewise, tied values tell only that their normal scores lie
between those of the first and the last of their ranks.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.scores import family_scores
from geoaccessor.observation.families.truncation import truncated
from geoaccessor.observation.latent import Latent
from geoaccessor.observation.predictive import Predictive
from geoaccessor.plugin.family import Family

# An infinite limit is replaced by one this many standard deviations from the mean of all the latent
# values. That hardly changes the likelihood, but it gives a finite mean to a replicate that has
# only zeros, such as a dry day.
_FARTHEST = 8.0
# The steps of the EM algorithm for the first guess. It is slow where nearly all values are tied.
_GUESSING_STEPS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Tied(Latent):
    """The model in which each value is `transform.inverse` of its latent value, ties included."""

    handles_constant_replicates = True

    family: Family = field(default_factory=Family)

    def _measure(self) -> Measurements:
        limits = self.transform.latent_limits(self.samples.values[:, 0])
        guess, mean, spread = _imputed(limits)
        ends = np.array([[mean - _FARTHEST * spread], [mean + _FARTHEST * spread]])
        limits = np.where(np.isinf(limits), ends, limits)
        return Measurements.with_limits(self.samples, self.family, limits, guess)

    @property
    def value_limits(self) -> Array:
        return np.where(self.exact_rows, [[-np.inf], [np.inf]], self.samples.values[:, 0])

    def zscores(self, variable: int, rows: Array, predictive: Predictive) -> Array:
        return family_scores(self.measurements[rows], predictive)[0]

    def describe(self, restricted: bool) -> list[tuple[str, str]]:
        share, method = 1 - self.exact_rows.mean(), self._approximation(restricted).name
        return [("ties", f"{share:.0%} of the values are tied, and count as limits, by {method}")]

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"ties": True}


def _imputed(limits: Array) -> tuple[Array, float, float]:
    """Fit one Gaussian to values of which some have only limits, by the EM algorithm.

    Return each value's expectation within its limits, and that Gaussian's mean and spread.
    """
    is_exact = limits[0] == limits[1]
    intervals, which, counts = np.unique(
        limits[:, ~is_exact], axis=1, return_inverse=True, return_counts=True
    )
    exact, finite, size = limits[0, is_exact], limits[np.isfinite(limits)], len(is_exact)
    mean, spread = float(finite.mean()), float(finite.std()) or 1.0
    for _ in range(_GUESSING_STEPS):
        _, shifts, reductions = truncated((intervals - mean) / spread)
        expected, variances = mean + spread * shifts, spread**2 * (1 - reductions)
        mean = (exact.sum() + counts @ expected) / size
        squares = np.square(exact - mean).sum() + counts @ (np.square(expected - mean) + variances)
        spread = np.sqrt(squares / size)
    guess = limits[0].copy()
    guess[~is_exact] = expected[which.ravel()]
    return guess, mean, spread
