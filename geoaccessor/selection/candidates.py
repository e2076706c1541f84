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

# A model is clearly better if it lowers the AIC by this much, which hardly ever happens by chance.
# A smaller threshold would change the model, or warn about it, more often.
CLEAR_AIC_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """One change to the best model so far. A field that is None changes nothing.

    The change is tried only if all the candidates that `after` names were kept. If
    `has_heavy_tails` is True, the errors follow Student's t, and if it is False, they become
    Gaussian again.
    """

    name: str
    transform: TransformName | None = None
    covariance: Covariance | None = None
    distance: Distance | None = None
    has_heavy_tails: bool | None = None
    after: tuple[str, ...] = ()

    def is_worth_trying(self, best: Fitted, kept: Collection[str]) -> bool:
        """Return whether to try this change on the `best` fit, which has the changes in `kept`.

        Heavy tails are tried only if outliers harm that fit. Outliers depend on the model, so the
        final fit looks for its own.
        """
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
    survey lines an anisotropy could otherwise imitate them. The range of one nested term starts at
    the extent of the data. Otherwise the many close pairs of rows would pull both terms to short
    ranges.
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
    """Return a prior against very thin anisotropies, with the log density `-log(ratio)² / 2`.

    A few extreme values always line up in some direction, and a very thin ellipse would fit them.
    Under this prior, a ratio of 1/4 costs about 1 in log-likelihood, and a ratio of 1/100 costs
    over 10.
    """
    return scipy.stats.lognorm(1, scale=2.72)


def _distributions(
    samples: Samples, specified: Structure, options: FitOptions, start: Fitted
) -> Iterator[Candidate]:
    """Yield the transforms and the heavy-tailed errors that these values allow.

    The likelihood is assumed to have a single peak over the Box-Cox exponents 1, 1/2 and 0. So the
    logarithm is tried only if the square root was kept. Heavy tails are for outliers that no
    transform explains. If they are kept, the transform may have been chosen only because of the
    outliers, so the raw values are tried again.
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

    They cannot if the user gave anything on the scale of the raw values. That is a mean, an error
    variance, a sill or nugget other than 0, or a start, bound or prior for a sill or nugget. Nor
    can they if they are averages over areas.
    """
    variances = (s for s in specified.parameters.values() if s.declared.unit == "variance")
    given = any(not is_unguided(s) if s.free else np.any(s.value) for s in variances)
    return (
        not (given or specified.of_areas)
        and options.mean is None
        and options.error_variance is None
    )
