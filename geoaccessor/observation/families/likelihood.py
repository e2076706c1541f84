"""The likelihood under a family.

It is the Gaussian likelihood of the pseudo-observations, corrected for the difference between their
density and that of the measurements.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.one_sided import OneSided
from geoaccessor.observation.families.pseudo_observations import (
    Approximation,
    KrigedPseudoObservations,
    PseudoObservations,
    Settled,
    with_errors,
)
from geoaccessor.regression.batch import Batch
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.interface import NotPositiveDefinite, Solver
from geoaccessor.solvers.kernel import Kernel

# The iteration stops when no latent value moves by more than this many `Measurements.unit`. The
# first figure is for exact algebra, and the second for neighbours. The error of the likelihood is
# of the order of its square.
_TOLERANCE, _TOLERANCE_WITH_NEIGHBORS = 5e-4, 1e-2
# With nearest neighbours, a change in the likelihood can differ from the change that its gradient
# predicts by about this figure times the square root of the number of rows.
_SLACK = 0.01


class FamilyLikelihood:
    """The likelihood under a family, as a function of the kernel.

    `measurements` has one item for each batch. Each evaluation iterates the pseudo-observations to
    convergence, starting from those of the last evaluation that converged.
    """

    def __init__(
        self,
        batches: Sequence[Batch],
        measurements: Sequence[Measurements],
        approximation: Approximation,
        kernel: Kernel,
        algebra: Algebra,
        restricted: bool,
    ) -> None:
        self.batches, self.restricted, self._measurements = batches, restricted, measurements
        self.solvers = [algebra.solver_for_iterations(batch.points, kernel) for batch in batches]
        count = sum(batch.values.size for batch in batches)
        # Where two values of the likelihood differ by less than this, the search trusts the
        # gradient.
        self.slack = 0.0 if algebra.is_exact else _SLACK * np.sqrt(count)
        self._approximation = approximation
        self._one_sided = OneSided.of(batches, measurements) if restricted else OneSided()
        self.priors = self._one_sided.priors
        self._is_warm = False
        self._pseudo = [
            PseudoObservations(
                batch.values[:, 0], np.asarray(batch.points.error), np.zeros(len(batch.points))
            )
            for batch in batches
        ]

    def __call__(self, kernel: Kernel, profiled: bool = False) -> "FamilyEvaluation":
        starts = zip(self.batches, self._measurements, self.solvers, self._pseudo, strict=True)
        results = [self._settle(*start, kernel) for start in starts]
        if not np.isfinite([settled.value for settled in results]).all():
            raise NotPositiveDefinite(kernel)
        if all(settled.converged for settled in results):
            self._pseudo = [settled.kriged.pseudo for settled in results]
            self._is_warm = True
        return FamilyEvaluation(kernel, results, self._one_sided)

    def vecchia_kl(self, kernel: Kernel) -> float:
        """Estimate how far the pseudo-observations' log-likelihood lies under the exact one."""
        return sum(
            solver.vecchia_kl(with_errors(kernel, batch, pseudo.errors))
            for batch, solver, pseudo in zip(self.batches, self.solvers, self._pseudo, strict=True)
        )

    def spurious_gain(self, kernel: Kernel) -> float:
        """Return the gain in log-likelihood that the gradient's bias alone could predict.

        With pseudo-observations, the gradient of Vecchia's likelihood is biased, and points along
        the ridge on which the sill and the range grow together. The search should therefore not
        pursue a gain that is smaller than the error of the approximation.
        """
        return self.vecchia_kl(kernel)

    def _settle(
        self,
        batch: Batch,
        measured: Measurements,
        solver: Solver,
        pseudo: PseudoObservations,
        kernel: Kernel,
    ) -> Settled:
        """Iterate one batch's pseudo-observations to convergence, starting from `pseudo`."""

        def krige(pseudo: PseudoObservations) -> KrigedPseudoObservations:
            factor = solver.factor(with_errors(kernel, batch, pseudo.errors))
            return KrigedPseudoObservations(batch, pseudo, factor, self.restricted)

        tolerance = _TOLERANCE if solver.is_exact else _TOLERANCE_WITH_NEIGHBORS
        measured = measured.under(kernel)
        with np.errstate(all="ignore"):
            if not self._is_warm:
                pseudo = self._approximation.started(krige, pseudo, measured, kernel)
            return self._approximation.settled(krige, pseudo, measured, kernel, tolerance)


@dataclass(frozen=True, eq=False)
class FamilyEvaluation:
    """The likelihood under a family at one kernel, with each batch's pseudo-observations."""

    kernel: Kernel
    settled: Sequence[Settled]
    one_sided: OneSided
    scale: float = 1.0

    @property
    def value(self) -> float:
        """The negative log-likelihood, plus any penalty for one-sided measurements."""
        return sum(settled.value for settled in self.settled) + self.one_sided.penalty(self.kernel)

    @property
    def jitter(self) -> float:
        return max(settled.kriged.factor.jitter for settled in self.settled)

    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        """Return the change of `value` towards each nearby kernel, and the information matrix."""
        of_batches = (settled.derivatives(nearby) for settled in self.settled)
        gradients, informations = zip(*of_batches, strict=True)
        here, *there = map(self.one_sided.penalty, [self.kernel, *nearby])
        return np.sum(gradients, axis=0) + np.subtract(there, here), np.sum(informations, axis=0)
