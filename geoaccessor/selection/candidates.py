"""The changes that `auto=True` may make to a model, in the order in which they are tried."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from geoaccessor.common import thresholds
from geoaccessor.data.crs import is_geographic
from geoaccessor.data.samples import Samples
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.observation.transform_names import TransformName
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.parameters import Estimate
from geoaccessor.plugin.registry import covariance, distance, family, is_built_in
from geoaccessor.plugin.structure import Structure
from geoaccessor.plugin.working_parameters import is_unguided
from geoaccessor.problem.options import FitOptions, is_supported
from geoaccessor.selection.defaults import straight_line
from geoaccessor.solvers.points import extent
from geoaccessor.validation.outliers import are_harmful, find_outliers
from geoaccessor.validity.verdict import can_be_valid

# An improvement in AIC of this size hardly ever arises by chance. A smaller threshold would change
# the model, or warn about it, more often.
CLEAR_AIC_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """One change to the best model so far. Fields that are None are left as they are.

    `after` names candidates that must have been kept. `has_heavy_tails` gives the errors Student's
    t, or makes them Gaussian again.
    """

    name: str
    transform: TransformName | None = None
    covariance: Covariance | None = None
    distance: Distance | None = None
    has_heavy_tails: bool | None = None
    after: tuple[str, ...] = ()

    def is_worth_trying(self, best: Fitted, kept: Collection[str]) -> bool:
        """Return whether to try this on the `best` fit, which has the changes named `kept`."""
        if not set(self.after) <= set(kept):
            return False
        return not self.has_heavy_tails or are_harmful(find_outliers(best), best)

    def applied(self, specified: Structure, options: FitOptions) -> tuple[Structure, FitOptions]:
        """Return the structure and the options with this change made."""
        specified = replace(
            specified,
            covariance=self.covariance or specified.covariance,
            distance=self.distance or specified.distance,
        )
        if self.has_heavy_tails is not None:
            specified = replace(
                specified, family=family("student_t") if self.has_heavy_tails else None
            )
        return specified, replace(options, transform=self.transform or options.transform)


def candidates(
    samples: Samples, specified: Structure, options: FitOptions, start: Fitted
) -> Iterator[Candidate]:
    """Yield the changes to try. A transform, distance or covariance that the user gave is kept.

    `start` is the fit of the default model. Nested terms are tried before anisotropy, because on
    survey lines anisotropy could otherwise mimic them. One of the nested terms starts at the extent
    of the data, because near rows would pull both to short ranges.
    """
    may_change_covariance = options.covariance is None and not (
        specified.needs_time or options.predictors
    )
    if options.distance is None and options.use_z:
        yield Candidate("vertical anisotropy", distance=vertical_anisotropy())
    up = covariance("tail_up")
    may_follow_flow = may_change_covariance and can_be_valid(specified.distance, up, specified.ndim)
    if may_follow_flow:  # Without the flow, the steps at confluences would be taken for outliers.
        yield Candidate("tail-up", covariance=up)
    yield from _distributions(samples, specified, options, start)
    regional = extent(start.structure.terms[0], start.problem.extent_sample) or None
    is_large = samples.largest_replicate > thresholds.EXACT_FIT_UP_TO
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
        ratio = None if options.method == "wls" else Estimate(0.6, prior=_anisotropy_ratio_prior())
        yield Candidate("anisotropy", distance=distance("anisotropic", local=local, ratio=ratio))
    if may_change_covariance and is_large and not hooks(specified.distance).confined:
        yield Candidate("a third term", covariance=nested + base, after=("nested terms",))
    if may_change_covariance and specified.covariance == exponential:
        yield Candidate("smoothness", covariance=covariance("matern"))
    elif may_change_covariance:
        yield Candidate("exponential", covariance=exponential)
    if may_follow_flow:
        down, overland = covariance("tail_down"), smooth.on(straight_line(samples.sites))
        yield Candidate("both tails", covariance=up + down)
        yield Candidate("tail-up with the straight line", covariance=up + overland)
        yield Candidate("both tails with the straight line", covariance=up + down + overland)


def vertical_anisotropy() -> Distance:
    """Return a distance that is isotropic in x and y, and has a free vertical ratio."""
    return distance("anisotropic", azimuth=0, ratio=1)


def _anisotropy_ratio_prior() -> Any:
    """Return a prior for the ratio of an anisotropy, whose log density is `-log(ratio)² / 2`.

    A few extreme values always line up in some direction, and a very thin ellipse would fit them. A
    ratio of a quarter costs about 1 in log-likelihood, and one of a hundredth costs over 10.
    """
    return scipy.stats.lognorm(1, scale=2.72)


def _distributions(
    samples: Samples, specified: Structure, options: FitOptions, start: Fitted
) -> Iterator[Candidate]:
    """Yield the changes to the distribution of the values, as far as the values allow them.

    The likelihood is taken to have one peak along the Box-Cox powers, where the logarithm lies
    beyond the square root. So the logarithm is tried only if the root was kept. Heavy tails are for
    outliers that no transform explains. The transform may then have been chosen for the outliers
    alone.
    """
    is_gaussian, possible = not start.observation.has_family, []
    if options.transform is None and _may_be_transformed(specified, options):
        possible = start.observation.transforms_to_try(samples.values)
    if "sqrt" in possible:
        yield Candidate("square root", transform="sqrt")
    if "log" in possible:
        yield Candidate("logarithm", transform="log", after=("square root",))
    heavy = Candidate("heavy tails", has_heavy_tails=True)
    with_heavy_tails, _ = heavy.applied(specified, options)
    if is_gaussian and is_supported(options, with_heavy_tails, len(samples.names)):
        yield heavy
        yield Candidate("no transform", transform="none", after=("square root", heavy.name))
    if "normal_score" in possible and is_gaussian:
        yield Candidate("normal scores", transform="normal_score", has_heavy_tails=False)


def _may_be_transformed(specified: Structure, options: FitOptions) -> bool:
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
