"""Estimating the free parameters of a structure."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.progress import bars
from geoaccessor.common.threads import one_blas_thread
from geoaccessor.common.typing import Array
from geoaccessor.estimation.optimiser import Objective, Optimum, minimise
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.estimation.settings import Settings
from geoaccessor.estimation.starts import first_guess, pilot, promising_starts, second_pilot
from geoaccessor.estimation.wls import BinnedPairs
from geoaccessor.observation.model import AnyLikelihood, Fitting
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.parameters import Estimate
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.solvers.algebra import EXACT
from geoaccessor.solvers.interface import NotPositiveDefinite
from geoaccessor.solvers.kernel import Kernel

# The covariance and the observation model's parameters are estimated in turns, at most this many
# times. A few are usually enough, and each one costs a fit.
_MOST_TURNS = 12
# The largest tolerance of a search. Stopping this far below the maximum log-likelihood leaves the
# estimates about a third of a standard error from their best values.
_LOOSEST_TOLERANCE = 0.05
# The search of an approximate likelihood ignores gains under this share of that likelihood's error.
_TOLERANCE_PER_ERROR = 1e-3
# The tolerance of a first round of the search, which only chooses the neighbours for the second.
_TOLERANCE_OF_A_START = 1.0


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The optimum that a search found, with the problem and the space that it searched.

    `problem` carries any estimated parameters of the observation model, such as a Box-Cox exponent.
    `vecchia_kl` estimates how far the log-likelihood lies under the exact one. It is None if it was
    not measured, or is 0.
    """

    problem: Problem
    space: ParameterSpace
    optimum: Optimum
    vecchia_kl: float | None = None

    @property
    def structure(self) -> Structure:
        """The structure with the estimates in place of its free parameters."""
        return self.space.decode(self.optimum.iterate.coordinates, self.optimum.iterate.scale)


def estimate(
    problem: Problem, structure: Structure, settings: Settings, near: Structure | None = None
) -> SearchResult:
    """Estimate the structure's free parameters, with the observation model held fixed.

    The search tries several starts, or only `near` if that is given. A spike is an isolated value
    at which more of the other parameters' values are valid, such as α = 2 for an α-norm. No search
    would land on it, so the model is also fitted with its spikes held, and the better fit is
    returned.
    """
    space = ParameterSpace(
        structure, problem, settings.proven_only, profile=settings.method != "wls"
    )
    searches = [_search(problem, space, settings, near)]
    if spikes := space.valid.spikes():
        searches.append(estimate(problem, assign(structure, spikes), settings, near))
    return min(searches, key=lambda candidate: candidate.optimum.iterate.value)


def estimate_in_turns(
    problem: Problem, structure: Structure, settings: Settings, near: Structure | None = None
) -> SearchResult:
    """Estimate the covariance and the observation model's own parameters in turns.

    Those parameters, such as a Box-Cox exponent or the stations' standard deviations, hardly
    interact with the covariance, so a few turns are enough.
    """
    search = estimate(problem, structure, settings, near)
    for _ in range(_MOST_TURNS if problem.observation.needs_refining else 0):
        kernel = search.space.kernel(search.optimum.iterate.coordinates)
        fitting = Fitting(problem, kernel, settings.algebra, settings.restricted)
        observation, change = problem.observation.refined(fitting, bool(search.space.scaling))
        problem = problem.under(observation)
        search = estimate(problem, structure, settings, near=search.structure)
        if change < 1e-3:
            break
    return search


def restart_from_defaults(first: SearchResult, settings: Settings) -> SearchResult:
    """Search again from the declared starts on all the data, and return the better search.

    This is for a `first` search that found no spatial structure, perhaps because the user's
    starting range or the pilot sample misled it.
    """
    problem, specified = first.problem, first.space.structure
    unguided = {
        s.path: Estimate(bounds=s.value.bounds, prior=s.value.prior)
        for s in specified.free.values()
        if s.declared.unit == "distance"
    }
    space = ParameterSpace(assign(specified, unguided), problem, settings.proven_only, profile=True)
    likelihood = settings.likelihood(problem, space.kernel(first_guess(space)))
    optimum = _best_of_starts(likelihood, space, 2, 1e-4)
    if optimum.iterate.value >= first.optimum.iterate.value - 1e-3:
        return first
    vecchia_kl = likelihood.vecchia_kl(space.kernel(optimum.iterate.coordinates))
    return SearchResult(problem, space, optimum, vecchia_kl or None)


