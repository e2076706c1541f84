"""The covariance of any pairs of points, under a structure whose parameters have values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.threads import slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.plugin.base import Combination, Covariance, Lags, Sum
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import Structure, Term
from geoaccessor.solvers.averaging import averaged
from geoaccessor.solvers.points import TIME, Pairs, Points
from geoaccessor.solvers.resolution import coarseness, seen_by_points_alone, stretched

# The number of pairs that a plugin is given at a time. Its temporary arrays then fit in the
# processor's cache.
BLOCK = 32_768
# A matrix of up to this many pairs is computed at once, because cutting it into blocks would cost
# more than the cache gains.
_LARGEST_BLOCK = 3 * BLOCK
# A variogram without a sill enters as the pseudo-covariance `A - γ(h)`, and the pseudo-sill `A`
# cancels from contrasts. `A` is this many times the largest semivariance. A much smaller factor
# would leave the matrix indefinite, and a larger one would cost digits of precision.
_PSEUDO_SILL_FACTOR = 200.0
# Pairs of supports remember their covariances under this many kernels.
_AVERAGES_KEPT = 4

# A cache of the covariances of single terms on one set of pairs, by the path of the term.
KnownTerms = dict[Path, tuple[Term, Array]]


@dataclass(frozen=True, eq=False)
class Kernel(PicklesWithoutCaches):
    """Evaluates the covariance of a structure on pairs of points.

    Attributes
    ----------
    structure
        The distance, the covariance and the nugget.
    extent_sample
        A small subset of the samples that spans their whole extent.
    summands
        If given, the covariance is a sum, and only the summands with these indices are included.
    errors
        If given, these replace the points' known error variances. They are indexed by `row`.
    """

    structure: Structure
    extent_sample: Points
    summands: tuple[int, ...] | None = None
    errors: Array | None = None

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the structure that this kernel counts."""
        terms = self.structure.terms
        return (
            terms
            if self.summands is None
            else tuple(t for t in terms if t.path[2] in self.summands)
        )

    def independent_parts(self) -> list["Kernel"]:
        """Split the signal into independent fields, and return a kernel for each.

        Summands that use the same coordinates, that is, the same keys of `Points.places`, stay
        together in one field.
        """
        if not isinstance(self.structure.covariance, Sum):
            return [self]
        parts: dict[frozenset[Path], list[int]] = {}
        for index in self.summands or range(len(self.structure.covariance.terms)):
            parts.setdefault(replace(self, summands=(index,)).places, []).append(index)
        return [replace(self, summands=tuple(indices)) for indices in parts.values()]

    @property
    def places(self) -> frozenset[Path]:
        """The keys of `Points.places` that the terms read."""
        paths = {term.distance_path for term in self.terms if not term.ignores_distance}
        paths |= {TIME for term in self.terms if hooks(term.covariance).needs_time}
        return frozenset(
            paths | {t.path for t in self.terms if t.path in self.extent_sample.places}
        )

    def distinct(self, points: Points) -> tuple[Points, Array]:
        """Return the points with distinct signals, and each point's index among those."""
        table = np.column_stack([points.keys(self.places), points.variable])
        order = np.lexsort(table.T[::-1])
        is_new = np.append(True, np.diff(table[order], axis=0).any(axis=1))
        inverse = np.empty(len(points), dtype=int)
        inverse[order] = np.cumsum(is_new) - 1
        return Points.join([points[order[is_new]]]), inverse

    def __call__(self, pairs: Pairs, known: KnownTerms | None = None) -> Array:
        """Return the covariances of some pairs.

        Pairs within one observation include the nugget and any known error variance. `known` caches
        each term of the first kernel that is called with it, and later kernels reuse the terms that
        they share with that one.
        """

        def of_term(term: Term) -> Array:
            if known is None:
                return self._of_pairs(term, pairs)
            first, values = known.get(term.path, (None, None))
            if (
                first is None
                or first.covariance is not term.covariance
                or first.distance is not term.distance
            ):
                values = self._of_pairs(term, pairs)
                values.flags.writeable = False
                known.setdefault(term.path, (term, values))
            assert values is not None
            return values

        if pairs.a.supports is None and pairs.b.supports is None:
            values = self._combine(of_term)
        else:
            values = self._of_supports(pairs)
        where, i, j = pairs.shared_rows
        if len(i):
            a, b = pairs.a.variable[i], pairs.b.variable[j]
            noise = _entries(self.structure.nugget, a, b)
            if (errors := self.known_errors(pairs.a)) is not None:
                noise = noise + np.where(a == b, errors[i], 0.0)
            values = values if values.flags.writeable else values.copy()
            values[where] += noise
        return values

    def known_errors(self, points: Points) -> Array | None:
        """Return the known variances of the points' measurement errors, or None."""
        return points.error if self.errors is None else self.errors[points.row]

    def at_lags(self, lags: Callable[[Term], Lags], a: int, b: int) -> Array:
        """Return the signal's covariance between variables `a` and `b`, at each term's lags."""
        return self._combine(lambda term: self._of_lags(term, lags(term), a, b))

    def matrix(self, a: Points, b: Points) -> Array:
        """Return the covariance matrix between two sets of points, as a writable array."""
        if 0 < len(a) * len(b) <= _LARGEST_BLOCK:
            return np.require(self(Pairs(a, b)), float, ["C", "W"])
        result = np.empty((len(a), len(b)))

        def fill(rows: slice) -> None:
            result[rows] = self(Pairs(a[rows], b))

        threaded(fill, slices(len(a), BLOCK // max(len(b), 1)))
        return result

    def upper_rows(self, points: Points, size: int) -> Array:
        """Return `matrix(points[:size], points)`, but only reliable on and above the diagonal."""
        nodes_per_row = 1 if points.supports is None else points.supports.edges[size] // size
        # Skipping the lower triangle takes more calls of the plugin. For points, that pays only in
        # a large matrix. A pair of supports costs far more, so for them it pays sooner.
        largest_whole = _LARGEST_BLOCK if points.supports is None else BLOCK
        if size * nodes_per_row * points.node_count <= largest_whole:
            return self.matrix(points[:size], points)
        result = np.zeros((size, len(points)))
        for rows in slices(size, min(2 * BLOCK // (len(points) * nodes_per_row), size // 3 + 1)):
            result[rows, rows.start :] = self(Pairs(points[rows], points[rows.start :]))
        return result

    def variances(self, points: Points) -> Array:
        """Return each point's variance, which includes the noise if it is an observation."""
        return self(Pairs.each_with_itself(points))

    def nuggets(self, variable: Array) -> Array:
        """Return the nugget for each element of an array of variable numbers."""
        return np.broadcast_to(_entries(self.structure.nugget, variable, variable), len(variable))

    def reference_variances(self, points: Points) -> Array:
        """Return the variances against which jitter and round-off are measured.

        They are the points' variances, with any pseudo-sill reduced to the largest semivariance.
        """
        sizes = self.variances(points)
        for term, pseudo_sill in self._pseudo_sills.items():
            excess = (pseudo_sill - pseudo_sill / _PSEUDO_SILL_FACTOR) * points.total_weights**2
            sizes = sizes - excess * _entries(term.size, points.variable, points.variable)
        return sizes

    def semivariances(self, pairs: Pairs) -> Array:
        """Return half the expected squared difference between two separate observations."""
        a, b = pairs.spread(self.variances(pairs.a), self.variances(pairs.b))
        return (a + b) / 2 - self(pairs)

    @cached_property
    def _pseudo_sills(self) -> dict[Term, float]:
        """The constant `A` of the pseudo-covariance `A - γ(h)`, for each term without a sill."""
        pseudo_sills = {}
        for term in (term for term in self.terms if term.intrinsic):
            lags, _ = self.extent_sample.pairs.lags(term)
            pseudo_sills[term] = -_PSEUDO_SILL_FACTOR * float(
                term.unit_covariance.between(lags).min()
            )
        return pseudo_sills

    @cached_property
    def stretches(self) -> dict[Path, float]:
        """The factor that lengthens each range that the nodes cannot resolve; see `resolution`."""
        factors = {term.path: coarseness(term, self.extent_sample) for term in self.terms}
        return {path: factor for path, factor in factors.items() if factor > 1}

    def _of_supports(self, pairs: Pairs) -> Array:
        """Return the signal's covariances for pairs of supports.

        The pairs remember the last few results, because many kernels differ only in their noise.
        """
        key = (self.structure.covariance, self.structure.distance, self.summands)
        for earlier, values in pairs.averages:
            if all(a is b for a, b in zip(key, earlier, strict=True)):
                return values
        values = averaged(lambda nodes: self._combine(partial(self._of_pairs, pairs=nodes)), pairs)
        values.flags.writeable = False
        pairs.averages = [(key, values), *pairs.averages[: _AVERAGES_KEPT - 1]]
        return values

    def _combine(self, evaluate: Callable[[Term], Array]) -> Array:
        """Evaluate each term, and combine the results by the structure's sums and products."""
        terms, covariance = iter(self.terms), self.structure.covariance

        def of_node(node: Covariance) -> Array:
            if isinstance(node, Combination):
                return reduce(node.operation, map(of_node, node.terms))
            return evaluate(next(terms))

        if self.summands is not None and isinstance(covariance, Sum):
            return reduce(np.add, (of_node(covariance.terms[index]) for index in self.summands))
        return of_node(covariance)

    def _of_pairs(self, term: Term, pairs: Pairs) -> Array:
        """Return one term's covariances for some pairs. They are 0 between unconnected places."""
        lags, apart = pairs.lags(term)
        if apart is not None and term.intrinsic:
            raise InvalidModelError(
                f"The {term.covariance.name} variogram has no sill, so it cannot relate places "
                "that are not connected. Choose a covariance with a sill, such as 'exponential'."
            )
        several = not isinstance(term.size, float)
        variables = pairs.spread(pairs.a.variable, pairs.b.variable) if several else (0, 0)
        if (spacing := self.extent_sample.spacing) and (factor := self.stretches.get(term.path)):
            share = factor ** (-spacing.dimension / term.distance.power)
            values = share * self._of_lags(term, stretched(lags, factor), *variables)
            if np.any(is_seen := seen_by_points_alone(pairs)):
                values += (1 - share) * is_seen * self._of_lags(term, lags, *variables)
        else:
            values = self._of_lags(term, lags, *variables)
        return values if apart is None or term.ignores_distance else np.where(apart, 0.0, values)

    def _of_lags(self, term: Term, lags: Lags, a: Any, b: Any) -> Array:
        """Return one term's covariances between variables `a` and `b` at some lags."""
        if isinstance(term.size, float) and not term.intrinsic:
            return term.covariance.between(lags)
        unit = term.unit_covariance.between(lags) + self._pseudo_sills.get(term, 0.0)
        return unit * _entries(term.size, a, b)


def _entries(value: Any, a: Array, b: Array) -> Any:
    """Return `value[a, b]` of a matrix over the variables, or the value if it is one number."""
    return value if isinstance(value, float) else value[a, b]
