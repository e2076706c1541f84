"""Amounts that cannot be negative, with the logarithm as their link."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.families._checks import Columns, refuse
from geoaccessor_plugins.families._rates import Rates

# For the density and for the distribution function: the number of evenly spaced terms over which a
# series is summed, and how many standard deviations they reach to each side of the largest term.
# The density needs nearly full precision, and a z-score needs far less.
_OF_DENSITY, _OF_CUMULATIVE = (96, 9.0), (24, 5.0)


@dataclass(frozen=True, kw_only=True)
class Gamma(Rates):
    """Positive amounts with the mean `μ = exposure · exp(latent)` and the variance `μ² / shape`.

    `shape` models the scatter that a nugget would, so the nugget is 0 unless it is given.

    Parameters
    ----------
    exposure
        The column of the effort, time or area behind each amount; by default 1.
    """

    name = "gamma"
    _gives_way = True

    shape: float = ga.parameter(start=3.0, search=(1e-2, 1e5))

    def check(self, values: Array, columns: Columns, sites: ga.Sites) -> None:
        remedy = "Use family='tweedie' for amounts with zeros, and NaN for missing values."
        refuse(values <= 0, "The amount is zero or negative", remedy, sites)
        super().check(values, columns, sites)

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        log_ratio, shape = np.log(values) - self._log_mean(latent, columns), self.shape
        at_the_mean = shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(values)
        return shape * (log_ratio - np.expm1(log_ratio)) + at_the_mean

    def cumulative(self, latent: Array, values: Array, columns: Columns) -> tuple[Array, Array]:
        ratio = values / np.exp(self._log_mean(latent, columns))
        return (below := special.gammainc(self.shape, self.shape * ratio)), below

    def has_room_for_a_nugget(self, values: Array, columns: Columns) -> bool:
        return False


@dataclass(frozen=True, kw_only=True)
class Tweedie(Rates):
    """Amounts with exact zeros, the mean `μ = exposure · exp(latent)` and the variance `φ μ^p`.

    Here `φ` is the `dispersion`, and `p` is the `power`, between 1 and 2. An amount is the sum of a
    Poisson number of gamma-distributed parts, as a catch is of the weights of its fish. The
    dispersion models the scatter that a nugget would, so the nugget is 0 unless it is given.

    Parameters
    ----------
    exposure
        The column of the effort, time or area behind each amount; by default 1.
    """

    name = "tweedie"
    _gives_way = True

    power: float = ga.parameter(lower=1.01, upper=1.99, start=1.5, scale="linear")
    dispersion: float = ga.parameter(start=1.0, search=(1e-6, 1e6))

    def check(self, values: Array, columns: Columns, sites: ga.Sites) -> None:
        refuse(values < 0, "The amount is negative", "Replace a code for missing by NaN.", sites)
        super().check(values, columns, sites)

    def parameter_sizes(self, values: Array, columns: Columns) -> dict[str, float]:
        # At this dispersion, an amount equal to the mean of the data is the sum of about one gamma
        # part.
        return {"dispersion": 2 * float(values.mean() or 1.0) ** (2 - self.power)}

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        log_mean, power = self._log_mean(latent, columns), self.power
        of_amount = values * np.exp((1 - power) * log_mean) / ((1 - power) * self.dispersion)
        series = _log_series(values.astype(float).tobytes(), float(power), float(self.dispersion))
        return of_amount - self._expected_parts(log_mean) + series.reshape(values.shape)

    def cumulative(self, latent: Array, values: Array, columns: Columns) -> tuple[Array, Array]:
        log_mean, shape = self._log_mean(latent, columns), _shape_of_a_part(self.power)
        expected = self._expected_parts(log_mean).clip(1e-300, 1e12)
        in_scales = values * expected * shape / np.exp(log_mean)
        parts, step = _around(expected, np.sqrt(expected), *_OF_CUMULATIVE)
        chances = step * np.exp(parts * np.log(expected) - expected - special.gammaln(parts + 1))
        at_most = np.exp(-expected) + (chances * special.gammainc(parts * shape, in_scales)).sum(0)
        return np.where(values > 0, at_most, 0.0), at_most

    def has_room_for_a_nugget(self, values: Array, columns: Columns) -> bool:
        return False

    def _expected_parts(self, log_mean: Array) -> Array:
        return np.exp((2 - self.power) * log_mean) / ((2 - self.power) * self.dispersion)


def _shape_of_a_part(power: float) -> float:
    return (2 - power) / (power - 1)


@lru_cache(maxsize=8)
def _log_series(amounts: bytes, power: float, dispersion: float) -> Array:
    """Return the part of the Tweedie log density that does not depend on the mean.

    It is Dunn and Smyth's (2005) sum over the number `j` of parts, `Σ z^j / (j! Γ(j α)) / y`, where
    `α` is the shape of a part. It is 0 for a zero. A fit asks for the same sums many times, so they
    are cached by the bytes of the amounts.
    """
    values, shape = np.frombuffer(amounts), _shape_of_a_part(power)
    positive, result = values[values > 0], np.zeros(len(values))
    log_z = shape * np.log(positive / (power - 1)) - (1 + shape) * np.log(dispersion)
    log_z -= np.log(2 - power)
    largest = positive ** (2 - power) / ((2 - power) * dispersion)
    parts, step = _around(largest, np.sqrt(largest / (1 + shape)), *_OF_DENSITY)
    terms = parts * log_z - special.gammaln(parts + 1) - special.gammaln(parts * shape)
    result[values > 0] = special.logsumexp(terms, axis=0) + np.log(step / positive)
    return result


def _around(centre: Array, spread: Array, count: int, reach: float) -> tuple[Array, Array]:
    """Return `count` evenly spaced whole numbers round each centre, and the step between them.

    The numbers lie along a new first axis. If the terms of a series form a bell that is much wider
    than the step, its sum is the step times the sum of the terms at these numbers.
    """
    step = np.ceil(2 * reach * spread / count).clip(1)
    first = np.floor(centre - step * (count // 2 - 1)).clip(1)
    return first + np.multiply.outer(np.arange(count), step), step
