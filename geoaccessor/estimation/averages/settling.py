"""The steps that follow the first estimate of a model whose samples are averages."""

import math
from collections.abc import Callable
from dataclasses import replace

from geoaccessor.common.errors import Note
from geoaccessor.estimation.averages.refining import Resolution, refined
from geoaccessor.estimation.averages.row_map import RowMap
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem

# A function that estimates the model on a problem, starting near a structure.
Refit = Callable[[Problem, Structure], tuple[Fitted, list[Note]]]

# Nodes are added in at most this many rounds, each of which costs a short fit.
_MOST_ROUNDS = 4


def settled(fitted: Fitted, notes: list[Note], refit: Refit) -> tuple[Fitted, list[Note]]:
    """Give a fit's averages enough nodes, and make its map agree with them."""
    resolution, gain = Resolution.of(fitted), math.inf
    for _ in range(_MOST_ROUNDS):
        if (finer := refined(fitted, resolution, gain)) is None:
            break
        coarser = fitted
        fitted, notes = refit(fitted.problem.over(finer, fitted.specified), fitted.structure)
        gain = fitted.loglik - coarser.loglik if fitted.specified.free else gain
        resolution = Resolution.of(fitted)
    with fitted.blas_threads():
        row_map = RowMap(fitted, resolution.supports)
        observation, _, of_map = fitted.observation.matched(row_map, fitted.structure.nugget)
    if observation is not fitted.observation:
        problem = fitted.problem.under(observation)
        fitted = replace(
            fitted, problem=problem.over(observation.samples.supports, fitted.specified)
        )
    return fitted, [*notes, *resolution.notes(fitted), *of_map]
