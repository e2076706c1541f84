"""The search for the neighbours that are nearest under the model's distance."""

from functools import cached_property

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.neighbors import _compiled_tree as compiled
from geoaccessor.solvers.neighbors.metrics import Metric
from geoaccessor.solvers.points import Points

# The most candidates that are fetched for each neighbour. More of them find the true neighbours
# under more unusual distances, but the plugin must measure the distance to each.
_MOST_CANDIDATES_PER_NEIGHBOR = 8


class Search:
    """A nearest-neighbour search, by a k-d tree over the plugins' search coordinates.

    If the metric has a single distance, that distance may order pairs differently from its search
    coordinates. The coordinates are then stretched to resemble it, the tree gives more candidates
    than are needed, and the distance itself picks among them.

    `ranks`, if given, replace the max-min order that the search would compute.
    """

    def __init__(self, points: Points, metric: Metric, ranks: Array | None = None) -> None:
        self._points, self._metric, self._given_ranks = points, metric, ranks
        self._stretch: Array | None = None
        self._candidates_per_neighbor = 1.0
        self._tree = compiled.build(self.locate(points))
        if len(metric.weights) == 1 and len(points) > 2:
            self._stretch, self._candidates_per_neighbor = self._calibrate()
        if self._stretch is not None:
            self._tree = compiled.build(self.locate(points))

    def locate(self, points: Points) -> Array:
        """Return the coordinates of some points in the space of the tree."""
        located = self._metric.locate(points)
        return np.ascontiguousarray(located if self._stretch is None else located @ self._stretch)

    @property
    def spatial_order(self) -> Array:
        """The indices of the points, in an order that keeps near points together."""
        return self._tree.original

    @property
    def ranks(self) -> Array:
        """Each point's position in the max-min order, in which any first part is spread evenly."""
        ranks = np.empty(len(self._points), dtype=np.int32)
        ranks[self._tree.original] = self._ranked[0]
        return ranks

    def nearest(
        self, targets: Points, count: int, limits: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the indices of each target's `count` nearest points, and the distances to them.

        With `limits`, only the points whose rank is below the target's limit count. Where there are
        too few points, the indices are padded with -1.
        """
        fetched = int(count * self._candidates_per_neighbor)
        indices, distances = self._candidates(targets, fetched, limits)
        if self._candidates_per_neighbor == 1:
            return indices, distances
        lengths = np.where(indices < 0, np.inf, np.minimum(self._lengths(targets, indices), 1e300))
        best = np.argsort(lengths, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(indices, best, axis=1), np.take_along_axis(lengths, best, axis=1)

    def encircle(self, targets: Points, count: int) -> Array:
        """Mark the supports whose nodes all lie within the distance of the `count`-th neighbour."""
        supports, count = targets.as_supports, min(count, len(self._points))
        offsets = self.locate(supports.nodes) - self.locate(targets)[supports.owner]
        reach = np.maximum.reduceat(np.linalg.norm(offsets, axis=1), supports.edges[:-1])
        return reach <= self._candidates(targets, count, None)[1][:, -1]

    @cached_property
    def _ranked(self) -> tuple[Array, Array]:
        """The ranks of the points in the tree's order, and the lowest rank in each node."""
        if self._given_ranks is not None:
            ranks = self._given_ranks[self._tree.original]
            return ranks, compiled.lowest_ranks(self._tree, ranks)
        located = self._tree.points
        central = np.square(located - located.mean(axis=0)).sum(axis=1).argmin()
        return compiled.max_min_ranks(self._tree, central)

    @cached_property
    def _unranked(self) -> tuple[Array, Array]:
        """The same as `_ranked` with every rank 0, for searches among all the points."""
        return np.zeros(len(self._points), np.int32), np.zeros(len(self._tree.span), np.int32)

    def _candidates(self, targets: Points, count: int, limits: Array | None) -> tuple[Array, Array]:
        """Return the nearest points by the tree's coordinates, and their distances in those."""
        ranks = self._unranked if limits is None else self._ranked
        limits = np.ones(len(targets), np.int32) if limits is None else limits.astype(np.int32)
        indices, squared = compiled.nearest(self._tree, *ranks, self.locate(targets), limits, count)
        return indices, np.sqrt(squared, out=squared)

    def _lengths(self, targets: Points, indices: Array) -> Array:
        """Return the plugin's distance from each target to each of its candidates."""
        ((path, distance),) = self._metric.distances.items()
        return distance.between(targets.places[path][:, None], self._points.places[path][indices])

    def _calibrate(self) -> tuple[Array | None, float]:
        """Compare the search coordinates with the distance, round a sample of the points.

        Returns a linear map that makes the coordinates resemble the distance, or None. It also
        returns how many candidates to fetch for each neighbour, to allow for the remaining
        mismatch.
        """
        probes = self._points.spread_sample(64)
        indices, distances = self._candidates(probes, min(64, len(self._points)), None)
        lengths = self._lengths(probes, indices)
        usable = (distances > 0) & (lengths > 0) & np.isfinite(lengths)
        lengths = np.minimum(lengths, 1e300)
        if (np.diff(lengths) >= -1e-7 * lengths[:, 1:]).all() or not usable.any():
            return None, 1.0
        ends = self.locate(self._points[indices.ravel()]).reshape(*indices.shape, -1)
        steps = (ends - self.locate(probes)[:, None])[usable] / lengths[usable, None]
        dim, stretch = steps.shape[1], None
        products = (steps[:, :, None] * steps[:, None, :]).reshape(len(steps), -1)
        form = np.linalg.lstsq(products, np.ones(len(steps)), rcond=None)[0].reshape(dim, dim)
        values, vectors = np.linalg.eigh(form)
        if dim <= 3 and values[0] > 1e-8 * values[-1]:
            stretch = vectors * np.sqrt(values)
        ratios = np.linalg.norm(steps if stretch is None else steps @ stretch, axis=1)
        per_neighbor = 1.5 * (ratios.max() / ratios.min()) ** min(dim, 3)
        return stretch, float(np.clip(per_neighbor, 2, _MOST_CANDIDATES_PER_NEIGHBOR))


def spatial_order(points: Points, kernel: Kernel) -> Array:
    """Return the indices of the points, in an order that keeps near points together."""
    return compiled.build(
        np.ascontiguousarray(Metric.of(kernel, kernel.terms).locate(points))
    ).original


def without_repeats(indices: Array) -> Array:
    """Replace by -1 every index that has already occurred in its row.

    This merges the neighbours from several searches, once they are stacked side by side.
    """
    order = np.argsort(indices, axis=1, kind="stable")
    ordered = np.take_along_axis(indices, order, axis=1)
    ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]] = -1
    result = np.empty_like(indices)
    np.put_along_axis(result, order, ordered, axis=1)
    return result
