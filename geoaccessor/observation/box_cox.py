"""Estimating the exponent of a Box-Cox transform, with the covariance held fixed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy

from geoaccessor.observation.model import Batched, ObservationModel
from geoaccessor.observation.transforms import BoxCox
from geoaccessor.regression.batch import Batch

M = TypeVar("M", bound=ObservationModel)

# The interval that is searched. With an exponent below 0, predictions would have no finite mean.
EXPONENTS = (0.0, 2.0)


def with_best_exponent(
    observation: M, data: Batched, loss: Callable[[M, Sequence[Batch]], float]
) -> tuple[M, float]:
    """Return the observation model with its best Box-Cox exponent, and the exponent's change.

    A model with any other transform is returned unchanged. `loss` takes a trial model and its
    batches, and returns the negative log-likelihood of the transformed values.
    """
    transform = observation.transform
    if not isinstance(transform, BoxCox):
        return observation, 0.0

    def under(exponent: float) -> M:
        return replace(observation, transform=replace(transform, exponent=float(exponent)))

    def on_the_original_scale(exponent: float) -> float:
        batches = data.under(trial := under(exponent)).informative_batches
        if len(batches) != len(data.informative_batches):
            return np.inf
        return loss(trial, batches) - trial.log_jacobian(batches)

    options = {"xatol": 1e-5}
    interior = scipy.optimize.minimize_scalar(
        on_the_original_scale, bounds=EXPONENTS, options=options
    )
    best = min([*EXPONENTS, interior.x], key=on_the_original_scale)
    return under(best), abs(best - transform.exponent)
