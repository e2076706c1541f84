"""Coordinates in which the prior of all the free parameters is a standard Gaussian.

A parameter's coordinate is its score: the Gaussian quantile at the level that its value has in its
prior. Any coordinates then give valid values, and the posterior is far nearer to a Gaussian than it
is in the parameters themselves, which have bounds and skewed priors.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import scipy

from geoaccessor.common.errors import GeostatError
from geoaccessor.common.typing import Array
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.plugin.component import Path, slots
from geoaccessor.plugin.priors import CutPrior, Prior
from geoaccessor.plugin.structure import NUGGET, Structure
from geoaccessor.plugin.working_parameters import WorkingScalar
from geoaccessor.problem.problem import Problem
from geoaccessor.regression.kernel_prior import KernelPrior

# The bound of the scores. The prior probability beyond it is still a normal floating-point number.
_FARTHEST = 30.0
# The prior standard deviation of the working coordinates of a matrix. At this size, an entry of its
# Cholesky factor equals the standard deviation of the data.
_MATRIX_SPREAD = 4.0


class PriorSpace(ParameterSpace):
    """The map between scores and a structure. A parameter with no prior gets its `weak_prior`.

    `estimate` is the fitted structure, on which the priors of angles are centred.
    """

    prior_precision = 1.0

    def __init__(
        self, structure: Structure, problem: Problem, proven_only: bool, estimate: Structure
    ) -> None:
        super().__init__(structure, problem, proven_only)
        self.lower, self.upper = np.outer([-_FARTHEST, _FARTHEST], np.ones(len(self)))
        values = {slot.path: slot.value for slot in slots(estimate)}
        self._priors = {w: w.prior or weak_prior(w, values[w.slot.path]) for w in self.scalars}
        self._cut_priors: dict[tuple[WorkingScalar, float, float], CutPrior] = {}
        if proven_only and self.valid.unprovable:
            raise GeostatError(
                "The priors give next to no weight to values at which the model is valid. Widen "
                "them."
            )

    @property
    def priors(self) -> list[KernelPrior]:
        """An empty list, because the standard Gaussian on the scores already is the prior."""
        return []

    def searched(self, coordinates: Array) -> dict[Path, Any]:
        values: dict[Path, Any] = dict(self.confined)
        for working, score in zip(self.scalars, coordinates, strict=False):
            value = self._cut_prior(working, values).value_at(score)
            values[working.slot.path] = working.wrapped(value)
        return values | self._matrix_values(_MATRIX_SPREAD * coordinates[len(self.scalars) :])

    def encode(self, values: Mapping[Path, Any]) -> Array:
        settled, scores = dict(self.confined), []
        for working in self.scalars:
            prior = self._cut_prior(working, settled)
            settled[working.slot.path] = value = np.clip(values[working.slot.path], *prior.limits)
            scores.append(prior.score_of(value))
        of_matrices = [m.to_working(values[m.slot.path]) / _MATRIX_SPREAD for m in self.matrices]
        return np.concatenate([scores, *of_matrices]).clip(-_FARTHEST, _FARTHEST)

    def log_valid_share(self, coordinates: Array) -> float:
        """Return the logarithm of the share of the priors' weight that is valid at a point.

        On the scores, each prior is truncated to the interval that the earlier parameters leave
        valid, and normalised there. Multiplying the density by this share undoes that
        normalisation, which gives the joint prior truncated to the valid region.
        """
        if len(self.valid.paths) < 2:
            return 0.0
        values = self.searched(coordinates)
        return float(sum(np.log(self._cut_prior(working, values).mass) for working in self.scalars))

    def _cut_prior(self, working: WorkingScalar, settled: Mapping[Path, float]) -> CutPrior:
        prior = self._priors[working]
        low, high = prior.span if working.wraps else self._interval(working, settled)
        if (key := (working, low, high)) not in self._cut_priors:
            self._cut_priors[key] = prior.cut_to(low, high)
        return self._cut_priors[key]


def weak_prior(working: WorkingScalar, estimate: float) -> Prior:
    """Return a weak prior that is scaled to the data. An angle's is uniform about its estimate."""
    declared, (low, high) = working.slot.declared, working.limits
    if working.slot.path == NUGGET:
        return Prior(_frozen("gamma", 0.5, 0.0, 0.5), working.reference)
    if working.wraps:
        period = declared.upper - declared.lower
        return Prior(scipy.stats.uniform(estimate - period / 2, period))
    centre = working.slot.value.start or working.reference * declared.starts[0]
    if declared.unit in ("variance", "distance", "time"):
        return Prior(_frozen("lognorm", 1.5), centre)
    if declared.scale == "log":
        return Prior(_frozen("lognorm", 1.0), centre)
    if declared.scale == "reciprocal":
        return Prior(_frozen("invgamma", 1.0), centre)
    if declared.search[1] - declared.search[0] >= 1e3:
        return Prior(_frozen("norm", declared.starts[0]))
    return Prior(_frozen("uniform", low, high - low))


@cache
def _frozen(name: str, *arguments: float) -> Any:
    """Return a SciPy distribution. Freezing one takes longer than a small likelihood does."""
    return getattr(scipy.stats, name)(*arguments)
