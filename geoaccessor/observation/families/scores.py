"""Scoring measurements under a family against Gaussian predictions of their latent values."""

import numpy as np
import scipy

from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.observation.families.laplace import Slopes
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.truncation import truncated
from geoaccessor.observation.predictive import Predictive
from geoaccessor.observation.transforms import quadrature
from geoaccessor.plugin.hooks import hooks

# The number of rows scored at once. More cost less overhead, but each row takes memory for every
# quadrature node.
_ROWS_AT_ONCE = 4_096
_NEWTON_STEPS = 25


def family_scores(measured: Measurements, predictive: Predictive) -> tuple[Array, Array]:
    """Return each measurement's z-score, and the logarithm of its probability or density.

    The z-score is Dunn and Smyth's (1996) randomised quantile residual. For a measurement `y`, it
    is the Gaussian quantile at a level drawn uniformly between `P(Y < y)` and `P(Y ≤ y)`.
    """
    (means,), (variances,) = predictive.means, predictive.variances
    spreads = np.sqrt(variances.clip(1e-12 * measured.unit**2))
    results = np.empty((3, len(means)))
    with np.errstate(all="ignore"):
        for rows in slices(len(means), _ROWS_AT_ONCE):
            if measured.limits is None:
                results[:, rows] = _probabilities_from_density(
                    measured[rows], means[rows], spreads[rows]
                )
            else:
                results[:, rows] = _probabilities_from_limits(
                    measured.limits[:, rows], means[rows], spreads[rows]
                )
    log_densities, below, up_to = results
    levels = below + np.random.default_rng(0).random(len(means)) * (up_to - below)
    return scipy.special.ndtri(levels.clip(1e-15, 1 - 1e-15)), log_densities


def _probabilities_from_limits(
    limits: Array, means: Array, spreads: Array
) -> tuple[Array, Array, Array]:
    """Return the log probability or density, `P(Y < y)` and `P(Y ≤ y)` of values with limits."""
    standard = (limits - means) / spreads
    density = -np.square(standard[0]) / 2 - np.log(spreads * np.sqrt(2 * np.pi))
    below, up_to = scipy.special.ndtr(standard)
    return np.where(limits[0] == limits[1], density, truncated(standard)[0]), below, up_to


def _probabilities_from_density(
    measured: Measurements, means: Array, spreads: Array
) -> tuple[Array, Array, Array]:
    """Return the log probability or density, `P(Y < y)` and `P(Y ≤ y)`, by quadrature.

    The last two are NaN if the family has no `cumulative`.
    """
    # The density of a large count is far narrower than the prediction, so the nodes are centred on
    # the peak of their product, which Newton's method finds.
    peak = means.copy()
    for _ in range(_NEWTON_STEPS):
        slopes = Slopes.of(measured, peak)
        curvature = slopes.information + spreads**-2
        step = (slopes.score - (peak - means) / spreads**2) / curvature
        peak += step.clip(-measured.unit, measured.unit)
    nodes, weights, _ = quadrature()
    latent = peak + nodes[:, None] / np.sqrt(curvature)
    terms = (
        measured.log_density(latent)
        + (np.square(nodes[:, None]) - np.square((latent - means) / spreads)) / 2
    )
    logs = scipy.special.logsumexp(terms, axis=0, b=weights[:, None]) - np.log(
        spreads * np.sqrt(curvature)
    )
    nodes, weights, _ = quadrature(has_kinks=True)
    latent = means + nodes[:, None] * spreads
    cumulative = hooks(measured.family).cumulative(latent, measured.values, measured.columns)
    if cumulative is None:
        return logs, np.nan * logs, np.nan * logs
    return logs, weights @ cumulative[0], weights @ cumulative[1]
