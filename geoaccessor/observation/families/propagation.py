"""Expectation propagation (Minka 2001), which matches each latent value's mean and variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.laplace import Laplace, SettledWithFamily, Slopes
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.pseudo_observations import (
    LEAST_INFORMATION,
    MOST_STEPS,
    Approximation,
    Krige,
    PseudoObservations,
    Settled,
)
from geoaccessor.observation.families.truncation import truncated
from geoaccessor.solvers.kernel import Kernel

# Expectation propagation matches the moments to this multiple of the tolerance, measured in each
# latent value's own standard deviation.
_MOMENT_TOLERANCE_FACTOR = 5.0
# Expectation propagation starts from a rough mode, at which Newton's method stopped with a step
# shorter than this. The error of that mode is about the square of the step.
_NEAR_THE_MODE = 0.5
# The share of the rows' total information that expectation propagation may leave unmatched. It must
# be small for presence data, where the relative error of the sill is several times as large.
_INFORMATION_TOLERANCE = 3e-3
# The Gauss-Hermite rule. More nodes follow a skewed density better, but each costs an evaluation.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


class Cavity(NamedTuple):
    """The cavity distributions: each latent value's Gaussian distribution given the other rows.

    `means` and `variances` are their moments. `values` and `errors` are each row's own `z` and `D`.
    """

    means: Array
    variances: Array
    values: Array
    errors: Array

    def tilted(self, measured: Measurements) -> tuple[Array, Array, Array]:
        """Return the moments of the tilted distributions: each cavity times its row's likelihood.

        The three results are the log probability of the measurement, the shift of the latent mean
        in the cavity's standard deviations, and the share by which the latent variance is reduced.
        """
        spreads = np.sqrt(self.variances)
        if measured.limits is not None:
            return truncated((measured.limits - measured.base - self.means) / spreads)
        # The nodes are placed by the latent value's distribution given the current
        # pseudo-observation, because that may be far narrower than the cavity.
        gain = self.variances / (self.variances + self.errors)
        nodes = gain * (self.values - self.means) / spreads + np.sqrt(1 - gain) * _NODES[:, None]
        terms = measured.log_density(self.means + spreads * nodes)
        terms += (np.square(_NODES[:, None]) - np.square(nodes)) / 2
        weights = _WEIGHTS[:, None] * np.exp(terms - (top := terms.max(axis=0)))
        weights /= (total := weights.sum(axis=0))
        mean = (weights * nodes).sum(axis=0)
        # A peak that falls between the nodes would seem to have no variance. The floor limits how
        # much one iteration can narrow the distribution, so such a peak is approached in steps.
        variance = np.maximum((weights * np.square(nodes - mean)).sum(axis=0), (1 - gain) / 20)
        return top + np.log(total * np.sqrt((1 - gain) / (2 * np.pi))), mean, 1 - variance

    def matching(self, shifts: Array, reductions: Array) -> tuple[Array, Array]:
        """Return the `z` and `D` that give the shifts and variance reductions from `tilted`."""
        reductions = reductions.clip(LEAST_INFORMATION, 1 - 1e-12)
        values = self.means + shifts * np.sqrt(self.variances) / reductions
        return values, self.variances * (1 - reductions) / reductions


@dataclass(frozen=True, eq=False, kw_only=True)
class _Propagated(SettledWithFamily):
    cavity: Cavity

    def family_changes(self, moved: Measurements, here: Slopes, there: Slopes) -> Array:
        return self.cavity.tilted(self.measured)[0] - self.cavity.tilted(moved)[0]


class Propagation(Approximation):
    """Expectation propagation, with all rows updated at once.

    Each row gets the `z` and `D` that give its latent value the same mean and variance as its
    measurement does, given the other rows. The steps are damped if the mismatch grows. Rows that
    were measured exactly stay as they are.
    """

    name = "expectation propagation"

    def started(
        self, krige: Krige, guess: PseudoObservations, measured: Measurements, kernel: Kernel
    ) -> PseudoObservations:
        """Return the pseudo-observations near the mode, if the measurements have a density.

        The quadrature nodes are centred by the current pseudo-observation. They miss the peak of a
        row's density unless the pseudo-observation is within about a standard error of it, and the
        standard error of a large count is tiny.
        """
        if measured.limits is not None:
            return guess
        pseudo = Laplace().settled(krige, guess, measured, kernel, _NEAR_THE_MODE).kriged.pseudo
        if (narrowest := np.sqrt(pseudo.errors.min()) / measured.unit) < _NEAR_THE_MODE**2:
            pseudo = Laplace().settled(krige, pseudo, measured, kernel, narrowest).kriged.pseudo
        return pseudo

    def settled(
        self,
        krige: Krige,
        pseudo: PseudoObservations,
        measured: Measurements,
        kernel: Kernel,
        tolerance: float,
    ) -> Settled:
        rows, damping, last = ~measured.is_exact, 1.0, np.inf
        inexact, least_variance = measured[rows], measured.least_variance(kernel)
        tolerance *= _MOMENT_TOLERANCE_FACTOR
        for _ in range(MOST_STEPS):
            kriged = krige(pseudo)
            values, errors = pseudo.values[rows], pseudo.errors[rows]
            means, variances = kriged.given_the_others(rows)
            variances = np.maximum(variances, least_variance)
            cavity = Cavity(means, variances, values, errors)
            log_probs, shifts, reductions = cavity.tilted(inexact)
            total = variances + errors
            reductions = reductions.clip(LEAST_INFORMATION, 1 - 1e-12)
            # Compare the tilted shift and reduction with those that the current `z` and `D` give.
            misses = (
                shifts - (values - means) * np.sqrt(variances) / total,
                reductions - variances / total,
            )
            scales = np.array([np.sqrt(1 - reductions), 1 - reductions])
            size = np.abs(misses / scales).max(initial=0.0)
            # A row with little information always has a small mismatch. The sill depends on the sum
            # over such rows, so that sum must match too.
            unmatched_share = np.abs(misses[1]).sum() / (1 + reductions.sum())
            size = max(size, tolerance * unmatched_share / _INFORMATION_TOLERANCE)
            if (converged := size < tolerance) or np.isnan(size):
                break
            damping = max(damping / 2, 0.1) if size > last else min(1.1 * damping, 1.0)
            last = size
            new_values, new_errors = cavity.matching(shifts, reductions)
            new_weights, old_weights = damping / new_errors, (1 - damping) / errors
            pseudo = PseudoObservations(pseudo.values.copy(), pseudo.errors.copy(), pseudo.skew)
            pseudo.errors[rows] = damped_errors = 1 / (new_weights + old_weights)
            pseudo.values[rows] = (new_weights * new_values + old_weights * values) * damped_errors
        gaussian = -(np.log(2 * np.pi * total) + np.square(values - means) / total) / 2
        value = kriged.value - float((log_probs - gaussian).sum())
        return _Propagated(
            kriged=kriged,
            measured=measured,
            kernel=kernel,
            value=value,
            skew=pseudo.skew,
            converged=bool(converged),
            cavity=cavity,
        )
