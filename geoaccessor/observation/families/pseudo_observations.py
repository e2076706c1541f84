"""Gaussian pseudo-observations that stand in for measurements under a family.

Each row's density is replaced by that of a Gaussian value `z` with a known error variance `D`, so
that the Gaussian likelihood and kriging code apply unchanged. The pseudo-observations are found by
iteration: they are kriged, updated from the result, and kriged again. An `Approximation` says how
they are updated.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.likelihood import GlsTrend
from geoaccessor.solvers.interface import Factor
from geoaccessor.solvers.kernel import Kernel

# The floor of a row's information, relative to the inverse of the latent variance. It keeps the
# error variance `D` finite.
LEAST_INFORMATION = 1e-8
# Newton's method converges in about five steps, and expectation propagation in about twenty. An
# iteration that reaches this many is taken to have failed.
MOST_STEPS = 60


class PseudoObservations(NamedTuple):
    """The pseudo-observations of a batch. Each array has shape `(n,)`.

    Attributes
    ----------
    values
        The Gaussian values `z`.
    errors
        Their error variances `D`.
    skew
        The slope, along each latent value, of half the log determinant in Laplace's method. The
        trend is estimated from `z - D * skew` under ML. It is 0 under the other methods.
    """

    values: Array
    errors: Array
    skew: Array


@dataclass(frozen=True, eq=False)
class KrigedPseudoObservations:
    """The pseudo-observations of a batch, kriged at their own rows.

    `factor` is that of their covariance matrix `V`, whose diagonal includes the errors `D`.
    """

    batch: Batch
    pseudo: PseudoObservations
    factor: Factor
    restricted: bool

    @cached_property
    def trend(self) -> GlsTrend:
        """The generalised least-squares trend.

        Under ML it is that of `z - D * skew`, which maximises the whole of Laplace's approximation.
        """
        values, errors, skew = self.pseudo
        shifted = values if self.restricted else values - errors * skew
        return GlsTrend.of(replace(self.batch, values=shifted[:, None]), self.factor)

    @cached_property
    def residuals(self) -> Array:
        return self.pseudo.values - self.batch.design @ self.trend.correction[:, 0]

    @cached_property
    def basis(self) -> Array:
        """The trend's basis `B`, with `B'V⁻¹B = I`. Under ML it has no columns."""
        design = self.batch.design
        return self.trend.standardised(design) if self.restricted else design[:, :0]

    @cached_property
    def solved(self) -> Array:
        """The vector `V⁻¹r`, where `r` holds the residuals."""
        return self.factor.solve(self.residuals[:, None])[:, 0]

    @property
    def latent(self) -> Array:
        """The kriged latent values, `z - D V⁻¹r`."""
        return self.pseudo.values - self.pseudo.errors * self.solved

    @cached_property
    def precisions(self) -> Array:
        """The diagonal of `V⁻¹`, with the trend projected out if it is integrated over."""
        rows = np.arange(len(self.residuals))
        trend_part = (
            np.square(self.factor.solve(self.basis)).sum(axis=1) if self.basis.size else 0.0
        )
        return self.factor.precision(rows, rows) - trend_part

    @property
    def variances(self) -> Array:
        """The kriging variances of the latent values."""
        errors = self.pseudo.errors
        return (errors * (1 - errors * self.precisions)).clip(0)

    def given_the_others(self, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return the mean and variance of some rows' latent values, each from the other rows."""
        values, errors, _ = self.pseudo
        precisions = self.precisions[rows]
        return values[rows] - self.solved[rows] / precisions, 1 / precisions - errors[rows]

    @property
    def value(self) -> float:
        """The negative log-likelihood of the pseudo-observations."""
        logdet = self.factor.logdet + (self.trend.logdet if self.restricted else 0.0)
        constant = self.batch.residual_dof(self.restricted) * np.log(2 * np.pi)
        return float(constant + logdet + self.residuals @ self.solved) / 2

    def projected(self, column: Array) -> Array:
        """Return a column less its generalised least-squares trend, or unchanged under ML."""
        return column - self.basis @ (self.basis.T @ self.factor.solve(column[:, None]))[:, 0]


Krige = Callable[[PseudoObservations], KrigedPseudoObservations]


@dataclass(frozen=True, eq=False, kw_only=True)
class Settled(ABC):
    """The pseudo-observations of a batch after their iteration under one `kernel`.

    `value` is the approximate negative log-likelihood of the measurements. `skew` is as in
    `PseudoObservations`, but computed at the final mode.
    """

    kriged: KrigedPseudoObservations
    measured: Measurements
    kernel: Kernel
    value: float
    skew: Array
    converged: bool

    @abstractmethod
    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        """Return the change of `value` towards each nearby kernel, and the information matrix."""

    def gaussian_derivatives(
        self, nearby: Sequence[Kernel], errors: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Return the `derivatives` of the Gaussian likelihood, with `errors` for each kernel.

        Under Laplace's method the mode moves with the parameters, by `D V⁻¹ ΔV V⁻¹ r`. That changes
        the determinant, which the term in `skew` accounts for.
        """
        kriged, skew = self.kriged, self.projected_skew[:, None]
        kernels = [with_errors(k, kriged.batch, e) for k, e in zip(nearby, errors, strict=True)]
        return kriged.factor.derivatives(
            kernels, kriged.residuals[:, None], kriged.basis, skew if skew.any() else None
        )

    @cached_property
    def projected_skew(self) -> Array:
        return self.kriged.projected(self.kriged.pseudo.errors * self.skew)


class Approximation(ABC):
    """A way to find the pseudo-observations. Its `name` is for a model's summary."""

    name: ClassVar[str]

    @abstractmethod
    def settled(
        self,
        krige: Krige,
        pseudo: PseudoObservations,
        measured: Measurements,
        kernel: Kernel,
        tolerance: float,
    ) -> Settled:
        """Iterate from `pseudo`, until the latent values move by less than about `tolerance`."""

    def started(
        self, krige: Krige, guess: PseudoObservations, measured: Measurements, kernel: Kernel
    ) -> PseudoObservations:
        """Return a safe start for `settled`, if there is nothing better than the first guess."""
        return guess


def with_errors(kernel: Kernel, batch: Batch, errors: Array) -> Kernel:
    """Return the kernel with `errors` as the known error variances of a batch's entries."""
    by_row = np.zeros(batch.points.row.max() + 1)
    by_row[batch.points.row] = errors
    return replace(kernel, errors=by_row)
