"""Finding the neighbours that are nearest under the model's own distance."""

from functools import cached_property

import numpy as np

from geoaccessor._typing import Array
from geoaccessor.plugin.base import Sum
from geoaccessor.plugin.component import Path
from geoaccessor.solvers import _compiled_tree as compiled
from geoaccessor.solvers.kernel import Kernel, lag_at
from geoaccessor.solvers.points import TIME, Points

# Space and time, or several distances, are weighed by the lags at which correlation falls to this.
_REFERENCE_CORRELATION = 0.7
_MOST_CANDIDATES_PER_NEIGHBOR = 8


class Search:
    """A tree over the plugins' search coordinates.

    Where a lone distance ranks pairs otherwise than those do, they are stretched to suit it, more
    candidates are fetched, and the distance picks among them.
    """

    def __init__(self, points: Points, kernel: Kernel) -> None:
        self._points, self._distances = points, kernel.structure.distances
        self._weights = _weights(kernel)
        self._stretch: Array | None = None
        self._surplus = 1.0
        self._tree = compiled.build(self.locate(points))
        if len(self._weights) == 1 and len(points) > 2:
            self._stretch, self._surplus = self._calibrate()
        if self._stretch is not None:
            self._tree = compiled.build(self.locate(points))

    def locate(self, points: Points) -> Array:
        parts = []
        for path, weight in self._weights.items():
            place = points.places[path]
            place = place if path == TIME else self._distances[path].search_coordinates(place)
            parts.append(place * weight)
        located = np.hstack(parts)
        return np.ascontiguousarray(located if self._stretch is None else located @ self._stretch)

    @property
    def spatial_order(self) -> Array:
        """The points in an order in which near ones come together."""
        return self._tree.original

    @property
    def ranks(self) -> Array:
        """Each point's place in the max-min order, whose every start covers the data evenly."""
        ranks = np.empty(len(self._points), dtype=np.int32)
        ranks[self._tree.original] = self._ranked[0]
        return ranks

    def nearest(
        self, targets: Points, count: int, limits: Array | None = None
    ) -> tuple[Array, Array]:
        """The nearest points ranked under each target's limit, and how far they are; -1 pads."""
        found, gaps = self._candidates(targets, int(count * self._surplus), limits)
        if self._surplus > 1:
            gaps = np.where(found < 0, np.inf, np.minimum(self._lengths(targets, found), 1e300))
            best = np.argsort(gaps, axis=1, kind="stable")[:, :count]
            found, gaps = (np.take_along_axis(array, best, axis=1) for array in (found, gaps))
        return found, gaps

    @cached_property
    def _ranked(self) -> tuple[Array, Array]:
        located = self._tree.points
        central = np.square(located - located.mean(axis=0)).sum(axis=1).argmin()
        return compiled.max_min_ranks(self._tree, central)

    @cached_property
    def _unranked(self) -> tuple[Array, Array]:
        return np.zeros(len(self._points), np.int32), np.zeros(len(self._tree.span), np.int32)

    def _candidates(self, targets: Points, count: int, limits: Array | None) -> tuple[Array, Array]:
        ranks = self._unranked if limits is None else self._ranked
        limits = np.ones(len(targets), np.int32) if limits is None else limits.astype(np.int32)
        found, squared = compiled.nearest(self._tree, *ranks, self.locate(targets), limits, count)
        return found, np.sqrt(squared, out=squared)

    def _lengths(self, targets: Points, found: Array) -> Array:
        ((path, distance),) = self._distances.items()
        return distance.between(targets.places[path][:, None], self._points.places[path][found])

    def _calibrate(self) -> tuple[Array | None, float]:
        """A linear map that brings the search coordinates near the distance; the error left."""
        probes = self._points.landmarks(64)
        found, gaps = self._candidates(probes, min(64, len(self._points)), None)
        lengths = self._lengths(probes, found)
        usable = (gaps > 0) & (lengths > 0) & np.isfinite(lengths)
        lengths = np.minimum(lengths, 1e300)
        if (np.diff(lengths) >= -1e-7 * lengths[:, 1:]).all() or not usable.any():
            return None, 1.0
        ends = self.locate(self._points[found.ravel()]).reshape(*found.shape, -1)
        steps = (ends - self.locate(probes)[:, None])[usable] / lengths[usable, None]
        dim, stretch = steps.shape[1], None
        products = (steps[:, :, None] * steps[:, None, :]).reshape(len(steps), -1)
        form = np.linalg.lstsq(products, np.ones(len(steps)), rcond=None)[0].reshape(dim, dim)
        values, vectors = np.linalg.eigh(form)
        if dim <= 3 and values[0] > 1e-8 * values[-1]:
            stretch = vectors * np.sqrt(values)
        ratios = np.linalg.norm(steps if stretch is None else steps @ stretch, axis=1)
        surplus = 1.5 * (ratios.max() / ratios.min()) ** min(dim, 3)
        return stretch, float(np.clip(surplus, 2, _MOST_CANDIDATES_PER_NEIGHBOR))


def _weights(kernel: Kernel) -> dict[Path, Array | float]:
    """What to multiply each distance's search coordinates by, and the time."""
    structure, landmarks = kernel.structure, kernel.landmarks
    if len(structure.distances) == 1 and not any(t.covariance.needs_time for t in structure.terms):
        return dict.fromkeys(structure.distances, 1.0)
    shares = np.ones(len(structure.terms))
    if isinstance(structure.covariance, Sum) and not structure.intrinsic:
        sills = [np.trace(np.atleast_2d(t.size)) for t in structure.terms]
        shares = np.array(sills) / max(max(sills), np.finfo(float).tiny)
    squares: dict[Path, Array | float] = {}
    for term, share in zip(structure.terms, shares, strict=True):
        axes: list[str | int] = ["distance"]
        if term.covariance.needs_offsets:
            located = term.distance.search_coordinates(landmarks.places[term.distance_path])
            axes = [*range(located.shape[1])]
        reach = np.array([lag_at(_REFERENCE_CORRELATION, term, landmarks, axis) for axis in axes])
        square = share / reach ** (2 / term.distance.power)
        squares[term.distance_path] = squares.get(term.distance_path, 0.0) + square
        if term.covariance.needs_time:
            square = share / lag_at(_REFERENCE_CORRELATION, term, landmarks, "time") ** 2
            squares[TIME] = squares.get(TIME, 0.0) + square
    return {path: np.sqrt(square) for path, square in squares.items()}
