"""Distance and covariance matrices between sets of sites."""

from dataclasses import replace
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.common.errors import DataError, GeostatError, some
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array
from geoaccessor.data.samples import PointSource, Samples, Selection, read_samples
from geoaccessor.data.sites import Sites
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import Structure
from geoaccessor.solvers.points import Points

PointsLike: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries | ArrayLike | None


def distance_matrix(structure: Structure, samples: Samples, other: PointsLike) -> xr.DataArray:
    """Return the distances from the samples to `other`, or among the samples if that is None.

    They are those of the structure's main distance, raised to its `power`.
    """
    sites, distance = samples.sites, structure.distance
    others = sites if other is None else _read_sites(other, samples, structure)
    _require_room(len(sites), len(others))
    a, b = (
        Points.locate(structure, part).require_placed(part).places["distance",]
        for part in (sites, others)
    )
    values = np.asarray(hooks(distance).pairwise(a, b)) ** distance.power
    labels = {"site": sites.labels, "other": others.labels}
    coords = {
        dim: index.to_flat_index().rename(dim) for dim, index in labels.items() if index is not None
    }
    unit = structure.unit_of(("distance",), sites.crs, samples.time_unit)
    attrs = {"distance": repr(distance)} | ({"units": unit} if unit and distance.power == 1 else {})
    return xr.DataArray(values, coords, tuple(labels), "distance", attrs)


def covariance_matrix(fitted: Fitted, a: PointsLike, b: PointsLike) -> Array:
    """Return the covariances between `a` and `b`, on the transformed scale.

    `a` defaults to the samples. Without `b`, the matrix is that of `a` with itself: it includes the
    nugget and any known errors, and is 0 between replicates. With `b`, it covers only the signal.
    """
    if fitted.structure.intrinsic:
        raise GeostatError(
            "A variogram without a sill has no covariance matrix. Choose a covariance with a sill."
        )
    first, first_spreads, replicates = _entries(fitted, a)
    second, second_spreads = first, first_spreads
    if b is not None:
        second, second_spreads, _ = _entries(fitted, b)
        second = Points.join([second])
    _require_room(len(first), len(second))
    matrix = fitted.kernel.matrix(first, second)
    matrix *= first_spreads[:, None]
    matrix *= second_spreads
    if b is None and replicates is not None:
        matrix[replicates[:, None] != replicates] = 0.0
    return matrix


def _entries(fitted: Fitted, given: PointsLike) -> tuple[Points, Array, Array | None]:
    """Return the points for one side of a covariance matrix, with their spreads and replicates.

    The points run through the sites for each variable in turn. If `given` is None, the sites are
    the samples at which that variable was measured. The replicates are None for given sites, and
    for samples that have none.
    """
    problem, samples = fitted.problem, fitted.problem.samples
    if given is None:
        variable, row = np.nonzero(~np.isnan(samples.values.T))
        error = None if samples.errors is None else samples.errors[row, variable]
        points = replace(problem.points[row], variable=variable, row=row, error=error)
        codes = None if samples.replicates is None else samples.replicates[row]
        return points, problem.spreads[row], codes
    sites = _read_sites(given, samples, fitted.structure)
    variable, row = np.indices((problem.variables, len(sites))).reshape(2, -1)
    points = Points.locate(fitted.structure, sites).require_placed(sites)[row]
    return (
        replace(points, variable=variable, row=row),
        problem.observation.spreads_at(sites)[row],
        None,
    )


def _read_sites(given: PointsLike, samples: Samples, structure: Structure) -> Sites:
    """Read a frame, a GeoSeries or an array of coordinates as sites in the samples' CRS."""
    if isinstance(given, np.ndarray | list) and np.shape(given)[1:] == (structure.ndim,):
        given = gpd.GeoSeries.from_xy(*np.asarray(given, dtype=float).T, crs=samples.sites.crs)
    if isinstance(given, gpd.GeoSeries):
        given = gpd.GeoDataFrame(geometry=given)
    if not isinstance(given, gpd.GeoDataFrame):
        form = f"shape {given.shape}" if isinstance(given, np.ndarray) else type(given).__name__
        raise DataError(
            "Sites must be a GeoDataFrame, a GeoSeries or an array of shape "
            f"(n, {structure.ndim}), not of {form}."
        )
    of_samples = samples.selection
    selection = Selection(
        covariates=structure.required_columns(), time=of_samples.time, use_z=of_samples.use_z
    )
    needed = set(selection.names) - {"x", "y", "z", *given.index.names}
    if needed and len(given.columns) == 1:
        raise DataError(f"These sites need {some(needed)} too. Give a GeoDataFrame that has it.")
    given_samples = read_samples(PointSource(given).table(selection), selection)
    if given_samples.clock != samples.clock:
        raise DataError(
            f"The times in {of_samples.time!r} are not of the same kind as the samples'."
        )
    return replace(given_samples.sites.to_crs(samples.sites.crs), crs=samples.sites.crs)


def _require_room(rows: int, columns: int) -> None:
    """Raise an error if a matrix of this shape would not fit in memory."""
    require_memory(16.0 * rows * columns, f"A {rows:,} x {columns:,} matrix", "Select fewer sites.")
