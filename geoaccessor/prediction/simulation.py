"""Random fields: unconditional ones by colouring noise, and conditional ones by kriging those."""

from dataclasses import dataclass, replace

import numpy as np

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array, Neighbors
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.structure import Structure
from geoaccessor.prediction.kriging import Kriging
from geoaccessor.prediction.target_points import TargetPoints, data_at
from geoaccessor.problem.batch import Batch
from geoaccessor.solvers.choice import blas_threads, make_solver, resolve_neighbors
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points
from geoaccessor.targets.reader import Targets

# No Gaussian draw lies this many standard deviations out.
_IMPOSSIBLE = 8.0


def draw_signal(
    structure: Structure, points: Points, count: int, rng: np.random.Generator, neighbors: Neighbors
) -> Array:
    """`(points, count)` draws without the nugget. Points at one place get one value."""
    table = np.column_stack([points.table, points.variable])
    order = np.lexsort(table.T[::-1])
    is_new = np.append(True, np.diff(table[order], axis=0).any(axis=1))
    distinct, inverse = Points.join([points[order[is_new]]]), np.empty(len(points), dtype=int)
    inverse[order] = np.cumsum(is_new) - 1
    kernel = Kernel(structure, distinct.landmarks(200))
    if not kernel.reference_variances(distinct).any():
        return np.zeros((len(points), count))
    neighbors = resolve_neighbors(neighbors, len(distinct), len(np.unique(points.variable)))
    require_memory(24.0 * len(points) * count, f"Drawing {count:,} fields", "Draw fewer at a time.")
    with blas_threads(len(distinct), neighbors):
        factor = make_solver(distinct, kernel, neighbors).factor(kernel)
        draws = factor.colour(rng.standard_normal((len(distinct), count)))
    if (np.abs(draws).max(axis=1) > _IMPOSSIBLE * np.sqrt(kernel.variances(distinct))).any():
        raise InvalidModelError(
            f"{structure.covariance!r} is too smooth to simulate from nearest neighbours at these "
            "sites. Use a Matérn covariance or fewer sites, or pass neighbors='all'."
        )
    # A variogram without a sill says nothing of the level.
    return (draws - draws.mean(axis=0) if structure.intrinsic else draws)[inverse]


def draw_nugget(structure: Structure, rows: int, count: int, rng: np.random.Generator) -> Array:
    """`(variables, rows, count)` draws, which within a row covary as the nugget says."""
    values, vectors = np.linalg.eigh(np.atleast_2d(structure.nugget))
    root = vectors * np.sqrt(values.clip(0.0))
    return np.tensordot(root, rng.standard_normal((len(root), rows, count)), 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnconditionalSimulator:
    structure: Structure
    mean: float
    count: int
    rng: np.random.Generator
    neighbors: Neighbors

    def __call__(self, targets: Targets) -> Array:
        points = Points.locate(self.structure, targets.sites)
        placed, result = points.placed, np.full((self.count, 1, len(points)), np.nan)
        if placed.any():
            draws = draw_signal(
                self.structure, points[placed], self.count, self.rng, self.neighbors
            )
            draws += draw_nugget(self.structure, len(draws), self.count, self.rng)[0]
            result[:, 0, placed] = self.mean + draws.T
        return result


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionalSimulator:
    """Matheron's conditioning by kriging: a free field `z`, plus `λ'(y - z at the samples)`."""

    fitted: Fitted
    kind: str
    count: int
    rng: np.random.Generator
    neighbors: Neighbors
    kriging_neighbors: int | None

    def __call__(self, targets: Targets) -> Array:
        problem, located = self.fitted.problem, TargetPoints.of(targets, self.fitted)
        shape = (located.replicate_count(problem), len(located.points))
        result = np.full((problem.variables, self.count, *shape), np.nan)
        for batch in problem.batches:
            if len(rows := located.served_by(batch)):
                located.store(result, batch, rows, self._of_batch(batch, located, rows))
        if self.kind == "exact":
            for variable, code, at, values in data_at(targets.sites, targets.replicates, problem):
                result[variable][:, code, at] = values
        return problem.transform.inverse(result).reshape(-1, *shape)

    def _of_batch(self, batch: Batch, located: TargetPoints, rows: Array) -> Array:
        """`(variables, realizations, replicates, rows)`."""
        problem, structure, known = self.fitted.problem, self.fitted.structure, batch.points
        entries = [located.entries(rows, v, problem) for v in range(problem.variables)]
        points = Points.join([known, *(points for points, _ in entries)])
        columns = self.count * len(batch.replicates)
        signal = draw_signal(structure, points, columns, self.rng, self.neighbors)
        data, fields = signal[: len(known)], signal[len(known) :].reshape(-1, len(rows), columns)
        data += draw_nugget(structure, known.row.max() + 1, columns, self.rng)[
            known.variable, known.row
        ]
        if known.error is not None:
            data += np.sqrt(known.error)[:, None] * self.rng.standard_normal(data.shape)
        if self.kind != "signal":
            fields += draw_nugget(structure, len(rows), columns, self.rng)
        misses = replace(
            batch,
            values=np.tile(batch.values, self.count) - data,
            offset=np.tile(batch.offset, self.count),
        )
        kriging = Kriging(self.fitted, misses, self.kriging_neighbors)
        corrections = np.array([kriging(*entry)[0] for entry in entries])
        result = fields.swapaxes(1, 2) + corrections + problem.mean[:, None, None]
        return result.reshape(problem.variables, self.count, -1, len(rows))
