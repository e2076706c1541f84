"""Sampling the posterior of the covariance parameters.

Integrating out the field, and the trend under a flat prior, gives the restricted likelihood. Only a
few parameters remain. emcee samples them in the search coordinates of the fit, which form a box
inside the valid region.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from geoaccessor.common.arguments import generator
from geoaccessor.common.errors import GeostatError, offer, optional
from geoaccessor.common.memory import require_memory
from geoaccessor.common.progress import progress
from geoaccessor.common.typing import Array, Seed
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.optimiser import DIFFERENCE, value_at
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.plugin.structure import NUGGET
from geoaccessor.plugin.working_parameters import WorkingScalar

# The length of the warm-up, as a share of the draws and as a least number. A longer one depends
# less on the start, but its draws are thrown away.
_WARM_UP_SHARE = 0.3
_LEAST_WARM_UP = 150


@dataclass(frozen=True, eq=False)
class Chains:
    """The posterior draws, as coordinates in `space` with shape `(chain, draw, parameter)`."""

    space: ParameterSpace
    coordinates: Array


def sample(fitted: Fitted, draws: int, priors: Mapping[str, Any], seed: Seed) -> Chains:
    """Draw from the posterior, with `draws` in each chain after the warm-up.

    `priors` maps parameter names to frozen SciPy distributions. The other parameters get their
    `default_prior`. Each of emcee's walkers is one chain.
    """
    _refuse_unsupported(fitted)
    emcee, rng = optional("emcee", "bayes"), generator(seed)
    space = ParameterSpace(fitted.specified, fitted.problem, fitted.settings.proven_only)
    if not len(space):
        raise GeostatError("Every parameter is fixed, so there is no posterior. Leave some out.")
    likelihood = replace(fitted.settings, method="reml").likelihood(fitted.problem, fitted.kernel)
    log_prior = _log_prior(space, priors)

    def log_density(ensemble: Array) -> Array:
        densities = np.full(len(ensemble), -np.inf)
        inside = ((ensemble > space.lower) & (ensemble < space.upper)).all(axis=1)
        densities[inside] = log_prior(ensemble[inside])
        for index in np.flatnonzero(np.isfinite(densities)):
            densities[index] -= value_at(likelihood, space, ensemble[index])
        return densities

    walkers = max(8, 2 * len(space) + 2)
    require_memory(
        400.0 * draws * walkers * len(space), f"Sampling {draws:,} draws", "Ask for fewer."
    )
    start = _starting_points(fitted, space, priors, log_density, walkers, rng)
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
    sampler = emcee.EnsembleSampler(walkers, len(space), log_density, moves=moves, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    warm_up = max(int(_WARM_UP_SHARE * draws), _LEAST_WARM_UP)
    for _ in progress(
        sampler.sample(state, iterations=warm_up + draws), "Sampling", warm_up + draws
    ):
        pass
    return Chains(space, sampler.get_chain(discard=warm_up).swapaxes(0, 1))


def default_prior(working: WorkingScalar) -> Any:
    """Return a weak prior scaled to the data, or None for a uniform one on the search interval."""
    declared = working.slot.declared
    if working.slot.path == NUGGET:
        return scipy.stats.gamma(0.5, scale=0.5 * working.reference)
    centre = working.slot.value.start or working.reference * declared.starts[0]
    if declared.unit in ("variance", "distance", "time"):
        return scipy.stats.lognorm(1.5, scale=centre)
    if declared.scale == "log":
        return scipy.stats.lognorm(1.0, scale=centre)
    if declared.scale == "reciprocal":
        return scipy.stats.invgamma(1.0, scale=centre)
    wide = declared.search[1] - declared.search[0] >= 1e3
    return scipy.stats.norm(declared.starts[0], 1.0) if wide else None


def _log_prior(space: ParameterSpace, priors: Mapping[str, Any]) -> Callable[[Array], Array]:
    """Check the priors, and return their joint log density as a function of the coordinates.

    The function takes an array of shape `(points, coordinates)`. It includes the Jacobian of the
    change to the coordinates, and is correct up to a constant.
    """
    names = {slot.path: name for name, slot in space.structure.free.items()}
    estimated = [names[working.slot.path] for working in space.scalars]
    if not isinstance(priors, Mapping):
        raise GeostatError(f"priors must be a dict of distributions by parameter, not {priors!r}.")
    for name, prior in priors.items():
        if name not in estimated:
            raise GeostatError(
                f"{name!r} is not estimated, so it takes no prior. {offer(name, estimated)}"
            )
        if not (hasattr(prior, "logpdf") and hasattr(prior, "dist")):
            raise GeostatError(
                f"The prior of {name!r} must be a frozen continuous distribution, such as "
                f"scipy.stats.lognorm(1, scale=100), not {prior!r}."
            )
    distributions = [
        priors.get(n) or default_prior(working)
        for n, working in zip(estimated, space.scalars, strict=True)
    ]

    def log_prior(ensemble: Array) -> Array:
        total = np.zeros(len(ensemble))
        for index, (working, prior) in enumerate(zip(space.scalars, distributions, strict=True)):
            # A user's prior is on the parameter in its own unit. A default prior is in the unit of
            # the search, which does not depend on the other estimates.
            read = space.values if estimated[index] in priors else space.searched
            moved = ensemble.copy()
            moved[:, index] += (
                np.where(moved[:, index] + DIFFERENCE < space.upper[index], 1, -1) * DIFFERENCE
            )
            values, moved_values = (
                np.array([read(at)[working.slot.path] for at in part]) for part in (ensemble, moved)
            )
            # No two parameters each depend on the other's coordinate, so the Jacobian is
            # triangular, and its determinant is the product of these slopes.
            with np.errstate(divide="ignore"):
                total += (
                    0.0 if working.slot.declared.periodic else np.log(np.abs(moved_values - values))
                )
            total += 0.0 if prior is None else prior.logpdf(values)
        return total

    return log_prior


def _starting_points(
    fitted: Fitted,
    space: ParameterSpace,
    priors: Mapping[str, Any],
    log_density: Callable[[Array], Array],
    walkers: int,
    rng: np.random.Generator,
) -> Array:
    """Return a start for each walker, as an array of shape `(walkers, coordinates)`.

    Many candidates are drawn, some around the fitted values and some from the priors. Those with
    the highest posterior density are kept.
    """
    centre = space.locate(fitted.structure)
    names = {s.path: n for n, s in space.structure.free.items()}
    searched = space.searched(centre)
    candidates = []
    for attempt in range(12 * walkers):
        values = dict(searched)
        for working in space.scalars:
            name, prior = names[working.slot.path], default_prior(working)
            prior = priors.get(name, prior)
            outside = name in priors and not prior.pdf(values[working.slot.path]) > 0
            if prior is not None and (outside or attempt % 3 == 0):
                values[working.slot.path] = prior.rvs(random_state=rng)
        point = space.encode(values) + rng.normal(0, 0.2 if attempt % 2 else 0.01, len(space))
        point = np.where(point <= space.lower, 2 * space.lower - point, point)
        candidates.append(np.where(point >= space.upper, 2 * space.upper - point, point))
    densities = log_density(np.array(candidates))
    if np.isfinite(densities).sum() < walkers:
        raise GeostatError(
            "The priors give next to no weight to values that are valid and within the bounds of "
            "the search. Widen them, or move the bounds with ga.Estimate(bounds=...)."
        )
    return np.array(candidates)[np.argsort(-densities)[:walkers]]


def _refuse_unsupported(fitted: Fitted) -> None:
    if fitted.problem.variables > 1:
        raise GeostatError("Not supported: a posterior for cokriging. Fit one value at a time.")
    for name in fitted.observation.parameters:
        raise GeostatError(
            f"Not supported: a posterior with transform={name!r}. Use 'log' or 'sqrt'."
        )
    if not fitted.problem.informative_batches:
        raise GeostatError("The values do not vary, so there is no posterior to sample.")
