"""The convergence diagnostics of Vehtari and others (2021) for Markov chains.

Both functions take the draws of one parameter, with shape `(chains, draws)`. They split each chain
in half, and work on the normal scores of the draws' ranks.
"""

import numpy as np
import scipy

from geoaccessor.common.typing import Array


def r_hat(draws: Array) -> float:
    """Return Gelman and Rubin's statistic, which is near 1 if the chains have mixed.

    It is `√((n - 1) / n + between / within)`, where `n` is the length of a half chain, `between` is
    the variance of the half chains' means, and `within` is the mean of their variances.
    """
    within, total = _variances(_halves(draws))
    return float(np.sqrt(total / max(within, 1e-300)))


def effective_size(draws: Array) -> float:
    """Return the effective sample size `N / (1 + 2 Σ ρ)`, where `ρ` are the autocorrelations.

    Differences between the chains count as correlation at every lag.
    """
    halves = _halves(draws)
    length, (within, total) = halves.shape[1], _variances(halves)
    spectra = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectra) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.append(1.0, 1 - (within - covariances[1:]) / max(total, 1e-300))
    # Geyer's rule: the true sums over successive pairs of lags are positive and decreasing, so any
    # rise or negative sum is noise, and is cut off.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    return float(halves.size / max(2 * np.minimum.accumulate(pairs).clip(0).sum() - 1, 1.0))


def _halves(draws: Array) -> Array:
    """Return the normal scores of the draws, with shape `(2 * chains, draws // 2)`."""
    half = draws.shape[1] // 2
    ranks = scipy.stats.rankdata(np.vstack([draws[:, :half], draws[:, -half:]]))
    return scipy.special.ndtri((ranks - 0.375) / (ranks.size + 0.25)).reshape(-1, half)


def _variances(halves: Array) -> tuple[float, float]:
    """Return the mean variance within the half chains, and an estimate of the total variance."""
    length, within = halves.shape[1], halves.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)
