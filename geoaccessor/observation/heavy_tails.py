"""The observation model for values whose errors have heavy tails, so that some are outliers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.pseudo_observations import Approximation
from geoaccessor.observation.families.reweighting import Reweighting
from geoaccessor.observation.latent import Latent
from geoaccessor.plugin.hooks import hooks
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.leave_out import LeftOut
from geoaccessor.solvers.kernel import Kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class HeavyTailed(Latent):
    """The model in which each transformed value is the field plus an error of the family's density.

    The pseudo-observations are the values themselves, and an outlier has a large error variance.
    """

    resists_outliers = True

    def _measure(self) -> Measurements:
        values = self.transform.forward(self.samples.values[:, 0])
        # The starts and priors of the search are scaled by the first guess, so outliers are clipped
        # in that guess.
        low, high = np.quantile(values, [0.1, 0.9])
        guess = values.clip(2 * low - high, 2 * high - low) if high > low else values
        measured = Measurements.with_limits(
            self.samples, self.family, np.array([values] * 2), guess
        )
        errors = measured.unit**2 + np.square(values - guess)
        return replace(measured, guess=np.column_stack([guess, errors]))

    def _approximation(self, restricted: bool) -> Approximation:
        return Reweighting()

    def noise_factor(self) -> float:
        """Return the variance of the Gaussian that has the same 95% interval as the errors."""
        errors = np.sinh(np.linspace(0, 8, 2_001))
        logs = hooks(self.family).log_error_density(errors)
        assert logs is not None
        within = 2 * scipy.integrate.cumulative_trapezoid(np.exp(logs), errors, initial=0)
        return float(np.interp(0.95, within, errors) / scipy.special.ndtri(0.975)) ** 2

    def left_out_variances(
        self, batch: Batch, left_out: LeftOut, kernel: Kernel, squares: Callable[[], Array]
    ) -> Array:
        of_latent = super().left_out_variances(batch, left_out, kernel, squares)
        return of_latent + (self.noise_factor() - 1) * kernel.structure.nugget
