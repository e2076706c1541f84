"""Averages over blocks, with as many nodes as each block needs.

An average over nodes differs from the true average by a discretisation error, which inflates the
kriging variance. The variance of that error is estimated from the difference between two sets of
nodes, and is subtracted. While this correction is large, the block is kriged again with four times
as many nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from geoaccessor.common.progress import progress
from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.data.supports.supports import Supports, similar_sizes
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.prediction.sums import SumFunction, as_points
from geoaccessor.prediction.target_points import TargetPoints
from geoaccessor.problem.problem import Problem
from geoaccessor.targets.blocks import Blocks
from geoaccessor.targets.reader import Targets

# A block's variance is summed over all pairs of its nodes if it has at most this many. If it has
# more, its nodes are paired with a second set of this size instead.
_SELF_PAIRED_UP_TO = 4_096
# No block gets more nodes than this, because they would take minutes.
_MOST_NODES = 300_000
# Under a transform or a link, if the samples are areas, a block starts with this many nodes for
# each typical sample's area that it covers.
_NODES_PER_SAMPLE = 16
# If a block has no node within the mask and the domain, or only some of its nodes can be kriged, it
# gets more nodes until it has at least this many.
_SEARCHED_UP_TO = 600
# The nodes are enough when the variance of their error is at most this share of the kriging
# variance. The correction removes most of that.
_TOLERANCE = 0.04
# The part of the error that is not linear in the field hardly moves the mean, and its correction is
# right to about this share of itself. So only this share counts towards the tolerance.
_SHARE_OF_HIGHER_ORDERS = 0.25
# The variance of the error is inversely proportional to about this power of the number of nodes.
# The true power is 1 for a short range, and 1.5 or more for a long one.
_CONVERGENCE = 1.25
# Beyond `_SELF_PAIRED_UP_TO`, the nodes are enough once the latest quadrupling has moved the mean
# by at most this many standard errors.
_SETTLED = 0.3
# The number of nodes that are kriged together, for one replicate. More take more memory.
_NODES_AT_ONCE = 524_288


class SumPredictor(Protocol):
    """The members of `Predictor` that averaging uses."""

    @property
    def fits(self) -> Sequence[Fitted]: ...
    def locate(self, targets: Targets) -> TargetPoints: ...
    def sums(
        self,
        sums: Supports[TargetPoints],
        in_sample: Array,
        partners: Supports[TargetPoints] | None = None,
    ) -> Array: ...
    def for_sums(
        self, sums: Supports[TargetPoints], layers: int, compute: SumFunction
    ) -> Array: ...


class Averages(NamedTuple):
    """The results for some blocks.

    Attributes
    ----------
    moments
        The means and the variances on the original scale, and the variances' linear parts, as
        `(3, fits, variables, replicates, blocks)`.
    shown, placed, used
        The share of each block that is within the mask, the share that is also within the
        distance's domain, and the share that also has its covariates.
    is_resolved
        Whether each block had enough nodes.
    counts
        The number of nodes that each block was given.
    """

    moments: Array
    shown: Array
    placed: Array
    used: Array
    is_resolved: Array
    counts: Array


def averages(predictor: SumPredictor, blocks: Blocks) -> Averages:
    """Return the moments of the average over each block."""
    problem = predictor.fits[0].problem
    is_linear = problem.observation.is_linear
    if not is_linear:
        # A block with the same shape as a sample, its twin, normally reuses that sample's nodes.
        # They are too few for a curved function of the field, so here no block has a twin.
        blocks = replace(blocks, twins=np.full(len(blocks), -1))
    cells = blocks.shapes.cells_of(blocks.reader.layers.values()).clip(max=_SELF_PAIRED_UP_TO)
    counts = _first_counts(blocks, cells, problem)
    replicates = problem.samples.replicate_count
    pending, result = np.arange(len(blocks)), None
    while len(pending):
        chunks = _chunks(pending, np.maximum(counts, cells), counts, _NODES_AT_ONCE // replicates)
        for rows in progress(chunks, "Averaging"):
            earlier = None if result is None else result.moments[..., rows]
            part = _Round(predictor, blocks[rows], counts[rows], is_linear).averages(earlier)
            result = result or Averages(
                *(np.full((*x.shape[:-1], len(blocks)), np.nan) for x in part)
            )
            for whole, values in zip(result, part, strict=True):
                whole[..., rows] = values
        assert result is not None
        counts[pending] *= 4
        pending = pending[(result.is_resolved[pending] == 0) & (counts[pending] <= _MOST_NODES)]
    assert result is not None
    return result._replace(is_resolved=result.is_resolved > 0, counts=result.counts.astype(int))


def usable_nodes(
    predictor: SumPredictor, blocks: Blocks, supports: Supports[Array]
) -> tuple[Supports[TargetPoints], Array]:
    """Return the nodes that can be kriged, with the three shares of `Averages`."""
    targets, share = blocks.read(supports)
    located = targets.at(predictor.locate(targets.nodes))
    # A plugin cannot place a node that lacks one of its covariates, but that node is in the domain.
    is_in_domain = located.nodes.points.placed
    for column in targets.nodes.sites.columns.values():
        is_in_domain |= pd.isna(column)
    placed, used = (share * located.sum(x * 1.0) for x in (is_in_domain, located.nodes.usable))
    return located.only(located.nodes.usable), np.round([share, placed, used], 12)


def _first_counts(blocks: Blocks, cells: Array, problem: Problem) -> Array:
    """Return how many nodes to try first. `cells` counts the covariates' cells in each block."""
    if problem.observation.is_linear:
        return np.full(len(blocks), blocks.first_count)
    # Under a transform or a link each node costs twice as much, so half as many are tried. But they
    # must be dense enough to resolve the covariates, and any peaks that the map has within the
    # samples' areas.
    counts = np.maximum(blocks.first_count // 2, cells)
    if (supports := problem.samples.supports) is None:
        return counts
    areas = blocks.shapes.measures(problem.samples.sites.crs) * (blocks.shapes.dimensions > 1)
    needed = _NODES_PER_SAMPLE * areas / (supports.typical_area or np.inf)
    return np.maximum(counts, needed.clip(max=_SELF_PAIRED_UP_TO).astype(int))


def _chunks(rows: Array, costs: Array, counts: Array, at_once: int) -> list[Array]:
    """Split blocks into chunks of similar `costs`. One with very many nodes is a chunk alone."""
    is_large = counts[rows] > _SELF_PAIRED_UP_TO
    chunks, rows = list(rows[is_large, None]), rows[~is_large]
    for alike in (rows[group] for group in similar_sizes(costs[rows])):
        chunks += [alike[part] for part in slices(len(alike), at_once // costs[alike].max())]
    return chunks


@dataclass(frozen=True, eq=False)
class _Round:
    """One attempt at some blocks, with `counts` nodes in each."""

    predictor: SumPredictor
    blocks: Blocks
    counts: Array
    is_linear: bool

    def averages(self, earlier: Array | None) -> Averages:
        """Return the results. `earlier` holds the moments from a quarter of the nodes, if any."""
        blocks, is_twin = self.blocks, self.blocks.twins >= 0
        nodes, (shown, placed, used) = self._located(blocks.of_field(self.counts))
        if self.is_linear and blocks.reader.layers:
            nodes = self._with_mean_design(nodes)
        if self.counts.max() > _SELF_PAIRED_UP_TO and earlier is not None:
            partners = self._located(blocks.of_field(np.array([_SELF_PAIRED_UP_TO])))[0]
            means, variances, _, linear, _ = self.predictor.sums(nodes, is_twin, partners)
            is_coarse = np.square(means - earlier[0]) > _SETTLED**2 * variances
        else:
            others = self._located(blocks.of_field(self.counts, staggered=True))[0]
            means, variances, gains, linear, linear_gains = self.predictor.sums(nodes, is_twin)
            errors = self._error_variances(nodes, others)[:, :, None]
            counted = errors * (linear_gains + _SHARE_OF_HIGHER_ORDERS * (gains - linear_gains))
            is_coarse = counted > _TOLERANCE * variances
            # The cap keeps a variance positive if the nodes are still far too few.
            variances = variances - np.minimum(errors * gains, variances / 2)
            linear = linear - np.minimum(errors * linear_gains, linear / 2)
        is_missed = (placed == 0) | ((used > 0) & (used < 1))
        is_coarse = is_coarse.any(axis=(0, 1, 2)) | (is_missed & (self.counts < _SEARCHED_UP_TO))
        moments = np.array([means, variances, linear])
        return Averages(moments, shown, placed, used, is_twin | ~is_coarse, self.counts)

    def _located(self, supports: Supports[Array]) -> tuple[Supports[TargetPoints], Array]:
        return usable_nodes(self.predictor, self.blocks, supports)

    def _with_mean_design(self, nodes: Supports[TargetPoints]) -> Supports[TargetPoints]:
        """Give every node its block's trend terms, averaged over all the cells of the covariates.

        This does not change a linear average. It lets the field be kriged at far fewer nodes than
        the covariates have cells.
        """
        fine = self._located(self.blocks.of_trend())[0]
        design = np.where(
            fine.counts[:, None] > 0, fine.sum(fine.nodes.design), nodes.sum(nodes.nodes.design)
        )
        return nodes.at(replace(nodes.nodes, design=design[nodes.owner]))

    def _error_variances(
        self, nodes: Supports[TargetPoints], others: Supports[TargetPoints]
    ) -> Array:
        """Return the variance of the nodes' error before any data, as `(fits, variables, blocks)`.

        The errors of `nodes` and `others` are taken to be independent, so their variances add up to
        the variance of the difference. The set with fewer nodes gets the larger share of it.
        """
        fits, variables = self.predictor.fits, range(self.predictor.fits[0].problem.variables)
        errors = np.zeros((len(fits), len(variables), len(nodes)))
        rows = np.flatnonzero((nodes.counts > 0) & (others.counts > 0) & (self.blocks.twins < 0))
        if len(rows):
            differences = as_points(nodes[rows]).minus(as_points(others[rows]))
            shares = 1 / (1 + (nodes.counts[rows] / others.counts[rows]) ** _CONVERGENCE)
            for index, fitted in enumerate(fits):
                of_variables = map(differences.of_variable, variables)
                errors[index][:, rows] = shares * np.array(
                    [*map(fitted.kernel.variances, of_variables)]
                )
        return errors.clip(0.0)
