"""Priors on quantities that a kernel determines, as terms that are added to the likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.plugin.priors import Prior
from geoaccessor.solvers.kernel import Kernel


@dataclass(frozen=True, eq=False)
class KernelPrior:
    """The prior of one `quantity`, such as a parameter. Its log density counts `weight` times."""

    prior: Prior
    quantity: Callable[[Kernel], float]
    weight: float = 1.0

    def loss(self, kernel: Kernel) -> float:
        """Return the negative log density, up to a constant."""
        return self.weight * float(self.prior.loss(np.array(self.quantity(kernel))))

    def derivatives(self, kernel: Kernel, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        """Return the change of `loss` towards each nearby kernel, and its curvature."""
        values = np.array([self.quantity(each) for each in (kernel, *nearby)])
        losses = self.prior.loss(values)
        information = self.prior.information(values[0], values[1:])
        return self.weight * (losses[1:] - losses[0]), self.weight * information
