"""Cross-validation, which predicts samples from the others with the parameters held fixed."""

from dataclasses import replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoaccessor.common.arguments import generator
from geoaccessor.common.errors import (
    ApproximationWarning,
    DataError,
    GeostatError,
    ScoreWarning,
    counted,
    held_back,
    warn,
)
from geoaccessor.common.progress import progress
from geoaccessor.common.typing import Array, Seed
from geoaccessor.data.times import time_labels
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.prediction.predictor import Predictor
from geoaccessor.prediction.target_points import TargetPoints
from geoaccessor.problem.locating import locate
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.leave_out import (
    LeftOut,
    leave_folds_out,
    leave_groups_out,
    leave_rows_out,
)
from geoaccessor.solvers.interface import excess_mse_note
from geoaccessor.targets.layout import Places
from geoaccessor.validation.folds import Folds, InFolds, OneByOne, Plan, assign_folds
from geoaccessor.validation.loo_optimism import warn_of_loo_optimism
from geoaccessor.validation.nndm import plan_like, read_targets

# Some plugins learn from the values. For leave-one-out, the stations are split into this many
# groups, and such plugins learn again without each group. More groups leave more stations to learn
# from, but each costs a round of learning.
_STATION_GROUPS = 5


def make_plan(
    fitted: Fitted,
    folds: Folds = None,
    *,
    like: Places = None,
    block_size: float | None = None,
    seed: Seed = 0,
) -> Plan:
    """Decide which rows to test and which to hide, from the options of `Model.cross_validate`."""
    if like is None:
        return assign_folds(fitted.problem, folds, block_size, seed)
    if folds is not None or block_size is not None:
        raise GeostatError("like= makes its own folds. Leave out folds and block_size.")
    return plan_like(fitted, read_targets(fitted, like), generator(seed))


def cross_validate(fitted: Fitted, plan: Plan) -> gpd.GeoDataFrame:
    """Return a table of the observed and predicted values of the rows that the plan tests."""
    samples = fitted.problem.samples
    means, variances = predictions(fitted, plan)
    if isinstance(plan, OneByOne) and plan.radii is None:
        with fitted.blas_threads():
            warn_of_loo_optimism(fitted, variances)
    tested = plan.tested(len(samples))
    if (lost := (np.isnan(means) & ~np.isnan(samples.values)).any(axis=1) & tested).any():
        warn(
            f"{counted(lost.sum(), 'row')} ({samples.sites.name_rows(lost)}) cannot be predicted: "
            "without them, their replicate or category has too few rows for the trend.",
            ScoreWarning,
        )
    labels = plan.labels if isinstance(plan, InFolds) else None
    return tabulated(fitted, tested, means, variances, labels)


def predictions(fitted: Fitted, plan: Plan) -> Array:
    """Return the Gaussian means and variances of the tested rows, as `(2, rows, variables)`."""
    with fitted.blas_threads():
        if isinstance(plan, OneByOne):
            return _one_by_one(fitted, plan)
        if not _has_closed_form(fitted, plan):
            return by_folds(fitted, plan)
        result = leave_out(fitted, plan)
        # The closed form fails for a whole fold without which some trend term cannot be estimated.
        has_failed = (np.isnan(result[0]) & ~np.isnan(fitted.problem.values)).any(axis=1)
        if failed := [fold for fold in plan.folds if has_failed[fold.tested].any()]:
            rows = np.concatenate([fold.tested for fold in failed])
            result[:, rows] = by_folds(fitted, InFolds(failed))[:, rows]
        return result


def _has_closed_form(fitted: Fitted, plan: InFolds) -> bool:
    """Return whether one inverse of each batch's covariance matrix gives all the folds."""
    if plan.labels is None or not fitted.settings.algebra.is_exact:
        return False
    if fitted.observation.couples_its_rows or fitted.structure.learned_parameters:
        return False
    folds = (plan.labels[batch.rows] for batch in fitted.problem.batches)
    return all((by_replicate == by_replicate[:, :1]).all() for by_replicate in folds)


def tabulated(
    fitted: Fitted, tested: Array, means: Array, variances: Array, folds: Array | None = None
) -> gpd.GeoDataFrame:
    """Return the table of the `tested` rows, given the Gaussian predictions of all the rows."""
    problem, samples, observation = fitted.problem, fitted.problem.samples, fitted.observation
    columns: dict[Any, Any] = {}
    if samples.replicate_labels is not None:
        columns[samples.selection.by] = samples.replicate_labels[samples.replicates][tested]
    if samples.sites.time is not None and samples.clock is not None:
        columns[samples.selection.time] = time_labels(samples.sites.time[tested], samples.clock)
    if folds is not None:
        columns["fold"] = folds
    for index, name in enumerate(samples.names):
        predictive = observation.predictive(
            means[None, tested, index], variances[None, tested, index]
        )
        of_variable = {
            "observed": observation.observed[tested, index],
            "prediction": predictive.mean,
            "variance": predictive.variance,
            **observation.scores(index, tested, predictive),
        }
        columns |= {
            f"{name}_{k}" if problem.variables > 1 else k: v for k, v in of_variable.items()
        }
    sites = samples.sites[tested]
    geometry = gpd.points_from_xy(*sites.coordinates.T, crs=sites.crs)
    return gpd.GeoDataFrame(columns, index=sites.labels, geometry=geometry)


