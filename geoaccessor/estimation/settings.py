"""How a model is fitted, and the algebra that it uses."""

from collections.abc import Sequence
from dataclasses import dataclass

from geoaccessor.observation.model import AnyLikelihood
from geoaccessor.problem.options import Method, Validity
from geoaccessor.problem.problem import Problem
from geoaccessor.regression.batch import Batch
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.kernel import Kernel


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a fit that are kept with the fitted model.

    Attributes
    ----------
    maps_routes
        Whether `predict` without targets maps a network's lines. It is False for a model saved by
        version 0.1.0, which maps a grid instead.
    parameter_uncertainty
        Whether predictions allow for the parameters being estimated, unless they are told not to.
    negligible_gain
        As in `FitOptions`.
    """

    method: Method
    algebra: Algebra
    validity: Validity
    maps_routes: bool = True
    parameter_uncertainty: bool = False
    negligible_gain: float = 0.0

    @property
    def restricted(self) -> bool:
        """Whether the likelihood is the restricted one (REML), as it is also for "wls"."""
        return self.method != "ml"

    @property
    def proven_only(self) -> bool:
        return self.validity == "proven"

    def likelihood(
        self, problem: Problem, kernel: Kernel, batches: Sequence[Batch] | None = None
    ) -> AnyLikelihood:
        """Return the likelihood of some batches; by default, of those that inform the fit."""
        batches = problem.likelihood_batches if batches is None else batches
        return problem.observation.likelihood(batches, kernel, self.algebra, self.restricted)
