"""The model that `predictors=` stands for."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import scipy

from geoaccessor.common import thresholds
from geoaccessor.common.errors import GeostatError, some
from geoaccessor.common.typing import Array
from geoaccessor.data.covariates import as_rasters, layer_names
from geoaccessor.data.raster import RasterSource
from geoaccessor.data.samples import Samples, Source, as_names
from geoaccessor.plugin.base import Covariance
from geoaccessor.plugin.registry import built_in_covariance
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import FitOptions
from geoaccessor.validity.verdict import can_be_valid

# The subset for estimation is drawn in groups of this many neighbouring rows, so that it includes
# short distances.
_ROWS_TOGETHER = 4


def with_own_layers(options: FitOptions, source: Source) -> FitOptions:
    """Let `predictors=True` without `covariates=` mean the other layers of the user's Dataset."""
    if not (
        options.predictors is True
        and options.covariates is None
        and isinstance(source, RasterSource)
    ):
        return options
    taken = (*as_names(options.value, "value"), options.error_variance)
    return replace(
        options, predictors=[n for n in layer_names(source.data) if n not in taken] or True
    )


def learned_effects(options: FitOptions) -> Covariance:
    """Return the covariance of the predictors' effects, with a spatial field of its own."""
    values = as_names(options.value, "value")
    columns: tuple[Hashable, ...]
    if options.predictors is True:
        layers = (name for source in as_rasters(options.covariates) for name in layer_names(source))
        if not (columns := tuple(name for name in dict.fromkeys(layers) if name not in values)):
            raise GeostatError(
                "predictors=True takes every layer of covariates=, and there is none. Pass rasters "
                "as covariates=, or list the columns, as in predictors=['height', 'soil']."
            )
    else:
        columns = as_names(options.predictors, "predictors")
    effects = built_in_covariance("predictors", columns=columns)
    if used := set(values) & set(effects.required_columns()):
        raise GeostatError(f"The predictors hold the value {some(used)} itself. Take it out.")
    return effects


def with_effects(structure: Structure, effects: Covariance, has_own_field: bool) -> Structure:
    """Return the structure with the covariance of the predictors' effects.

    Normally that covariance replaces the structure's, because it includes a spatial field. With
    `has_own_field`, it is added to the structure's covariance instead, without that field. The
    effects then vary in space only if the exponential covariance is valid with the structure's
    distance.
    """
    if has_own_field:
        is_local = can_be_valid(structure.distance, effects, structure.ndim)
        effects = structure.covariance + replace(effects, has_field=False, is_local=is_local)  # type: ignore[call-arg]
    return replace(structure, covariance=effects)


def rows_to_learn_from(samples: Samples) -> Array | None:
    """Return the rows from which to estimate a model with predictors, or None for all of them.

    The effect of a predictor correlates rows all over the map, and a likelihood from nearest
    neighbours misses that. So on large data the exact likelihood of a subset is used instead.
    """
    if samples.largest_replicate <= thresholds.EXACT_FIT_UP_TO:
        return None
    places, count = samples.sites.coordinates, thresholds.PREDICTORS_LEARN_FROM // _ROWS_TOGETHER
    order = np.lexsort([*samples.values.T, *places.T])  # The user's order must not matter.
    centres = np.random.default_rng(0).permutation(order)[:count]
    near = scipy.spatial.KDTree(places[order]).query(places[centres], _ROWS_TOGETHER)[1]
    return np.union1d(centres, order[near[:, 1:]])