def _search(
    problem: Problem, space: ParameterSpace, settings: Settings, near: Structure | None
) -> SearchResult:
    """Find the optimum, working up from small subsets of the data to all the rows.

    A small pilot sample chooses the start, unless `near` gives one. With very many rows and an
    approximate likelihood, a larger subset then refines that start. The last stage uses all the
    rows.
    """
    batches, start, algebra = problem.informative_batches, first_guess(space), settings.algebra
    # The search stops when less log-likelihood than this is left to gain. The tolerance grows with
    # the number of values, because each step costs more.
    count = sum(batch.values.size for batch in batches)
    tolerance = np.clip(_LOOSEST_TOLERANCE * (count / 1e5) ** 3, 1e-6, _LOOSEST_TOLERANCE)
    tolerance = max(
        tolerance,
        problem.observation.least_tolerance(algebra, count),
        settings.negligible_gain,
    )
    rounds = algebra.search_rounds(space.structure)
    likelihood_at = partial(settings.likelihood, problem)
    if settings.method == "wls":
        objective = BinnedPairs(problem, space.structure)
        return SearchResult(problem, space, _best_of_starts(objective, space, 2, tolerance))
    if near is not None:
        start, rounds = space.locate(near), 1
    else:
        pilot_batches = pilot(batches, kernel := space.kernel(start))
        on_pilot = problem.observation.likelihood(pilot_batches, kernel, EXACT, settings.restricted)
        if pilot_batches is batches and algebra.affords_extra_work:
            # In cokriging the sill matrices start too far from their optimum for the starting
            # ranges to be ranked reliably, so more of those are searched from.
            runs = 5 if space.matrices else 3
            return SearchResult(problem, space, _best_of_starts(on_pilot, space, runs, tolerance))
        with bars(False), one_blas_thread:
            rough = _best_of_starts(on_pilot, space, 1, max(1e-2, settings.negligible_gain))
        start = _near_first_guess(rough.iterate.coordinates, start, space)
        if not algebra.affords_extra_work and (part := second_pilot(batches, space.kernel(start))):
            # The subset's estimates are good enough to choose the neighbours, so the neighbours of
            # all the rows need to be found only once.
            on_part = partial(likelihood_at, batches=part)
            optimum, likelihood = _search_in_rounds(
                on_part, space, start, _LOOSEST_TOLERANCE, rounds
            )
            start = _near_first_guess(optimum.iterate.coordinates, first_guess(space), space)
            spurious = likelihood.spurious_gain(space.kernel(start)) * count / part[0].values.size
            tolerance, rounds = max(tolerance, spurious), 1
    optimum, likelihood = _search_in_rounds(likelihood_at, space, start, tolerance, rounds)
    vecchia_kl = likelihood.vecchia_kl(space.kernel(optimum.iterate.coordinates))
    return SearchResult(problem, space, optimum, vecchia_kl or None)


def _search_in_rounds(
    likelihood_at: Callable[[Kernel], AnyLikelihood],
    space: ParameterSpace,
    start: Array,
    tolerance: float,
    rounds: int,
) -> tuple[Optimum, AnyLikelihood]:
    """Search from one start, and return the optimum with the likelihood that it belongs to.

    Each round builds the likelihood anew, with the neighbours that the latest estimates give. If
    the likelihood cannot be evaluated at the start, the declared starts are tried instead.
    """
    steps = 0
    while True:
        likelihood = likelihood_at(space.kernel(start))
        enough = max(tolerance, _TOLERANCE_OF_A_START) if rounds > 1 else tolerance
        if enough < _LOOSEST_TOLERANCE:
            with suppress(NotPositiveDefinite):
                error = likelihood.vecchia_kl(space.kernel(start))
                enough = max(enough, min(_TOLERANCE_PER_ERROR * error, _LOOSEST_TOLERANCE))
        optimum = minimise(likelihood, space, start, enough, likelihood.slack)
        optimum = optimum or _best_of_starts(likelihood, space, 1, tolerance)
        start, steps, rounds = optimum.iterate.coordinates, steps + optimum.steps, rounds - 1
        if not rounds:
            return replace(optimum, steps=steps), likelihood
        del likelihood  # Its pairs take most of the memory, so free them before the next round.


def _best_of_starts(
    objective: Objective, space: ParameterSpace, runs_per_range: int, tolerance: float
) -> Optimum:
    """Minimise from each promising start, and return the best optimum."""
    starts = promising_starts(objective, space, runs_per_range)
    optima = [end for start in starts if (end := minimise(objective, space, start, tolerance))]
    if not optima:
        raise InvalidModelError(
            f"The covariance matrix of {space.structure.covariance!r} with "
            f"{space.structure.distance!r} is not positive definite at any starting value. "
            "Choose a proven pair, or let the nugget be estimated. If a plugin is yours, try "
            "geoaccessor.testing on it: it may return NaN."
        )
    # Take the first of the nearly equal optima, so that round-off does not choose between them.
    lowest, margin = min(optimum.iterate.value for optimum in optima), min(100 * tolerance, 1.0)
    return next(optimum for optimum in optima if optimum.iterate.value <= lowest + margin)


def _near_first_guess(coordinates: Array, guess: Array, space: ParameterSpace) -> Array:
    """Clip a pilot's log-scale estimates to within a factor of e⁴ of the first guess.

    On a small pilot a term may vanish, or a range may run up a ridge. The likelihood of all the
    rows is flat there, so a search from such a start could not recover.
    """
    logarithmic = [working.slot.declared.scale == "log" for working in space.scalars]
    reach = np.where(np.pad(logarithmic, (0, len(space) - len(logarithmic))), 4.0, np.inf)
    return np.clip(coordinates, guess - reach, guess + reach)
