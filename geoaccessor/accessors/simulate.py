"""Unconditional simulation."""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast

import geopandas as gpd
import numpy as np
import xarray as xr

from geoaccessor.common.arguments import as_number, generator
from geoaccessor.common.calls import public_call
from geoaccessor.common.errors import DataError, GeostatError, ValidityWarning, require_count, warn
from geoaccessor.common.typing import Neighbors
from geoaccessor.data.geometry import covers
from geoaccessor.data.raster import Raster
from geoaccessor.data.samples import PointSource, Selection
from geoaccessor.data.sites import Observations
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.prediction.mapping import describe_structure
from geoaccessor.problem.checks import require_valid, shape_variances
from geoaccessor.problem.options import FitOptions, Validity
from geoaccessor.selection.defaults import specify
from geoaccessor.simulation.fields import UnconditionalSimulator
from geoaccessor.simulation.realizations import realized
from geoaccessor.targets.grid_layout import Chunks
from geoaccessor.targets.layout import Mask, Where, as_targets, lay_out
from geoaccessor.targets.reader import Outputs


def simulate(
    where: gpd.GeoDataFrame | gpd.GeoSeries | xr.DataArray | xr.Dataset,
    *,
    distance: Distance | str | None = None,
    covariance: Covariance | str,
    nugget: float = 0.0,
    mean: float = 0.0,
    n: int = 1,
    seed: int | np.random.Generator | None = None,
    mask: Mask = None,
    time: Hashable | None = None,
    use_z: bool = False,
    neighbors: Neighbors = None,
    validity: Validity = "proven",
    chunks: Chunks = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Draw `n` Gaussian fields at points or on a raster's cells, from a fully specified model.

    The fields are not conditioned on any data; `Model.simulate` draws fields that are. Up to 3,000
    sites the draws are exact. Above that they use nearest neighbours, at a cost that is linear in
    the number of sites.

    Parameters
    ----------
    where
        Points, a raster whose cell centres are used, or a transect or series of one dimension.
    distance, covariance, nugget, mean
        The model, as for `geostat.fit`. Nothing is estimated, so give the sill and the range.
    n
        The number of fields.
    seed
        A seed or a NumPy generator, for draws that can be repeated.
    mask
        Polygons, or a boolean raster. Cells outside are NaN.
    chunks
        As for `Model.simulate`.
    time, use_z, neighbors, validity, progress
        As for `geostat.fit`.

    Returns
    -------
    DataArray
        The fields along the first dimension, `realization`. Points lie along `site`.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> stations = ga.datasets.swiss_rainfall()
    >>> covariance = ga.covariance("exponential", sill=1, range=50)
    >>> ga.simulate(stations, covariance=covariance, n=3, seed=1).shape
    (3, 467)
    """
    is_array = isinstance(where, xr.DataArray | xr.Dataset)
    places = Raster.of_samples(where, Selection(time=time)) if is_array else where
    if (targets := as_targets(places)) is None:
        raise DataError("simulate needs points or a raster as its first argument.")
    if np.ndim(mean) or not np.isfinite(as_number("mean", mean)):
        raise GeostatError(f"mean must be a number, not {mean!r}. Add a trend to the result.")
    options = FitOptions(
        distance=distance,
        covariance=covariance,
        nugget=nugget,
        time=time,
        use_z=use_z,
        validity=validity,
    )
    with public_call(progress):
        gridded = isinstance(targets, Raster)
        samples, structure = specify(targets if gridded else PointSource(targets), options)
        sites = samples.sites
        for area in structure.footprints() if gridded else ():
            sites = sites[covers(area, sites.coordinates, sites.crs)]
        structure = shape_variances(structure.learned(Observations.at(sites)), 1)
        structure.require_fixed("Simulation")
        require_valid(structure, sites, validity)
        if not structure.proven:
            warn(
                f"{structure.covariance!r} is not proven valid with {structure.distance!r}.",
                ValidityWarning,
            )
        simulator = UnconditionalSimulator(structure=structure, mean=mean, neighbors=neighbors)
        count, rng = require_count("n", n), generator(seed)
        outputs = Outputs({"simulation": {}}, describe_structure(structure), realizations=count)
        layout = lay_out(Where(targets=targets, mask=mask), samples, structure)
        return cast(xr.DataArray, realized(simulator, layout, outputs, rng, chunks))