def _one_by_one(fitted: Fitted, plan: OneByOne) -> Array:
    """Return the result of `leave_out`, allowing for plugins that learn from the values.

    Such a plugin has already seen the row that is left out, which would make the scores too good.
    So the stations are split into groups, and each group is predicted with plugins that have
    learned again without it.
    """
    if not fitted.structure.learned_parameters:
        return leave_out(fitted, plan)
    places = fitted.problem.samples.sites.coordinates
    station = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    group = (np.random.default_rng(0).permutation(station.max() + 1) % _STATION_GROUPS)[station]
    result = np.empty((2, *fitted.problem.values.shape))
    for in_group in (group == number for number in progress(np.unique(group), "Learning again")):
        result[:, in_group] = leave_out(_relearned(fitted, ~in_group), plan)[:, in_group]
    return result


def _relearned(fitted: Fitted, kept: Array) -> Fitted:
    """Return the fit with its plugins having learned again from only the `kept` rows.

    If they cannot learn from those rows, warn and return the fit unchanged.
    """
    if not fitted.structure.learned_parameters:
        return fitted
    problem = fitted.problem
    try:
        with held_back():
            structure = fitted.structure.relearned(problem.observation[kept].for_plugins())
    except DataError as error:
        warn(
            "The scores flatter the model: it has learned from the tested rows too, because the "
            f"training rows of a fold were not enough. {error}",
            ScoreWarning,
        )
        return fitted
    points = locate(structure, problem.samples)
    return replace(fitted, structure=structure, problem=replace(problem, points=points))


def leave_out(fitted: Fitted, plan: Plan) -> Array:
    """Return the Gaussian means and variances in closed form, as `(2, rows, variables)`."""
    problem = fitted.problem
    result = np.full((2, *problem.values.shape), np.nan)
    for batch in progress(problem.batches, "Cross-validating"):
        left_out = _left_out(fitted, batch, plan)
        where = batch.rows, batch.points.variable[:, None]
        result[0][where] = problem.values[where] - left_out.errors * problem.spreads[batch.rows]
        result[1][where] = fitted.observation.left_out_variances(
            batch, left_out, fitted.kernel, partial(fitted.squares, batch)
        )
    result[0] += problem.mean + problem.offsets[:, None] + problem.samples.offsets
    return result


def _left_out(fitted: Fitted, batch: Batch, plan: Plan) -> LeftOut:
    """Leave out each row of one batch in turn, with any rows that the plan hides with it."""
    inverse, rows = fitted.inverse(batch), batch.rows[:, 0]
    if isinstance(plan, InFolds):
        assert plan.labels is not None
        left_out = leave_folds_out(batch, inverse, pd.factorize(plan.labels[rows])[0])
    elif plan.radii is None:
        left_out = leave_rows_out(batch, inverse, fitted.problem.variables)
    else:
        left_out = leave_groups_out(batch, inverse, lambda entry: plan.hidden(rows[entry], rows))
    if note := excess_mse_note(inverse.excess_mse):
        warn(note, ApproximationWarning)
    return left_out


def by_folds(fitted: Fitted, plan: InFolds) -> Array:
    """Krige each fold's tested rows from the rows that it does not hide.

    Return the Gaussian means and variances as `(2, rows, variables)`, with NaN for values that are
    missing or not tested. The variances include any known error variances.
    """
    problem, samples = fitted.problem, fitted.problem.samples
    result = np.full((2, *problem.values.shape), np.nan)
    for tested, hidden in progress(plan.folds, "Cross-validating"):
        kept = ~np.isin(np.arange(len(samples)), hidden)
        relearned = _relearned(fitted, kept)
        training, _ = replace(relearned, problem=relearned.problem[kept]).conditioned()
        located = TargetPoints(
            relearned.problem.points[tested],
            problem.design[tested],
            problem.offsets[tested],
            np.ones(len(tested), dtype=bool),
            None if samples.replicates is None else samples.replicates[tested],
            training.observation.spreads_at(samples.sites[tested]),
        )
        predictor = Predictor(fits=[training], algebra=fitted.settings.algebra)
        result[:, tested] = predictor.gaussian(training, located)[:, :, 0].swapaxes(1, 2)
    result[0] += samples.offsets
    if samples.errors is not None:
        result[1] += samples.errors
    return np.where(np.isnan(problem.values), np.nan, result)
