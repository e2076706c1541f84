"""Counts without an upper limit, with the logarithm as their link."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import special

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.families._checks import Columns, named, refuse, require_counts


@dataclass(frozen=True, kw_only=True)
class _Counts(ga.Family):
    exposure: Hashable = None

    def required_columns(self) -> tuple[Hashable, ...]:
        return named(self.exposure)

    def check(self, values: Array, columns: Columns, sites: ga.Sites) -> None:
        require_counts(values, "Give the counts themselves, and the effort as exposure=.", sites)
        if self.exposure is not None:
            fault = f"The exposure {self.exposure!r} is zero or negative"
            refuse(columns[self.exposure] <= 0, fault, "Drop those rows.", sites)

    def link(self, rate: Array) -> Array:
        return np.log(rate)

    def inverse_link(self, latent: Array) -> Array:
        return np.exp(latent)

    def rate(self, values: Array, columns: Columns) -> Array:
        return values / columns.get(self.exposure, 1.0)

    def _log_mean(self, latent: Array, columns: Columns) -> Array:
        return latent + np.log(columns.get(self.exposure, 1.0))


@dataclass(frozen=True, kw_only=True)
class Poisson(_Counts):
    """Counts with the mean `exposure · exp(latent)`. The nugget takes up overdispersion.

    Parameters
    ----------
    exposure
        The column of the effort, time or area of each count; by default 1.
    """

    name = "poisson"

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        log_mean = self._log_mean(latent, columns)
        return values * log_mean - np.exp(log_mean) - special.gammaln(values + 1)

    def cumulative(self, latent: Array, values: Array, columns: Columns) -> tuple[Array, Array]:
        up_to = special.pdtr(values, np.exp(self._log_mean(latent, columns)))
        return up_to - np.exp(self.log_density(latent, values, columns)), up_to


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(_Counts):
    """Counts with the mean `μ = exposure · exp(latent)` and the variance `μ + μ² / size`.

    `size` does the work of a nugget, which is 0 unless it is given.

    Parameters
    ----------
    exposure
        The column of the effort, time or area of each count; by default 1.
    """

    name = "negative_binomial"

    size: float = ga.parameter(start=2.0, search=(1e-3, 1e4))

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        odds = self._log_mean(latent, columns) - np.log(self.size)
        ways = -special.betaln(self.size, values + 1) - np.log(self.size + values)
        return ways + values * special.log_expit(odds) + self.size * special.log_expit(-odds)

    def cumulative(self, latent: Array, values: Array, columns: Columns) -> tuple[Array, Array]:
        share = special.expit(np.log(self.size) - self._log_mean(latent, columns))
        up_to = special.betainc(self.size, values + 1, share)
        return up_to - np.exp(self.log_density(latent, values, columns)), up_to

    def has_room_for_a_nugget(self, values: Array, columns: Columns) -> bool:
        return False
