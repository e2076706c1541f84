"""Counts without an upper limit, with the logarithm as their link."""

from dataclasses import dataclass

import numpy as np
from scipy import special

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.families._checks import Columns, require_counts
from geoaccessor_plugins.families._rates import Rates


@dataclass(frozen=True, kw_only=True)
class _Counts(Rates):
    def check(self, values: Array, columns: Columns, sites: ga.Sites) -> None:
        family = f"ga.family({self.name!r}, exposure='effort')"
        mend = f"Give the counts themselves, and name the column of effort, as in {family}."
        require_counts(values, mend, sites)
        super().check(values, columns, sites)


@dataclass(frozen=True, kw_only=True)
class Poisson(_Counts):
    """Counts with the mean `exposure · exp(latent)`. The nugget models overdispersion.

    Parameters
    ----------
    exposure
        The column of the effort, time or area of each count; by default 1.
    """

    name = "poisson"

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        # The mean is taken relative to the count, so that large counts lose no precision.
        size = np.maximum(values, 1.0)
        excess = self._log_mean(latent, columns) - np.log(size)
        at_size = values * np.log(size) - size - special.gammaln(values + 1)
        return values * excess - size * np.expm1(excess) + at_size

    def cumulative(self, latent: Array, values: Array, columns: Columns) -> tuple[Array, Array]:
        at_most = special.pdtr(values, np.exp(self._log_mean(latent, columns)))
        return at_most - np.exp(self.log_density(latent, values, columns)), at_most


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(_Counts):
    """Counts with the mean `μ = exposure · exp(latent)` and the variance `μ + μ² / size`.

    `size` models the overdispersion that a nugget would, so the nugget is 0 unless it is given.

    Parameters
    ----------
    exposure
        The column of the effort, time or area of each count; by default 1.
    """

    name = "negative_binomial"

    size: float = ga.parameter(start=2.0, search=(1e-3, 1e4))

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        log_odds = self._log_mean(latent, columns) - np.log(self.size)
        log_coefficient = -special.betaln(self.size, values + 1) - np.log(self.size + values)
        return (
            log_coefficient
            + values * special.log_expit(log_odds)
            + self.size * special.log_expit(-log_odds)
        )

    def cumulative(self, latent: Array, values: Array, columns: Columns) -> tuple[Array, Array]:
        probability = special.expit(np.log(self.size) - self._log_mean(latent, columns))
        at_most = special.betainc(self.size, values + 1, probability)
        return at_most - np.exp(self.log_density(latent, values, columns)), at_most

    def has_room_for_a_nugget(self, values: Array, columns: Columns) -> bool:
        return False
