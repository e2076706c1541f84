"""From the options of a fit to checked data and a structure, before any estimation."""

from dataclasses import replace

import numpy as np

from geoaccessor.common.errors import DataError, GeostatError, some, warn
from geoaccessor.common.typing import Array
from geoaccessor.data.covariates import with_layers
from geoaccessor.data.crs import is_geographic, looks_like_degrees
from geoaccessor.data.samples import Samples, Selection, Source, as_names, read_samples
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.data.transforms import choose_transform
from geoaccessor.data.trend import Formula
from geoaccessor.plugin.registry import as_covariance, as_distance
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import Request
from geoaccessor.problem.problem import Observed


def read(source: Source, request: Request) -> tuple[Samples, Structure]:
    """The clean samples, and the structure before it has seen them."""
    structure = Structure(
        covariance=as_covariance(request.covariance),
        distance=as_distance("euclidean" if request.distance is None else request.distance),
        nugget=request.nugget,
        ndim=3 if request.use_z else 2,
    )
    in_trend = () if request.trend is None else Formula.columns(request.trend)
    errors = request.error_variance
    selection = Selection(
        values=() if request.value is None else as_names(request.value, "value"),
        covariates=tuple(dict.fromkeys([*in_trend, *structure.required_columns()])),
        errors=() if errors is None else as_names(errors, "error_variance"),
        by=request.by,
        time=request.time,
        use_z=request.use_z,
    )
    if request.by is not None and as_names(request.by, "by") != (request.by,):
        raise GeostatError("by takes one column. Combine several into one column of labels first.")
    if request.by is not None and request.by == request.time:
        raise GeostatError(f"{request.by!r} cannot be both by= and time=. Choose one.")
    if structure.needs_time and request.time is None:
        raise GeostatError("This is a space-time model. Name the column of times with time=.")
    if used := set(selection.values) & set(in_trend):
        raise GeostatError(f"The trend holds the value {some(used)} itself. Take it out.")
    table = with_layers(source.table(selection), request.covariates, selection.covariates)
    samples = read_samples(table, selection)
    if request.distance is None and is_geographic(samples.sites.crs):
        structure = replace(structure, distance=as_distance("chordal"))
    _warn_of_degrees(samples.sites, structure)
    return samples, structure


def observe(samples: Samples, structure: Structure, request: Request) -> tuple[Observed, Structure]:
    """Let the plugins learn from the samples, and locate the samples by them."""
    transform = choose_transform(request.transform, samples)
    observations = Observations(
        sites=samples.sites, values=transform.forward(samples.values), replicates=samples.replicates
    )
    structure = structure.learned(observations)
    trend = "1" if request.trend is None and request.mean is None else request.trend
    mean = _known_mean(request, len(samples.names))
    observed = Observed.of(samples, structure, trend, mean, transform)
    if len(samples) > 1 and not np.ptp(observed.points.table, axis=0).any():
        raise DataError(
            f"All {len(samples)} rows are at one site, as this distance sees them, so there is no "
            "spatial structure to find. Check the geometry."
        )
    return observed, structure


def _warn_of_degrees(sites: Sites, structure: Structure) -> None:
    planar = [distance.name for distance in structure.distances.values() if distance.planar]
    if planar and is_geographic(sites.crs):
        warn(
            f"The distance {planar[0]!r} is planar, but the coordinates are degrees, which are not "
            "equally long east and north. Project them with to_crs, or use distance='chordal' or "
            "'great_circle'."
        )
    elif planar and sites.crs is None and looks_like_degrees(sites.coordinates):
        warn(
            "The data have no CRS and are treated as planar, but the coordinates look like "
            "degrees. If they are longitude and latitude, call set_crs or .rio.write_crs with 4326."
        )


def _known_mean(request: Request, variables: int) -> Array:
    if request.mean is None:
        return np.zeros(variables)
    if request.trend is not None:
        raise GeostatError("mean= is a known mean and trend= an estimated one. Give one of them.")
    try:
        mean = np.array(np.broadcast_to(request.mean, variables), dtype=float)
    except (TypeError, ValueError):
        mean = np.array([np.nan])
    if not np.isfinite(mean).all():
        raise GeostatError(f"mean must be a number for each value, not {request.mean!r}.")
    return mean
