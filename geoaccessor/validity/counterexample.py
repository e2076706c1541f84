"""Searching for sites at which a covariance matrix has a negative eigenvalue."""

from collections.abc import Iterator

import numpy as np
import pyproj

from geoaccessor.common.threads import one_blas_thread
from geoaccessor.common.typing import Array
from geoaccessor.data.sites import Sites
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.embeddability import centred
from geoaccessor.plugin.structure import Structure
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Pairs, Points, extent

# An eigenvalue counts as negative if it is below `-NEGATIVE` times the largest absolute eigenvalue.
# Round-off is far smaller than that.
NEGATIVE = 1e-9
# The ranges that are tried, as multiples of the extent of the sites.
_RANGE_SHARES = np.geomspace(0.02, 20.0, 10)


def designs(ndim: int, on_globe: bool, timed: bool, seed: int = 0) -> Iterator[tuple[str, Sites]]:
    """Yield sets of sites on which to test validity, each with a phrase that describes it.

    A lattice finds the most violations, because its distances repeat. With `on_globe` the sites are
    longitudes and latitudes, and with `timed` they also have times.
    """
    rng = np.random.default_rng(seed)

    def sites(unit: Array) -> Sites:
        """Make sites from points in the unit cube. The mapping to the globe preserves area."""
        time = rng.integers(0, 4, len(unit)).astype(float) if timed else None
        if not on_globe:
            return Sites(coordinates=unit, time=time)
        degrees = np.column_stack([360 * unit[:, 0], np.degrees(np.arcsin(2 * unit[:, 1] - 1))])
        return Sites(coordinates=degrees, crs=pyproj.CRS(4326), time=time)

    side = {1: 60, 2: 11, 3: 5}.get(ndim, 3)
    lattice = np.indices((side,) * ndim).reshape(ndim, -1).T[:250] / side
    yield "on a lattice", sites(lattice + 0.5 / side)
    yield "at random", sites(rng.random((100, ndim)))
    if on_globe:
        yield "round the equator", sites(np.column_stack([np.arange(48) / 48, np.full(48, 0.5)]))


def counterexample(structure: Structure, name: str, sites: Sites) -> str | None:
    """Describe how the covariance matrix at these sites is invalid, or return None if it is not.

    A wide sweep of ranges is tried. `name` is the phrase that describes the sites, as `designs`
    gives it.
    """
    points = Points.locate(structure, sites)
    points = points[points.placed]
    if len(points) < 2:
        return None
    ranges = {
        slot.path: extent(term, points) or 1.0
        for term in structure.terms
        for slot in structure.parameters.values()
        if slot.declared.unit == "distance" and slot.path[: len(term.path)] == term.path
    }
    pairs = Pairs(points, points)  # This caches the distances, which all the ranges share.
    for share in _RANGE_SHARES if ranges else [1.0]:
        trial = assign(structure, {path: float(share * size) for path, size in ranges.items()})
        # A proof may hold only for some ranges, and the others are no counterexample to it.
        if structure.proven and not trial.proven:
            continue
        matrix = Kernel(trial, points)(pairs)
        if not np.isfinite(matrix).all():
            return f"at {len(points)} sites {name}, {trial.covariance!r} is not finite"
        with one_blas_thread:
            eigenvalues = np.linalg.eigvalsh(centred(matrix) if trial.intrinsic else matrix)
        if eigenvalues[0] < -NEGATIVE * np.abs(eigenvalues).max():
            return (
                f"at {len(points)} sites {name}, the matrix of {trial.covariance!r} with "
                f"{trial.terms[0].distance!r} has the negative eigenvalue {eigenvalues[0]:.3g}"
            )
    return None
