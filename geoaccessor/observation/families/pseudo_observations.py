"""Gaussian pseudo-observations that stand in for measurements under a family.

Each row's density is replaced by that of a Gaussian value `z` with a known error variance `D`, so
that the Gaussian likelihood and kriging code apply unchanged. The pseudo-observations are found by
iteration: they are kriged, updated from the result, and kriged again.

Expectation propagation (Minka 2001) matches each latent value's mean and variance. Laplace's method
matches the curvature at the mode, which understates the sill where each row carries little
information. It is used for `method="ml"`, as in other packages, unless the family has limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.plugin.family import Family
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.likelihood import GlsTrend
from geoaccessor.solvers.interface import Factor

# Two lengths on the latent scale, in multiples of `Measurements.unit`. The first is the step of the
# density's finite differences. The second is the longest Newton step, which prevents overflow.
_DIFFERENCE, _LONGEST_STEP = 0.02, 3.0
# The floor of a row's information, relative to the inverse of the latent variance. It keeps the
# error variance `D` finite.
_LEAST_INFORMATION = 1e-8
# Newton's method converges in about five steps, and expectation propagation in about twenty. An
# iteration that reaches this many is taken to have failed.
_MOST_STEPS = 60
# Under ML, the trend has converged when it would move by less than this many standard errors.
_TREND_TOLERANCE = 3e-3
# The share of the rows' total information that expectation propagation may leave unmatched. It must
# be small for presence data, where the relative error of the sill is several times as large.
_INFORMATION_TOLERANCE = 3e-3
# The Gauss-Hermite rule. More nodes follow a skewed density better, but each costs an evaluation.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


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
        trend is estimated from `z - D * skew` under ML. It is 0 under expectation propagation.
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

    @property
    def value(self) -> float:
        """The negative log-likelihood of the pseudo-observations."""
        logdet = self.factor.logdet + (self.trend.logdet if self.restricted else 0.0)
        constant = self.batch.residual_dof(self.restricted) * np.log(2 * np.pi)
        return float(constant + logdet + self.residuals @ self.solved) / 2

    def projected(self, column: Array) -> Array:
        """Return a column less its generalised least-squares trend, or unchanged under ML."""
        return column - self.basis @ (self.basis.T @ self.factor.solve(column[:, None]))[:, 0]


class Cavity(NamedTuple):
    """The cavity distributions: each latent value's Gaussian distribution given the other rows.

    `means` and `variances` are their moments. `values` and `errors` are each row's own `z` and `D`.
    """

    means: Array
    variances: Array
    values: Array
    errors: Array

    def tilted(self, measured: Measurements, family: Family) -> tuple[Array, Array, Array]:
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
        terms = measured.log_density(family, self.means + spreads * nodes)
        terms += (np.square(_NODES[:, None]) - np.square(nodes)) / 2
        weights = _WEIGHTS[:, None] * np.exp(terms - (top := terms.max(axis=0)))
        weights /= (total := weights.sum(axis=0))
        mean = (weights * nodes).sum(axis=0)
        # A peak that falls between the nodes would seem to have no variance. The floor limits how
        # much one iteration can narrow the distribution, so such a peak is approached in steps.
        variance = np.maximum((weights * np.square(nodes - mean)).sum(axis=0), (1 - gain) / 20)
        return top + np.log(total * np.sqrt((1 - gain) / (2 * np.pi))), mean, 1 - variance

    def matching(self, shifts: Array, losses: Array) -> tuple[Array, Array]:
        """Return the `z` and `D` that give the shifts and variance reductions from `tilted`."""
        losses = losses.clip(_LEAST_INFORMATION, 1 - 1e-12)
        values = self.means + shifts * np.sqrt(self.variances) / losses
        return values, self.variances * (1 - losses) / losses


class Settled(NamedTuple):
    """The result of iterating a batch's pseudo-observations.

    `value` is the approximate negative log-likelihood of the measurements. `skew` is as in
    `PseudoObservations`, but computed at the final mode. `cavity` is None under Laplace's method.
    """

    kriged: KrigedPseudoObservations
    value: float
    skew: Array
    converged: bool
    cavity: "Cavity | None" = None


class Slopes(NamedTuple):
    """Each measurement's log density, and its derivatives with respect to the latent value.

    `score` is the first derivative, `information` is minus the second, `W`, and `of_information` is
    the derivative of that, `W'`.
    """

    value: Array
    score: Array
    information: Array
    of_information: Array

    @classmethod
    def of(cls, measured: Measurements, family: Family, latent: Array, unit: float) -> "Slopes":
        """Differentiate the log density at `latent`, by five-point finite differences."""
        step = _DIFFERENCE * unit
        a, b, c, d, e = measured.log_density(family, latent + step * np.arange(-2, 3)[:, None])
        information = (a - 16 * b + 30 * c - 16 * d + e) / (12 * step**2)
        informs = information > _LEAST_INFORMATION / unit**2
        return cls(
            value=c,
            score=(a - 8 * b + 8 * d - e) / (12 * step),
            information=np.where(informs, information, _LEAST_INFORMATION / unit**2),
            of_information=np.where(informs, (a - 2 * b + 2 * d - e) / (2 * step**3), 0.0),
        )


Krige = Callable[[PseudoObservations], KrigedPseudoObservations]


def by_laplace(
    krige: Krige,
    pseudo: PseudoObservations,
    measured: Measurements,
    family: Family,
    unit: float,
    tolerance: float,
) -> Settled:
    """Find the pseudo-observations by Laplace's method, starting from `pseudo`.

    Each Newton step towards the mode kriges `z = latent + D score` with `D = 1 / W`. The likelihood
    is that of the pseudo-observations, times the ratio of the measurements' density to theirs at
    the mode. Half its log determinant changes with each latent value at the rate `variance W' / 2`,
    which is the skew.
    """
    latent, last_size = krige(pseudo).latent, np.inf
    for step in range(_MOST_STEPS):
        slopes = Slopes.of(measured, family, latent, unit)
        errors = 1 / slopes.information
        kriged = krige(
            pseudo := PseudoObservations(latent + errors * slopes.score, errors, pseudo.skew)
        )
        move = kriged.latent - latent
        size = np.abs(move).max() / unit
        if converged := size < tolerance:
            skew = kriged.variances * slopes.of_information / 2
            trend_gradient = (
                kriged.factor.solve((errors * (skew - pseudo.skew))[:, None]).T
                @ kriged.batch.design
            )
            if (
                kriged.restricted
                or np.linalg.norm(kriged.trend.standardised(trend_gradient)) < _TREND_TOLERANCE
            ):
                break
            kriged = replace(kriged, pseudo=(pseudo := pseudo._replace(skew=skew)))
            move, size = kriged.latent - latent, np.inf
        if step == _MOST_STEPS - 1 or np.isnan(size):
            skew = pseudo.skew
            break
        damping = 0.5 if np.inf > size > last_size and step > 5 else 1.0
        latent, last_size = (
            latent + damping * move.clip(-_LONGEST_STEP * unit, _LONGEST_STEP * unit),
            size,
        )
    gaussian = -(np.log(2 * np.pi * errors) + errors * np.square(slopes.score)) / 2
    value = kriged.value - (slopes.value - gaussian).sum() + skew @ move
    return Settled(kriged, float(value), skew, bool(converged))


def by_propagation(
    krige: Krige,
    pseudo: PseudoObservations,
    measured: Measurements,
    family: Family,
    least_variance: float,
    tolerance: float,
) -> Settled:
    """Find the pseudo-observations by expectation propagation, starting from `pseudo`.

    Each row gets the `z` and `D` that give its latent value the same mean and variance as its
    measurement does, given the other rows. All rows are updated at once, with damping if the
    mismatch grows. Rows that were measured exactly stay as they are.
    """
    rows, damping, last = ~measured.is_exact, 1.0, np.inf
    measured = measured[rows]
    for _ in range(_MOST_STEPS):
        kriged = krige(pseudo)
        values, errors, precisions = (
            pseudo.values[rows],
            pseudo.errors[rows],
            kriged.precisions[rows],
        )
        means = values - kriged.solved[rows] / precisions
        variances = np.maximum(1 / precisions - errors, least_variance)
        cavity = Cavity(means, variances, values, errors)
        log_probs, shifts, reductions = cavity.tilted(measured, family)
        total = variances + errors
        reductions = reductions.clip(_LEAST_INFORMATION, 1 - 1e-12)
        # Compare the tilted shift and reduction with those that the current `z` and `D` give.
        misses = (
            shifts - (values - means) * np.sqrt(variances) / total,
            reductions - variances / total,
        )
        size = np.abs(misses / np.array([np.sqrt(1 - reductions), 1 - reductions])).max(initial=0.0)
        # A row with little information always has a small mismatch. The sill depends on the sum
        # over such rows, so that sum must match too.
        unmatched_share = np.abs(misses[1]).sum() / (1 + reductions.sum())
        size = max(size, tolerance * unmatched_share / _INFORMATION_TOLERANCE)
        if (converged := size < tolerance) or np.isnan(size):
            break
        damping, last = (max(damping / 2, 0.1) if size > last else min(1.1 * damping, 1.0), size)
        new_values, new_errors = cavity.matching(shifts, reductions)
        weights = damping / new_errors, (1 - damping) / errors
        pseudo = PseudoObservations(pseudo.values.copy(), pseudo.errors.copy(), pseudo.skew)
        pseudo.errors[rows] = 1 / (weights[0] + weights[1])
        pseudo.values[rows] = (weights[0] * new_values + weights[1] * values) * pseudo.errors[rows]
    gaussian = -(np.log(2 * np.pi * total) + np.square(values - means) / total) / 2
    return Settled(
        kriged,
        kriged.value - float((log_probs - gaussian).sum()),
        pseudo.skew,
        bool(converged),
        cavity,
    )


def truncated(limits: Array) -> tuple[Array, Array, Array]:
    """Return the log probability, mean and `1 - variance` of a truncated standard Gaussian.

    `limits` has shape `(2, n)`, with the lower limits first.
    """
    # Mirror each interval into the lower tail, where the log probability keeps its precision.
    flip = np.where(limits[0] > -limits[1], -1.0, 1.0)
    low, high = np.sort(flip * limits, axis=0).clip(-1e5, 1e5)
    upper = scipy.special.log_ndtr(high)
    logs = upper + np.log1p(-np.exp(scipy.special.log_ndtr(low) - upper).clip(max=1 - 1e-15))
    at_low, at_high = (np.exp(-np.square(z) / 2 - logs) / np.sqrt(2 * np.pi) for z in (low, high))
    mean = at_low - at_high
    return logs, flip * mean, np.square(mean) + high * at_high - low * at_low
