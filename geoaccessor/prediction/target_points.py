"""Targets prepared for kriging, and the look-up of samples that coincide with targets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from geoaccessor.common.threads import slices, threaded
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.crs import full_turn
from geoaccessor.data.sites import Sites
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.problem.problem import Problem
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.kriging import Kriged
from geoaccessor.solvers.points import Points
from geoaccessor.targets.reader import Targets

# Under some distances, placing the targets takes as long as kriging them, so threads share it.
_SITES_PER_THREAD = 32_768


@dataclass(frozen=True, eq=False)
class TargetPoints:
    """Targets in the coordinates that the plugins use, with their trend terms.

    Attributes
    ----------
    points
        One point for each target.
    design
        The trend matrix, of shape `(targets, terms)`.
    offsets
        The offset at each target: a known part of the trend, which has no coefficient.
    usable
        A mask of the targets that have all their coordinates and trend terms.
    replicates
        The replicate of each target, or None to predict every replicate at every target.
    spreads
        The standard deviation at each target, as a multiple of the typical one.
    in_reach
        A function that marks which points are near enough to a batch's samples to be predicted,
        or None if there is no limit.
    """

    points: Points
    design: Array
    offsets: Array
    usable: Array
    replicates: Array | None
    spreads: Array
    in_reach: Callable[[Batch, Points], Array] | None = None

    @classmethod
    def of(cls, targets: Targets, fitted: Fitted) -> "TargetPoints":
        sites = targets.sites
        parts = [sites[rows] for rows in slices(len(sites), _SITES_PER_THREAD)] or [sites]
        points = Points.join(threaded(partial(Points.locate, fitted.structure), parts))
        design = fitted.problem.design_at(sites)
        offsets, spreads = fitted.problem.offsets_at(sites), fitted.observation.spreads_at(sites)
        usable = points.placed & ~np.isnan(design).any(axis=1) & ~np.isnan(offsets)
        return cls(points, design, offsets, usable, targets.replicates, spreads)

    def __getitem__(self, rows: Rows) -> "TargetPoints":
        names = ("points", "design", "offsets", "usable", "replicates", "spreads")
        parts = {name: part[rows] for name in names if (part := getattr(self, name)) is not None}
        return replace(self, **parts)

    def served_by(self, batch: Batch) -> Array:
        """Return the rows of the targets that are to be kriged from this batch."""
        wanted = True if self.replicates is None else np.isin(self.replicates, batch.replicates)
        rows = np.flatnonzero(self.usable & wanted)
        return rows if self.in_reach is None else rows[self.in_reach(batch, self.points[rows])]

    def entries(self, rows: Array, variable: int, problem: Problem) -> tuple[Points, Array]:
        """Return the points and the trend matrix with which to krige one variable at some rows.

        The trend matrix is divided by the `spreads`, as that of a batch is.
        """
        points = self.points[rows].of_variable(variable)
        design = self.design[rows] / self.spreads[rows, None]
        return points, problem.design_for(design, points.variable)

    def restored(self, kriged: Kriged, rows: Array, mean: float) -> Kriged:
        """Return kriging results on the transformed scale, with spreads and known mean put back."""
        spreads = self.spreads[rows]
        return kriged._replace(
            means=kriged.means * spreads + mean + self.offsets[rows],
            spreads=kriged.spreads * spreads,
        )

    def store(
        self, out: Array, batch: Batch, rows: Array, values: Array, at: Array | None = None
    ) -> None:
        """Write a batch's results for the targets `rows` into `out`.

        `values` has the shape `(..., replicates of the batch, rows)`, and `out` has `(...,
        replicate_count, targets)`. If the targets name their replicates, each takes only the value
        of its own. `at` gives the positions on the last axis of `out`, and defaults to `rows`.
        """
        at = rows if at is None else at
        values = np.broadcast_to(values, (*out.shape[:-2], len(batch.replicates), len(rows)))
        if self.replicates is None:
            out[..., batch.replicates[:, None], at] = values
        else:
            in_batch = np.searchsorted(batch.replicates, self.replicates[rows])
            out[..., 0, at] = values[..., in_batch, np.arange(len(rows))]

    def replicate_count(self, problem: Problem) -> int:
        """Return the length of the output's replicate axis, which is 1 if targets name theirs."""
        return problem.samples.replicate_count if self.replicates is None else 1


