"""The overlapping tiles of a pooled map, each of which has one kriging system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geoaccessor.common.typing import Array

# A tile reaches into its neighbours by this share of its side. A wider overlap gives a smoother
# map, and takes longer.
_TILE_OVERLAP = 0.12


class Tile(NamedTuple):
    """A box, as its low and high corner, with its count of rows and the indices of its targets."""

    box: Array
    rows: int
    targets: Array


def cut(frame: Array, places: Array, count: Callable[[Array], int], limit: int) -> list[Tile]:
    """Halve the frame into tiles until the `count` of rows in each box is at most `limit`.

    Tiles are therefore small among the samples and large in gaps. Only tiles that reach some of
    the targets at `places` are made, but their shapes do not depend on the targets.
    """
    by_axis = np.ascontiguousarray(places.T)
    pending, tiles = [(frame, np.arange(len(places)))], []
    while pending:
        box, targets = pending.pop()
        if (rows := count(box)) <= limit or (axis := _longest_side(box)) is None:
            tiles.append(Tile(box, rows, targets))
            continue
        lower, upper = box.copy(), box.copy()
        lower[1, axis] = upper[0, axis] = middle = (box[0, axis] + box[1, axis]) / 2
        along, reach = by_axis[axis].take(targets), _TILE_OVERLAP * (middle - box[0, axis])
        halves = (
            (lower, targets[along <= middle + reach]),
            (upper, targets[along >= middle - reach]),
        )
        pending += [half for half in halves if len(half[1])]
    return tiles


def blending_weights(boxes: Array, places: Array) -> Array:
    """Return the weight of each box at the matching place, before the weights are normalised.

    It is 1 well inside the box, and falls smoothly to 0 across the overlap at each side.
    """
    low, high = boxes[:, 0], boxes[:, 1]
    inside = np.minimum(places - low, high - places)
    ramp = (0.5 + inside / (2 * _TILE_OVERLAP * (high - low))).clip(0.0, 1.0)
    return np.prod(np.ascontiguousarray((ramp * ramp * (3 - 2 * ramp)).T), axis=0)


def _longest_side(box: Array) -> int | None:
    """Return the axis of the longest side that floating point can still halve, if there is one."""
    longest, length = None, 0.0
    for axis, (low, high) in enumerate(box.T.tolist()):
        if high - low > length * (1 + 1e-6) and low < (low + high) / 2 < high:
            longest, length = axis, high - low
    return longest
