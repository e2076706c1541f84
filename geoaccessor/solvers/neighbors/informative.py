"""Choosing the neighbours of a point that are the most informative about its value.

In space and time the nearest points are often redundant: they are one station's own series, or one
day's network. A far better set has a few stations on a few days. It is found by adding, one at a
time, the candidate that lowers the point's conditional variance most.
"""

import numpy as np

from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.solvers.interface import SMALLEST_PIVOT
from geoaccessor.solvers.kernel import BLOCK, Kernel
from geoaccessor.solvers.points import Pairs, Points


def most_informative(
    points: Points, kernel: Kernel, own: Array, candidates: Array, count: int
) -> Array:
    """Return `count` of the `candidates` for each of the points with the indices `own`.

    Both arrays have a row of indices for each point, padded with -1.
    """
    parts = slices(len(own), BLOCK // candidates.shape[1])
    return np.vstack([_chosen(points, kernel, own[p], candidates[p], count) for p in parts])


def _chosen(points: Points, kernel: Kernel, own: Array, candidates: Array, count: int) -> Array:
    """Choose by a pivoted Cholesky factorisation of each row's candidates, held in `factor`."""
    rows, indices = np.arange(len(own)), candidates.clip(0)
    members = points[indices.ravel()]
    signal = Points.join([members])
    everyone = np.arange(indices.size).reshape(indices.shape)

    def covariances(others: Array) -> Array:
        return kernel(Pairs(signal, points[others], (everyone, rows[:, None])))

    with_own = covariances(own).copy()
    variances = np.where(candidates < 0, 0.0, kernel.variances(members).reshape(indices.shape))
    floors = SMALLEST_PIVOT * kernel.reference_variances(members).reshape(indices.shape)
    factor, chosen = np.empty((len(own), count, indices.shape[1])), np.empty((len(own), count), int)
    for step in range(count):
        gains = np.where(variances > floors, np.square(with_own) / variances.clip(1e-300), -1.0)
        best = gains.argmax(axis=1)
        is_found = gains[rows, best] >= 0
        chosen[:, step] = np.where(is_found, candidates[rows, best], -1)
        scale = (is_found / np.sqrt(variances[rows, best].clip(1e-300)))[:, None]
        explained = (factor[rows, :step, best][:, None] @ factor[:, :step])[:, 0]
        factor[:, step] = column = (covariances(indices[rows, best]) - explained) * scale
        with_own -= column * (with_own[rows, best, None] * scale)
        variances -= np.square(column)
        variances[rows, best] = 0.0
    return chosen
