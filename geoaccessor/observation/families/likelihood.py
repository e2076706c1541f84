"""The likelihood under a family.

It is the Gaussian likelihood of the pseudo-observations, corrected for the difference between their
density and that of the measurements.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.one_sided import OneSided
from geoaccessor.observation.families.pseudo_observations import (
    KrigedPseudoObservations,
    PseudoObservations,
    Settled,
    Slopes,
    by_laplace,
    by_propagation,
)
from geoaccessor.regression.batch import Batch
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.interface import NotPositiveDefinite, Solver
from geoaccessor.solvers.kernel import Kernel

# The iteration stops when no latent value moves by more than this many `Measurements.unit`. The
# first figure is for exact algebra, and the second for neighbours. The error of the likelihood is
# of the order of its square.
_TOLERANCE, _TOLERANCE_WITH_NEIGHBORS = 5e-4, 1e-2
# Expectation propagation matches the moments to this multiple of the tolerance, measured in each
# latent value's own standard deviation.
_MOMENT_TOLERANCE_FACTOR = 5.0
# With neighbours, the likelihood's changes and its gradient disagree by about this times √rows.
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
        family = kernel.structure.family
        assert family is not None
        self._one_sided = OneSided.of(batches, measurements, family) if restricted else OneSided()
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
        return FamilyEvaluation(kernel, results, self._measurements, self._one_sided)

    def vecchia_kl(self, kernel: Kernel) -> float:
        """Estimate how far the pseudo-observations' log-likelihood lies under the exact one."""
        return sum(
            solver.vecchia_kl(with_errors(kernel, batch, pseudo.errors))
            for batch, solver, pseudo in zip(self.batches, self.solvers, self._pseudo, strict=True)
        )

    def spurious_gain(self, kernel: Kernel) -> float:
        """Return the gain in log-likelihood that the gradient's bias alone could predict.

        Pseudo-observations bias the gradient of Vecchia's likelihood, so that it leads up the ridge
        of sill and range. The search should not pursue a gain that is smaller than the error of the
        approximation.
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
        family = kernel.structure.family
        assert family is not None

        def krige(pseudo: PseudoObservations) -> KrigedPseudoObservations:
            factor = solver.factor(with_errors(kernel, batch, pseudo.errors))
            return KrigedPseudoObservations(batch, pseudo, factor, self.restricted)

        tolerance = _TOLERANCE if solver.is_exact else _TOLERANCE_WITH_NEIGHBORS
        with np.errstate(all="ignore"):
            if measured.uses_laplace(self.restricted):
                return by_laplace(krige, pseudo, measured, family, measured.unit, tolerance)
            if measured.limits is None and not self._is_warm:  # the mode is a safer start
                pseudo = by_laplace(
                    krige, pseudo, measured, family, measured.unit, 0.5
                ).kriged.pseudo
            least = measured.least_variance(kernel)
            return by_propagation(
                krige, pseudo, measured, family, least, _MOMENT_TOLERANCE_FACTOR * tolerance
            )


@dataclass(frozen=True, eq=False)
class FamilyEvaluation:
    """The likelihood under a family at one kernel, with each batch's pseudo-observations."""

    kernel: Kernel
    settled: Sequence[Settled]
    measurements: Sequence[Measurements]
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
        batches = zip(self.settled, self.measurements, strict=True)
        gradients, informations = zip(
            *(self._batch_derivatives(*b, nearby) for b in batches), strict=True
        )
        here, *there = map(self.one_sided.penalty, [self.kernel, *nearby])
        return np.sum(gradients, axis=0) + np.subtract(there, here), np.sum(informations, axis=0)

    def _batch_derivatives(
        self, settled: Settled, measured: Measurements, nearby: Sequence[Kernel]
    ) -> tuple[Array, Array]:
        """Return one batch's share of `derivatives`.

        Under Laplace's method the mode moves with the parameters, by `D V⁻¹ ΔV V⁻¹ r`, where `D`
        holds the pseudo-observations' error variances. That changes the determinant, which the term
        in `skew` accounts for.
        """
        kriged, errors = settled.kriged, settled.kriged.pseudo.errors
        skew = kriged.projected(errors * settled.skew)
        kernels, family_changes = [], {}
        for index, kernel in enumerate(nearby):
            nearby_errors = errors
            if kernel.structure.family != self.kernel.structure.family:
                family_changes[index], nearby_errors = self._family_derivative(
                    settled, measured, kernel, skew
                )
            kernels.append(with_errors(kernel, kriged.batch, nearby_errors))
        gradient, information = kriged.factor.derivatives(
            kernels, kriged.residuals[:, None], kriged.basis, skew[:, None] if skew.any() else None
        )
        gradient[list(family_changes)] = list(family_changes.values())
        return gradient, information

    def _family_derivative(
        self, settled: Settled, measured: Measurements, other: Kernel, skew: Array
    ) -> tuple[float, Array]:
        """Return the change of `value` when a parameter of the family moves to that of `other`.

        The second result is the pseudo-observations' error variances under the moved parameter.
        """
        kriged, errors = settled.kriged, settled.kriged.pseudo.errors
        families = self.kernel.structure.family, other.structure.family
        here, there = (
            Slopes.of(measured, family, kriged.latent, measured.unit)
            for family in families
            if family
        )
        if settled.cavity is not None:
            before, after = (
                settled.cavity.tilted(measured, family)[0] for family in families if family
            )
            return float((before - after).sum()), errors * here.information / there.information
        score_weights = errors * (settled.skew - kriged.factor.solve(skew[:, None])[:, 0])
        change = (here.value - there.value).sum() + score_weights @ (there.score - here.score)
        change += kriged.variances @ (there.information - here.information) / 2
        return float(change), errors * here.information / there.information


def with_errors(kernel: Kernel, batch: Batch, errors: Array) -> Kernel:
    """Return the kernel with `errors` as the known error variances of a batch's entries."""
    by_row = np.zeros(batch.points.row.max() + 1)
    by_row[batch.points.row] = errors
    return replace(kernel, errors=by_row)
