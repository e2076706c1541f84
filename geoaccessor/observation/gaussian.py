"""Observation models for values that are Gaussian after a transform.

The values may all share one variance, or each replicate or station may have its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from geoaccessor.common.errors import FitWarning, Note
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.sites import Sites
from geoaccessor.observation.box_cox import with_best_exponent
from geoaccessor.observation.model import Conditioned, Fitting, ObservationModel
from geoaccessor.observation.site_scales import SiteScales, best_site_scales
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.leave_out import LeftOut
from geoaccessor.regression.likelihood import Evaluation, GlsTrend, Likelihood
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.interface import Factor
from geoaccessor.solvers.kernel import Kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussian(ObservationModel):
    """The model in which each transformed value is the field, plus any error of known variance."""

    @cached_property
    def values(self) -> Array:
        return self.transform.forward(self.samples.values)

    @property
    def errors(self) -> Array | None:
        return self.samples.errors

    @property
    def exact_rows(self) -> Array:
        return np.ones(len(self.samples), dtype=bool)

    @property
    def batch_keys(self) -> Array:
        errors = [] if self.errors is None else [np.nan_to_num(self.errors)]
        return np.column_stack([self._spreads, *errors])

    def likelihood(
        self, batches: Sequence[Batch], kernel: Kernel, algebra: Algebra, restricted: bool
    ) -> Likelihood:
        return Likelihood(batches, kernel, algebra, restricted, self.evaluation)

    def log_jacobian(self, batches: Sequence[Batch]) -> float:
        entries = [self.samples.values[b.rows, b.points.variable[:, None]].ravel() for b in batches]
        log_spreads = sum(np.log(self._spreads[batch.rows]).sum() for batch in batches)
        return float(self.transform.log_slope(np.concatenate(entries)).sum() - log_spreads)

    def refined(self, fitting: Fitting, profiled: bool) -> tuple[Self, float]:
        data, kernel, algebra, restricted = fitting
        solvers = self.likelihood(data.informative_batches, kernel, algebra, restricted).solvers
        return self._refined_with([solver.factor(kernel) for solver in solvers], fitting, profiled)

    def left_out_variances(
        self, batch: Batch, left_out: LeftOut, kernel: Kernel, squares: Callable[[], Array]
    ) -> Array:
        return left_out.variances[:, None] * np.square(self._spreads[batch.rows])

    def conditioned(self, fitting: Fitting) -> Conditioned:
        """Return the model unchanged, with a warning if it treats many ties as exact values."""
        if not self.transform.ties(values := self.samples.values).any():
            return Conditioned(self)
        share = self.transform.ties(values).sum() / np.isfinite(values).sum()
        return Conditioned(
            self, notes=(Note(self.transform.ties_warning.format(share), FitWarning),)
        )

    @cached_property
    def _spreads(self) -> Array:
        return self.spreads_at(self.samples.sites)

    def _refined_with(
        self, factors: Sequence[Factor], fitting: Fitting, profiled: bool
    ) -> tuple[Self, float]:
        """Do the work of `refined`, given a factor for each informative batch.

        The covariance matrices do not change, so every trial reuses their factors.
        """

        def loss(trial: ObservationModel, batches: Sequence[Batch]) -> float:
            return self.evaluation.of(batches, factors, fitting.restricted, profiled).value

        return with_best_exponent(self, fitting.data, loss)


class _EvaluationByReplicate(Evaluation):
    """A likelihood in which each replicate has its own best scale, and `scale` is their mean."""

    def scales_of(self, trend: GlsTrend) -> Array | float:
        if not trend.batch.informative:
            return self.scale
        return trend.squares.clip(1e-300) / trend.batch.residual_dof(self.restricted)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledByReplicate(Gaussian):
    """The model in which replicates share their correlations, but each has its own variance."""

    evaluation = _EvaluationByReplicate
    handles_constant_replicates = True

    def parameter_count(self, batches: Sequence[Batch]) -> int:
        # One of the scales is already counted, as the sill.
        return super().parameter_count(batches) + sum(len(b.replicates) for b in batches) - 1

    def replicate_scales(self, batch: Batch, squares: Callable[[], Array]) -> Array:
        return _predictive_scales(squares(), batch.residual_dof())

    def left_out_variances(
        self, batch: Batch, left_out: LeftOut, kernel: Kernel, squares: Callable[[], Array]
    ) -> Array:
        """Return the variances, with each replicate's scale re-estimated from the other entries."""
        total = squares()
        remaining = np.where(total - left_out.squares > 1e-9 * total, total - left_out.squares, 0.0)
        scales = np.empty(remaining.shape)
        for count in np.unique(left_out.counts):
            entries = left_out.counts == count
            residual_dof = max(batch.residual_dof() - count, 0)
            scales[entries] = _predictive_scales(remaining[entries], residual_dof)
        return left_out.variances[:, None] * scales

    def describe(self, restricted: bool) -> list[tuple[str, str]]:
        text = "each replicate has its own variance, and the sill and nugget shown are their mean"
        return [("scale", text)]

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"replicate_scales": True}


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledBySite(Gaussian):
    """The model in which each station's values are divided by its own standard deviation."""

    couples_its_rows = True

    scales: SiteScales

    def __getitem__(self, rows: Rows) -> Self:
        samples = self.samples[rows]
        return replace(self, samples=samples, scales=self.scales.only(samples.sites))

    def spreads_at(self, sites: Sites) -> Array:
        return self.scales.at(sites)

    def parameter_count(self, batches: Sequence[Batch]) -> int:
        # One of the scales is already counted, as the sill.
        return super().parameter_count(batches) + len(self.scales.logs) - 1

    @property
    def needs_refining(self) -> bool:
        return True

    def describe(self, restricted: bool) -> list[tuple[str, str]]:
        low, high = np.exp([self.scales.logs.min(), self.scales.logs.max()])
        text = f"the sites' standard deviations are {low:.2g} to {high:.2g} times the typical one"
        return [("scale", text)]

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"site_scales": (self.scales.stations, self.scales.logs)}

    def _refined_with(
        self, factors: Sequence[Factor], fitting: Fitting, profiled: bool
    ) -> tuple[Self, float]:
        refined, change = super()._refined_with(factors, fitting, profiled)
        batches = fitting.data.under(refined).informative_batches
        scales = best_site_scales(
            self.scales, self.samples.sites, batches, factors, fitting.restricted, profiled
        )
        change = max(change, float(np.std(scales.logs - self.scales.logs)))
        return replace(refined, scales=scales), change


def _predictive_scales(squares: Array, residual_dof: int) -> Array:
    """Return the factor on each replicate's prediction variances, given its `r'V⁻¹r`.

    The replicate's scale is itself estimated, so its errors follow Student's t, and the factor
    gives the variance of that distribution. With at most two degrees of freedom that variance does
    not exist, so the estimate is steadied by one extra observation of the typical scale, 1.
    """
    if residual_dof > 2:
        return squares / (residual_dof - 2)
    return np.where((squares == 0) & (residual_dof == 2), 0.0, (squares + 1) / (residual_dof + 1))
