"""The normal-score transform, which gives any distribution of values Gaussian scores."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from geoaccessor.common.typing import Array
from geoaccessor.observation.transforms import Curved, is_a_tie


@dataclass(frozen=True, eq=False)
class NormalScore(Curved):
    """The normal-score transform, which is `Φ⁻¹((mean rank - 0.5) / n)` at the samples' values.

    It is linear between those values, and constant beyond them. A value that many samples share
    takes up the scores of all their ranks. `bounds` then has the lowest and highest score of each
    of the `values`, as `(2, values)`.
    """

    name, has_kinks = "normal_score", True
    ties_warning = (
        "{:.0%} of the values are tied, and are given the score of their middle rank, which makes "
        "probabilities near them unreliable. To treat them as limits (censored values), fit "
        "without scale=, error_variance= and method='wls'."
    )

    values: Array = dataclasses.field(default_factory=lambda: np.empty(0), repr=False)
    scores: Array = dataclasses.field(default_factory=lambda: np.empty(0), repr=False)
    bounds: Array | None = dataclasses.field(default=None, repr=False)

    def learned(self, values: Array) -> Self:
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        ranks = np.cumsum(counts) - counts * np.array([[0.5], [1.0], [0.0]])
        scores, *ends = scipy.special.ndtri(ranks / counts.sum())
        is_tie = is_a_tie(counts, counts.sum())
        bounds = np.where(is_tie, ends, scores) if is_tie.any() else None
        return replace(self, values=distinct, scores=scores, bounds=bounds)

    @property
    def span(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def forward(self, values: Array) -> Array:
        return np.interp(values, self.values, self.scores)

    def inverse(self, values: Array) -> Array:
        return np.interp(values, *self._corners())

    def level(self, threshold: Array | float) -> Array:
        scores, values = self._corners()
        # At a tie, `interp` gives the last of its two corners, which is its highest score.
        within, (low, high) = np.interp(threshold, values, scores), self.span
        return np.where(threshold < low, -np.inf, np.where(threshold >= high, np.inf, within))

    def ties(self, values: Array) -> Array:
        return np.not_equal(*self.latent_limits(values)) & ~np.isnan(values)

    def latent_limits(self, values: Array) -> Array:
        if self.bounds is None:
            return super().latent_limits(values)
        return self.bounds[:, np.searchsorted(self.values, values).clip(max=len(self.values) - 1)]

    def _corners(self) -> tuple[Array, Array]:
        """Return the scores and the values at the corners of the graph of `inverse`."""
        if self.bounds is None:
            return self.scores, self.values
        scores = self.bounds.T.ravel()
        return scores[np.isfinite(scores)], self.values.repeat(2)[np.isfinite(scores)]

    def outside(self, values: Array) -> Array:
        return np.zeros(values.shape, dtype=bool)

    def has_density(self, values: Array) -> bool:
        return False
