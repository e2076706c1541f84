"""Checking whether the samples' averages have enough nodes, and adding more where needed.

There are two checks. First, the map is averaged over each shape twice, with the shape's own nodes
and with a finer set. The difference, which is called the miss, must be small. Second, the nodes
must be close enough together to resolve the range.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geoaccessor.common import thresholds
from geoaccessor.common.errors import ApproximationWarning, Note
from geoaccessor.common.typing import Array
from geoaccessor.data.supports.sampled import SampleSupports
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.problem.locating import locate, node_steps, placed_supports
from geoaccessor.regression.kriging import Kriging
from geoaccessor.solvers.points import Points
from geoaccessor.solvers.resolution import coarseness

# Misses are measured in standard deviations of the values. If any exceeds `_ACCEPTED_MISS`, every
# row whose miss exceeds `_WANTED_MISS` gets more nodes. If a miss still exceeds `_TOLERATED_MISS`
# at the end, there is a warning.
_WANTED_MISS, _ACCEPTED_MISS, _TOLERATED_MISS = 0.02, 0.035, 0.05
# If the signal makes up less than this share of a row's variance, the map is nearly flat and the
# nodes do not matter.
_LEAST_SIGNAL_SHARE = 0.05
# That share is averaged over at most this many rows.
_PROBED_ROWS = 200
# A gain in log-likelihood below this is within chance.
_LEAST_GAIN = 1.0
# A miss is inversely proportional to about this power of the number of nodes.
_CONVERGENCE = 1.25
# A row gets this many times the nodes that it seems to need, so that one round is usually enough.
_MARGIN = 1.5
# However many averages there are, the budget of nodes allows this many for each.
_LEAST_BUDGET_PER_AVERAGE = 20
# A model with nothing to estimate computes a sixth as many covariance matrices, so its budget of
# nodes is this many times larger.
_FIXED_MODEL_FACTOR = 2.5
# Above a `coarseness` of `_AT_THE_LIMIT`, a range is as short as the nodes can resolve. Above
# `_BLURRED`, it is so much shorter that the map is visibly blurred.
_AT_THE_LIMIT, _BLURRED = 0.99, 1.1


class Resolution(NamedTuple):
    """The result of checking whether a fit's averages have enough nodes.

    Attributes
    ----------
    supports
        The fit's supports, which were checked.
    misses
        For each row, by how many standard deviations of the values the map misses its average.
    coarseness
        The ratio of the nodes' typical spacing to the widest spacing that resolves every term.
    """

    supports: SampleSupports
    misses: Array
    coarseness: float

    @classmethod
    def of(cls, fitted: Fitted) -> "Resolution":
        supports, kernel = fitted.problem.samples.supports, fitted.kernel
        assert supports is not None
        no_misses, points = np.zeros(len(supports.offsets)), fitted.problem.batches[0].points
        points = points[:: len(points) // _PROBED_ROWS + 1]
        signal = kernel.reference_variances(Points.join([points]))
        if np.mean(signal / kernel.reference_variances(points).clip(1e-300)) < _LEAST_SIGNAL_SHARE:
            return cls(supports, no_misses, 0.0)
        terms = [term for term in kernel.terms if np.any(term.size)]
        worst = max(coarseness(term, kernel.extent_sample) for term in terms)
        # The misses are not needed in two cases. While the range is unresolved, the coarseness
        # alone decides how many nodes to add. And an observation model that later matches its map
        # to the rows uses finer nodes to do so, which corrects any miss.
        is_unresolved = worst > (_BLURRED if fitted.specified.free else _AT_THE_LIMIT)
        if is_unresolved or fitted.observation.matches_its_map:
            return cls(supports, no_misses, worst)
        return cls(supports, _misses(fitted, supports), worst)

    def notes(self, fitted: Fitted) -> list[Note]:
        """Return a warning for each problem that remains because the nodes are too few."""
        texts = []
        if self.coarseness > _BLURRED:
            texts.append(
                f"The range is {self.coarseness:.2g} times shorter than the nodes of the averages "
                "can resolve, so the map is blurred over a longer one. For a sharp map, give a "
                "longer range or fit fewer shapes at a time."
            )
        elif self.coarseness > _AT_THE_LIMIT and fitted.specified.free:
            texts.append(
                "The range is stopped at the shortest that the nodes of the averages resolve. The "
                "averages are nearly independent, and say little about the variation within a "
                "shape, so the variances at points may be far too small. Give the range if you can."
            )
        if self.misses.max() > _TOLERATED_MISS:
            texts.append(
                f"A fine map may miss the averages of some rows by {self.misses.max():.2g} "
                "standard deviations, because their shapes would need more nodes than a fit can "
                "afford. Split the most intricate shapes, or fit fewer at a time."
            )
        return [Note(text, ApproximationWarning) for text in texts]


def refined(fitted: Fitted, resolution: Resolution, gain: float) -> SampleSupports | None:
    """Return the supports with more nodes, or None if they have enough or the budget is spent.

    `gain` is what the last round of nodes added to the log-likelihood. If an estimated range is as
    short as the nodes resolve, nodes are added only while that gain is appreciable. A small gain
    means that the data do not determine the range.
    """
    needs_detail = resolution.coarseness > (_AT_THE_LIMIT if gain > _LEAST_GAIN else _BLURRED)
    if not needs_detail and resolution.misses.max() <= _ACCEPTED_MISS:
        return None
    supports = resolution.supports
    counts, steps = supports.of_field.counts, node_steps(supports)
    factors = (resolution.misses / _WANTED_MISS) ** (1 / _CONVERGENCE)
    if needs_detail:
        order = np.argsort(steps)
        areas = np.cumsum((counts * np.square(steps))[order])
        typical = steps[order][np.searchsorted(areas, areas[-1] / 2)]
        factors = np.maximum(factors, np.square(1.1 * resolution.coarseness * steps / typical))
    extra = np.where((factors > 1) & (supports.dimensions > 0), (_MARGIN * factors - 1) * counts, 0)
    if not extra.any():
        return None
    largest = max((batch.points for batch in fitted.problem.batches), key=len)
    distinct = fitted.kernel.distinct(largest)[0]
    budget = thresholds.NODES_UP_TO * (1 if fitted.specified.free else _FIXED_MODEL_FACTOR)
    budget = max(budget, _LEAST_BUDGET_PER_AVERAGE * len(distinct))
    affordable = (budget / distinct.node_count - 1) * counts.sum()
    if affordable < min(extra.sum(), counts.sum() / 4):
        return None
    wanted = counts + extra * min(affordable / extra.sum(), 1.0)
    sides = np.where(extra > 0, np.maximum(np.sqrt(wanted).round(), np.sqrt(counts) // 1 + 1), 0)
    return supports.with_nodes(np.square(sides).astype(int), fitted.problem.samples.sites)


def _misses(fitted: Fitted, supports: SampleSupports) -> Array:
    """Krige the difference between each row's average over its own nodes and over others."""
    problem, structure, samples = fitted.problem, fitted.structure, fitted.problem.samples
    counts = np.square(np.ceil(1.3 * np.sqrt(supports.of_field.counts))).astype(int)
    others = replace(samples, supports=supports.with_nodes(counts, samples.sites))
    others = replace(others, supports=placed_supports(structure, others))
    differences = problem.points.minus(locate(structure, others))
    algebra = fitted.settings.algebra.for_local_checks(problem.largest_batch, problem.variables)
    spreads = np.nanstd(fitted.observation.for_plugins().values, axis=0).clip(1e-300)
    misses = np.zeros(len(samples))
    for batch in problem.informative_batches:
        rows = batch.rows[:, 0]
        of_entries = replace(differences[rows], variable=batch.points.variable)
        distinct, inverse = fitted.kernel.distinct(of_entries)
        design = np.zeros((len(distinct), problem.design.shape[1] * problem.variables))
        with algebra.blas_threads(len(rows)):
            means = Kriging(fitted, batch, algebra).means(distinct, design)[:, inverse]
        np.fmax.at(misses, batch.rows.T, np.abs(means) / spreads[batch.points.variable])
    return misses
