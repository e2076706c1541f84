"""The Gaussian likelihood, restricted or full, for every distance, covariance and solver.

With `V` the covariance of the `n` values, `X` their `p` trend columns and `r` the generalised
least-squares residuals, Patterson and Thompson's restricted likelihood (REML) is

    -2 loglik = (n - p) log 2π + log|V| + log|X'V⁻¹X| + r'V⁻¹r

The full likelihood has `n` for `n - p`, and no third term.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from geoaccessor.common.threads import one_blas_thread
from geoaccessor.common.typing import Array
from geoaccessor.regression.batch import Batch, least_squares
from geoaccessor.regression.kernel_prior import KernelPrior
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.interface import Factor, Whitener
from geoaccessor.solvers.kernel import Kernel


@dataclass(frozen=True, eq=False)
class GlsTrend:
    """The generalised least-squares trend of a batch: `β = (X'V⁻¹X)⁻¹ X'V⁻¹y`.

    Attributes
    ----------
    correction
        `(p, replicates)`: these coefficients less the ordinary least-squares ones, `batch.offset`.
    triangle
        The upper triangular `R` with `R'R = X'V⁻¹X`.
    squares
        `r'V⁻¹r` of each replicate.
    """

    batch: Batch
    correction: Array
    triangle: Array
    squares: Array

    @classmethod
    def of(cls, batch: Batch, factor: Whitener) -> "GlsTrend":
        white = factor.whiten(np.hstack([batch.design, batch.values]))
        design, values = np.hsplit(white, [batch.design.shape[1]])
        correction, triangle = least_squares(design, values)
        squares = np.square(values - np.einsum("np,pr->nr", design, correction)).sum(axis=0)
        return cls(batch, correction, triangle, squares)

    @property
    def residuals(self) -> Array:
        return self.batch.values - np.einsum("np,pr->nr", self.batch.design, self.correction)

    @property
    def logdet(self) -> float:
        """The term `log|X'V⁻¹X|` of the restricted likelihood."""
        return 2.0 * float(np.log(np.abs(np.diag(self.triangle))).sum())

    def standardised(self, design: Array) -> Array:
        """Return `design @ R⁻¹`, where each row's squared length is the trend's variance there."""
        if not design.size:
            return design
        with one_blas_thread:
            return scipy.linalg.blas.dtrsm(1.0, self.triangle, design, side=1)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at one kernel, with a factor and a trend for each batch.

    If `profiled`, the kernel is multiplied by the `scale` that maximises the likelihood.
    """

    factors: Sequence[Factor]
    trends: Sequence[GlsTrend]
    restricted: bool
    profiled: bool

    @classmethod
    def of(
        cls, batches: Sequence[Batch], factors: Sequence[Factor], restricted: bool, profiled: bool
    ) -> Self:
        trends = [GlsTrend.of(*pair) for pair in zip(batches, factors, strict=True)]
        return cls(factors, trends, restricted, profiled)

    @cached_property
    def residual_dof(self) -> int:
        """The residual degrees of freedom, summed over all the replicates."""
        return sum(len(t.squares) * t.batch.residual_dof(self.restricted) for t in self.trends)

    @cached_property
    def scale(self) -> float:
        """The factor on the kernel: `r'V⁻¹r / residual_dof` if it is profiled, or else 1."""
        squares = sum(float(trend.squares.sum()) for trend in self.trends)
        return squares / self.residual_dof if self.profiled else 1.0

    @cached_property
    def value(self) -> float:
        """The negative log-likelihood."""
        total = 0.0
        for factor, trend in zip(self.factors, self.trends, strict=True):
            scales, residual_dof = self.scales_of(trend), trend.batch.residual_dof(self.restricted)
            logdet = factor.logdet + trend.logdet if self.restricted else factor.logdet
            total += (
                residual_dof * np.log(2 * np.pi * scales) + logdet + trend.squares / scales
            ).sum()
        return float(total) / 2

    @property
    def jitter(self) -> float:
        return max(factor.jitter for factor in self.factors)

    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        """Return the change of `value` towards each nearby kernel, and the information matrix.

        Both are for the whole steps to those kernels, and are not divided by the steps' lengths.
        The information has a last row and column for the logarithm of the scale.
        """
        gradient, information = np.zeros(len(nearby)), np.zeros((len(nearby) + 1,) * 2)
        for factor, trend in zip(self.factors, self.trends, strict=True):
            design = trend.batch.design
            basis = trend.standardised(design) if self.restricted else design[:, :0]
            residuals = trend.residuals / np.sqrt(self.scales_of(trend))
            derivatives = factor.derivatives(nearby, residuals, basis)
            gradient += derivatives.gradient
            information += derivatives.information
        return gradient, information

    def scales_of(self, trend: GlsTrend) -> Array | float:
        """Return the factor on the kernel. A subclass may give each replicate its own."""
        return self.scale


class Likelihood:
    """The likelihood of some batches as a function of the kernel.

    Parameters
    ----------
    kernel
        The kernel by which neighbours are chosen, if the algebra uses any.
    evaluation
        The class of the results, which determines how the common scale is treated.
    """

    # How large a numerical error the optimiser should expect in the likelihood's values. Here there
    # is only round-off, so the search may trust any difference between values.
    slack = 0.0
    # Gaussian values need no prior to keep their estimates finite.
    priors: Sequence[KernelPrior] = ()

    def __init__(
        self,
        batches: Sequence[Batch],
        kernel: Kernel,
        algebra: Algebra,
        restricted: bool,
        evaluation: type[Evaluation] = Evaluation,
    ) -> None:
        self.batches, self.restricted, self._evaluation = batches, restricted, evaluation
        self.solvers = [algebra.solver(batch.points, kernel) for batch in batches]

    def __call__(self, kernel: Kernel, profiled: bool = False) -> Evaluation:
        factors = [solver.factor(kernel) for solver in self.solvers]
        return self._evaluation.of(self.batches, factors, self.restricted, profiled)

    def vecchia_kl(self, kernel: Kernel) -> float:
        """Estimate by how much the log-likelihood lies under the exact one."""
        pairs = zip(self.batches, self.solvers, strict=True)
        return sum(len(batch.replicates) * solver.vecchia_kl(kernel) for batch, solver in pairs)

    def spurious_gain(self, kernel: Kernel) -> float:
        """Return the gain in log-likelihood that a biased gradient could wrongly predict.

        It is 0 here, because the gradient of a Gaussian likelihood has no bias.
        """
        return 0.0
