"""The stages of a fit: checking the model, estimating it, and reporting on the estimates."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from geoaccessor.common import thresholds
from geoaccessor.common.errors import (
    ApproximationWarning,
    FitWarning,
    InvalidModelError,
    Note,
    ValidityWarning,
    warn,
)
from geoaccessor.data.samples import Samples
from geoaccessor.estimation.approximation import approximation_notes, improved
from geoaccessor.estimation.averages.settling import settled
from geoaccessor.estimation.estimate import (
    SearchResult,
    estimate_in_turns,
    restart_from_defaults,
)
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.pure_nugget import (
    constant_variables,
    is_like_noise,
    noise_note,
    without_variation,
)
from geoaccessor.estimation.report import Report, bounds_reached, ridges, standard_errors
from geoaccessor.estimation.settings import Settings
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import NUGGET, Structure
from geoaccessor.problem.checks import require_enough, require_valid, shape_variances
from geoaccessor.problem.options import FitOptions, require_supported
from geoaccessor.problem.prepare import pose
from geoaccessor.problem.problem import Problem
from geoaccessor.solvers.algebra import choose_algebra
from geoaccessor.solvers.interface import jitter_note
from geoaccessor.solvers.points import extent
from geoaccessor.validity.verdict import judge


def fit(
    samples: Samples, specified: Structure, options: FitOptions, near: Structure | None = None
) -> Fitted:
    """Check a model against the samples, estimate it, and issue its warnings.

    If `near` holds earlier estimates, the search starts from those alone.
    """
    variables = len(samples.names)
    require_supported(options, specified, variables)
    algebra = choose_algebra(
        options.neighbors, samples.largest_replicate, variables, costly_pairs=specified.of_areas
    )
    settings = Settings(
        method=options.method,
        algebra=algebra,
        validity=options.validity,
        negligible_gain=options.negligible_gain,
    )
    problem, specified = pose(samples, specified, options)
    require_valid(specified, samples.sites, options.validity)
    specified = _without_idle_ranges(shape_variances(specified, variables), problem)
    require_enough(problem, specified)
    fitted, notes = fit_problem(problem, specified, settings, near)
    for note in notes:
        if note.category:
            warn(note.text, note.category)
    return fitted


def on_samples(fitted: Fitted, samples: Samples, options: FitOptions) -> Fitted:
    """Return a model that has the estimates of `fitted`, but predicts from other `samples`."""
    algebra = choose_algebra(options.neighbors, samples.largest_replicate, len(samples.names))
    # With `predictors=`, distant rows matter individually. Pooled kriging would therefore pass
    # every target on to its largest system, so it is kept to its first.
    algebra = algebra.unrefined() if options.predictors else algebra
    problem, structure = pose(samples, fitted.structure, options)
    settings = replace(fitted.settings, algebra=algebra)
    return replace(fitted, problem=problem, settings=settings).at(structure)


def fit_problem(
    problem: Problem, specified: Structure, settings: Settings, near: Structure | None = None
) -> tuple[Fitted, list[Note]]:
    """Estimate a model that has passed the checks. Its notes are returned, and not yet issued."""

    def estimated(problem: Problem, near: Structure | None) -> tuple[Fitted, list[Note]]:
        fitted, notes = _estimated(problem, specified, settings, near)
        fitted, of_observation = fitted.conditioned()
        return fitted, [*notes, *of_observation]

    fitted, notes = estimated(problem, near)
    if (supports := problem.samples.supports) is not None and supports.shapes is not None:
        fitted, notes = settled(fitted, notes, estimated)
    if fitted.report.jitter:
        notes.append(Note(jitter_note(fitted.report.jitter), ApproximationWarning))
    if not fitted.structure.proven:
        reason = judge(fitted.structure, problem.samples.sites).reason
        notes.append(Note(f"The model is used though it is unproven. {reason}", ValidityWarning))
    report = replace(fitted.report, notes=tuple(note.text for note in notes))
    return replace(fitted, report=report), notes


def _estimated(
    problem: Problem, specified: Structure, settings: Settings, near: Structure | None
) -> tuple[Fitted, list[Note]]:
    """Estimate the free parameters, if there are any, and return the fit with its notes."""
    as_given = Fitted(
        problem=problem,
        specified=specified,
        structure=specified,
        settings=settings,
        report=Report(),
    )
    if constant_variables(problem):
        structure, note = without_variation(problem, specified)
        return _evaluated(replace(as_given, structure=structure)), [note]
    if not specified.free and not problem.observation.needs_refining:
        return _evaluated(as_given), []
    with as_given.blas_threads():
        search = estimate_in_turns(problem, specified, settings, near)
        if doubtful := settings.method != "wls" and is_like_noise(search, settings.restricted):
            search = restart_from_defaults(search, settings)
    search, settings = improved(search, settings)
    fitted, notes = _diagnosed(_at_optimum(replace(as_given, settings=settings), search), search)
    if doubtful and is_like_noise(search, settings.restricted):
        # The lack of spatial structure explains any bound or stalled search, so the notes on those
        # are kept but do not warn.
        notes = [noise_note(search, settings.restricted), *(Note(note.text) for note in notes)]
    return fitted, notes + approximation_notes(search)


def _at_optimum(as_given: Fitted, search: SearchResult) -> Fitted:
    """Return the fit with the estimates, likelihood and standard errors that a search found."""
    optimum, iterate = search.optimum, search.optimum.iterate
    report = Report(steps=optimum.steps, converged=optimum.converged, vecchia_kl=search.vecchia_kl)
    fitted = replace(as_given, problem=search.problem, structure=search.structure, report=report)
    if as_given.settings.method == "wls":
        return _evaluated(fitted)
    loglik = search.problem.log_jacobian - iterate.unpenalised
    errors = standard_errors(search.space, iterate)
    return replace(
        fitted, report=replace(report, loglik=loglik, jitter=iterate.jitter, std_errors=errors)
    )


def _diagnosed(fitted: Fitted, search: SearchResult) -> tuple[Fitted, list[Note]]:
    """Add notes on bounds, ridges and convergence, and drop the errors of sills on a ridge."""
    specified, problem, report = fitted.specified, fitted.problem, fitted.report
    on_ridges = ridges(specified, fitted.structure, problem.extent_sample)
    notes = bounds_reached(search.space, search.optimum.iterate, fitted.structure)
    notes += map(Note, on_ridges.values())
    errors = {name: error for name, error in report.std_errors.items() if name not in on_ridges}
    fitted = replace(fitted, report=replace(report, std_errors=errors))
    if "nugget" in specified.free and problem.unpaired.any():
        fitted = _without_unseen_cross_nuggets(fitted)
        notes.append(Note("Variables that never share a row have no cross nugget."))
    if not report.converged:
        advice = "Fix a parameter, give ga.Estimate(start=...), or choose a simpler model."
        notes.append(
            Note(f"The fit did not converge in {report.steps} steps. {advice}", FitWarning)
        )
    return fitted, notes


def _without_unseen_cross_nuggets(fitted: Fitted) -> Fitted:
    """Set the cross nuggets of variables that share no row to 0, if the matrix stays valid.

    They are not in the likelihood, so the search leaves them at an arbitrary value.
    """
    unpaired, structure = fitted.problem.unpaired, fitted.structure
    errors = fitted.report.std_errors
    with contextlib.suppress(InvalidModelError):
        structure = assign(structure, {NUGGET: np.where(unpaired, 0.0, structure.nugget)})
    errors = errors | {"nugget": np.where(unpaired, np.nan, errors["nugget"])}
    return replace(fitted, structure=structure, report=replace(fitted.report, std_errors=errors))


def _evaluated(fitted: Fitted) -> Fitted:
    """Return the fit with the log-likelihood and jitter of parameters that already have values.

    This also checks that the covariance matrix is positive definite. A proven model needs no such
    check, so on large data its likelihood is left until it is asked for.
    """
    problem, kernel = fitted.problem, fitted.kernel
    if fitted.structure.proven and problem.largest_batch > thresholds.SMALL_UP_TO:
        return fitted
    with fitted.blas_threads():
        evaluation = fitted.settings.likelihood(problem, kernel)(kernel)
    loglik = problem.log_jacobian - evaluation.value
    return replace(fitted, report=replace(fitted.report, loglik=loglik, jitter=evaluation.jitter))


def _without_idle_ranges(structure: Structure, problem: Problem) -> Structure:
    """Hold at their starting values the parameters that cannot affect the likelihood.

    If a term's distances are all 0 or infinite, only its sill matters. A space-time term is left
    free, because it still varies with time.
    """
    held: dict[Any, float] = {}
    for term in (term for term in structure.terms if not extent(term, problem.extent_sample)):
        term_slots = [s for s in structure.free.values() if s.path[: len(term.path)] == term.path]
        held |= {
            s.path: float(s.value)
            for s in term_slots
            if s.declared.unit != "variance" and not hooks(term.covariance).needs_time
        }
    return assign(structure, held)
