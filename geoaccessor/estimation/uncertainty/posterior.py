"""Sampling the posterior of the covariance parameters, with emcee."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from geoaccessor.common.arguments import generator
from geoaccessor.common.errors import GeostatError, offer, optional
from geoaccessor.common.memory import require_memory
from geoaccessor.common.progress import progress
from geoaccessor.common.typing import Array, Seed
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.estimation.uncertainty.mode import PosteriorMode
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.parameters import Estimate
from geoaccessor.plugin.structure import Structure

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

    `priors` maps parameter names to frozen SciPy distributions, which replace any that the fit had.
    Each of emcee's walkers is one chain, and starts at a draw near the mode.
    """
    _refuse_unsupported(fitted)
    emcee, rng = optional("emcee", "bayes"), generator(seed)
    mode = PosteriorMode.of(fitted, _with_priors(fitted.specified, priors))
    space = mode.space
    if not len(space):
        raise GeostatError("Every parameter is fixed, so there is no posterior. Leave some out.")

    def log_density(coordinates: Array) -> float:
        drop = mode.log_density_drop(coordinates)
        return space.log_valid_share(coordinates) - drop if np.isfinite(drop) else -np.inf

    walkers = max(8, 2 * len(space) + 2)
    require_memory(
        400.0 * draws * walkers * len(space), f"Sampling {draws:,} draws", "Ask for fewer."
    )
    start = mode.iterate.coordinates + rng.normal(0, 0.5, (walkers, len(space))) @ mode.axes
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
    sampler = emcee.EnsembleSampler(walkers, len(space), log_density, moves=moves)
    state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    warm_up = max(int(_WARM_UP_SHARE * draws), _LEAST_WARM_UP)
    for _ in progress(
        sampler.sample(state, iterations=warm_up + draws), "Sampling", warm_up + draws
    ):
        pass
    return Chains(space, sampler.get_chain(discard=warm_up).swapaxes(0, 1))


def _with_priors(specified: Structure, priors: Mapping[str, Any]) -> Structure:
    if not isinstance(priors, Mapping):
        raise GeostatError(f"priors must be a dict of distributions by parameter, not {priors!r}.")
    free = specified.free
    for name in priors:
        if name not in free:
            raise GeostatError(
                f"{name!r} is not estimated, so it takes no prior. {offer(name, free)}"
            )
    estimates = {
        free[name].path: Estimate(free[name].value.start, free[name].value.bounds, prior)
        for name, prior in priors.items()
    }
    return assign(specified, estimates)


def _refuse_unsupported(fitted: Fitted) -> None:
    if fitted.problem.variables > 1:
        raise GeostatError("Not supported: a posterior for cokriging. Fit one value at a time.")
    if name := next(iter(fitted.observation.parameters), None):
        raise GeostatError(
            f"Not supported: a posterior with transform={name!r}. Use 'log' or 'sqrt'."
        )
    if not fitted.problem.informative_batches:
        raise GeostatError("The values do not vary, so there is no posterior to sample.")
