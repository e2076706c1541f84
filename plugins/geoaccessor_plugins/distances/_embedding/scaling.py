"""Multidimensional scaling that minimises the *relative* error of the distances.

Classical scaling fits the long distances well and the short ones badly, but the short ones are
those that kriging uses. So classical scaling only supplies the starting point for SMACOF, which
weights each pair by `1 / d³`. A factor of `1 / d²` makes the errors relative. The remaining `1 / d`
offsets the greater number of long pairs, so that along a channel each doubling of distance has the
same total weight.
"""

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array

# The dimensions that are tried, in order, when the user gives none.
DIMENSIONS = (1, 2, 3, 4, 6, 8, 12)
# The first embedding uses this many points, which is enough to settle the dimension and the overall
# shape.
_SKETCH = 300
# A higher dimension is accepted only if it lowers the stress by at least this fraction.
_WORTHWHILE_SHARE = 0.03
# It must also lower the stress by at least this absolute amount.
_WORTHWHILE_STRESS = 0.001


def embed(distances: Array, masses: Array, ndim: int | None, least: int = 1) -> Array:
    """Return points whose Euclidean distances approximate the matrix `distances`.

    The points have `ndim` dimensions. If that is None, the dimension starts at `least` and is
    raised while the stress falls enough. Each pair is weighted by the product of its two `masses`.

    The points are placed from coarse to fine, so the rows must be in farthest-point order, as
    `spread_order` gives.
    """
    scale = distances.max()
    if scale == 0:
        return np.zeros((len(distances), ndim or least))
    distances = distances / scale
    choices = [ndim] if ndim else [choice for choice in DIMENSIONS if choice >= least]
    points = _sketch(*_coarse(distances, masses, _SKETCH), choices)
    while (placed := len(points)) < len(distances):
        count = min(3 * placed, len(distances))
        start = np.vstack([points, _interpolate(points, distances[placed:count, :placed])])
        points, _ = _smacof(
            *_coarse(distances, masses, count), start, steps=max(60_000 // count, 25)
        )
    return points * scale


def pair_weights(distances: Array, masses: Array) -> Array:
    """Return the SMACOF weight of each pair: the product of its masses over its distance cubed."""
    # The distances have lower bounds, so that a few nearly coincident points cannot outweigh all
    # the others.
    median_spacing = np.median(distances.min(axis=1, where=distances > 0, initial=distances.max()))
    weights = np.outer(masses, masses) / np.maximum(distances, median_spacing)
    weights /= np.maximum(distances, median_spacing / 100) ** 2
    np.fill_diagonal(weights, 0.0)
    return weights


def classical(distances: Array, ndim: int, masses: Array | None = None) -> Array:
    """Return the points of Torgerson's classical scaling in `ndim` dimensions.

    The result is exact if the distances are Euclidean in that many dimensions. Otherwise the axes
    suit the points with the larger `masses`.
    """
    shares = (
        np.full(len(distances), 1 / len(distances)) if masses is None else masses / masses.sum()
    )
    squares, roots = distances**2, np.sqrt(shares)
    means = squares @ shares
    gram = (means + means[:, None] - squares - means @ shares) / 2
    values, vectors = np.linalg.eigh(roots[:, None] * gram * roots)
    kept = np.flatnonzero(values > 1e-14 * values[-1])[::-1][:ndim]
    return widen(gram * roots @ vectors[:, kept] / np.sqrt(values[kept]), ndim)


def widen(points: Array, ndim: int) -> Array:
    """Pad the points' coordinates with zeros up to `ndim` dimensions."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, ndim - points.shape[-1])])


def spread_order(distances: Array) -> Array:
    """Return the rows in farthest-point order: each is the farthest from all the earlier ones."""
    gaps, order = np.full(len(distances), np.inf), np.empty(len(distances), int)
    for rank in range(len(order)):
        order[rank] = chosen = gaps.argmax()
        gaps = np.minimum(gaps, distances[chosen])
        gaps[chosen] = -1.0
    return order


def _coarse(distances: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """Return the distances and masses of the first `count` points.

    The mass of each later point is added to the nearest of those, and the masses are scaled to a
    mean of 1.
    """
    pooled = masses[:count].copy()
    np.add.at(pooled, distances[count:, :count].argmin(axis=1), masses[count:])
    return distances[:count, :count], pooled / pooled.mean()


def _sketch(distances: Array, masses: Array, choices: list[int]) -> Array:
    """Embed the points in each dimension of `choices` in turn, until the stress stops falling.

    Return the last embedding that was a worthwhile improvement.
    """
    # Give remote points less weight. Otherwise a few of them would determine all the axes.
    remoteness = np.array([np.median(row[row > 0]) for row in distances])
    start = classical(
        distances, choices[-1], (2 * np.median(remoteness) / remoteness).clip(0, 1) ** 4
    )
    best, lowest = start, np.inf
    for choice in choices:
        points, stress = _smacof(distances, masses, start[:, :choice], steps=100)
        if stress > min(lowest * (1 - _WORTHWHILE_SHARE), lowest - _WORTHWHILE_STRESS):
            break
        best, lowest = points, stress
    return best


def _interpolate(points: Array, distances: Array) -> Array:
    """Return starting positions for new points, by inverse distance weighting of placed ones."""
    weights = np.maximum(distances, 1e-9) ** -4.0
    return weights @ points / weights.sum(axis=1, keepdims=True)


def _smacof(distances: Array, masses: Array, start: Array, steps: int) -> tuple[Array, float]:
    """Return the points and their stress after stress majorisation with Nesterov's momentum."""
    weights = pair_weights(distances, masses)
    pulls = weights * distances
    system = np.diag(weights.sum(axis=1)) - weights + 1.0  # Adding 1 fixes the centroid.
    inverse = np.linalg.inv(system)
    total = np.vdot(pulls, distances)
    points = ahead = start
    previous, run = np.inf, 0
    for _ in range(steps):
        ratios = scipy.spatial.distance.cdist(ahead, ahead, out=weights)
        np.divide(pulls, np.maximum(ratios, 1e-12, out=ratios), out=ratios)
        force = ratios.sum(axis=1)[:, None] * ahead - ratios @ ahead
        moved = inverse @ force
        # This is the minimum of the majorising function, which bounds the stress of `moved`.
        stress = np.sqrt(max(total - 2 * np.vdot(force, moved), 0.0) / total)
        run = run + 1 if stress < previous else 0
        points, ahead = moved, moved + run / (run + 3) * (moved - points)
        if abs(previous - stress) < 1e-4 * stress + 1e-6:
            break
        previous = stress
    return points, stress
