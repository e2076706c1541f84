"""Turning a predictor into features that stay bounded, whatever values a target has."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from geoaccessor_plugins._typing import Array

# A predictor that is more skewed than this is compressed by an inverse hyperbolic sine, so that a
# few extreme rows do not decide its slope.
_MOST_SKEWNESS = 2.0
# Linear effects continue for this many standard deviations beyond the samples' range, and then
# level off.
_REACH = 0.5
# Curved effects are sums of this many cosines of the ranks.
_COSINES = 4
# A value's rank is its level under a normal distribution that is this many times as wide as the
# samples. The empirical ranks would be irregular, and a narrower distribution would flatten the
# ends of every curve.
_RANK_SPREAD = 1.5
# Only this many of the commonest categories have effects.
_MOST_CATEGORIES = 50


class Encoded(NamedTuple):
    """The features of one predictor at some sites.

    Each array has a row for each site. At the samples, its columns have a total variance of 1.

    Attributes
    ----------
    straight
        The standardised values, for linear effects.
    ranked
        The standardised ranks. The interaction term is a function of the distances between them.
    curved
        Cosines of the ranks, for smooth effects. A categorical predictor has none.
    """

    straight: Array
    ranked: Array
    curved: Array


@dataclass(frozen=True, eq=False)
class Numbers:
    """The encoding of a numeric predictor, which its sorted `values` at the samples define."""

    values: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(np.sort(values))

    def __call__(self, values: Array) -> Encoded:
        at_samples = self.standardised(self.values)
        straight = self.standardised(values).clip(at_samples[0] - _REACH, at_samples[-1] + _REACH)
        ranks, of_samples = (
            scipy.special.ndtr(v / _RANK_SPREAD)[:, None] for v in (straight, at_samples)
        )
        curved = _scaled_as_samples(_cosines(ranks), _cosines(of_samples))
        return Encoded(straight[:, None], _scaled_as_samples(ranks, of_samples), curved)

    def standardised(self, values: Array) -> Array:
        """Return the values in standard deviations from the mean, after reducing a strong skew."""
        values, at_samples = values[:, None], self.values[:, None]
        if abs(np.mean(_scaled_as_samples(at_samples, at_samples) ** 3)) > _MOST_SKEWNESS:
            low, median, high = np.quantile(at_samples, [0.25, 0.5, 0.75])
            width = high - low or at_samples.std()
            values, at_samples = (np.arcsinh((v - median) / width) for v in (values, at_samples))
        return _scaled_as_samples(values, at_samples)[:, 0]


@dataclass(frozen=True, eq=False)
class Categories:
    """The encoding of a categorical predictor. `shares` holds each label's share of the samples.

    The features are centred indicators of the labels. A last feature marks the labels that no
    sample has, so that their effect keeps its full prior variance.
    """

    shares: pd.Series

    @classmethod
    def of(cls, labels: Array) -> Self:
        shares = pd.Series(labels, dtype=object).value_counts(normalize=True).sort_index()
        return cls(shares.sort_values(ascending=False, kind="stable"))

    def __call__(self, labels: Array) -> Encoded:
        shares = self.shares.to_numpy()[:_MOST_CATEGORIES]
        codes = self.shares.index.get_indexer(pd.Index(labels, dtype=object))[:, None]
        indicators = np.hstack([(codes == np.arange(len(shares))) - shares, codes < 0])
        indicators /= np.sqrt((shares * (1 - shares)).sum()) or 1.0
        indicators[pd.isna(labels)] = np.nan
        return Encoded(indicators, indicators, indicators[:, :0])


def _cosines(ranks: Array) -> Array:
    orders = np.arange(1, _COSINES + 1)
    return np.cos(np.pi * ranks * orders) / orders


def _scaled_as_samples(columns: Array, at_samples: Array) -> Array:
    """Centre and scale `columns` by the mean and the total variance of the columns `at_samples`.

    If all the columns are constant at the samples, the result is 0.
    """
    spread = np.sqrt(at_samples.var(axis=0).sum()) if np.ptp(at_samples, axis=0).any() else np.inf
    return (columns - at_samples.mean(axis=0)) / spread
