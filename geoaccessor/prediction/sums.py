"""The mean and the variance of a weighted sum of the field over some nodes, given the data.

The weights of an average add up to 1, and those of a difference quotient to 0. Without a transform,
a sum is kriged as one target. Under a transform, or if the sum is wider than a neighbourhood, each
node is kriged, and the variance is summed over the pairs of nodes.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from geoaccessor.common.threads import one_blas_thread, threaded
from geoaccessor.common.typing import Array
from geoaccessor.data.supports.supports import Supports, similar_sizes
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.prediction.target_points import TargetPoints
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.kriging import Kriged, Kriging
from geoaccessor.solvers.points import Points

# A Hermite term is left out if it carries less than this share of the variance of the first.
_NEGLIGIBLE = 1e-6
# A covariance and the variances that turn it into a correlation may come from slightly different
# kriging systems, so a correlation can exceed 1. It is clipped at this value, because clipping at 1
# would spoil the small differences from which a slope's variance is computed.
_LARGEST_CORRELATION = 1.05
# The pairs of nodes of many sums are shared out among the threads in this many parts.
_PARTS = 4


class Moments(NamedTuple):
    """The results for some sums on the original scale, each as `(replicates, sums)`.

    Attributes
    ----------
    gains
        The factors that convert a small variance of the sum from the transformed scale to the
        original one.
    linear_variances, linear_gains
        The parts of the variances and the gains that are linear in the kriging errors. Without a
        transform, those are the whole.
    """

    means: Array
    variances: Array
    gains: Array
    linear_variances: Array
    linear_gains: Array


class _Expansion(NamedTuple):
    """Kriged nodes, with their values on the original scale expanded in Hermite polynomials.

    `std_errors` include the nugget, and are not yet multiplied by the scales of replicates or
    sites. `terms` has the shape `(nodes, replicates, orders)`.
    """

    points: Points
    std_errors: Array
    trend_errors: Array
    terms: Array

    def weighted(self, nodes: Array, weights: Array) -> "_Expansion":
        """Return some of the nodes, with their terms multiplied by their weights."""
        rows = nodes.ravel()
        terms = self.terms[rows] * weights.reshape(-1, 1, 1)
        return _Expansion(self.points[rows], self.std_errors[rows], self.trend_errors[rows], terms)


@dataclass(frozen=True, eq=False)
class SumKriging:
    """The kriging of sums of one variable, from one batch.

    The `nugget` averages out of a sum, but under a non-linear transform it changes the mean.
    """

    fitted: Fitted
    batch: Batch
    kriging: Kriging
    variable: int
    nugget: float

    def __call__(
        self,
        sums: Supports[TargetPoints],
        in_sample: Array,
        partners: Supports[TargetPoints] | None = None,
    ) -> Moments:
        """Return the moments of the sums. `in_sample` marks those that are also samples' supports.

        `partners`, if given, are the same averages over a smaller set of nodes. Each variance is
        then computed as the covariance between a sum and its partner, which needs far fewer pairs.
        """
        is_whole = np.zeros(len(sums), dtype=bool)
        if self.fitted.observation.is_linear and partners is None:
            targets = as_points(sums, in_sample).of_variable(self.variable)
            is_whole = in_sample | self.kriging.system.can_krige_whole(targets)
            if is_whole.all():
                return self._whole(sums, targets)
        if not is_whole.any():
            return self._by_nodes(sums, partners)
        parts = (
            self._whole(sums[is_whole], targets[is_whole]),
            self._by_nodes(sums[~is_whole], None),
        )
        order = np.argsort(np.argsort(~is_whole, kind="stable"))
        return Moments(*np.concatenate(parts, axis=-1)[..., order])

    def _whole(self, sums: Supports[TargetPoints], targets: Points) -> Moments:
        """Krige each sum as one target."""
        problem = self.fitted.problem
        design = problem.design_for(sums.sum(sums.nodes.design), targets.variable)
        kriged = self.kriging(targets, design)
        scales = np.square(kriged.spreads)
        means = kriged.means + problem.mean[self.variable] * sums.total_weights
        variances = kriged.variances * scales
        return Moments(means + sums.sum(sums.nodes.offsets), variances, scales, variances, scales)

    def _by_nodes(
        self, sums: Supports[TargetPoints], partners: Supports[TargetPoints] | None
    ) -> Moments:
        """Krige each node, and sum the covariances over the pairs of nodes.

        Each node's back-transformed value is expanded in Hermite polynomials. By Mehler's formula,
        the covariance of two nodes is `Σ aₖ bₖ correlationᵏ` over the orders `k ≥ 1`, where `a` and
        `b` are their coefficients.
        """
        a = self._expanded(sums)
        others, b = (sums, a) if partners is None else (partners, self._expanded(partners))
        shares = np.nansum(np.square(a.terms[..., 1:]), axis=(0, 1))
        orders = 1 + np.flatnonzero(shares >= _NEGLIGIBLE * shares[0]).max(initial=0)
        variances = np.empty((2, len(sums), a.terms.shape[1]))

        def fill(rows: Array) -> None:
            nodes_a = a.weighted(*sums.padded(rows))
            nodes_b = nodes_a if partners is None else b.weighted(*others.padded(rows))
            variances[:, rows] = self._covariances(nodes_a, nodes_b, len(rows), orders)

        # The sums are sorted along the first axis, so that each thread gets neighbouring ones.
        along = a.points.table[sums.edges[:-1], 0]
        for alike in similar_sizes(sums.counts):
            parts = np.array_split(alike[np.argsort(along[alike])], min(_PARTS, len(alike)))
            with one_blas_thread if len(parts) > 1 else nullcontext():
                threaded(fill, parts)
        unsigned = sums.reweighted(np.sign(sums.weights))
        by_order = self._gains(a) / np.square(sums.nodes.spreads)[:, None, None]
        gains, linear_gains = unsigned.sum(by_order.sum(axis=2)).T, unsigned.sum(by_order[..., 0]).T
        linear, total = variances.swapaxes(1, 2).clip(0.0)
        return Moments(sums.sum(a.terms[..., 0]).T, total, gains, linear, linear_gains)

    def _gains(self, nodes: _Expansion) -> Array:
        """Return `E[(d value / d signal)²]` at each node, split by the order of the polynomial.

        That is the derivative of Mehler's formula for the covariance of a node with a close
        neighbour. Under a skewed transform, the higher orders can hold nearly all of it.
        """
        variances, orders = np.square(nodes.std_errors), np.arange(1, nodes.terms.shape[-1])
        of_signal = (1 - self.nugget / variances).clip(0.0)
        factors = orders * of_signal[:, None] ** (orders - 1) / variances[:, None]
        return np.square(nodes.terms[..., 1:]) * factors[:, None]

    def kriged_nodes(self, sums: Supports[TargetPoints]) -> tuple[Points, Kriged]:
        """Return the nodes of the sums, and their kriging on the transformed scale."""
        located, problem = sums.nodes, self.fitted.problem
        nodes = np.arange(len(located.points))
        points, design = located.entries(nodes, self.variable, problem)
        are_differences = np.abs(sums.total_weights).max() < 0.5
        if are_differences:
            # The nodes of a difference must be kriged from the same neighbours, so the search for
            # neighbours places them all at the first node.
            points = points[sums.edges[:-1][sums.owner]].over(Supports.of_points(points))
        kriged, _ = self.fitted.trusted(self.kriging(points, design))
        return points, located.restored(kriged, nodes, problem.mean[self.variable])

    def _expanded(self, sums: Supports[TargetPoints]) -> _Expansion:
        points, kriged = self.kriged_nodes(sums)
        std_errors = np.sqrt((kriged.variances + self.nugget).clip(1e-300))
        variances = np.square(std_errors * kriged.spreads)
        terms = self.fitted.observation.predictive(kriged.means, variances).hermite_terms()
        return _Expansion(points, std_errors, kriged.trend_errors, terms.swapaxes(0, 1))

    def _covariances(self, a: _Expansion, b: _Expansion, count: int, orders: int) -> Array:
        """Return the covariance of each group of `a` with the same group of `b`.

        Each holds `count` groups of nodes of equal size, one after another. The result has the
        shape `(2, count, replicates)`: first the part that is linear in the errors, then the whole.
        """
        rows, columns = (np.arange(len(x.points)).reshape(count, -1) for x in (a, b))
        # The first order is linear in the covariances, so the trend's part needs no pairs.
        linear_a, linear_b = (x.terms[..., 1] / x.std_errors[:, None] for x in (a, b))
        of_a = linear_a[rows].swapaxes(1, 2) @ a.trend_errors[rows]
        linear = (of_a * (linear_b[columns].swapaxes(1, 2) @ b.trend_errors[columns])).sum(axis=2)
        higher = np.zeros_like(linear)
        for block in self.kriging.system.error_covariances(a.points, b.points, rows, columns):
            i, j, covariances = block.rows, block.columns, block.covariances
            groups = i[:, 0] // rows.shape[1]
            linear[groups] += (linear_a[i] * (covariances @ linear_b[j])).sum(axis=1)
            if orders == 1:
                continue
            correlations = covariances + a.trend_errors[i] @ b.trend_errors[j].swapaxes(1, 2)
            correlations /= a.std_errors[i][:, :, None] * b.std_errors[j][:, None]
            power = correlations.clip(
                -_LARGEST_CORRELATION, _LARGEST_CORRELATION, out=correlations
            ).copy()
            for order in range(2, orders + 1):
                power *= correlations
                higher[groups] += (a.terms[i, :, order] * (power @ b.terms[j, :, order])).sum(
                    axis=1
                )
        return np.array([linear, linear + higher])


# A function of a kriging, the sums that it serves, and their positions among all the sums. It
# returns an array of the shape `(layers, replicates, sums)`.
SumFunction: TypeAlias = Callable[[SumKriging, Supports[TargetPoints], Array], Array]


def as_points(sums: Supports[TargetPoints], in_sample: Array | bool = False) -> Points:
    """Return each sum as one row, which counts as lying at its most central node.

    The field at a node is the signal times that site's spread, so the weights are multiplied by the
    spreads.
    """
    nodes = sums.nodes.points
    scaled = replace(sums.at(nodes), weights=sums.weights * sums.nodes.spreads)
    return nodes[sums.central(np.nan_to_num(nodes.table, posinf=0.0))].over(scaled, in_sample)
