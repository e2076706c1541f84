"""The geometry of tiles: cutting targets into compact sets, and telling which samples are near one.

A tile is given by the `rows` of its targets.
"""

from functools import cache

import numpy as np
import scipy

from geoaccessor.common.threads import threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.neighbors.metrics import Metric
from geoaccessor.solvers.points import Points

# A sample is near a tile if its distance from the centre is less than this many times the tile's
# radius. A larger factor keeps more samples, and needs a smaller skeleton.
_NEAR = 1.4
# Parts with up to this many targets are not halved to be shared between threads.
_TARGETS_PER_PART = 2_000


class Tiles:
    """The places of some targets, under each of a kernel's distances and in time."""

    def __init__(self, kernel: Kernel, targets: Points) -> None:
        joint = Metric.with_labels(kernel, kernel.terms)
        self._metrics = [Metric(joint.distances, {path: w}) for path, w in joint.weights.items()]
        self._located = [np.ascontiguousarray(m.locate(targets).T) for m in self._metrics]
        # Tiles are cut along the three directions in which the targets spread most.
        self._places = self._all_axes = np.vstack(self._located)
        if len(self._places) > 3:
            some = self._places[:, :: len(targets) // 1_000 + 1].T
            directions = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)[2]
            self._places = directions[:3] @ self._places

    def parts(self) -> list[Array]:
        """Split all the targets into tiles that threads can work on independently.

        Where the targets take only a few values of one coordinate, as a few days do, each value
        gets parts of its own. That coordinate then does not vary within a tile.
        """
        size = self._places.shape[1]
        groups = np.zeros(size, dtype=int)
        for axis in self._all_axes if len(self._metrics) > 1 else ():
            value_count = len(np.unique(axis[:: size // 997 + 1]))
            if value_count * (groups.max() + 1) < 4 * size / _TARGETS_PER_PART:
                codes = np.unique(axis, return_inverse=True)[1]
                groups = np.unique(groups * size + codes, return_inverse=True)[1]
        order = np.argsort(groups, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)

        def split(rows: Array) -> list[Array]:
            return self._halves(rows) if len(rows) > _TARGETS_PER_PART else [rows]

        for _ in range(4):
            parts = [half for halves in threaded(split, parts) for half in halves]
        return parts

    def quarters(self, rows: Array) -> list[Array]:
        return [quarter for half in self._halves(rows) for quarter in self._halves(half)]

    def dimensions(self, rows: Array) -> int:
        """Return the number of directions, at most 3, in which a tile extends."""
        return min(int(np.count_nonzero(np.ptp(self._all_axes.take(rows, axis=1), axis=1))), 3)

    def proxies(self, rows: Array, count: int) -> Array:
        """Return about `count` of the rows, most of them near the points of a Chebyshev grid.

        Such a grid is densest towards the edges of the tile, where interpolation is hardest.
        """
        axes, rng = self._all_axes.take(rows, axis=1), np.random.default_rng(len(rows))
        places = axes[np.ptp(axes, axis=1) > 0]
        if not len(places):
            return rows[:count]
        places = places if len(places) <= 3 else self._places.take(rows, axis=1)
        low, high = places.min(axis=1, keepdims=True), places.max(axis=1, keepdims=True)
        scaled = (2 * places - low - high) / (high - low).clip(1e-300)
        # The candidates are the corners, many rows from the edge, and some from anywhere.
        corners = (_chebyshev_grid(2, len(scaled)) @ scaled).argmax(axis=1)
        edge = rng.choice(
            np.flatnonzero(np.abs(scaled).max(axis=0) > 0.97) if scaled.any() else corners,
            4 * count,
        )
        anywhere = rng.integers(len(rows), size=4 * count)
        candidates = np.concatenate([corners, edge, anywhere])
        grid = _chebyshev_grid(round(count ** (1 / len(scaled))), len(scaled))
        nearest = scipy.spatial.distance.cdist(grid, scaled[:, candidates].T).argmin(axis=1)
        chosen = np.unique([*candidates[nearest], *axes.argmin(axis=1), *axes.argmax(axis=1)])
        return rows[np.union1d(chosen, anywhere[len(chosen) : count])]

    def is_near(self, points: Points, rows: Array, proxies: Points) -> Array:
        """Mark the points that have a node near a tile, under any distance that varies within it.

        If the targets are supports, the tile is widened to include the nodes of its `proxies`.
        """
        nodes, of_proxies = (
            p if p.supports is None else p.supports.nodes for p in (points, proxies)
        )
        is_near = np.zeros(len(nodes), dtype=bool)
        for metric, located in zip(self._metrics, self._located, strict=True):
            tile = np.hstack([located.take(rows, axis=1), metric.locate(of_proxies).T])
            centre = (tile.min(axis=1) + tile.max(axis=1)) / 2
            reach = _NEAR**2 * np.square(tile - centre[:, None]).sum(axis=0).max()
            is_near |= np.square(metric.locate(nodes) - centre).sum(axis=1) < reach
        return is_near if points.supports is None else points.supports.sum(is_near * 1.0) > 0

    def _halves(self, rows: Array) -> list[Array]:
        places = self._places.take(rows, axis=1)
        along = places[np.ptp(places, axis=1).argmax()]
        return np.split(rows[np.argpartition(along, len(rows) // 2)], [len(rows) // 2])


@cache
def _chebyshev_grid(side: int, dimensions: int) -> Array:
    """Return the points, as rows, of a grid from -1 to 1 that has `side` points along each axis."""
    return np.cos(np.pi * np.indices((side,) * dimensions).reshape(dimensions, -1).T / (side - 1))
