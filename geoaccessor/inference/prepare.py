"""From the options of a fit to checked data and a structure, before any estimation."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geoaccessor.common.errors import (
    DataError,
    GeostatError,
    InvalidModelError,
    counted,
    some,
    warn,
)
from geoaccessor.common.typing import Array
from geoaccessor.data.covariates import with_layers
from geoaccessor.data.crs import is_geographic, looks_like_degrees
from geoaccessor.data.samples import Samples, Selection, Source, as_names, read_samples
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.data.transforms import choose_transform
from geoaccessor.data.trend import Formula
from geoaccessor.inference.observed import Observed
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.registry import as_covariance, as_distance
from geoaccessor.plugin.structure import NUGGET, Structure
from geoaccessor.validity.verdict import judge


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The options that describe the data and the model; `fit` explains them."""

    value: Any = None
    distance: Any = None
    covariance: Any = "exponential"
    nugget: Any = None
    trend: str | Sequence[Hashable] | None = None
    mean: Any = None
    error_variance: Any = None
    transform: str | None = None
    by: Hashable | None = None
    time: Hashable | None = None
    covariates: Any = None
    use_z: bool = False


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


def require_valid(structure: Structure, sites: Sites, validity: str) -> None:
    verdict = judge(structure, sites)
    if not verdict.valid and validity == "proven":
        raise InvalidModelError(verdict.reason)


def shape_variances(structure: Structure, variables: int) -> Structure:
    """Check that sills and nugget are numbers for one variable, and matrices for several."""
    structure = structure.with_one_sill_per_product()
    carrying = {NUGGET, *(term.amplitude.path for term in structure.carriers if term.amplitude)}
    changes = {}
    for name, slot in structure.parameters.items():
        wanted = (variables,) * 2 if variables > 1 and slot.path in carrying else ()
        if slot.free or np.shape(slot.value) == wanted:
            continue
        if np.size(slot.value) != 1 or (wanted and slot.value != 0):
            kind = f"a {variables} x {variables} matrix" if wanted else "a number"
            raise InvalidModelError(
                f"For {counted(variables, 'variable')}, {name} must be {kind}, not "
                f"{np.asarray(slot.value).tolist()}. Leave it out to estimate it."
            )
        changes[slot.path] = np.zeros(wanted) if wanted else float(np.ravel(slot.value)[0])
    return assign(structure, changes)


def require_enough(observed: Observed, structure: Structure) -> None:
    """Refuse data from which this model cannot be had, and warn of replicates that add nothing."""
    samples, terms = observed.samples, observed.design.shape[1]
    for name, count in zip(samples.names, (~np.isnan(samples.values)).sum(axis=0), strict=True):
        if count < max(terms, 2):
            raise DataError(
                f"{name!r} has {counted(count, 'row')}, too few for a model with "
                f"{counted(terms, 'trend term')}. Add samples, or simplify the trend."
            )
    spare = sum(
        b.values.size - b.offset.size for b in observed.informative_batches or observed.batches
    )
    if spare < len(structure.free):
        raise DataError(
            f"There are too few rows: {len(samples)} leave {spare} after the trend, to estimate "
            f"{', '.join(structure.free)}. Add samples, or fix parameters by giving numbers."
        )
    nuggets = np.diag(np.atleast_2d(structure.nugget))
    if "nugget" not in structure.free and not nuggets.any() and len(rows := observed.repeated_rows):
        raise DataError(
            f"Rows {samples.sites.name_rows(rows)} are at repeated sites, which a model with "
            "nugget=0 cannot hold. Leave the nugget out so that it is estimated, average the "
            "repeats, or pass by= or time= if they are separate surveys."
        )
    if observed.has_only_copies:
        warn(
            f"Rows {samples.sites.name_rows(observed.repeated_rows)} repeat both site and value. "
            "They count once in the likelihood, or the nugget would be driven to 0. If they are "
            "copies, as a join makes, call drop_duplicates."
        )
    _warn_of_idle_replicates(observed)


def _warn_of_idle_replicates(observed: Observed) -> None:
    labels = observed.samples.replicate_labels
    if labels is None:
        return
    whole = [batch for batch in observed.batches if not batch.terms.unknown.size]
    idle = [code for batch in whole if not batch.informative for code in batch.replicates]
    lost = np.setdiff1d(range(len(labels)), [code for batch in whole for code in batch.replicates])
    name = observed.samples.selection.by
    if idle and observed.informative_batches:
        warn(
            f"The replicates {some(labels[sorted(idle)])} of {name!r} are constant or have too few "
            "rows, so they tell nothing of the covariance. They are mapped with that of the others."
        )
    if len(lost):
        warn(
            f"The replicates {some(labels[lost])} of {name!r} have too few rows, or lack a "
            "category or variable, for all of their trend. Predictions that need it are NaN."
        )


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
