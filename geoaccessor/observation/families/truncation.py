"""The moments of a Gaussian that is known to lie between two limits."""

import numpy as np
import scipy

from geoaccessor.common.typing import Array


def truncated(limits: Array) -> tuple[Array, Array, Array]:
    """Return the log probability, mean and `1 - variance` of a truncated standard Gaussian.

    `limits` has shape `(2, n)`, with the lower limits first.
    """
    # Mirror each interval into the lower tail, where the log probability keeps its precision.
    flip = np.where(limits[0] > -limits[1], -1.0, 1.0)
    low, high = np.sort(flip * limits, axis=0).clip(-1e5, 1e5)
    upper = scipy.special.log_ndtr(high)
    logs = upper + np.log1p(-np.exp(scipy.special.log_ndtr(low) - upper).clip(max=1 - 1e-15))
    at_low, at_high = (np.exp(-np.square(z) / 2 - logs) / np.sqrt(2 * np.pi) for z in (low, high))
    mean = at_low - at_high
    return logs, flip * mean, np.square(mean) + high * at_high - low * at_low
