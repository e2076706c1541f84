"""The similarity that pins a warp."""

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances.deformation.spline import Spline


def pinned(spline: Spline, stations: Array, anchors: Array) -> tuple[Spline, Array, float]:
    """The similar spline and the shift with which two anchors stay put, and the change of scale."""
    mapped, ndim = spline(stations), spline.linear.shape[1]
    stations, targets = (np.pad(part, ((0, 0), (0, ndim - 2))) for part in (stations, anchors))
    upright = scipy.linalg.orthogonal_procrustes(mapped - mapped.mean(axis=0), stations)[0]
    have, want = np.diff(spline(anchors) @ upright, axis=0)[0], np.diff(targets, axis=0)[0]
    scale = float(np.linalg.norm(want) / np.linalg.norm(have))
    # Two reflections make the least rotation from one direction to the other.
    turn = upright @ _reflection(scale * have + want) @ _reflection(want) * scale
    similar = Spline(spline.knots, spline.linear @ turn, spline.weights @ turn)
    return similar, targets[0] - similar(anchors)[0], scale


def _reflection(normal: Array) -> Array:
    return np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal)
