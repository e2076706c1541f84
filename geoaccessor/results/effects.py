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

# The rows at which a covariate is shuffled, and those over which its effect is averaged. More of
# them give steadier figures.
_SHUFFLED_ROWS, _AVERAGED_ROWS = 1_000, 60
# The number of values at which a numeric effect is computed, and the most categories.
_STEPS = 40


def relevance(fitted: Fitted) -> pd.Series:
    """Return each covariate's share of the variation, on the scale of the field.

    This is Jansen's (1999) total effect: half the mean squared change of the prediction when the
    covariate is shuffled among the rows. It is divided by the variance of the values about their
    replicate's mean, or by the sum of all the total effects if that is larger.
    """
    predictor, rng = _predictor(fitted), np.random.default_rng(0)
    (fitted,), samples = predictor.fits, predictor.problem.samples
    rows = np.resize(rng.permutation(predictor.problem.order), _SHUFFLED_ROWS)
    sites, codes = (
        samples.sites[rows],
        None if samples.replicates is None else samples.replicates[rows],
    )

    def kriged(sites: Sites) -> Array:
        with held_back():
            located = TargetPoints.of(Targets(sites, codes), fitted)
            return predictor.gaussian(fitted, located)[:, 0, 0]

    means, variances = kriged(sites)
    effects = {}
    for name in _covariates(fitted):
        shuffled = {**sites.columns, name: rng.permutation(sites.columns[name])}
        effects[name] = (
            np.nanmean(np.square(kriged(replace(sites, columns=shuffled))[0] - means)) / 2
        )
    centres = (
        pd.Series(means).groupby(np.zeros(len(rows)) if codes is None else codes).transform("mean")
    )
    total = np.nanmean(np.square(means - centres) + variances) + fitted.structure.nugget
    shares = pd.Series(effects, dtype=float, name="relevance")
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
    if column.dtype.kind == "f":
        is_few = len(values) < _STEPS
        values = np.sort(values) if is_few else np.linspace(column.min(), column.max(), _STEPS)
    rows = np.random.default_rng(0).permutation(predictor.problem.order)[:_AVERAGED_ROWS]
    # Each sum has the rows with the value, and then the same rows as they are.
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
    """Return a predictor of the signal by exact algebra, from a random part of any large data."""
    problem = fitted.problem
    if problem.variables > 1:
        raise GeostatError("Relevances and effects are given for one value, and not in cokriging.")
    if problem.largest_batch > thresholds.EXACT_FIT_UP_TO:
        rows = np.random.default_rng(0).permutation(problem.order)[: thresholds.EXACT_FIT_UP_TO]
        fitted = replace(fitted, problem=problem[np.sort(rows)])
    return Predictor(fits=[fitted], algebra=EXACT, kind="signal")
