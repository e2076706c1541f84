"""A fitted model: the data together with a structure whose parameters all have values."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import Note
from geoaccessor.common.typing import Array, Neighbors
from geoaccessor.estimation.report import Report, ridges
from geoaccessor.estimation.settings import Settings
from geoaccessor.observation.model import Fitting, ObservationModel
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.kriging import Kriged
from geoaccessor.regression.likelihood import GlsTrend
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.interface import Factor, FactorInverse, Inverse
from geoaccessor.solvers.kernel import Kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(PicklesWithoutCaches):
    """A fitted model, from which predictions, validation and summaries are computed.

    `specified` is the structure before estimation, which still tells which parameters were free.
    `structure` has the estimates in their place.
    """

    problem: Problem
    specified: Structure
    structure: Structure
    settings: Settings
    report: Report

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.structure, self.problem.extent_sample)

    @property
    def observation(self) -> ObservationModel:
        return self.problem.observation

    def blas_threads(self) -> AbstractContextManager[None]:
        """Return a context in which BLAS uses a number of threads that suits this fit."""
        return self.settings.algebra.blas_threads(self.problem.largest_batch)

    def algebra_for_map(self, neighbors: Neighbors) -> Algebra:
        """Return the algebra that the option `neighbors=` of a map asks for."""
        problem = self.problem
        return self.settings.algebra.for_map(neighbors, problem.largest_batch, problem.variables)

    def factor(self, batch: Batch) -> Factor:
        """Factorise a batch's covariance matrix, as the likelihood does."""
        (solver,) = self.settings.likelihood(self.problem, self.kernel, [batch]).solvers
        return solver.factor(self.kernel)

    def inverse(self, batch: Batch) -> Inverse:
        """Return the most accurate inverse of a batch's covariance matrix that the algebra has."""
        sharper = self.settings.algebra.sharper_inverse(batch.points, self.kernel, batch.design)
        return sharper or FactorInverse(self.factor(batch))

    def gls(self, batch: Batch) -> GlsTrend:
        """Return a batch's generalised least-squares trend, using the most accurate inverse."""
        return GlsTrend.of(batch, self.inverse(batch))

    def squares(self, batch: Batch) -> Array:
        """Return `r'V⁻¹r` for each replicate, which is exactly 0 if the trend fits it exactly."""
        if not batch.informative:
            return np.zeros(len(batch.replicates))
        return GlsTrend.of(batch, self.factor(batch)).squares

    def scales(self, batch: Batch) -> Array:
        """Return the factor by which each replicate's prediction variances are multiplied."""
        return self.observation.replicate_scales(batch, partial(self.squares, batch))

    def conditioned(self) -> tuple[Self, tuple[Note, ...]]:
        """Return the fit with its observation model ready for prediction, and any notes.

        Under a family, this computes the pseudo-observations for the final estimates.
        """
        settings = self.settings
        fitting = Fitting(self.problem, self.kernel, settings.algebra, settings.restricted)
        observation, loglik, notes = self.observation.conditioned(fitting)
        report = self.report if loglik is None else replace(self.report, loglik=loglik)
        return replace(self, problem=self.problem.under(observation), report=report), notes

    def at(self, structure: Structure) -> Self:
        """Return the model of the same data with other values of its parameters."""
        return replace(self, structure=structure).conditioned()[0]

    @property
    def parameter_count(self) -> float:
        """The number of parameters that were estimated or learned from the values, for the AIC."""
        values = [self.structure.parameters[name].value for name in self.specified.free]
        structure_count = sum(
            1 if isinstance(v, float) else len(v) * (len(v) + 1) // 2 for v in values
        )
        if "nugget" in self.specified.free:  # variables that share no row have no cross nugget
            structure_count -= int(self.problem.unpaired.sum()) // 2
        batches = self.problem.likelihood_batches
        trend_count = sum(batch.offset.size for batch in batches)
        observation_count = self.observation.parameter_count(batches)
        return structure_count + trend_count + observation_count + self.structure.learned_parameters

    @property
    def aic(self) -> float:
        return 2.0 * (self.parameter_count - self.loglik)

    @property
    def unit_free_aic(self) -> float:
        """An AIC whose differences between transforms do not depend on the values' unit.

        The Jacobian counts all `n` values, but a restricted likelihood has only `n - p` dimensions.
        The share `p / n` of the log Jacobian is therefore removed.
        """
        if not self.settings.restricted:
            return self.aic
        batches = self.problem.likelihood_batches
        share = sum(b.offset.size for b in batches) / sum(b.values.size for b in batches)
        return self.aic + 2 * share * self.problem.log_jacobian

    @cached_property
    def vecchia_kl(self) -> float:
        """An estimate of how far `loglik` lies under the exact one; 0 under exact algebra."""
        if self.report.vecchia_kl is not None:
            return self.report.vecchia_kl
        return self.settings.likelihood(self.problem, self.kernel).vecchia_kl(self.kernel)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood. If nothing was estimated, it is computed when it is first needed."""
        if self.report.loglik is not None:
            return self.report.loglik
        # The batches are evaluated one at a time, so that only one factor is in memory.
        losses = (
            self.settings.likelihood(self.problem, self.kernel, [batch])(self.kernel).value
            for batch in self.problem.likelihood_batches
        )
        return self.problem.log_jacobian - sum(losses)

    def trusted(self, kriged: Kriged) -> tuple[Kriged, bool]:
        """Return the kriging with NaN where it is arbitrary, and whether all of it can be trusted.

        On a ridge, the variance far from the samples rests on an arbitrary sill. Under a logarithm,
        so does the mean.
        """
        of_signal = kriged.variances - np.square(kriged.trend_errors).sum(axis=1)
        is_beyond = of_signal > self.largest_trusted_variance
        if not is_beyond.any():
            return kriged, True
        is_arbitrary = is_beyond & self.observation.transform.explodes(of_signal)
        means, variances = (np.where(is_arbitrary, np.nan, part) for part in kriged[:2])
        return kriged._replace(means=means, variances=variances), False

    @cached_property
    def largest_trusted_variance(self) -> float:
        """The largest kriging variance of the signal that does not rest on extrapolation.

        If sill and range lie on a ridge, the variogram is known only over the distances among the
        samples, so this is the largest semivariance among them. It is infinite if there is no
        ridge, and in cokriging.
        """
        extent_sample = self.problem.extent_sample
        if self.problem.variables > 1 or not ridges(self.specified, self.structure, extent_sample):
            return np.inf
        return float(self.kernel.semivariances(extent_sample.pairs).max())
