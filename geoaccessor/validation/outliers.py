"""Finding the rows that the others contradict.

An outlier inflates the fitted variances, and makes its neighbours look wrong too. So the rows with
extreme leave-one-out z-scores are at first only suspects. They are then predicted together from the
remaining rows, with variances that are rescaled to fit those rows. Suspects that pass are cleared,
and the others are tried again.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import scipy

from geoaccessor.common.errors import GeostatError, held_back
from geoaccessor.common.progress import bars
from geoaccessor.common.typing import Array
from geoaccessor.estimation.fit import fit_problem
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.validation.cross_validation import by_folds, leave_out, tabulated
from geoaccessor.validation.folds import Fold, InFolds, OneByOne

# The significance level of the test, for all the rows together. The z-scores are correlated and the
# covariance is estimated, so in practice false alarms are about twice as frequent as this.
_FALSE_ALARMS = 0.004
# At most this share of the values can be suspects. If more are extreme, the model is wrong.
_MOST_SUSPECTS = 0.1
# Outliers count as harmful if the sum of their squared z-scores exceeds this share of the number of
# rows. They then inflate the estimated variances by about that share.
_HARMFUL_SHARE = 0.1


class Outliers(NamedTuple):
    """The outlying `rows`, worst first, with the largest z-score of each.

    `gaussians` holds the means and variances that predict them, as `(2, all rows, variables)`.
    """

    rows: Array
    zscores: Array
    gaussians: Array


def find_outliers(fitted: Fitted) -> Outliers:
    """Return the rows whose values are too far from what the other rows predict."""
    problem, everyone = fitted.problem, np.arange(len(fitted.problem.samples))
    # Whether a row is an outlier depends on its neighbours alone, so the cheapest algebra serves.
    algebra = fitted.settings.algebra.for_local_checks(problem.largest_batch, problem.variables)
    fitted = replace(fitted, settings=replace(fitted.settings, algebra=algebra))
    with held_back(), bars(False), fitted.blas_threads():
        gaussians = leave_out(fitted, OneByOne())
        suspects, critical = _suspects(_zscores(fitted, everyone, gaussians))
        if (outliers := _confirmed(fitted, suspects, critical)) is None:
            return Outliers(suspects[:0], np.empty(0), gaussians)
        if len(outliers.rows) > 1 and are_harmful(outliers, fitted) and algebra.affords_extra_work:
            # A gross outlier distorts the covariance, which can make sound rows look wrong too.
            rest = problem[np.delete(everyone, outliers.rows)]
            with suppress(GeostatError):
                refitted, _ = fit_problem(rest, fitted.specified, fitted.settings)
                refitted = replace(fitted, structure=refitted.structure)
                return _confirmed(refitted, outliers.rows, critical) or outliers
    return outliers


def _confirmed(fitted: Fitted, suspects: Array, critical: float) -> Outliers | None:
    """Retest the suspects, and clear those whose z-scores do not exceed `critical`.

    Repeat that until all the remaining suspects are confirmed. Return None if none remains.
    """
    while len(suspects):
        retested = _retested(fitted, suspects)
        if (is_confirmed := np.abs(retested.zscores) > critical).all():
            return retested
        suspects = retested.rows[is_confirmed]
    return None


def _retested(fitted: Fitted, suspects: Array) -> Outliers:
    """Predict the suspects from the other rows, and return them with their new z-scores.

    The variances are rescaled so that the other rows have a mean squared z-score of 1.
    """
    others = np.delete(np.arange(len(fitted.problem.samples)), suspects)
    rest = replace(fitted, problem=fitted.problem[others])
    of_rest = _zscores(rest, np.arange(len(others)), leave_out(rest, OneByOne()))
    gaussians = by_folds(fitted, InFolds([Fold(suspects, suspects)]))
    gaussians[1] *= max(np.square(of_rest).sum() / max(np.count_nonzero(of_rest), 1), 1e-24)
    zscores = _zscores(fitted, suspects, gaussians)
    zscores = zscores[range(len(suspects)), np.abs(zscores).argmax(axis=1)]
    worst_first = np.argsort(-np.abs(zscores))
    return Outliers(suspects[worst_first], zscores[worst_first], gaussians)


def are_harmful(outliers: Outliers, fitted: Fitted) -> bool:
    """Return whether the outliers are large enough to matter to the whole map."""
    return bool(np.square(outliers.zscores).sum() > _HARMFUL_SHARE * len(fitted.problem.samples))


def outlier_table(fitted: Fitted) -> gpd.GeoDataFrame:
    """Return the outliers with the columns of a cross-validation."""
    outliers = find_outliers(fitted)
    return tabulated(fitted, outliers.rows, *outliers.gaussians)


def _zscores(fitted: Fitted, rows: Array, gaussians: Array) -> Array:
    """Return the z-scores of some rows as `(rows, variables)`, with 0 where there is none."""
    observation, (means, variances) = fitted.observation, gaussians[:, None, rows]
    zscores = [
        observation.zscores(v, rows, observation.predictive(means[..., v], variances[..., v]))
        for v in range(fitted.problem.variables)
    ]
    return np.nan_to_num(np.column_stack(zscores), posinf=0.0, neginf=0.0)


def _suspects(zscores: Array) -> tuple[Array, float]:
    """Return the suspect rows by Rosner's (1983) test, and the critical z-score of an outlier.

    The largest z-scores are taken in falling order. Each is divided by the root mean square of all
    the smaller ones, and compared with Student's t at a Bonferroni-corrected level. The last one
    that is significant is a suspect, and so are all the larger ones. Several outliers therefore
    cannot mask each other.
    """
    squares, count = np.square(zscores.ravel()), int(np.count_nonzero(zscores))
    order = np.argsort(-squares)[:count]
    others = count - 1 - np.arange(min(int(_MOST_SUSPECTS * count) + 1, max(count - 2, 0)))
    mean_squares = np.cumsum(squares[order[::-1]])[others - 1] / others
    critical = -scipy.special.stdtrit(others - 1, _FALSE_ALARMS / 2 / max(count, 1))
    passing = np.flatnonzero(squares[order[: len(others)]] > critical**2 * mean_squares)
    if not len(passing):
        return passing, np.inf
    return np.unique(order[: passing[-1] + 1] // zscores.shape[1]), float(critical[passing[-1]])
