"""Turning white noise into a Gaussian field, with a factor of the field's covariance matrix."""

import numpy as np

from geoaccessor.common import thresholds
from geoaccessor.common.errors import ApproximationWarning, InvalidModelError, warn
from geoaccessor.common.typing import Array, Neighbors
from geoaccessor.solvers.algebra import (
    EXACT,
    NearestNeighbors,
    better_than,
    choose_algebra,
    is_automatic,
)
from geoaccessor.solvers.exact import ExactSolver
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points

# A draw that lies more than this many standard deviations from 0 shows that the factor is unstable.
_IMPOSSIBLE = 8.0
# If the draws' correlations are off by more than this, a better factor is tried. If the last one is
# off by twice as much, there is a warning. Common covariances stay under it with 30 neighbours.
_TOLERANCE = 0.03
# The correlations are checked at this many sites. Each costs as much as two draws.
_PROBES = 8


def parts_to_draw(kernel: Kernel, sites: int, requested: Neighbors) -> list[Kernel]:
    """Return the kernels of independent fields that add up to the signal.

    Neighbours that suit one distance do not suit another, so on large data the summands that use
    different distances are drawn separately.
    """
    is_large = is_automatic(requested) and sites > thresholds.EXACT_FIT_UP_TO
    return kernel.independent_parts() if is_large else [kernel]


def colour(kernel: Kernel, points: Points, noise: Array, requested: Neighbors) -> Array:
    """Return a field at `points` for each column of white `noise`.

    Vecchia's factor is checked against the true correlations. If it is poor and the user left
    `neighbors=` out, more neighbours or exact algebra take its place.
    """
    algebra = choose_algebra(requested, len(points), len(np.unique(points.variable)))
    algebra = algebra.without_pools()
    while isinstance(algebra, NearestNeighbors):
        from geoaccessor.solvers.neighbors.vecchia import VecchiaSolver  # imports numba

        with algebra.blas_threads(len(points)):
            factor = VecchiaSolver(points, kernel, algebra.count).factor(kernel)
            probes = np.linspace(0, len(points) - 1, _PROBES + 2).astype(int)[1:-1]
            errors = factor.covariances(probes).T - kernel.matrix(points[probes], points)
        spreads = np.sqrt(kernel.reference_variances(points))
        error = float(np.abs(errors / spreads / spreads[probes, None]).max())
        better = better_than(algebra, len(points)) if is_automatic(requested) else None
        if error <= _TOLERANCE or better is None:
            return _checked(factor.colour(noise), kernel, points, error)
        algebra = better
        del factor  # it is the bulk of the memory
    with EXACT.blas_threads(len(points)):
        return ExactSolver(points).factor(kernel).colour(noise)


def _checked(draws: Array, kernel: Kernel, points: Points, error: float) -> Array:
    """Return the draws, but raise if any is implausible, and warn if their `error` is large."""
    covariance = kernel.structure.covariance
    if (np.abs(draws).max(axis=1) > _IMPOSSIBLE * np.sqrt(kernel.variances(points))).any():
        raise InvalidModelError(
            f"{covariance!r} is too smooth to simulate from nearest neighbours at these "
            "sites. Use a Matérn covariance or fewer sites, or pass neighbors='all'."
        )
    if error > 2 * _TOLERANCE:
        warn(
            f"Drawn from nearest neighbours, the fields' correlations are up to {error:.2g} away "
            f"from those of {covariance!r}. Use fewer sites or more neighbors, or pass "
            "neighbors='all'.",
            ApproximationWarning,
        )
    return draws
