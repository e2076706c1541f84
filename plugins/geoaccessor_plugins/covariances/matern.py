import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array

# The table is cubic in log t. Beyond its end the correlation is under 1e-30 at any smoothness.
_FIRST, _LAST, _STEPS_PER_UNIT = -12.0, 5.5, 160


@dataclass(frozen=True, kw_only=True)
class Matern(ga.Covariance):
    """`t^ν K_ν(t) / (2^(ν-1) Γ(ν))`, with `t = distance / range` and ν the `smoothness`.

    Smoothness 0.5, 1.5 and 2.5 have closed forms. Any other is read from a table, within 1e-9.
    """

    name = "matern"
    smoothness: float = ga.parameter(upper=50.0, start=1.0, search=(0.05, 10.0), scale="log")

    def validity(self) -> ga.CovarianceValidity:
        needs_power = 1.0 if self.smoothness <= 0.5 else 2.0
        return ga.CovarianceValidity(needs_power=needs_power, max_dim=math.inf)

    def correlation(self, t: Array) -> Array:
        if self.smoothness == 0.5:
            return np.exp(-t)
        if self.smoothness == 1.5:
            return (1.0 + t) * np.exp(-t)
        if self.smoothness == 2.5:
            return (1.0 + t * (1.0 + t / 3.0)) * np.exp(-t)
        flat = np.asarray(t, dtype=float).ravel()
        return _interpolated(float(self.smoothness), flat).reshape(np.shape(t))


def _interpolated(smoothness: float, t: Array) -> Array:
    position = np.clip(t, math.exp(_FIRST), math.exp(_LAST))
    np.log(position, out=position)
    position -= _FIRST
    position *= _STEPS_PER_UNIT
    cell = position.astype(np.intp)
    position -= cell
    cubic, *lower = _table(smoothness)
    result = cubic.take(cell, mode="clip")
    for coefficients in lower:
        result *= position
        result += coefficients.take(cell, mode="clip")
    if len(tiny := np.flatnonzero(t < math.exp(_FIRST))):
        result[tiny] = _bessel_form(smoothness, smoothness, t[tiny], at_zero=1.0)
    return result


@lru_cache(maxsize=16)
def _table(smoothness: float) -> tuple[Array, ...]:
    """Hermite coefficients of each cell, highest power first."""
    t = np.exp(_FIRST + np.arange((_LAST - _FIRST) * _STEPS_PER_UNIT + 2) / _STEPS_PER_UNIT)
    value = _bessel_form(smoothness, smoothness, t, at_zero=1.0)
    slope = -t * _bessel_form(smoothness, smoothness - 1, t, at_zero=0.0) / _STEPS_PER_UNIT
    rise, start, end = np.diff(value), slope[:-1], slope[1:]
    return start + end - 2 * rise, 3 * rise - 2 * start - end, start.copy(), value[:-1].copy()


def _bessel_form(smoothness: float, order: float, t: Array, at_zero: float) -> Array:
    """`t^ν K_order(t) / (2^(ν-1) Γ(ν))`, and its limit where `K` overflows near 0."""
    with np.errstate(all="ignore"):
        value = 2 * (t / 2) ** smoothness * scipy.special.kv(order, t) / math.gamma(smoothness)
    return np.where(np.isfinite(value), value, at_zero)
