"""Prediction over a grid or a table of targets, and the labelling of the result."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from geoaccessor._version import __version__
from geoaccessor.common.errors import DataError, GeostatError, PredictionWarning, some, warn
from geoaccessor.common.typing import Neighbors, Numbers
from geoaccessor.data.geometry import is_line, is_polygon
from geoaccessor.estimation.uncertainty.ensemble import Ensemble
from geoaccessor.plugin.structure import Structure
from geoaccessor.prediction.gradient import Gradient
from geoaccessor.prediction.predictor import Kind, Predictor, checked_levels, checked_thresholds
from geoaccessor.targets.blocks import Average
from geoaccessor.targets.frame_layout import FrameLayout
from geoaccessor.targets.layout import Where, as_targets, lay_out
from geoaccessor.targets.reader import Evaluate, Outputs


def predict(
    ensemble: Ensemble,
    where: Where,
    *,
    kind: Kind = "observation",
    quantiles: Numbers | None = None,
    exceeds: Numbers | None = None,
    max_distance: float | None = None,
    neighbors: Neighbors = None,
    local_mean: bool = True,
    variance: bool = True,
    totals: bool = False,
) -> gpd.GeoDataFrame | xr.Dataset:
    """Krige at `where`, and return the layers as a GeoDataFrame or a Dataset.

    `Model.predict` documents the options.
    """
    predictor = Predictor(
        fits=ensemble.members,
        algebra=ensemble.fitted.algebra_for_map(neighbors),
        kind=kind,
        quantiles=checked_levels(quantiles),
        thresholds=checked_thresholds(exceeds),
        max_distance=max_distance,
        local_mean=local_mean,
        variance=variance,
        totals=totals,
    )
    where = replace(where, may_average=True)
    return _mapped(predictor, predictor.variables(), predictor, ensemble, where)


def total(ensemble: Ensemble, where: Where, **options: Any) -> gpd.GeoDataFrame:
    """Return the integral over each polygon or line of `where`, with the options of `predict`."""
    targets = as_targets(where.targets)
    if not isinstance(targets, gpd.GeoDataFrame):
        raise GeostatError("total needs polygons or lines to integrate over. Pass them as where.")
    shapes = targets.geometry
    if (wrong := ~(is_polygon(shapes) | is_line(shapes) | shapes.isna() | shapes.is_empty)).any():
        raise DataError(
            f"total needs polygons or lines, which rows {some(shapes.index[wrong])} are not. Use "
            "predict for points."
        )
    return predict(ensemble, where, totals=True, **options)


def gradient(
    ensemble: Ensemble, where: Where, *, neighbors: Neighbors = None, **options: Any
) -> gpd.GeoDataFrame | xr.Dataset:
    """Krige the slopes at `where`. The options are fields of `Predictor`."""
    fitted, samples = ensemble.fitted, ensemble.fitted.problem.samples
    predictor = Predictor(fits=[fitted], algebra=fitted.algebra_for_map(neighbors), **options)
    slopes = Gradient.of(predictor, ensemble.members)
    if predictor.variance and not slopes.is_differentiable:
        warn(
            f"Under {fitted.structure.covariance!r} the field is too rough to have a derivative. "
            "The result is the slope of the kriged surface, which changes abruptly at the samples, "
            "and has no variance. For one, fit a smoother covariance, such as "
            "ga.covariance('matern', smoothness=1.5).",
            PredictionWarning,
        )
    not_covariates = (*samples.copied_axes, *samples.selection.keys)
    if held := [name for name in samples.sites.columns if name not in not_covariates]:
        warn(
            f"The gradient is that with {some(held)} held as it is at each target, so it lacks the "
            "slope that comes from a change in it. For the slope of the whole map, differentiate "
            "the result of predict.",
            PredictionWarning,
        )
    return _mapped(slopes, slopes.variables(), predictor, ensemble, where)


def _mapped(
    evaluate: Evaluate,
    variables: dict[str, dict[str, str]],
    predictor: Predictor,
    ensemble: Ensemble,
    where: Where,
) -> gpd.GeoDataFrame | xr.Dataset:
    """Evaluate the variables at `where`, and label the result with the model that made it."""
    fitted = ensemble.fitted
    is_unspecified = where.targets is None and where.chunks is None and not where.asks_for_a_grid
    if is_unspecified and fitted.settings.maps_routes and isinstance(evaluate, Average):
        where = replace(where, targets=fitted.structure.routes())
    attrs = provenance(ensemble, predictor.kind)
    outputs = Outputs(variables, attrs, has_gaps=predictor.max_distance is not None)
    layout = lay_out(where, fitted.problem.samples, fitted.structure, fitted.problem.trend_columns)
    values = layout.compute(evaluate, outputs)
    if isinstance(layout, FrameLayout):
        return layout.to_table(values, outputs)
    return layout.to_dataset(values, outputs)


def take_kriging_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove and return the options of `Model.predict` that say how, not where, to predict."""
    names = ("kind", "quantiles", "exceeds", "max_distance", "neighbors", "local_mean", "variance")
    return {name: options.pop(name) for name in names if name in options}


def describe_structure(structure: Structure) -> dict[str, Any]:
    """Return attributes that record the model, as strings that netCDF and GeoTIFF can hold."""
    return {
        "source": f"geoaccessor {__version__}",
        "distance": repr(structure.distance),
        "covariance": repr(structure.covariance),
        "nugget": str(np.asarray(structure.nugget).tolist()),
    }


def provenance(ensemble: Ensemble, kind: str) -> dict[str, Any]:
    """Return the attributes that record which model, trend and method produced a result."""
    fitted, problem = ensemble.fitted, ensemble.fitted.problem
    return describe_structure(fitted.structure) | {
        "value": ", ".join(map(str, problem.samples.names)),
        "trend": str(problem.trend.source) if problem.trend else f"known mean {problem.mean}",
        "value_transform": problem.observation.transform_name,
        "method": fitted.settings.method,
        "kind": kind,
        **ensemble.attrs,
    }
