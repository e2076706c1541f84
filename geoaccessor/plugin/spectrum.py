"""The spectral density of an isotropic correlation, by a fast Hankel transform (Hamilton 2000).

f(k) = (2π)^(-d/2) k^(1 - d/2) ∫ ρ(t) t^(d/2) J_(d/2 - 1)(kt) dt
"""

from collections.abc import Callable

import numpy as np
import scipy

from geoaccessor.common.typing import Array

# The lags, in ranges, run so many decades each way. More points follow a kink more closely.
_DECADES, _POINTS = 9, 2**16
# A heavy tail is faded out at this lag, which is felt only below the lowest wavenumber given.
_FADED, _LOWEST = 1e6, 1e-4


def unit_spectrum(
    correlation: Callable[[Array], Array], wavenumbers: Array, ndim: int
) -> Array | None:
    """For a range of 1. None for a wave, whose spectrum is a ring or a disc."""
    lags = np.logspace(-_DECADES, _DECADES, _POINTS)
    values = correlation(lags)
    if values[lags > 100].min() < -1e-9:
        return None
    values = values * lags ** (ndim / 2) * np.exp(-np.square(lags / _FADED))
    transform = scipy.fft.fht(values, 2 * _DECADES * np.log(10) / (_POINTS - 1), ndim / 2 - 1)
    wavenumbers = np.abs(wavenumbers).clip(_LOWEST)
    found = np.interp(np.log(wavenumbers), np.log(lags), transform, right=0.0)
    return (found * (2 * np.pi * wavenumbers) ** (-ndim / 2)).clip(0)
