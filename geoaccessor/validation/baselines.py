"""Simple interpolators, scored on the same folds as a model to show what the model gains."""

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common import thresholds
from geoaccessor.common.typing import Array
from geoaccessor.data.directions import straight_coordinates
from geoaccessor.data.samples import Samples
from geoaccessor.validation.folds import InFolds, OneByOne, Plan

NAMES = ("inverse distance", "nearest sample", "mean")
# On large data, inverse distance weighting uses only this many of the nearest samples.
_NEAREST = 100


def baseline_scores(samples: Samples, plan: Plan) -> pd.DataFrame:
    """Return the cross-validated `rmse`, `mae` and `crps`, with a row for each baseline.

    The baselines have no predictive variance, so their CRPS equals their MAE. With several
    variables, each column is prefixed by the variable's name.
    """
    places = straight_coordinates(samples.sites.coordinates, samples.sites.crs)
    columns: dict[str, pd.Series] = {}
    for name, values in zip(samples.names, samples.values.T, strict=True):
        predicted = np.full((len(NAMES), len(values)), np.nan)
        for rows in _groups(samples, plan):
            if len(rows := rows[~np.isnan(values[rows])]) > 1:
                predicted[:, rows] = _predict_left_out(places[rows], values[rows], rows, plan)
        errors = pd.DataFrame(predicted - values, NAMES)
        scores = {"rmse": np.sqrt(np.square(errors).mean(axis=1)), "mae": errors.abs().mean(axis=1)}
        prefix = f"{name}_" if len(samples.names) > 1 else ""
        columns |= {
            prefix + key: score for key, score in (scores | {"crps": scores["mae"]}).items()
        }
    return pd.DataFrame(columns)


def _groups(samples: Samples, plan: Plan) -> list[Array]:
    """Return the groups of rows within which the baselines interpolate.

    Each replicate is a group. It is split by time too if there are over five rows to a time on
    average, unless all the rows of some time are in one fold.
    """
    keys = [np.zeros(len(samples)) if samples.replicates is None else samples.replicates]
    if (time := samples.sites.time) is not None and len(np.unique(time)) < len(time) / 5:
        # If a fold held all the rows of a time, none would be left to interpolate them from.
        labels = plan.labels if isinstance(plan, InFolds) else None
        if labels is None or pd.Series(labels).groupby(time).nunique().min() > 1:
            keys.append(time)
    return list(pd.Series(keys[0]).groupby(keys).indices.values())


def _predict_left_out(places: Array, values: Array, rows: Array, plan: Plan) -> Array:
    """Return the cross-validated predictions for one group of rows, as `(baselines, rows)`.

    `places` and `values` belong to that group. Rows that are not tested are NaN.
    """
    result = np.full((len(NAMES), len(rows)), np.nan)
    if isinstance(plan, OneByOne) and plan.radii is None and len(rows) > thresholds.EXACT_FIT_UP_TO:
        distances, nearest = scipy.spatial.KDTree(places).query(places, _NEAREST + 1)
        distances[nearest == np.arange(len(rows))[:, None]] = np.inf
        return np.array(
            [*_interpolate(distances, values[nearest]), (values.sum() - values) / (len(rows) - 1)]
        )
    if isinstance(plan, OneByOne):
        splits = ((rows == row, plan.hidden(row, rows)) for row in rows)
    else:
        splits = ((np.isin(rows, fold.tested), np.isin(rows, fold.hidden)) for fold in plan.folds)
    for tested, hidden in splits:
        if not tested.any() or hidden.all():
            continue
        known, sources = values[~hidden], places[~hidden]
        if len(known) <= thresholds.EXACT_FIT_UP_TO:
            result[:2, tested] = _interpolate(
                scipy.spatial.distance.cdist(places[tested], sources), known
            )
        else:
            distances, nearest = scipy.spatial.KDTree(sources).query(places[tested], _NEAREST)
            result[:2, tested] = _interpolate(distances, known[nearest])
        result[2, tested] = known.mean()
    return result


def _interpolate(distances: Array, values: Array) -> tuple[Array, Array]:
    """Return the predictions by inverse squared distance, and those from the nearest sample.

    `distances` has the shape `(targets, samples)`. Samples that tie for the nearest are averaged.
    """
    least = distances.min(axis=1, keepdims=True)
    is_nearest = distances == least
    weights = np.where(is_nearest, 1.0, np.square(least / np.where(is_nearest, 1.0, distances)))
    by_distance, nearest = ((w * values).sum(axis=1) / w.sum(axis=1) for w in (weights, is_nearest))
    return by_distance, nearest
