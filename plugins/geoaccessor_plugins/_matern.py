"""The Matérn correlation: closed forms, and a table for any other smoothness."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array

# The table is cubic in log t. Beyond its end the correlation is under 1e-30 at any smoothness.
_FIRST, _LAST, _STEPS_PER_UNIT = -12.0, 5.5, 160


def smoothness_parameter() -> Any:
    return ga.parameter(upper=50.0, start=1.0, search=(0.05, 10.0), scale="log")


def matern(smoothness: float, t: Array) -> Array:
    if smoothness == 0.5:
        return np.exp(-t)
    if smoothness == 1.5:
        return (1.0 + t) * np.exp(-t)
    if smoothness == 2.5:
        return (1.0 + t * (1.0 + t / 3.0)) * np.exp(-t)
    flat = np.asarray(t, dtype=float).ravel()
    return _interpolated(float(smoothness), flat).reshape(np.shape(t))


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
