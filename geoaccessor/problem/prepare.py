"""The steps before estimation: reading and checking the samples, and building the `Problem`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geoaccessor.common.errors import DataError, DataWarning, GeostatError, some, warn
from geoaccessor.common.typing import Array
from geoaccessor.data.cf.units import declared_height_unit, horizontal_unit
from geoaccessor.data.columns import has_column
from geoaccessor.data.covariates import with_layers
from geoaccessor.data.crs import is_geographic, looks_like_degrees
from geoaccessor.data.formulas.design import Formula, category_labels
from geoaccessor.data.formulas.parsing import parse
from geoaccessor.data.plausibility import warn_of_stray_sites, warn_of_stretch
from geoaccessor.data.samples import Samples, Selection, Source, as_names, read_samples
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.sampled import central_points
from geoaccessor.data.supports.weights import read_weights
from geoaccessor.observation.options import (
    family_columns,
    observation_model,
    require_possible_values,
)
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import FitOptions
from geoaccessor.problem.problem import Problem


def read(source: Source, options: FitOptions, structure: Structure) -> tuple[Samples, Structure]:
    """Read and clean the samples, with the columns that the options and the structure need.

    The structure is returned too. With `use_z`, its `z_scale` converts heights to the horizontal
    unit if the CRS declares both units, and otherwise is -1 if z is a depth.
    """
    in_trend = () if options.trend is None else Formula.columns(options.trend)
    errors = options.error_variance
    selection = Selection(
        values=() if options.value is None else as_names(options.value, "value"),
        covariates=tuple(dict.fromkeys([*in_trend, *structure.required_columns()])),
        errors=() if errors is None else as_names(errors, "error_variance"),
        by=options.by,
        time=options.time,
        use_z=options.use_z,
        as_areas=structure.of_areas,
        of_family=family_columns(structure.family),
    )
    if options.by is not None and as_names(options.by, "by") != (options.by,):
        raise GeostatError("by takes one column. Combine several into one column of labels first.")
    if options.by is not None and options.by == options.time:
        raise GeostatError(f"{options.by!r} cannot be both by= and time=. Choose one.")
    if structure.needs_time and options.time is None:
        raise GeostatError(
            "This is a space-time model. Name the column of times with time=, or choose a distance "
            "and a covariance of space alone."
        )
    if used := set(selection.values) & set(in_trend):
        raise GeostatError(f"The trend holds the value {some(used)} itself. Take it out.")
    table = source.table(selection)
    if table.shapes is not None:
        shapes = table.shapes.weighted(
            read_weights(options.weights, table.crs), table.columns.index
        )
        table = replace(table, shapes=shapes, coordinates=central_points(shapes))
    samples = read_samples(with_layers(table, options.covariates, selection), selection)
    labels = (name for name in selection.covariates if name in structure.optional_columns())
    mapped = tuple(name for name in labels if not has_column(table.columns, name))
    samples = replace(samples, mapped_labels=mapped, is_weighted=options.weights is not None)
    require_possible_values(samples, structure.family)
    crs = samples.sites.crs
    vertical, horizontal = declared_height_unit(crs), horizontal_unit(crs)
    if options.use_z and vertical and horizontal:
        structure = replace(structure, z_scale=vertical / horizontal)
    elif options.use_z and table.z_is_depth:
        structure = replace(structure, z_scale=-1.0)
    return samples, structure


def warn_of_doubtful_places(samples: Samples, structure: Structure) -> None:
    """Warn if the samples' coordinates look wrong, or do not suit the model's distances."""
    if samples.axis is not None:
        return
    planar = [distance.name for distance in structure.distances.values() if hooks(distance).planar]
    if planar:
        _warn_of_degrees(samples.sites, planar[0])
        warn_of_stretch(samples.sites)
    if samples.names:
        warn_of_stray_sites(samples.sites)


def pose(samples: Samples, structure: Structure, options: FitOptions) -> tuple[Problem, Structure]:
    """Return the `Problem` for the samples, and the structure once its plugins have seen them.

    The trend is a constant unless the options give a trend or a known mean. Rows that the
    observation model cannot use to estimate the trend are left out.
    """
    observation = observation_model(
        samples,
        structure.family,
        options.transform,
        options.scale,
        has_likelihood=options.method != "wls",
        auto=options.auto,
    )
    structure = structure.learned(observation.for_plugins())
    if (supports := samples.supports) is not None:
        # Three nodes along each side of a shape keep the estimates within a few percent of those
        # from infinitely many. Two are enough if the map is matched to the rows afterwards.
        side = 2 if observation.matches_its_map else 3
        observation = observation.over(
            supports.started(structure.footprints(), samples.sites, side)
        )
    problem = Problem.of(
        observation, structure, _trend(options), _known_mean(options, len(samples.names))
    )
    if len(samples) > 1 and not np.ptp(problem.points.table, axis=0).any():
        raise DataError(
            f"All {len(samples)} rows are at one site, as this distance sees them, so there is no "
            "spatial structure to find. Check the geometry."
        )
    return _with_usable_rows(problem, structure), structure


def _with_usable_rows(problem: Problem, structure: Structure) -> Problem:
    """Leave out the rows whose trend has no finite estimate, and record the categories lost."""
    trend, samples = problem.trend, problem.samples
    categories = category_labels(trend, samples.sites) if trend else {}
    if (usable := problem.observation.usable_rows(problem, categories)).all():
        return problem
    blank = [
        (name, label)
        for name, labels in categories.items()
        for label in pd.Index(labels).difference(pd.Index(labels[usable]), sort=False)
    ]
    kept = problem.observation[usable]
    samples = replace(kept.samples, blank_categories=(*samples.blank_categories, *blank))
    formula = None if trend is None else trend.source
    problem = Problem.of(replace(kept, samples=samples), structure, formula, problem.mean)
    return _with_usable_rows(problem, structure)


def _warn_of_degrees(sites: Sites, planar: str) -> None:
    """Warn if the planar distance named `planar` is given coordinates in degrees."""
    if is_geographic(sites.crs):
        warn(
            f"The distance {planar!r} is planar, but the coordinates are degrees, which are not "
            "equally long east and north. Project them with to_crs (.rio.reproject for a raster), "
            "or use distance='chordal' or 'great_circle'.",
            DataWarning,
        )
    elif sites.crs is None and looks_like_degrees(sites.coordinates):
        warn(
            "The data have no CRS and are treated as planar, but the coordinates look like "
            "degrees. If they are longitude and latitude, call set_crs or .rio.write_crs with "
            "4326.",
            DataWarning,
        )


def _trend(options: FitOptions) -> str | Sequence[Hashable] | None:
    """Return the formula of the trend. With a known mean, it is None or has only offsets."""
    if options.trend is None:
        return "1" if options.mean is None else None
    if options.support == "area" and parse(options.trend).has_offset:
        raise GeostatError(
            "Not supported: offset() with support='area'. Make it an ordinary term of the trend, "
            "or for counts give the family an exposure."
        )
    if options.mean is None:
        return options.trend
    if not parse(options.trend).has_only_offsets:
        raise GeostatError(
            "mean= is a known mean and trend= an estimated one. Give one of them, or keep only "
            "offset() terms in the trend."
        )
    return f"{options.trend} + 0"


def _known_mean(options: FitOptions, variables: int) -> Array:
    """Return the known mean of each variable, or zeros if `mean=` was not given."""
    if options.mean is None:
        return np.zeros(variables)
    try:
        mean = np.array(np.broadcast_to(options.mean, variables), dtype=float)
    except (TypeError, ValueError):
        mean = np.array([np.nan])
    if not np.isfinite(mean).all():
        raise GeostatError(f"mean must be a number for each value, not {options.mean!r}.")
    return mean
