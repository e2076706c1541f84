"""The changes that `auto=True` may make to a model, in the order in which they are tried."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from geoaccessor.data.crs import is_geographic
from geoaccessor.data.samples import Samples
from geoaccessor.observation.model import ObservationModel
from geoaccessor.observation.transforms import TransformName
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.parameters import Estimate
from geoaccessor.plugin.registry import covariance, distance, is_built_in
from geoaccessor.plugin.structure import Structure
from geoaccessor.plugin.working_parameters import is_unguided
from geoaccessor.problem.options import FitOptions
from geoaccessor.selection.defaults import straight_line
from geoaccessor.validity.verdict import can_be_valid

# An improvement in AIC of this size hardly ever arises by chance. A smaller threshold would change
# the model, or warn about it, more often.
PLAIN_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """One change to the best model so far. Fields that are None are left as they are.

    If `after` names another candidate, this one is tried only if that one was kept.
    """

    name: str
    transform: TransformName | None = None
    covariance: Covariance | None = None
    distance: Distance | None = None
    after: str | None = None

    def applied(self, specified: Structure, options: FitOptions) -> tuple[Structure, FitOptions]:
        """Return the structure and the options with this change made."""
        specified = replace(
            specified,
            covariance=self.covariance or specified.covariance,
            distance=self.distance or specified.distance,
        )
        return specified, replace(options, transform=self.transform or options.transform)


def candidates(
    samples: Samples,
    specified: Structure,
    options: FitOptions,
    observation: ObservationModel,
    regional: float | None,
) -> Iterator[Candidate]:
    """Yield the changes to try. A transform, distance or covariance that the user gave is kept.

    Nested terms are tried before anisotropy, because on survey lines anisotropy could otherwise
    mimic them. In large data, adjacent rows would pull both nested terms to short ranges, so one
    term starts at the long range `regional`.
    """
    may_change_covariance = options.covariance is None and not specified.needs_time
    if options.distance is None and options.use_z:
        yield Candidate("vertical anisotropy", distance=vertical_anisotropy())
    if options.transform is None and _is_free_of_units(specified, options):
        yield from _transforms(observation.transforms_to_try(samples.values))
    exponential, smooth = covariance("exponential"), covariance("matern", smoothness=1.5)
    base = smooth if can_be_valid(specified.distance, smooth, specified.ndim) else exponential
    if may_change_covariance:
        nested = replace(base, range=Estimate(start=regional)) + exponential
        yield Candidate("nested terms", covariance=nested)
    if may_change_covariance and (
        hooks(specified.distance).confined or not is_built_in(specified.distance)
    ):
        with_straight_line = base + smooth.on(straight_line(samples.sites))
        yield Candidate("sum with the straight line", covariance=with_straight_line)
    if options.distance is None:
        local = is_geographic(samples.sites.crs)
        yield Candidate("anisotropy", distance=distance("anisotropic", local=local))
    if may_change_covariance and regional and not hooks(specified.distance).confined:
        yield Candidate("a third term", covariance=nested + base, after="nested terms")
    if may_change_covariance and specified.covariance == exponential:
        yield Candidate("smoothness", covariance=covariance("matern"))
    elif may_change_covariance:
        yield Candidate("exponential", covariance=exponential)


def vertical_anisotropy() -> Distance:
    """Return a distance that is isotropic in x and y, and has a free vertical ratio."""
    return distance("anisotropic", azimuth=0, ratio=1)


def _transforms(possible: list[TransformName]) -> Iterator[Candidate]:
    """Yield the square root and then the logarithm, where the values allow them.

    The likelihood is taken to have one peak along the Box-Cox powers, where the logarithm lies
    beyond the square root. So the logarithm is tried only if the square root was kept.
    """
    if "sqrt" in possible:
        yield Candidate("square root", transform="sqrt")
    if "log" in possible:
        yield Candidate("logarithm", transform="log", after="square root")


def _is_free_of_units(specified: Structure, options: FitOptions) -> bool:
    """Return whether the values can be transformed without changing what the user specified.

    A given mean, error variance, non-zero sill or nugget, or a start, bound or prior for one, is on
    the scale of the values. So are averages over areas.
    """
    variances = (s for s in specified.parameters.values() if s.declared.unit == "variance")
    given = any(not is_unguided(s) if s.free else np.any(s.value) for s in variances)
    return (
        not (given or specified.of_areas)
        and options.mean is None
        and options.error_variance is None
    )
