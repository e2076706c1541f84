"""The mode of the parameters' posterior, and the Gaussian that approximates it there.

Integrating out the field, and the trend under a flat prior, gives the restricted likelihood. Only
the few parameters of the structure remain.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.progress import bars
from geoaccessor.common.typing import Array
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.optimiser import Iterate, minimise, value_at
from geoaccessor.estimation.uncertainty.prior_space import PriorSpace
from geoaccessor.observation.model import AnyLikelihood
from geoaccessor.plugin.structure import Structure

# The search stops within this much of the highest log density, which is about a seventh of a
# standard deviation from the mode.
_TOLERANCE = 0.01
# An estimate may lie on a bound, where its score is infinite. The estimates' scores are therefore
# clipped to each of these magnitudes, and the search starts from the best of the resulting points.
_STARTS_WITHIN = (0.0, 2.0, 6.0)


@dataclass(frozen=True, eq=False)
class PosteriorMode:
    """The posterior density in the coordinates of `space`, and its highest point `iterate`."""

    likelihood: AnyLikelihood
    space: PriorSpace
    iterate: Iterate

    @classmethod
    def of(cls, fitted: Fitted, specified: Structure) -> Self:
        """Find the mode over the free parameters of `specified`, from a fit's estimates."""
        problem, settings = fitted.problem, replace(fitted.settings, method="reml")
        space = PriorSpace(specified, problem, settings.proven_only, fitted.structure)
        likelihood = settings.likelihood(problem, fitted.kernel)
        scores = space.locate(fitted.structure)
        starts = np.unique([scores.clip(-size, size) for size in _STARTS_WITHIN], axis=0)
        start = min(starts, key=lambda start: value_at(likelihood, space, start))
        with bars(False):
            optimum = minimise(likelihood, space, start, _TOLERANCE, likelihood.slack)
        if optimum is None:
            raise InvalidModelError(
                "The likelihood cannot be computed near the estimates, so their uncertainty is "
                "unknown. Choose a proven pair, or let the nugget be estimated."
            )
        return cls(likelihood, space, optimum.iterate)

    @property
    def axes(self) -> Array:
        """The principal axes as rows, each one standard deviation long, the longest first."""
        precisions, directions = np.linalg.eigh(self.iterate.information[:-1, :-1])
        # The sign of an eigenvector is arbitrary, so it is fixed by its largest element.
        signs = np.sign(directions[np.abs(directions).argmax(axis=0), range(len(precisions))])
        return (signs * directions / np.sqrt(precisions.clip(1.0))).T

    def log_density_drop(self, coordinates: Array) -> float:
        """Return how far the log density at a point lies under that at the mode."""
        if (np.abs(coordinates) > self.space.upper).any():
            return np.inf
        return value_at(self.likelihood, self.space, coordinates) - self.iterate.value
