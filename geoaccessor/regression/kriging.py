"""The routine for simple, ordinary and universal kriging and cokriging, with any algebra."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.typing import Array
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.likelihood import GlsTrend
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.interface import Inverse, NoWeights
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points

# A negative variance is put down to round-off if it is within this share of the sill.
_ROUND_OFF = 1e-6


class Trended(Protocol):
    """What kriging needs to know about the trend of all the samples. `Problem` implements this."""

    @property
    def design(self) -> Array: ...
    @property
    def batches_have_constant(self) -> bool: ...


class Fit(Protocol):
    """What kriging needs from a fitted model. `Fitted` implements this."""

    @property
    def problem(self) -> Trended: ...
    @property
    def kernel(self) -> Kernel: ...
    def inverse(self, batch: Batch) -> Inverse: ...
    def scales(self, batch: Batch) -> Array: ...


class Kriged(NamedTuple):
    """The kriging predictions of a batch's replicates at some targets.

    Attributes
    ----------
    means
        The predictions, of shape `(replicates, targets)`.
    variances
        The kriging variances, of shape `(targets,)`, which all the replicates share.
    trend_errors
        An array of shape `(targets, terms)`. The dot product of two rows is the part of those
        targets' error covariance that comes from estimating the trend.
    spreads
        The factors, of shape `(replicates, targets)`, by which the standard errors must be
        multiplied when replicates or sites have their own scales.
    """

    means: Array
    variances: Array
    trend_errors: Array
    spreads: Array


class Kriging:
    """The kriging of the signal of one batch's replicates, on the transformed scale.

    The residuals from the generalised least-squares trend are kriged, and the trend is added back.
    Where the weights do not reproduce the trend terms at the target, the uncertainty of the
    coefficients adds to the variance. With simple-kriging weights `λ` and trend terms `x₀` at the
    target, this is universal kriging:

        prediction = x₀'β + λ'(y - Xβ)
        variance   = simple-kriging variance + (x₀ - X'λ)' (X'V⁻¹X)⁻¹ (x₀ - X'λ)

    With `trend_only`, the weights and the simple-kriging variance are 0.
    """

    def __init__(
        self,
        fitted: Fit,
        batch: Batch,
        algebra: Algebra,
        local_mean: bool = True,
        trend_only: bool = False,
    ) -> None:
        self._kernel, self._terms, problem = fitted.kernel, batch.terms, fitted.problem
        has_signal = any(np.any(term.size) for term in fitted.kernel.structure.carriers)
        local_mean = local_mean and not trend_only and problem.batches_have_constant and has_signal
        build_system, whitener, local_terms = algebra.kriging_parts(
            batch.points, self._kernel, batch.design, local_mean
        )
        self.system = NoWeights() if trend_only else build_system()
        # If the local weights reproduce the whole trend, as with a local mean and a constant trend,
        # no global estimate of it is needed.
        self._gls = None
        if batch.design.size and problem.design.shape[1] > local_terms:
            self._gls = GlsTrend.of(batch, whitener or fitted.inverse(batch))
        self._coefficients = batch.offset + (self._gls.correction if self._gls else 0.0)
        # A batch's values already have their least-squares trend subtracted.
        residuals = self._gls.residuals if self._gls else batch.values
        # The trend's columns are kriged along with the residuals. They are standardised, so that an
        # approximate system's error matters about as much in either.
        self._prepared = self.system.prepare(
            np.hstack([self._standardised(batch.design), residuals])
        )
        self._spreads = cache(lambda: np.sqrt(fitted.scales(batch))[:, None])

    def means(self, targets: Points, design: Array) -> Array:
        """Return the predictions alone, as `(replicates, targets)`."""
        return self._kriged(targets, design, variance=False)[0]

    def signal_variances(self, targets: Points) -> Array:
        """Return the kriging variances without the part that comes from estimating the trend."""
        return self.system.apply(targets, self._prepared)[1]

    def trend(self, design: Array) -> Array:
        """Return the estimated trend at the rows of `design`, as `(replicates, targets)`."""
        return np.einsum("mp,pr->rm", design[:, self._terms.kept], self._coefficients)

    def __call__(self, targets: Points, design: Array, variance: bool = True) -> Kriged:
        """Krige at the targets, whose trend matrix is `design`.

        If `variance` is False, the returned variances may be incomplete and must not be used.
        """
        means, variances, trend_errors = self._kriged(targets, design, variance)
        return Kriged(means, variances, trend_errors, np.broadcast_to(self._spreads(), means.shape))

    def _kriged(self, targets: Points, design: Array, variance: bool) -> tuple[Array, Array, Array]:
        """Return the `means`, `variances` and `trend_errors` of a `Kriged`.

        Means and variances are NaN at targets where this batch cannot estimate the trend.
        """
        inestimable, design = ~self._terms.estimable(design), design[:, self._terms.kept]
        # If the covariance is not proven valid with its distance, variances are always computed,
        # because a negative one is the only sign that the model has failed.
        variance = variance or not self._kernel.structure.proven
        sums, variances = self.system.apply(targets, self._prepared, variance)
        wanted = self._standardised(design)
        reproduced, residuals = np.hsplit(sums, [wanted.shape[1]])
        means = residuals.T + np.einsum("mp,pr->rm", design, self._coefficients)
        trend_errors = wanted - reproduced
        variances = variances + np.einsum("ip,ip->i", trend_errors, trend_errors)
        self._require_sound(targets, means, variances)
        means[:, inestimable] = variances[inestimable] = np.nan
        return means, np.maximum(variances, 0.0), trend_errors

    def _standardised(self, design: Array) -> Array:
        """Return `GlsTrend.standardised(design)`, or no columns if there is no global trend."""
        return self._gls.standardised(design) if self._gls else design[:, :0]

    def _require_sound(self, targets: Points, means: Array, variances: Array) -> None:
        """Raise an error if a result is undefined, or a variance is negative beyond round-off."""
        doubtful = ~(variances >= 0) | ~np.isfinite(means).all(axis=0)
        if not doubtful.any():
            return
        at_points = replace(targets, supports=None)[doubtful]
        sizes = self._kernel.reference_variances(at_points).clip(1e-300)
        worst = np.min(variances[doubtful] / sizes)
        structure = self._kernel.structure
        if not worst >= -_ROUND_OFF:
            raise InvalidModelError(
                f"Kriging gave a negative or undefined variance ({variances[doubtful].min():.3g}), "
                f"so {structure.covariance!r} with {structure.distance!r} is not positive definite "
                "at these targets. Choose a proven pair; ga.check names some."
            )
        if not np.isfinite(means).all():
            raise InvalidModelError(
                "Kriging gave a prediction that is not finite. Check that the terms of the trend "
                f"and {structure.covariance!r} are finite at these targets."
            )
