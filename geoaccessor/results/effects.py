"""What each covariate does to the predictions: its relevance, and its effect."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from geoaccessor.common import thresholds
from geoaccessor.common.errors import GeostatError, held_back, offer
from geoaccessor.common.typing import Array
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.supports import Supports
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.prediction.predictor import Predictor
from geoaccessor.prediction.target_points import TargetPoints
from geoaccessor.solvers.algebra import EXACT
from geoaccessor.targets.reader import Targets

# Relevance is estimated by shuffling the covariates among this many rows. More rows give steadier
# figures.
_SHUFFLED_ROWS = 1_000
# An effect is averaged over at most this many rows.
_AVERAGED_ROWS = 100
# An effect is computed for at most this many values or categories of its covariate.
_STEPS = 50


def relevance(fitted: Fitted) -> pd.Series:
    """Return each covariate's share of the variation, on the scale of the field.

    This is the Shapley effect (Owen 2014; Goda 2021). Each row takes the covariates of another row,
    one at a time in a random order. At each step, the covariate that was swapped is credited with
    the increase in half the squared change of the prediction. The mean credit is divided by the
    variance of the values about their replicate's mean, or by the sum of all the covariates' mean
    credits if that is larger.
    """
    predictor, rng = _predictor(fitted), np.random.default_rng(0)
    (fitted,), samples = predictor.fits, predictor.problem.samples
    # Each pair of rows comes twice, with opposite orders, which cancels most of the noise.
    rows = np.tile(np.resize(rng.permutation(predictor.problem.order), _SHUFFLED_ROWS), 2)
    names, donors = _covariates(fitted), np.tile(rng.permutation(_SHUFFLED_ROWS), 2)
    turns = rng.random((_SHUFFLED_ROWS, len(names))).argsort(axis=1)
    turns = np.vstack([turns, len(names) - 1 - turns])
    sites, codes = (
        samples.sites[rows],
        None if samples.replicates is None else samples.replicates[rows],
    )

    def kriged(sites: Sites) -> Array:
        with held_back():
            located = TargetPoints.of(Targets(sites, codes), fitted)
            return predictor.gaussian(fitted, located)[:, 0, 0]

    means, variances = kriged(sites)
    credits, so_far = np.zeros(len(names)), np.zeros(len(rows))
    for step in range(len(names)):
        mixed = {
            name: np.where(turn <= step, sites.columns[name][donors], sites.columns[name])
            for name, turn in zip(names, turns.T, strict=True)
        }
        changed = kriged(replace(sites, columns={**sites.columns, **mixed}))[0]
        halved_squares = np.nan_to_num(np.square(changed - means) / 2)
        credits += (halved_squares - so_far) @ (turns == step)
        so_far = halved_squares
    centres = (
        pd.Series(means).groupby(np.zeros(len(rows)) if codes is None else codes).transform("mean")
    )
    total = np.nanmean(np.square(means - centres) + variances) + fitted.structure.nugget
    shares = pd.Series(credits.clip(0) / len(rows), names, name="relevance")
    return (shares / (max(total, shares.sum()) or 1.0)).sort_values(ascending=False)


def effect(fitted: Fitted, name: Hashable) -> pd.DataFrame:
    """Return the `effect` of some values of a covariate, with its `std_error`.

    The effect of a value is the change of the mean prediction if every row had that value, which is
    Friedman's (2001) partial dependence. It is on the original scale, and averaged over replicates.
    """
    if name not in (names := _covariates(fitted)):
        raise GeostatError(f"The model has no covariate {name!r}. {offer(name, names)}")
    predictor, column = _predictor(fitted), fitted.problem.samples.sites.columns[name]
    values = pd.Series(column).value_counts().index[:_STEPS].to_numpy()
    rows = np.random.default_rng(0).permutation(predictor.problem.order)
    rows = rows[
        np.argsort(pd.factorize(column[rows], sort=column.dtype.kind == "f")[0], kind="stable")
    ]
    if column.dtype.kind == "f":
        # Only values that occur are used, because the numbers may be the codes of classes.
        distinct, steps = np.unique(column), np.linspace(column.min(), column.max(), _STEPS)
        is_few = len(distinct) <= _STEPS
        values = distinct if is_few else np.unique(distinct[np.searchsorted(distinct, steps)])
    if len(rows) > _AVERAGED_ROWS:
        rows = rows[((np.arange(_AVERAGED_ROWS) + 0.5) * len(rows) / _AVERAGED_ROWS).astype(int)]
    # Each effect is a weighted sum: the mean over the rows with the covariate set to the value,
    # minus the mean over the same rows unchanged.
    sites = predictor.problem.samples.sites[np.tile(rows, 2 * len(values))]
    is_changed = np.tile(np.arange(2 * len(rows)) < len(rows), len(values))
    changed = np.where(is_changed, values.repeat(2 * len(rows)), sites.columns[name])
    with held_back():
        nodes = predictor.locate(Targets(replace(sites, columns={**sites.columns, name: changed})))
        weights, counts = (2 * is_changed - 1) / len(rows), np.full(len(values), 2 * len(rows))
        moments = predictor.sums(Supports(nodes, weights, counts), np.zeros(len(values), bool))
    means, variances = (pd.DataFrame(part).mean().to_numpy() for part in moments[:2, 0, 0])
    return pd.DataFrame(
        {"effect": means, "std_error": np.sqrt(variances)}, pd.Index(values, name=name)
    )


def _covariates(fitted: Fitted) -> list[Hashable]:
    samples = fitted.problem.samples
    return [name for name in samples.sites.columns if name not in samples.selection.keys]


def _predictor(fitted: Fitted) -> Predictor:
    """Return an exact predictor of the signal. For large data it uses a random subset of rows."""
    problem = fitted.problem
    if problem.variables > 1:
        raise GeostatError("Relevances and effects are given for one value, and not in cokriging.")
    if problem.largest_batch > thresholds.EXACT_FIT_UP_TO:
        rows = np.random.default_rng(0).permutation(problem.order)[: thresholds.EXACT_FIT_UP_TO]
        fitted = replace(fitted, problem=problem[np.sort(rows)])
    return Predictor(fits=[fitted], algebra=EXACT, kind="signal")
