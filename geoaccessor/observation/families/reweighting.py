"""Heavy-tailed errors, as Gaussian errors whose variances differ from row to row.

A heavy-tailed density lies above every Gaussian curve that touches it at some error `±√u`. Putting
such a curve in the place of each row's density gives a Gaussian likelihood that is a lower bound on
the true one. The bound is tightest when `u` is the row's expected squared error. For Student's t,
that gives the row the error variance `nugget + u / (df + 1)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.pseudo_observations import (
    MOST_STEPS,
    Approximation,
    Krige,
    KrigedPseudoObservations,
    PseudoObservations,
    Settled,
)
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.hooks import hooks
from geoaccessor.solvers.kernel import Kernel

# The relative step of the finite difference that gives the slope of the density.
_DIFFERENCE = 1e-4
# For this many rounds, each row is classed afresh as an outlier or a sound value, by an inner
# iteration of this many steps. Later rounds only refine the variances, so that rows cannot keep
# switching between the two.
_ROUNDS_OF_CHOICE, _STEPS_OF_A_CHOICE = 4, 12


class Tangents(NamedTuple):
    """The Gaussian curves that touch an error density, with the nugget as the unit of variance.

    Each curve touches the density at the squared error in `squares`. It is the Gaussian density
    with the variance in `variances`, multiplied by `exp(log_heights)`.
    """

    squares: Array
    variances: Array
    log_heights: Array

    @classmethod
    def at(cls, squares: Array, family: Family) -> Self:
        squares = np.maximum(squares, 2 * _DIFFERENCE)
        step = _DIFFERENCE * (1 + squares)
        logs = hooks(family).log_error_density(np.sqrt([squares - step, squares, squares + step]))
        assert logs is not None
        variances = np.maximum(step / (logs[0] - logs[2]), 1.0)
        gaussian = -(np.log(2 * np.pi * variances) + squares / variances) / 2
        return cls(squares, variances, logs[1] - gaussian)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Reweighted(Settled):
    tangents: Tangents

    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]:
        # The points of contact maximise the bound, so to first order they can be held fixed.
        moved = [Tangents.at(self.tangents.squares, self.measured.under(k).family) for k in nearby]
        errors = [_errors(t, self.measured, k) for t, k in zip(moved, nearby, strict=True)]
        gradient, information = self.gaussian_derivatives(nearby, errors)
        of_heights = [(self.tangents.log_heights - each.log_heights).sum() for each in moved]
        return gradient + of_heights, information


class Reweighting(Approximation):
    """The approximation that kriges the measured values, each with its tangent's variance."""

    name = "reweighting"

    def settled(
        self,
        krige: Krige,
        pseudo: PseudoObservations,
        measured: Measurements,
        kernel: Kernel,
        tolerance: float,
    ) -> Settled:
        assert measured.limits is not None
        pseudo = pseudo._replace(values=measured.limits[0] - measured.base)
        nugget, unit = float(kernel.structure.nugget), measured.least_variance(kernel)
        kriged, family = krige(pseudo), measured.family
        tangents = _best_tangents(kriged, nugget, unit, family)
        for step in range(1, MOST_STEPS):
            kriged = krige(pseudo._replace(errors=_errors(tangents, measured, kernel)))
            if step < _ROUNDS_OF_CHOICE:
                better = _best_tangents(kriged, nugget, unit, family)
            else:
                noise = unit * tangents.variances
                expected = noise + noise**2 * (np.square(kriged.solved) - kriged.precisions)
                better = Tangents.at(expected / unit, family)
            # A row's weight in kriging changes by this share.
            change = unit * np.abs(better.variances - tangents.variances) * kriged.precisions
            if (converged := change.max() < tolerance) or step == MOST_STEPS - 1:
                break
            tangents = better
        value = kriged.value - float(tangents.log_heights.sum())
        return _Reweighted(
            kriged=kriged,
            measured=measured,
            kernel=kernel,
            value=value,
            skew=pseudo.skew,
            converged=bool(converged),
            tangents=tangents,
        )


def _errors(tangents: Tangents, measured: Measurements, kernel: Kernel) -> Array:
    """Return the error variances to add to the kernel's nugget."""
    return measured.least_variance(kernel) * tangents.variances - float(kernel.structure.nugget)


def _best_tangents(
    kriged: KrigedPseudoObservations, nugget: float, unit: float, family: Family
) -> Tangents:
    """Return each row's best tangent, given what the other rows predict for it.

    A value far from that prediction has two explanations: an unusual field, or a large error. The
    bound has a local maximum for each, so both are found, and the higher is kept. `unit` is the
    nugget plus a small floor, and serves as the unit of variance.
    """
    means, variances = kriged.given_the_others()
    # A row that alone determines a trend coefficient has no prediction, and is trusted.
    is_predicted = np.isfinite(means) & (kriged.precisions > 0)
    misses = np.where(is_predicted, np.square(kriged.pseudo.values - means), 0.0) / unit
    of_signal = np.where(is_predicted, variances - nugget, unit).clip(0.0) / unit
    tangents = Tangents.at(np.array([0 * misses, misses + of_signal]), family)
    for _ in range(_STEPS_OF_A_CHOICE):
        share = tangents.variances / (tangents.variances + of_signal)
        tangents = Tangents.at(share**2 * misses + share * of_signal, family)
    totals = tangents.variances + of_signal
    bounds = tangents.log_heights - (np.log(totals) + misses / totals) / 2
    return Tangents.at(np.choose(bounds.argmax(axis=0), tangents.squares), family)
