"""Hunting for sites at which a covariance matrix has a negative eigenvalue."""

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

# An eigenvalue counts as negative below this share of the largest: far beyond round-off.
NEGATIVE = 1e-9
_RANGES = np.geomspace(0.02, 20.0, 10)


def designs(ndim: int, on_globe: bool, timed: bool, seed: int = 0) -> Iterator[tuple[str, Sites]]:
    """Named sets of sites. Lattices find most faults, because their distances repeat."""
    rng = np.random.default_rng(seed)

    def sites(unit: Array) -> Sites:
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
    """A description of a failure at these sites, over a wide sweep of ranges, if there is one."""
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
    pairs = Pairs(points, points)  # it keeps the distances from one range to the next
    for share in _RANGES if ranges else [1.0]:
        trial = assign(structure, {path: float(share * size) for path, size in ranges.items()})
        if structure.proven and not trial.proven:
            continue
        matrix = Kernel(trial, points)(pairs)
        if not np.isfinite(matrix).all():
            return f"at {len(points)} sites {name}, {trial.covariance!r} is not finite"
        with one_blas_thread:
            values = np.linalg.eigvalsh(centred(matrix) if trial.intrinsic else matrix)
        if values[0] < -NEGATIVE * np.abs(values).max():
            return (
                f"at {len(points)} sites {name}, {trial.covariance!r} with "
                f"{trial.terms[0].distance!r} has the eigenvalue {values[0]:.3g}"
            )
    return None
