"""Multidimensional scaling that minimises the *relative* error of the distances.

Classical scaling serves the long distances and ruins the short ones, which are those that kriging
uses. Here it only gives the start for SMACOF with weights `1 / d³`. Two of those powers make the
errors relative. The third offsets the greater number of long pairs: along a channel, each doubling
of distance then counts alike.
"""

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array

DIMENSIONS = (1, 2, 3, 4, 6, 8, 12)
# So many points are enough to settle the dimension and the overall shape.
_SKETCH = 300
# A further dimension must lower the stress by this share of it, and by this much.
_WORTHWHILE_SHARE, _WORTHWHILE_STRESS = 0.03, 0.001


def embed(distances: Array, masses: Array, ndim: int | None, least: int = 1) -> Array:
    """Points with about these distances, in `ndim` dimensions or else in as many as help.

    The points are placed from coarse to fine, so the rows must be in a `spread_order`.
    A pair counts by the product of its `masses`. `least` dimensions are there anyway.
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
    # The floors keep a few places that all but coincide from outweighing the rest.
    usual = np.median(distances.min(axis=1, where=distances > 0, initial=distances.max()))
    weights = np.outer(masses, masses) / np.maximum(distances, usual)
    weights /= np.maximum(distances, usual / 100) ** 2
    np.fill_diagonal(weights, 0.0)
    return weights


def classical(distances: Array, ndim: int) -> Array:
    """Torgerson's scaling, which is exact for distances that are Euclidean in `ndim` dimensions."""
    squares = distances**2
    gram = (squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares - squares.mean()) / 2
    values, vectors = np.linalg.eigh(gram)
    return widen((vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :ndim], ndim)


def widen(points: Array, ndim: int) -> Array:
    """The same points, with zeros for the further dimensions."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, ndim - points.shape[-1])])


def spread_order(distances: Array) -> Array:
    """An order of the rows in which each is the farthest from all before it."""
    gaps, order = np.full(len(distances), np.inf), np.empty(len(distances), int)
    for rank in range(len(order)):
        order[rank] = chosen = gaps.argmax()
        gaps = np.minimum(gaps, distances[chosen])
        gaps[chosen] = -1.0
    return order


def _coarse(distances: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """The distances of the first points, and their masses with those of the rest added on."""
    pooled = masses[:count].copy()
    np.add.at(pooled, distances[count:, :count].argmin(axis=1), masses[count:])
    return distances[:count, :count], pooled / pooled.mean()


def _sketch(distances: Array, masses: Array, choices: list[int]) -> Array:
    start = classical(distances, choices[-1])
    best, lowest = start, np.inf
    for choice in choices:
        points, stress = _smacof(distances, masses, start[:, :choice], steps=100)
        if stress > min(lowest * (1 - _WORTHWHILE_SHARE), lowest - _WORTHWHILE_STRESS):
            break
        best, lowest = points, stress
    return best


def _interpolate(points: Array, distances: Array) -> Array:
    weights = np.maximum(distances, 1e-9) ** -4.0
    return weights @ points / weights.sum(axis=1, keepdims=True)


def _smacof(distances: Array, masses: Array, start: Array, steps: int) -> tuple[Array, float]:
    """Stress majorisation with Nesterov's momentum. Returns the points and their stress."""
    weights = pair_weights(distances, masses)
    pulls = weights * distances
    system = np.diag(weights.sum(axis=1)) - weights + 1.0  # the constant fixes the centre
    inverse = np.linalg.inv(system)
    total = np.vdot(pulls, distances)
    points = ahead = start
    previous, run = np.inf, 0
    for _ in range(steps):
        ratios = scipy.spatial.distance.cdist(ahead, ahead, out=weights)
        np.divide(pulls, np.maximum(ratios, 1e-12, out=ratios), out=ratios)
        force = ratios.sum(axis=1)[:, None] * ahead - ratios @ ahead
        moved = inverse @ force
        # The majorising function at its minimum, which bounds the stress of `moved`.
        stress = np.sqrt(max(total - 2 * np.vdot(force, moved), 0.0) / total)
        run = run + 1 if stress < previous else 0
        points, ahead = moved, moved + run / (run + 3) * (moved - points)
        if abs(previous - stress) < 1e-4 * stress + 1e-6:
            break
        previous = stress
    return points, stress
