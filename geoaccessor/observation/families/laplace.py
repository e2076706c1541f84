"""Laplace's method, which matches each measurement's density at the mode of the latent values.

It understates the sill where each row carries little information. It is used for `method="ml"`, as
in other packages.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.pseudo_observations import (
    LEAST_INFORMATION,
    MOST_STEPS,
    Approximation,
    Krige,
    PseudoObservations,
    Settled,
)
from geoaccessor.solvers.kernel import Kernel

# Two lengths on the latent scale, in multiples of `Measurements.unit`. The first is the step of the
# density's finite differences. The second is the longest Newton step, which prevents overflow.
_DIFFERENCE, _LONGEST_STEP = 0.02, 3.0
# Under ML, the trend has converged when it would move by less than this many standard errors.
_TREND_TOLERANCE = 3e-3


class Slopes(NamedTuple):
    """Each measurement's log density, and its derivatives with respect to the latent value.

    `score` is the first derivative, `information` is minus the second, `W`, and `information_slope`
    is the derivative of that, `W'`.
    """

    value: Array
    score: Array
    information: Array
    information_slope: Array

    @classmethod
    def of(cls, measured: Measurements, latent: Array) -> "Slopes":
        """Differentiate the log density at `latent`, by five-point finite differences."""
        unit, step = measured.unit, _DIFFERENCE * measured.unit
        a, b, c, d, e = measured.log_density(latent + step * np.arange(-2, 3)[:, None])
        information = (a - 16 * b + 30 * c - 16 * d + e) / (12 * step**2)
        informs = information > LEAST_INFORMATION / unit**2
        return cls(
            value=c,
            score=(a - 8 * b + 8 * d - e) / (12 * step),
            information=np.where(informs, information, LEAST_INFORMATION / unit**2),
            information_slope=np.where(informs, (a - 2 * b + 2 * d - e) / (2 * step**3), 0.0),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SettledWithFamily(Settled):
    """Converged pseudo-observations under a family whose density may have free parameters.

    The derivatives with respect to those parameters come from `family_changes`.
    """

    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        errors, changes = [self.kriged.pseudo.errors] * len(nearby), {}
        for index, kernel in enumerate(nearby):
            if kernel.structure.family != self.kernel.structure.family:
                moved = self.measured.under(kernel)
                here, there = (Slopes.of(m, self.kriged.latent) for m in (self.measured, moved))
                changes[index] = self.family_changes(moved, here, there)
                errors[index] = errors[index] * here.information / there.information
        gradient, information = self.gaussian_derivatives(nearby, errors)
        if changes:
            by_row, block = np.array([*changes.values()]), np.ix_([*changes], [*changes])
            gradient[[*changes]] = by_row.sum(axis=1)
            # The Gaussian information about the family's parameters comes only from the error
            # variances. The outer product of the rows' scores also includes what the shape of the
            # density reveals, such as its share of zeros. So the information is raised to that
            # product in the directions where the product is larger.
            sizes = np.sqrt(np.square(by_row).sum(axis=1)).clip(1e-150)
            scaling = np.outer(sizes, sizes)
            excess, axes = np.linalg.eigh((by_row @ by_row.T - information[block]) / scaling)
            information[block] += (axes * excess.clip(0.0)) @ axes.T * scaling
        return gradient, information

    @abstractmethod
    def family_changes(self, moved: Measurements, here: Slopes, there: Slopes) -> Array:
        """Return each row's part of the change in `value` under the family of `moved`.

        `here` and `there` are the slopes at the kriged latent values, under the current family and
        under that one.
        """


class _AtTheMode(SettledWithFamily):
    def family_changes(self, moved: Measurements, here: Slopes, there: Slopes) -> Array:
        kriged = self.kriged
        pulled = kriged.factor.solve(self.projected_skew[:, None])[:, 0]
        of_scores = kriged.pseudo.errors * (self.skew - pulled) * (there.score - here.score)
        of_determinant = kriged.variances * (there.information - here.information) / 2
        return here.value - there.value + of_scores + of_determinant


class Laplace(Approximation):
    """Newton's method for the mode, and the likelihood from the curvature there.

    Each step kriges `z = latent + D score` with `D = 1 / W`. The likelihood is that of the
    pseudo-observations, times the ratio of the measurements' density to theirs at the mode. Half
    its log determinant changes with each latent value at the rate `variance W' / 2`, which is the
    skew.
    """

    name = "Laplace's method"

    def settled(
        self,
        krige: Krige,
        pseudo: PseudoObservations,
        measured: Measurements,
        kernel: Kernel,
        tolerance: float,
    ) -> Settled:
        unit = measured.unit
        latent, last_size = krige(pseudo).latent, np.inf
        for step in range(MOST_STEPS):
            slopes = Slopes.of(measured, latent)
            errors = 1 / slopes.information
            pseudo = PseudoObservations(latent + errors * slopes.score, errors, pseudo.skew)
            kriged = krige(pseudo)
            move = kriged.latent - latent
            size = np.abs(move).max() / unit
            if converged := size < tolerance:
                skew = kriged.variances * slopes.information_slope / 2
                trend_gradient = (
                    kriged.factor.solve((errors * (skew - pseudo.skew))[:, None]).T
                    @ kriged.batch.design
                )
                if (
                    kriged.restricted
                    or np.linalg.norm(kriged.trend.standardised(trend_gradient)) < _TREND_TOLERANCE
                ):
                    break
                pseudo = pseudo._replace(skew=skew)
                kriged = replace(kriged, pseudo=pseudo)
                move, size = kriged.latent - latent, np.inf
            if step == MOST_STEPS - 1 or np.isnan(size):
                skew = pseudo.skew
                break
            damping = 0.5 if np.inf > size > last_size and step > 5 else 1.0
            latent = latent + damping * move.clip(-_LONGEST_STEP * unit, _LONGEST_STEP * unit)
            last_size = size
        gaussian = -(np.log(2 * np.pi * errors) + errors * np.square(slopes.score)) / 2
        value = kriged.value - (slopes.value - gaussian).sum() + skew @ move
        return _AtTheMode(
            kriged=kriged,
            measured=measured,
            kernel=kernel,
            value=float(value),
            skew=skew,
            converged=bool(converged),
        )
