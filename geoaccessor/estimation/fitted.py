"""Data together with a structure whose parameters all have values."""

from dataclasses import dataclass
from functools import cached_property

from geoaccessor.data.transforms import BoxCox
from geoaccessor.estimation.estimate import Settings
from geoaccessor.estimation.likelihood import GlsTrend, evaluate
from geoaccessor.estimation.report import Report
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.batch import Batch
from geoaccessor.problem.problem import Problem
from geoaccessor.solvers.choice import make_solver
from geoaccessor.solvers.interface import Factor
from geoaccessor.solvers.kernel import Kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """`asked` is the structure as the user gave it, with its `Estimate`s."""

    problem: Problem
    asked: Structure
    structure: Structure
    settings: Settings
    report: Report

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.structure, self.problem.landmarks)

    def factor(self, batch: Batch) -> Factor:
        return make_solver(batch.points, self.kernel, self.settings.neighbors).factor(self.kernel)

    def gls(self, batch: Batch) -> GlsTrend:
        return GlsTrend.of(batch, self.factor(batch))

    @property
    def likelihood_batches(self) -> tuple[Batch, ...]:
        return self.problem.informative_batches or self.problem.batches

    @property
    def parameter_count(self) -> int:
        """Estimated parameters, trend coefficients, and the exponent of a transform."""
        values = [self.structure.parameters[name].value for name in self.asked.free]
        own = sum(1 if isinstance(v, float) else len(v) * (len(v) + 1) // 2 for v in values)
        if "nugget" in self.asked.free:  # variables that share no row have no cross nugget
            own -= int(self.problem.unpaired.sum()) // 2
        trend = sum(batch.offset.size for batch in self.likelihood_batches)
        exponents = 1 if isinstance(self.problem.transform, BoxCox) else 0
        return own + trend + exponents

    @property
    def aic(self) -> float:
        return 2.0 * (self.parameter_count - self.loglik)

    @cached_property
    def loglik(self) -> float:
        """A model with nothing to estimate needs no likelihood until somebody asks."""
        if self.report.loglik is not None:
            return self.report.loglik
        batches = self.likelihood_batches
        values = (
            evaluate([batch], [self.factor(batch)], self.settings.restricted, False).value
            for batch in batches
        )
        return self.problem.log_jacobian(batches) - sum(values)
