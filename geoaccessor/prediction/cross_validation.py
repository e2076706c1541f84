"""Predicting each sample from the others, with the parameters held."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy

from geoaccessor.common.errors import counted, warn
from geoaccessor.common.progress import progress
from geoaccessor.common.typing import Array
from geoaccessor.data.times import time_labels
from geoaccessor.data.transforms import Transform
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.likelihood import GlsTrend
from geoaccessor.prediction.predictor import Predictor
from geoaccessor.prediction.target_points import TargetPoints
from geoaccessor.problem.batch import Batch
from geoaccessor.problem.problem import Problem
from geoaccessor.solvers.choice import blas_threads, pooled_neighborhood
from geoaccessor.solvers.interface import Whitener, excess_note

# More levels reach farther into a skewed tail, and each is a pass over the rows.
_CRPS_LEVELS = 400


def cross_validate(fitted: Fitted, folds: Array | None) -> gpd.GeoDataFrame:
    """`folds` labels each sample; None leaves out one at a time."""
    problem, samples = fitted.problem, fitted.problem.samples
    with blas_threads(problem.largest_batch, fitted.settings.neighbors):
        means, variances = _leave_one_out(fitted) if folds is None else _by_folds(fitted, folds)
    if (lost := (np.isnan(means) & ~np.isnan(samples.values)).any(axis=1)).any():
        warn(
            f"{counted(lost.sum(), 'row')} ({samples.sites.name_rows(lost)}) cannot be predicted: "
            "without them, their replicate or category has too few rows for the trend."
        )
    columns: dict[Any, Any] = {}
    if samples.replicate_labels is not None:
        columns[samples.selection.by] = samples.replicate_labels[samples.replicates]
    if samples.sites.time is not None and samples.clock is not None:
        columns[samples.selection.time] = time_labels(samples.sites.time, samples.clock)
    if folds is not None:
        columns["fold"] = folds
    for index, name in enumerate(samples.names):
        found = _columns(problem, samples.values[:, index], means[:, index], variances[:, index])
        columns |= {f"{name}_{k}" if problem.variables > 1 else k: v for k, v in found.items()}
    geometry = gpd.points_from_xy(*samples.sites.coordinates.T, crs=samples.sites.crs)
    return gpd.GeoDataFrame(columns, index=samples.sites.labels, geometry=geometry)


def _leave_one_out(fitted: Fitted) -> Array:
    result = np.full((2, *fitted.problem.values.shape), np.nan)
    for batch in progress(fitted.problem.batches, "Cross-validating"):
        errors, variances = _dubrule(fitted, batch)
        where = batch.rows, batch.points.variable[:, None]
        result[0][where] = fitted.problem.values[where] - errors
        result[1][where] = variances[:, None]
    result[0] += fitted.problem.mean
    return result


def _dubrule(fitted: Fitted, batch: Batch) -> tuple[Array, Array]:
    """Dubrule's (1983) errors and variances from one factorisation; a row leaves whole.

    With `P` the precision after the trend is taken out, a group's errors are `P_gg⁻¹ (P y)_g`, and
    their covariance is `P_gg⁻¹`.
    """
    count = fitted.problem.variables
    row, variable = batch.points.row, batch.points.variable
    entry = np.full((row.max() + 1, count), -1)
    entry[row, variable] = np.arange(len(row))
    group, a, b = np.nonzero((entry[:, :, None] >= 0) & (entry[:, None, :] >= 0))
    i, j = entry[group, a], entry[group, b]
    solved, precision = _solve(fitted, batch, i, j)
    scores, trend = np.hsplit(solved, [len(batch.replicates)])
    blocks = np.tile(np.eye(count), (len(entry), 1, 1))
    blocks[group, a, b] = precision - (trend[i] * trend[j]).sum(axis=1)
    # A row that alone fixes a trend coefficient has no precision left.
    leverage = np.square(np.linalg.qr(batch.design)[0]).sum(axis=1)
    alone = row[leverage > 1 - 1e-9]
    blocks[alone] = np.eye(count)
    covariance = np.linalg.inv(blocks)
    covariance[alone] = np.nan
    errors = covariance @ np.where(entry[:, :, None] >= 0, scores[entry], 0.0)
    return errors[row, variable], covariance[row, variable, variable]


def _solve(fitted: Fitted, batch: Batch, i: Array, j: Array) -> tuple[Array, Array]:
    """`V⁻¹` times the residuals and the trend's basis; and its entries `i, j` within rows."""

    def columns(whitener: Whitener) -> Array:
        gls = GlsTrend.of(batch, whitener)
        return np.hstack([gls.residuals, gls.standardised(batch.design)])

    if not fitted.pools(batch):
        factor = fitted.factor(batch)
        return factor.solve(columns(factor)), factor.precision(i, j)
    system, whitener = pooled_neighborhood(batch.points, fitted.kernel, batch.design)
    solved, within_rows = system.leave_out(columns(whitener))
    if note := excess_note(system.excess):
        warn(note)
    return solved, within_rows[i, batch.points.variable[j]]


def _by_folds(fitted: Fitted, folds: Array) -> Array:
    problem, codes = fitted.problem, pd.factorize(folds)[0]
    replicates, result = problem.samples.replicates, np.full((2, *problem.values.shape), np.nan)
    for code in progress(range(codes.max() + 1), "Cross-validating"):
        held, kept = codes == code, codes != code
        rest = replace(fitted, problem=problem[kept])
        located = TargetPoints(
            problem.points[held],
            problem.design[held],
            np.ones(held.sum(), dtype=bool),
            None if replicates is None else replicates[held],
        )
        predictor = Predictor(fits=[rest], neighbors=fitted.settings.map_neighbors)
        result[:, held] = predictor.gaussian(rest, located)[:, :, 0].swapaxes(1, 2)
    if problem.samples.errors is not None:
        result[1] += problem.samples.errors
    return np.where(np.isnan(problem.values), np.nan, result)


def _columns(problem: Problem, values: Array, means: Array, variances: Array) -> dict[str, Array]:
    """The z-score is on the transformed scale, where the model is Gaussian."""
    transform, spreads = problem.transform, np.sqrt(variances)
    prediction, variance = transform.moments(means, variances)
    with np.errstate(divide="ignore", invalid="ignore"):
        zscore = (transform.forward(values) - means) / spreads
    found = {"observed": values, "prediction": prediction, "variance": variance, "zscore": zscore}
    if transform == Transform():
        return found
    # The CRPS is twice the mean quantile loss over all levels.
    loss = np.zeros(len(values))
    for level in (np.arange(_CRPS_LEVELS) + 0.5) / _CRPS_LEVELS:
        miss = values - transform.inverse(means + scipy.special.ndtri(level) * spreads)
        loss += miss * (level - (miss < 0))
    return found | {"crps": 2 * loss / _CRPS_LEVELS}
