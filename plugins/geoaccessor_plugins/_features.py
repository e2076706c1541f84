"""Products of the features of pairs of sites."""

import numpy as np

from geoaccessor_plugins._typing import Array


def dot(a: Array, b: Array) -> Array:
    """Return the dot products along the last axis. The other axes broadcast, as in `Lags`."""
    # For all pairs of two sets of sites, a matrix product is much faster than `einsum`.
    if a.ndim == b.ndim == 3 and a.shape[1] == b.shape[0] == 1:
        return a[:, 0] @ b[0].T
    return np.einsum("...k,...k->...", a, b)
