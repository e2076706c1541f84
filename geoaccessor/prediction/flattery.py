"""Telling when leave-one-out says little of the map, as on lines and in clusters."""

import numpy as np
import scipy

from geoaccessor.common.errors import held_back, warn
from geoaccessor.common.typing import Array
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.prediction.predictor import Predictor
from geoaccessor.prediction.resemblance import among_the_samples, locate
from geoaccessor.prediction.target_points import TargetPoints

# More targets measure the map's error better, and each is kriged.
_TARGETS = 300
# Samples at random are as far from each other as from targets. Below the first ratio of those
# distances nothing is kriged, and below the second, of the errors, nothing is said.
_FARTHER, _WORSE = 1.5, 1.3


def warn_if_flattering(fitted: Fitted, variances: Array) -> None:
    """`variances` are those of leave-one-out, for each row and variable."""
    problem, samples = fitted.problem, fitted.problem.samples
    batch = max(problem.batches, key=lambda batch: len(batch.points))
    own = np.unique(batch.rows[:, 0])
    if len(own) < 10 or np.isnan(variances[own, 0]).all():
        return
    targets, lenders = among_the_samples(fitted, _TARGETS)
    if len(targets) < _TARGETS / 10:
        return
    tree = scipy.spatial.KDTree(locate(fitted, problem.points[own]))
    spacing = tree.query(tree.data[:: len(own) // 2_000 + 1], [2])[0].mean()
    if tree.query(locate(fitted, targets))[0].mean() <= _FARTHER * spacing:
        return
    codes = None if samples.replicates is None else np.full(len(targets), batch.replicates[0])
    usable, spreads = np.ones(len(targets), dtype=bool), problem.spreads[lenders]
    located = TargetPoints(targets, problem.design[lenders], usable, codes, spreads)
    predictor = Predictor(fits=[fitted], neighbors=fitted.settings.map_neighbors)
    with held_back():
        of_map = np.nanmean(predictor.gaussian(fitted, located)[1, 0])
    if of_map > _WORSE**2 * (of_rows := np.nanmean(variances[own, 0])) > 0:
        warn(
            "Leave-one-out flatters this map: each sample has a nearer neighbour than most places "
            f"among the samples have, and the model expects errors {np.sqrt(of_map / of_rows):.1f} "
            "times as large there. Pass the map's targets or outline as like=."
        )
