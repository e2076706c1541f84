"""The metrics by which the nearest neighbours are found under a covariance structure.

Under a product of covariances, two points are near only if they are near in every factor, so the
factors' distances are joined into one metric. Under a sum it is enough to be near in any one term,
so terms with different distances get separate metrics. A product that holds a sum is multiplied out
first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.plugin.base import Distance, Sum
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import Term
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.lags import lag_at
from geoaccessor.solvers.points import TIME, Points

# Space and time, or several distances, are made comparable by dividing each by the lag at which its
# correlation falls to this value.
_REFERENCE_CORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class Metric:
    """A Euclidean space in which to search for neighbours.

    Its axes are the search coordinates of each of the `distances`, and the time if a covariance
    needs it. `weights` holds the factor by which each of those is multiplied.
    """

    distances: Mapping[Path, Distance]
    weights: Mapping[Path, Array | float]

    @classmethod
    def of(cls, kernel: Kernel, terms: Sequence[Term]) -> "Metric":
        """Return the one metric that combines the distances of some terms.

        Some distances only compare labels, such as the names of stations, so that points with
        different labels are infinitely far apart. Such a distance is left out of the metric if any
        of the terms correlates points with different labels.
        """
        products = [p for p in _products(kernel) if set(p) <= set(terms)] if len(terms) > 1 else []
        if relating := [p for p in products if not any(_is_of_labels(t, kernel) for t in p)]:
            terms = [term for term in terms if any(term in product for product in relating)]
        return cls.with_labels(kernel, terms)

    @classmethod
    def with_labels(cls, kernel: Kernel, terms: Sequence[Term]) -> "Metric":
        """Return the metric that combines all the terms' distances, even those between labels."""
        distances = {term.distance_path: term.distance for term in terms}
        if len(distances) == 1 and not any(hooks(term.covariance).needs_time for term in terms):
            return cls(distances, dict.fromkeys(distances, 1.0))
        squares: dict[Path, Array | float] = {}
        for term, share in zip(terms, _shares(kernel, terms), strict=True):
            for path, reach in _reaches(term, kernel.extent_sample).items():
                squares[path] = squares.get(path, 0.0) + share / reach**2
        return cls(distances, {path: np.sqrt(square) for path, square in squares.items()})

    def locate(self, points: Points) -> Array:
        """Return the coordinates of some points in this space."""
        parts = []
        for path, weight in self.weights.items():
            place = points.places[path]
            place = place if path == TIME else hooks(self.distances[path]).search_coordinates(place)
            parts.append(place * weight)
        return np.hstack(parts)


def metrics(kernel: Kernel, neighbors: int) -> list[tuple[Metric, int]]:
    """Return the metrics that a kernel needs, each with its number of neighbours.

    The metric that tells the most samples apart comes first and gets `neighbors`. Each of the
    others gets half as many.
    """
    groups: dict[frozenset[Path], list[Term]] = {}
    for product in _products(kernel):
        paths = {term.distance_path for term in product}
        paths |= {TIME for term in product if hooks(term.covariance).needs_time}
        group = groups.setdefault(frozenset(paths), [])
        group += [term for term in product if term not in group]
    candidates = [Metric.of(kernel, terms) for terms in groups.values()]

    def detail(metric: Metric) -> tuple[int, int]:
        located = np.unique(metric.locate(kernel.extent_sample), axis=0)
        return len(located), located.shape[1]

    candidates.sort(key=detail, reverse=True)
    return [
        (metric, -(-neighbors // 2) if index else neighbors)
        for index, metric in enumerate(candidates)
    ]


def _products(kernel: Kernel) -> list[tuple[Term, ...]]:
    """Return the structure's products whose terms are all included in the kernel."""
    return [p for p in kernel.structure.products if set(p) <= set(kernel.terms)]


def _is_of_labels(term: Term, kernel: Kernel) -> bool:
    """Return whether a term's distances among the samples are all either 0 or infinite."""
    lengths, apart = kernel.extent_sample.pairs.distance(term.distance_path, term.distance)
    return apart is not None and not lengths.any()


def _summand(kernel: Kernel, term: Term) -> Path:
    """Return the path of the summand that a term belongs to, which is empty if there is no sum."""
    return term.path[:3] if isinstance(kernel.structure.covariance, Sum) else ()


def _shares(kernel: Kernel, terms: Sequence[Term]) -> Array:
    """Return the variance of each term's summand, relative to the largest."""
    structure = kernel.structure
    if structure.intrinsic:
        return np.ones(len(terms))
    sizes = np.zeros(len(terms))
    for index, term in enumerate(terms):
        carriers = [c for c in structure.carriers if _summand(kernel, c) == _summand(kernel, term)]
        sizes[index] = sum(np.trace(np.atleast_2d(carrier.size)) for carrier in carriers)
    return sizes / sizes.max() if sizes.any() else np.ones(len(terms))


def _reaches(term: Term, extent_sample: Points) -> dict[Path, Array]:
    """Return the lags in space and time at which a term falls to the reference correlation."""
    axes: list[str | int] = ["distance"]
    if hooks(term.covariance).needs_offsets:
        located = hooks(term.distance).search_coordinates(extent_sample.places[term.distance_path])
        axes = [*range(located.shape[1])]
    lags = np.array([lag_at(_REFERENCE_CORRELATION, term, extent_sample, axis) for axis in axes])
    reaches = {term.distance_path: lags ** (1 / term.distance.power)}
    if hooks(term.covariance).needs_time:
        reaches[TIME] = np.array(lag_at(_REFERENCE_CORRELATION, term, extent_sample, "time"))
    return reaches
