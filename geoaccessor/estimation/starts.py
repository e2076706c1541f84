"""Choosing starting values, and the small pilot samples on which they are tried."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geoaccessor.common import thresholds
from geoaccessor.common.typing import Array
from geoaccessor.estimation.optimiser import Objective, value_at
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.working_parameters import WorkingMatrix, WorkingScalar
from geoaccessor.regression.batch import Batch
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points

# The number and size of a pilot's clusters. More clusters give more long lags, and larger ones give
# more short lags.
_CLUSTERS = 30
_CLUSTER_SIZE = 10
# The most batches in a pilot. More give steadier estimates, but each costs a factorisation.
_BATCHES = 6
# The most starts that are evaluated once (trials), and the most from which a whole search is run.
# More starts miss fewer optima.
_MOST_TRIALS = 100
_MOST_RUNS = 6
# The second pilot keeps one in every `_ONE_PATCH_IN` patches of `_PATCH` rows. Keeping more ends
# nearer the optimum of all the rows, but saves less time. Larger patches lose fewer neighbours at
# their edges, but cover the region less evenly.
_PATCH, _ONE_PATCH_IN = 256, 11


def pilot(batches: Sequence[Batch], kernel: Kernel) -> Sequence[Batch]:
    """Return a subset of the data that is small enough to try many starts with exact algebra.

    A few small batches are returned as they are, as the same object. Otherwise the pilot is a few
    clusters of rows from the largest batch or, if that is small, the few largest batches.
    """
    if len(batches) <= _BATCHES and all(len(b.points) <= thresholds.SMALL_UP_TO for b in batches):
        return batches
    largest = sorted(batches, key=lambda batch: -batch.values.size)
    count = 1 if len(largest[0].points) > thresholds.SMALL_UP_TO else _BATCHES
    return [
        _clusters(b, kernel) if len(b.points) > thresholds.SMALL_UP_TO else b
        for b in largest[:count]
    ]


def second_pilot(batches: Sequence[Batch], kernel: Kernel) -> list[Batch] | None:
    """Return a subset of the largest batch if that has very many rows, or else None.

    The search takes most of its steps on this subset, at a fraction of the cost.
    """
    largest = max(batches, key=lambda batch: len(batch.points))
    if len(largest.points) < thresholds.SEARCH_ON_A_PART_FROM:
        return None
    return [_part(largest, patches(largest.points, kernel))]


def patches(points: Points, kernel: Kernel, one_in: int = _ONE_PATCH_IN) -> Array:
    """Return the sorted indices of a subset made of compact patches and some random points.

    One patch in every `one_in` is kept whole, which preserves the short distances that dominate the
    likelihood. The random points add long distances.
    """
    from geoaccessor.solvers.neighbors.search import spatial_order  # imports numba

    order, rng, size = spatial_order(points, kernel), np.random.default_rng(0), len(points)
    in_patch = np.arange(size) // _PATCH % one_in == one_in // 2
    kept = in_patch | (rng.random(size) < 1 / (4 * one_in))
    return np.sort(order[kept])


def first_guess(space: ParameterSpace) -> Array:
    """Return the coordinates at which every parameter has its first starting value."""
    return space.encode({working.slot.path: working.starts[0] for working in _parameters(space)})


def promising_starts(
    objective: Objective, space: ParameterSpace, runs_per_range: int
) -> list[Array]:
    """Evaluate combinations of starting values, and return those to search from, best first.

    These are the best combination overall, and the best one with each starting value of a parameter
    such as a shape or an angle. For a range, only the best `runs_per_range` starting values count.
    At most `_MOST_RUNS` starts are returned.
    """
    parameters, spikes = _parameters(space), space.valid.spikes()
    trials = [dict(zip(parameters, picks, strict=True)) for picks in _combinations(parameters)]
    starts = [space.encode(_values(trial, spikes)) for trial in trials]
    values = np.array([value_at(objective, space, start) for start in starts])
    ranking = [index for index in np.argsort(values, kind="stable") if np.isfinite(values[index])]
    chosen = ranking[:1]
    for working in parameters:
        best = {trials[index][working]: index for index in reversed(ranking)}
        runs = {"variance": 1, "distance": runs_per_range, "time": 1}.get(
            working.slot.declared.unit
        )
        chosen += sorted(best.values(), key=ranking.index)[:runs]
    return [starts[index] for index in sorted(set(chosen), key=ranking.index)[:_MOST_RUNS]]


def _parameters(space: ParameterSpace) -> list[WorkingScalar | WorkingMatrix]:
    return [*space.scalars, *space.matrices]


def _combinations(parameters: Sequence[WorkingScalar | WorkingMatrix]) -> list[tuple[int, ...]]:
    """Return every combination of the starts' indices, or a random sample if there are too many."""
    counts = [len(working.starts) for working in parameters]
    if math.prod(counts) <= _MOST_TRIALS:
        return list(itertools.product(*map(range, counts)))
    picks = np.random.default_rng(0).integers(counts, size=(_MOST_TRIALS, len(counts)))
    return list(dict.fromkeys(map(tuple, picks.tolist())))


def _values(
    trial: dict[WorkingScalar | WorkingMatrix, int], spikes: dict[Path, float]
) -> dict[Path, Any]:
    """Return the parameter values for a trial, which holds the index of each one's start."""
    values = {working.slot.path: working.starts[pick] for working, pick in trial.items()}
    # There is no derivative on a spike, so start just beside it. `estimate` fits the spike itself.
    return values | {p: 0.99 * at for p, at in spikes.items() if p in values and values[p] == at}


def _clusters(batch: Batch, kernel: Kernel) -> Batch:
    """Return a few clusters of a batch's entries, each the most correlated with one centre.

    Clusters keep the short distances that an evenly thinned sample would lack.
    """
    centres = np.linspace(0, len(batch.points) - 1, _CLUSTERS + 2).astype(int)[1:-1]
    signal = Points.join([batch.points])
    closeness = kernel.matrix(signal, signal[centres]).T
    rows = np.unique([np.argpartition(-row, _CLUSTER_SIZE)[:_CLUSTER_SIZE] for row in closeness])
    return _part(batch, rows)


def _part(batch: Batch, rows: Array) -> Batch:
    """Return some entries of a batch, with any trend reduced to a constant for each variable."""
    points = (batch := batch[rows]).points
    # The trend has already been subtracted, and its terms might be collinear on so few rows.
    constants = (points.variable[:, None] == np.unique(points.variable)) * 1.0
    design = constants if batch.design.shape[1] else constants[:, :0]
    return replace(batch, design=design)
