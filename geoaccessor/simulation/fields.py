"""Unconditional Gaussian fields, drawn as a factor of the covariance matrix times white noise."""

from dataclasses import dataclass

import numpy as np

from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array, Neighbors
from geoaccessor.plugin.structure import Structure
from geoaccessor.simulation.noise import Noise
from geoaccessor.solvers.colouring import colour, parts_to_draw
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points
from geoaccessor.targets.reader import Targets


def draw_signal(structure: Structure, points: Points, noise: Noise, neighbors: Neighbors) -> Array:
    """Return `(points, columns)` draws of the zero-mean field, without the nugget.

    Points of one variable at the same place get the same value.
    """
    count = noise.columns
    require_memory(48.0 * len(points) * count, f"Drawing {count:,} fields", "Draw fewer at a time.")
    distinct, inverse = Kernel(structure, points[:1]).distinct(points)
    kernel = Kernel(structure, distinct.spread_sample(200))
    draws = np.zeros((len(distinct), count))
    for part in parts_to_draw(kernel, len(distinct), neighbors):
        sites, site_of_point = (
            (distinct, np.arange(len(distinct))) if part is kernel else part.distinct(distinct)
        )
        varies = part.reference_variances(sites) > 0
        field = np.zeros((len(sites), count))
        if varies.any():
            field[varies] = colour(part, sites[varies], noise(varies.sum()), neighbors)
        draws += field[site_of_point]
    # A variogram without a sill does not determine the field's level, so each draw is centred.
    return (draws - draws.mean(axis=0) if structure.intrinsic else draws)[inverse]


def draw_nugget(structure: Structure, rows: int, noise: Noise) -> Array:
    """Return `(variables, rows, columns)` draws of the nugget effect.

    Rows are independent. Within a row, the variables covary as the nugget matrix says.
    """
    values, vectors = np.linalg.eigh(np.atleast_2d(structure.nugget))
    root = vectors * np.sqrt(values.clip(0.0))
    return np.tensordot(root, noise(len(root), rows), 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnconditionalSimulator:
    """A callable that draws fields of one variable, with a constant mean and the nugget."""

    structure: Structure
    mean: float
    neighbors: Neighbors

    def __call__(self, targets: Targets, noise: Noise) -> Array:
        """Return the draws as `(fields, 1, targets)`, with NaN at targets without coordinates."""
        points = Points.locate(self.structure, targets.sites)
        placed, result = points.placed, np.full((noise.columns, 1, len(points)), np.nan)
        if placed.any():
            draws = draw_signal(self.structure, points[placed], noise, self.neighbors)
            draws += draw_nugget(self.structure, len(draws), noise)[0]
            result[:, 0, placed] = self.mean + draws.T
        return result