class Datum(NamedTuple):
    """The data of one variable at the targets that lie on a sample, on the transformed scale.

    With `kind="exact"`, the prediction there moves towards the `values` by the share `weights`. The
    weight is 1 for a value that was measured exactly. For a censored value, `values` holds its
    pseudo-observation, `errors` holds the variance of that, and the weight is less than 1.
    """

    replicates: Array
    targets: Array
    values: Array
    errors: Array
    weights: Array


def data_at(targets: Targets, fitted: Fitted) -> Iterator[Datum]:
    """Yield the data at the targets for each variable in turn.

    Repeated samples are averaged. Counts and averages over areas are left out, because they are not
    values of the field at a point. If the targets name their replicates, the yielded replicates are
    all 0, as the output then has only one.
    """
    observation, size = fitted.observation, len(targets.sites)
    row, target, code = _matches(targets.sites, targets.replicates, fitted.problem)
    errors = np.where(observation.exact_rows[row], 0.0, np.nan)
    if observation.value_limits is not None and observation.errors is not None:
        errors = observation.errors[row, 0]
    for variable, values in enumerate(observation.values[row].T):
        known = ~np.isnan(values + errors)
        cells, cell = np.unique((code * size + target)[known], return_inverse=True)
        least = np.full(len(cells), np.inf)
        np.minimum.at(least, cell, errors[known])
        is_best = errors[known] == least[cell]
        average = np.bincount(cell, values[known] * is_best) / np.bincount(cell, is_best)
        nugget = fitted.kernel.nuggets(np.array([variable]))
        weights = np.divide(nugget, nugget + least, out=np.ones(len(cells)), where=least > 0)
        yield Datum(cells // size, cells % size, average, least, weights)


def limits_at(targets: Targets, fits: Sequence[Fitted], is_exact: bool) -> Array | None:
    """Return the limits that samples put on the targets that lie on them, or None if they put none.

    A censored sample, for example, is known to lie below its detection limit. The limits apply if
    `is_exact`, which stands for `kind="exact"`, or if there is no nugget. The shape is
    `(2, replicates, targets)`. Where several samples share a site, the widest limits count.
    """
    problem = fits[0].problem
    has_nugget = any(np.any(fitted.structure.nugget) for fitted in fits)
    if (has_nugget and not is_exact) or (limits := problem.observation.value_limits) is None:
        return None
    row, target, code = _matches(targets.sites, targets.replicates, problem)
    replicates = problem.samples.replicate_count if targets.replicates is None else 1
    low, high = np.full((2, replicates, len(targets.sites)), np.nan)
    np.fmin.at(low, (code, target), limits[0, row])
    np.fmax.at(high, (code, target), limits[1, row])
    return np.array([np.fmax(low, -np.inf), np.fmin(high, np.inf)]) if len(row) else None


def _matches(
    sites: Sites, replicates: Array | None, problem: Problem
) -> tuple[Array, Array, Array]:
    """Return the row, the target and the replicate for each target that lies on a point sample."""
    samples = problem.samples
    sample_keys, target_keys = _keys(samples.sites), _keys(sites)
    size = np.maximum(np.ptp(sample_keys, axis=0), 1e-3 * np.abs(sample_keys).max(axis=0))
    size[size == 0] = 1.0  # All the samples are at 0 on this axis.
    trees = [
        scipy.spatial.KDTree(np.nan_to_num(keys / size, nan=1e30, posinf=1e30, neginf=1e30))
        for keys in (sample_keys, target_keys)
    ]
    matches = trees[0].sparse_distance_matrix(trees[1], 1e-10, output_type="ndarray")
    row, target = matches["i"], matches["j"]
    code = np.zeros(len(row), dtype=int) if samples.replicates is None else samples.replicates[row]
    kept = problem.points.as_supports.counts[row] == 1  # An average is no datum at its centre.
    if replicates is not None:
        kept, code = kept & (code == replicates[target]), 0 * code
    return row[kept], target[kept], code[kept]


def _keys(sites: Sites) -> Array:
    """Return the coordinates and times by which sites are matched, with longitudes wrapped."""
    keys = np.column_stack([sites.coordinates, *([] if sites.time is None else [sites.time])])
    if sites.crs is not None and sites.crs.is_geographic:
        keys[:, 0] %= full_turn(sites.crs)
    return keys
