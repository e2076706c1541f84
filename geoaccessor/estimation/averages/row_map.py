"""The map's average over each row of the samples, on the original scale."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.sampled import SampleSupports, nearest_nodes
from geoaccessor.data.supports.supports import Supports
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.observation.model import ObservationModel, RowAverages
from geoaccessor.regression.kriging import Kriging
from geoaccessor.solvers.points import Points

# The map has a cusp at each of a row's nodes, so it is averaged over a finer set of probes. There
# are this many probes for each node.
_PROBES_PER_NODE = 4


@dataclass(frozen=True, eq=False)
class RowMap:
    """A `RowMapper` that averages the map over each row's shape, for trial pseudo-observations.

    The map is evaluated at probes, which are a finer set of nodes in each row's shape. The means
    are kriged from the trial values, but the variances stay those of the fit. `supports` are the
    supports that the fit used. Each replicate must be a batch of its own, as it is under a family.
    """

    fitted: Fitted
    supports: SampleSupports

    def __call__(self, observation: ObservationModel, noise: Array) -> RowAverages:
        """Krige the `values` of `observation`. `noise` is a further variance for each row."""
        problem, supports = self.fitted.problem, observation.samples.supports
        assert supports is not None
        design = supports.for_trend.sum(self._trend_design)
        problem = replace(problem, observation=observation, design=design)
        (signal, _), (means, trends), coefficients = _kriged(
            replace(self.fitted, problem=problem), self._targets(design), variance=False
        )
        of_rows, of_probes = self._variances
        if (nodes := self.supports.of_trend) is None:
            nodes, tilted = self._probes, self.supports
            rates, _ = _expected(observation, means, of_probes + noise[nodes.owner])
        else:
            # The covariates are finer than the probes. Each of their nodes has its own trend, and
            # the residual of the nearest probe.
            near = self._nearest_probes
            trend = np.einsum("np,np->n", self._trend_design, coefficients[nodes.owner])
            means, variances = (means - trends)[near] + trend, of_probes[near] + noise[nodes.owner]
            rates, slopes = _expected(observation, means, variances)
            tilted = replace(self.supports, of_trend=nodes.reweighted(slopes))
        link = observation.transform.forward
        linked = link(nodes.sum(rates))
        gaps = linked - link(_expected(observation, signal, of_rows + noise)[0])
        moved = tilted.for_trend.sum(self._trend_design) - design
        shifts = np.einsum("np,np->n", moved, coefficients)
        offsets = np.nan_to_num(gaps, posinf=0.0, neginf=0.0) - shifts
        return RowAverages(signal, linked, replace(tilted, offsets=offsets), shifts)

    def _targets(self, design: Array) -> list[tuple[Points, Array, Array]]:
        """Return two sets of targets for `_kriged`: the rows themselves, and then the probes."""
        points = self.fitted.problem.points
        return [
            (points, design, np.arange(len(points))),
            (*self._located_probes, self._probes.owner),
        ]

    @cached_property
    def _variances(self) -> list[Array]:
        """The kriging variances of the rows and of the probes."""
        targets = self._targets(self.fitted.problem.design)
        return [v.clip(1e-12) for v, _ in _kriged(self.fitted, targets, variance=True)[:2]]

    @cached_property
    def _probes(self) -> Supports[Sites]:
        counts = _PROBES_PER_NODE * self.supports.of_field.counts
        probes = self.supports.with_nodes(counts, self.fitted.problem.samples.sites).of_field
        return probes.only(Points.locate(self.fitted.structure, probes.nodes).placed)

    @cached_property
    def _located_probes(self) -> tuple[Points, Array]:
        sites = self._probes.nodes
        return Points.locate(self.fitted.structure, sites), self.fitted.problem.design_at(sites)

    @cached_property
    def _trend_design(self) -> Array:
        return self.fitted.problem.design_at(self.supports.for_trend.nodes)

    @cached_property
    def _nearest_probes(self) -> Array:
        nodes = self.supports.for_trend
        return nearest_nodes(nodes.at(nodes.nodes.coordinates), self._probes)


def _expected(observation: ObservationModel, means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the expected back-transform of some Gaussians, and its expected slope."""
    terms = observation.predictive(means, variances).hermite_terms()
    return terms[:, 0], np.nan_to_num(terms[:, 1] / np.sqrt(variances)).clip(1e-200)


def _kriged(
    fitted: Fitted, targets: list[tuple[Points, Array, Array]], variance: bool
) -> list[Array]:
    """Krige sets of targets, each from the batch of the row that it belongs to.

    A set consists of its points, their trend matrix, and the row that each belongs to. For each
    set, the result has an array `(2, targets)` with the means, or with `variance` the variances,
    and then the trend. The last item of the result holds the trend's coefficients for each row.
    Targets with the same signal are kriged only once.
    """
    problem = fitted.problem
    results: list[Array] = [np.zeros((2, len(points))) for points, _, _ in targets]
    coefficients: Array = np.zeros(problem.design.shape)
    for batch in problem.batches:
        kriging = Kriging(fitted, batch, fitted.settings.algebra)
        coefficients[batch.rows[:, 0]] = beta = kriging.trend(np.eye(coefficients.shape[1]))[0]
        for result, (points, design, owner) in zip(results, targets, strict=True):
            members = np.flatnonzero(np.isin(owner, batch.rows))
            distinct, inverse = fitted.kernel.distinct(points[members])
            first = design[members[np.unique(inverse, return_index=True)[1]]]
            kriged = kriging(distinct, first, variance)
            trend = design[members] @ beta
            means = (kriged.means[0] + problem.mean - first @ beta)[inverse] + trend
            result[:, members] = kriged.variances[inverse] if variance else means, trend
    return [*results, coefficients]
