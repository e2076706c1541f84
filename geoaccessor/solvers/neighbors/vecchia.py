"""Vecchia's (1988) approximation of the likelihood, in Guinness's (2018) max-min order.

Each value is conditioned on its nearest predecessors in that order, instead of on all of them:

    p(y) ≈ Π p(yᵢ | the nearest of y₁ ... yᵢ₋₁)
"""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy

from geoaccessor.common.threads import one_blas_thread, slices, threaded
from geoaccessor.common.typing import Array, Rows
from geoaccessor.solvers.exact import factorise
from geoaccessor.solvers.interface import JITTERS, Derivatives
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.neighbors._compiled_algebra import substitute, substitute_back
from geoaccessor.solvers.neighbors.informative import most_informative
from geoaccessor.solvers.neighbors.metrics import Metric, metrics
from geoaccessor.solvers.neighbors.neighborhoods import ROWS_PER_TASK, Adjoint, Neighborhoods
from geoaccessor.solvers.neighbors.search import Search, without_repeats
from geoaccessor.solvers.points import Points

# A selective solver chooses among this many near points for each neighbour. More candidates give a
# better approximation, at a proportional cost.
_CANDIDATES_PER_NEIGHBOR = 3
# If any regression weight exceeds this, simulations use a factor with jitter. That makes the field
# a little rougher, but keeps errors from growing from row to row.
_LARGEST_STABLE_WEIGHT = 5.0
# The Fisher information is computed from about this many rows, which gives it within a few percent.
# That is enough to steer the search and to give standard errors. The gradient uses all the rows.
_ROWS_FOR_INFORMATION = 10_000
# The Kullback-Leibler divergence is estimated from this many rows. More rows give a better
# estimate, and each costs a factorisation.
_KL_PROBES = 96
# For each `(times, thinning)`, each of those rows gets `times` as many neighbours as usual, from
# the first `1 / thinning` of its predecessors. More neighbours come nearer to conditioning on all
# the predecessors, at a cost that grows with the cube of their number.
_KL_FURTHER_NEIGHBORS = ((3, 1), (1, 8), (1, 64))
# For that purpose, the usual number of neighbours counts as at least this.
_KL_MIN_NEIGHBORS = 20


