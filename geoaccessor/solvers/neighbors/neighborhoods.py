"""Batches of small kriging systems, in which the covariance of a shared pair is computed once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.solvers.interface import JITTERS, SMALLEST_PIVOT, NotPositiveDefinite
from geoaccessor.solvers.kernel import Kernel, KnownTerms
from geoaccessor.solvers.neighbors import _compiled_algebra as compiled
from geoaccessor.solvers.neighbors._compiled_algebra import LANES
from geoaccessor.solvers.points import Pairs, Points

# The number of neighbourhoods that one thread takes at a time.
ROWS_PER_TASK = 2048


@dataclass(frozen=True, eq=False)
class Regression:
    """The regression of each row's point on its neighbours, whose covariance matrix is `C`.

    `solved` is `C⁻¹ extra`, `variance` is the conditional variance, and `jitter` is the largest
    that any row has needed.
    """

    weights: Array
    solved: Array
    variance: Array
    jitter: float


class Adjoint(NamedTuple):
    """The arrays with which `compiled.sensitivities` differentiates a sum over the rows.

    `weights` are each row's regression weights, and `pulls` are minus the derivatives of the sum
    with respect to those weights. Both have the shape `(rows, neighbours)`. `factors`, of shape
    `(rows, 1)`, are its derivatives with respect to the conditional variances.
    """

    weights: Array
    pulls: Array
    factors: Array


@dataclass(frozen=True, eq=False)
class Neighborhoods:
    """A batch of consecutive `rows` from a table of members.

    Each row of the table holds `size - 1` neighbours and then the point itself. `pairs` are the
    distinct pairs of points in the batch, and `first` is the first point of each. `index` says
    which pair belongs at each element of each row's matrix.
    """

    rows: slice
    size: int
    pairs: Pairs
    first: Array
    index: Array

    @classmethod
    def split(
        cls, members: Array, rows: slice, fetch: Callable[[Array], Points]
    ) -> Iterator["Neighborhoods"]:
        """Split some rows into batches, if possible so small that 16 bits can number their pairs.

        `fetch` returns the points that have the given indices.
        """
        size, start = members.shape[1], rows.start
        entries = size * (size + 1) // 2
        capacity = max(2**16 - 1, LANES * entries + compiled.RESERVED)
        kind = np.uint16 if capacity < 2**16 else np.uint32
        while start < rows.stop:
            index = np.zeros((-((start - rows.stop) // LANES), entries, LANES), dtype=kind)
            count, used, i, j = compiled.distinct_pairs(members[start : rows.stop], index, capacity)
            points = fetch(used)
            pairs = Pairs(points, points, (i, j))
            yield cls(
                slice(start, start + count), size, pairs, i, index[: -(-count // LANES)].copy()
            )
            start += count

    def regress(
        self,
        kernel: Kernel,
        extra: Array | None = None,
        noise: Array | None = None,
        least_jitter: float = 0.0,
    ) -> Regression:
        """Solve each system with the smallest jitter that works, starting from `least_jitter`.

        `extra` holds further right-hand sides, of shape `(columns, rows, neighbours)`. It is given
        when the points are targets. Without it they are observations, and their conditional
        variance must be positive. `noise`, of shape `(rows, neighbours)`, is added to the diagonal
        as shares of the neighbours' variances.
        """
        strict = extra is None
        extra = self._to_lanes(
            np.empty((0, self._count, self.size - 1)) if extra is None else extra
        )
        values, sizes = self._values(kernel), kernel.reference_variances(self.pairs.a)
        jitter, pending = np.zeros(self._count), np.ones(self._count, dtype=bool)
        for tried in JITTERS[JITTERS.index(least_jitter) :]:
            jitter[pending] = tried
            added = jitter[:, None] if noise is None else jitter[:, None] + noise
            systems = self._systems(values, sizes, added)
            weights, solved, variances, pivots = compiled.regress(systems, extra, strict)
            pending = ~(self._to_rows(pivots) > SMALLEST_PIVOT)
            if not pending.any():
                return Regression(
                    self._to_rows(weights),
                    self._to_rows(solved, 1),
                    self._to_rows(variances),
                    tried,
                )
        raise NotPositiveDefinite(kernel)

    def differentiate(
        self, kernel: Kernel, nearby: Sequence[Kernel], jitter: float, adjoint: Adjoint, stride: int
    ) -> tuple[Array, Array]:
        """Return how a sum over the rows changes towards each nearby kernel, and the information.

        The Fisher information is estimated from every `stride`-th group of rows. It has a last row
        and column for the logarithm of the scale.
        """
        known: KnownTerms = {}
        values = self._values(kernel, known)
        changes = np.empty((len(nearby), len(values)))
        for change, other in zip(changes, nearby, strict=True):
            np.subtract(self._values(other, known), values, out=change)
        sizes = kernel.reference_variances(self.pairs.a)
        systems = self._systems(values, sizes, np.full((self._count, 1), jitter))
        slopes = compiled.sensitivities(
            systems, *(self._to_lanes(part[None])[0] for part in adjoint)
        )
        of_weights, growth = compiled.information(systems, changes, stride)
        is_row = (np.arange(len(self.index) * LANES) < self._count).reshape(-1, LANES)[::stride]
        lower = of_weights[..., is_row].sum(axis=-1)
        growth = np.vstack([growth[:, is_row], np.ones(is_row.sum())])
        information = np.einsum("qr,sr->qs", growth, growth) / 2
        information[:-1, :-1] += lower + np.tril(lower, -1).T
        pairs = slice(compiled.RESERVED, None)
        gradient = np.einsum("qv,v->q", changes[:, pairs], slopes[pairs])
        return gradient, information * (self._count / is_row.sum())

    @property
    def _count(self) -> int:
        return self.rows.stop - self.rows.start

    def _values(self, kernel: Kernel, known: KnownTerms | None = None) -> Array:
        """Return the flat array of covariances: the reserved 0 and 1, then one for each pair."""
        return np.concatenate([[0.0, 1.0], kernel(self.pairs, known)])

    def _systems(self, values: Array, sizes: Array, added: Array) -> compiled.Systems:
        lanes = self._to_lanes(added[None])[0]
        return compiled.Systems(self.size, self.index, values, self.first, np.array(sizes), lanes)

    def _to_lanes(self, array: Array) -> Array:
        """Rearrange `(columns, rows, k)` to `(columns, groups, k, LANES)`, padding with zeros."""
        padded = np.zeros((len(array), len(self.index) * LANES, array.shape[2]))
        padded[:, : self._count] = array
        shape = (len(array), len(self.index), LANES, array.shape[2])
        return np.ascontiguousarray(padded.reshape(shape).swapaxes(2, 3))

    def _to_rows(self, array: Array, axis: int = 0) -> Array:
        """Merge the groups on `axis` and the lanes on the last axis back into rows."""
        array = np.moveaxis(array, -1, axis + 1)
        shape = (*array.shape[:axis], len(self.index) * LANES, *array.shape[axis + 2 :])
        return array.reshape(shape)[(slice(None),) * axis + (slice(self._count),)]
