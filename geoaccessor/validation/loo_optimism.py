"""A warning for when leave-one-out understates the errors of the map.

That happens when samples lie on lines or in clusters, and so are much nearer to each other than to
most targets.
"""

import numpy as np

from geoaccessor.common.errors import GeostatError, ScoreWarning, held_back, warn
from geoaccessor.common.typing import Array
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.prediction.predictor import Predictor
from geoaccessor.prediction.target_points import TargetPoints
from geoaccessor.validation.nndm import among_the_samples

# More targets estimate the map's error better, but each has to be kriged.
_TARGETS = 300
# There is a warning if the map's standard error is over this many times that of leave-one-out. A
# smaller ratio can arise by chance, or from targets at the edge of the data.
_TOLERATED_RATIO = 1.3


def warn_of_loo_optimism(fitted: Fitted, variances: Array) -> None:
    """Warn if the kriging variance among the samples is well above that of leave-one-out.

    `variances` holds the leave-one-out variances, as `(rows, variables)`. Their mean is compared
    with that at random targets in the samples' convex hull, for the first variable and the first
    replicate of the largest batch.
    """
    problem, samples = fitted.problem, fitted.problem.samples
    batch = max(problem.batches, key=lambda batch: len(batch.points))
    rows = np.unique(batch.rows[:, 0])
    if len(rows) < 10 or samples.supports is not None or np.isnan(variances[rows, 0]).all():
        return
    targets, nearest_rows = among_the_samples(fitted, _TARGETS)
    if len(targets) < _TARGETS / 10:
        return
    codes = None if samples.replicates is None else np.full(len(targets), batch.replicates[0])
    usable, spreads = np.ones(len(targets), dtype=bool), problem.spreads[nearest_rows]
    located = TargetPoints(
        targets, problem.design[nearest_rows], problem.offsets[nearest_rows], usable, codes, spreads
    )
    predictor = Predictor(fits=[fitted], algebra=fitted.settings.algebra)
    try:
        with held_back():
            of_map = np.nanmean(predictor.gaussian(fitted, located)[1, 0])
    except GeostatError:  # An unproven model may fail here, at targets the user did not ask for.
        return
    if of_map > _TOLERATED_RATIO**2 * (of_loo := np.nanmean(variances[rows, 0])) > 0:
        warn(
            "Leave-one-out flatters this map: the samples are nearer to each other than to "
            f"most places among them, and the model expects errors {np.sqrt(of_map / of_loo):.1f} "
            "times as large there. Pass the map's targets as like=.",
            ScoreWarning,
        )