class VecchiaSolver:
    """A `Solver` that finds each point's neighbours once, and then serves any similar kernel.

    Each row of `members` holds the neighbours of a point and, last, the point itself. The rows are
    in spatial order, so that consecutive ones share most of their pairs. `ranks` gives each row's
    position in the max-min order. The neighbours are the nearest predecessors or, if `selective`,
    the most informative among several times as many.
    """

    is_exact: ClassVar[bool] = False

    def __init__(
        self, points: Points, kernel: Kernel, neighbors: int, selective: bool = False
    ) -> None:
        wanted = metrics(kernel, min(neighbors * len(np.unique(points.variable)), len(points) - 1))
        overall = Search(points, Metric.of(kernel, kernel.terms))
        order, ranks = overall.spatial_order, overall.ranks
        per_neighbor = _CANDIDATES_PER_NEIGHBOR if selective else 1
        self._searches = [
            (Search(points, m, ranks) if len(wanted) > 1 else overall, per_neighbor * k)
            for m, k in wanted
        ]
        self._points, self._kernel, self.ranks = points, kernel, ranks[order]
        self.members = np.empty((len(points), sum(k for _, k in wanted) + 1), dtype=np.int32)
        self.members[:, -1] = order

        def gather(rows: slice) -> list[Neighborhoods]:
            self.members[rows, :-1] = self._neighbours(rows)
            groups = list(Neighborhoods.split(self.members, rows, points.__getitem__))
            # The padding gets a weight of 0, so from here on any valid index can replace it.
            np.maximum(self.members[rows], 0, out=self.members[rows])
            return groups

        tasks = threaded(gather, slices(len(points), ROWS_PER_TASK))
        self.groups = [group for groups in tasks for group in groups]

    def _neighbours(self, rows: Rows) -> Array:
        """Return the indices of the neighbours of some rows of `members`, padded with -1."""
        own, count = self.members[rows, -1], self.members.shape[1] - 1
        queries, limits = self._points[own], self.ranks[rows]
        nearest = np.hstack([search.nearest(queries, k, limits)[0] for search, k in self._searches])
        nearest = without_repeats(nearest) if len(self._searches) > 1 else nearest
        if nearest.shape[1] == count:
            return nearest
        return most_informative(self._points, self._kernel, own, nearest, count)

    def factor(self, kernel: Kernel) -> "VecchiaFactor":
        return VecchiaFactor(self, kernel)

    def vecchia_kl(self, kernel: Kernel) -> float:
        """Estimate the Kullback-Leibler divergence between the exact and the approximate model.

        It is `Σ log(variance given the neighbours / variance given all predecessors) / 2`. The sum
        is estimated from a few rows. For each of them a much larger set of predecessors, near and
        far, takes the place of all.
        """
        steps = (np.arange(_KL_PROBES) + 0.5) / _KL_PROBES
        rows = np.argsort(self.ranks)[(steps * len(self.ranks)).astype(int)]
        probe_indices, ranks = self.members[rows, -1], self.ranks[rows]
        probes = self._points[probe_indices]
        used = self._neighbours(rows)
        more = [
            search.nearest(probes, times * max(k, _KL_MIN_NEIGHBORS), ranks // thinning)[0]
            for search, k in self._searches
            for times, thinning in _KL_FURTHER_NEIGHBORS
        ]
        members = without_repeats(np.hstack([used, *more]))

        def loss(probe: int) -> float:
            neighbours = members[probe]
            points = self._points[np.append(neighbours[neighbours >= 0], probe_indices[probe])]
            sizes = kernel.reference_variances(points)
            upper = kernel.upper_rows(points, len(points))
            last = factorise(upper.T.copy, sizes, kernel)[0][-1]
            left = last[np.count_nonzero(neighbours[: used.shape[1]] >= 0) :]
            return float(np.log(left @ left / last[-1] ** 2)) / 2

        with one_blas_thread:
            return len(self.ranks) * float(np.mean(threaded(loss, range(_KL_PROBES))))


class VecchiaFactor:
    """A `Factor` whose whitening matrix `W` is sparse.

    Each row of `W` subtracts from a point its regression on its neighbours, and divides by the
    conditional standard deviation.
    """

    def __init__(self, solver: VecchiaSolver, kernel: Kernel, jitter: float = 0.0) -> None:
        self._solver, self._kernel, self.jitter = solver, kernel, jitter
        self._rows = np.empty(solver.members.shape)

        def fill(group: Neighborhoods) -> float:
            regression = group.regress(kernel, least_jitter=self.jitter)
            self._rows[group.rows, -1] = inverse_sd = regression.variance**-0.5
            np.multiply(regression.weights, -inverse_sd[:, None], out=self._rows[group.rows, :-1])
            return regression.jitter

        # All rows must use the same jitter, so repeat with the largest that any row has needed.
        while (needed := max(threaded(fill, solver.groups))) > self.jitter:
            self.jitter = needed
        self.logdet = -2.0 * float(np.log(self._rows[:, -1]).sum())

    def whiten(self, columns: Array) -> Array:
        return self._matrix @ columns

    def colour(self, columns: Array) -> Array:
        """Return `W⁻¹ @ columns`, which turns white noise into a field."""
        order, members = np.argsort(self._solver.ranks), self._solver.members
        return substitute(order, members, self._stable_rows, np.ascontiguousarray(columns))

    def covariances(self, points: Array) -> Array:
        """Return some points' columns of `W⁻¹W⁻ᵀ`, the covariance matrix of what `colour` draws."""
        solver, columns = self._solver, np.zeros((len(self._rows), len(points)))
        columns[points, np.arange(len(points))] = 1.0
        order = np.argsort(solver.ranks)
        return self.colour(substitute_back(order, solver.members, self._stable_rows, columns))

    def solve(self, columns: Array) -> Array:
        return self._matrix.T @ (self._matrix @ columns)

    def precision(self, i: Array, j: Array) -> Array:
        if np.array_equal(i, j):
            return np.bincount(self._solver.members.ravel(), np.square(self._rows).ravel())[i]
        columns = self._matrix.tocsc()
        columns.sum_duplicates()
        return np.asarray(columns[:, i].multiply(columns[:, j]).sum(axis=0)).ravel()

    def derivatives(
        self, nearby: Sequence[Kernel], residuals: Array, basis: Array, skew: Array | None = None
    ) -> Derivatives:
        count = residuals.shape[1]
        columns = np.hstack([residuals, np.sqrt(count) * basis])

        signs = np.ones(columns.shape[1])
        if skew is not None:  # r'r - 2c'r = (r - c)'(r - c) - c'c
            columns, signs = np.hstack([residuals - skew, basis, skew]), np.append(signs, -1.0)
        stride = max(len(self._rows) // _ROWS_FOR_INFORMATION, 1)

        def of_group(group: Neighborhoods) -> tuple[Array, Array]:
            """Return one group's part of the gradient and of the information.

            Each row adds `(count log(variance) + Σ white²) / 2` to the negative log-likelihood.
            """
            rows = self._rows[group.rows]
            inverse_sd = rows[:, -1:]
            members = columns.take(self._solver.members[group.rows], axis=0)
            white = np.einsum("rk,rkc->rc", rows, members)
            adjoint = Adjoint(
                weights=-rows[:, :-1] / inverse_sd,
                pulls=np.einsum("rc,rkc->rk", signs * white * inverse_sd, members[:, :-1]),
                factors=(count - (signs * np.square(white)).sum(axis=1, keepdims=True))
                * inverse_sd**2
                / 2,
            )
            return group.differentiate(self._kernel, nearby, self.jitter, adjoint, stride)

        gradients, informations = zip(*threaded(of_group, self._solver.groups), strict=True)
        return Derivatives(np.sum(gradients, axis=0), count * np.sum(informations, axis=0))

    @cached_property
    def _stable_rows(self) -> Array:
        """The rows of `W` to simulate with, which have jitter if the weights are too large."""
        # Very smooth covariances give weights so large that errors would grow from row to row.
        if (np.abs(self._rows).max(axis=1) > _LARGEST_STABLE_WEIGHT * self._rows[:, -1]).any():
            return VecchiaFactor(self._solver, self._kernel, JITTERS[-1])._rows
        return self._rows

    @cached_property
    def _matrix(self) -> scipy.sparse.csr_array:
        """`W` as a sparse matrix."""
        members = self._solver.members
        kind = np.int32 if members.size < 2**31 else np.int64
        starts = np.arange(0, members.size + 1, members.shape[1], dtype=kind)
        shape = (len(members), len(members))
        return scipy.sparse.csr_array((self._rows.ravel(), members.ravel(), starts), shape)
