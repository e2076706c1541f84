"""A penalty that keeps the sill finite where values only bound the latent one.

A presence or a zero count is one-sided: it tells only the sign of `latent + noise`. Its likelihood
therefore levels off as the latent variance `v` grows beyond the noise variance `c`. The trend's
coefficients grow with `√(v + c)`, so integrating over one of them adds `log(1 + v/c) / 2` to the
restricted log-likelihood, which grows without bound. The penalty subtracts that term.

A fit also gets a weak Beta(2, 2) prior on the field's share of the variance,
`v / (v + c)`. It keeps the share away from 0 and 1, where prediction intervals would have no width
or would cover everything.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.plugin.priors import Prior
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.kernel_prior import KernelPrior
from geoaccessor.solvers.kernel import Kernel

# The noise variance `c` of the logit link. That of other links is within a small factor of it,
# which is close enough for a prior.
_NOISE = np.pi**2 / 3


@dataclass(frozen=True)
class OneSided:
    """The penalty for one-sided measurements. With the defaults it is 0.

    Attributes
    ----------
    share
        The share of the rows that are one-sided, by which the prior is weighted.
    loose_coefficients
        The number of trend coefficients less the number of rows that are not one-sided, or 0 if
        that is negative. Each such row determines one coefficient, which then needs no penalty.
    """

    share: float = 0.0
    loose_coefficients: int = 0

    @classmethod
    def of(cls, batches: Sequence[Batch], measurements: Sequence[Measurements]) -> Self:
        rows = one_sided = coefficients = 0
        for batch, measured in zip(batches, measurements, strict=True):
            if measured.limits is not None:
                return cls()
            one_sided += int(measured.is_one_sided.sum())
            rows, coefficients = rows + len(batch.points), coefficients + batch.design.shape[1]
        return cls(one_sided / rows, max(coefficients - (rows - one_sided), 0))

    def penalty(self, kernel: Kernel) -> float:
        """Return the amount to subtract from the restricted log-likelihood."""
        if not self.loose_coefficients:
            return 0.0
        return float(-self.loose_coefficients / 2 * np.log1p(-_share_of_the_field(kernel)))

    @property
    def priors(self) -> list[KernelPrior]:
        if not self.share:
            return []
        return [KernelPrior(Prior(scipy.stats.beta(2, 2)), _share_of_the_field, self.share)]


def _share_of_the_field(kernel: Kernel) -> float:
    """Return `v / (v + c)`, the field's share of the variance.

    `v` is the nugget plus the mean semivariance among the samples, so it also exists without a
    sill.
    """
    variance = kernel.semivariances(kernel.extent_sample.pairs).mean() + kernel.structure.nugget
    return float(variance / (variance + _NOISE))
