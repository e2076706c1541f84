"""The course of a fit: check, estimate, and report."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from geoaccessor._errors import DataError, GeostatError, InvalidModelError, require_choice, warn
from geoaccessor.data.samples import Source
from geoaccessor.data.transforms import BoxCox
from geoaccessor.inference.estimate import (
    Estimated,
    Settings,
    estimate_with_transform,
    second_opinion,
)
from geoaccessor.inference.fitted import Fitted
from geoaccessor.inference.likelihood import Likelihood, independent_noise
from geoaccessor.inference.observed import Observed
from geoaccessor.inference.prepare import (
    Request,
    observe,
    read,
    require_enough,
    require_valid,
    shape_variances,
)
from geoaccessor.inference.report import Report, bounds_reached, ridges, standard_errors
from geoaccessor.inference.space import extent
from geoaccessor.inference.verdict import judge, valid_region
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.structure import NUGGET, Structure
from geoaccessor.solvers.choice import blas_threads, resolve_neighbors
from geoaccessor.solvers.interface import jitter_note

# A gain in log-likelihood over independent noise below this is within chance, at about 5%.
_CHANCE_GAIN = 3.0
# With fewer rows, even real structure often gains little.
_ROWS_TO_RULE_OUT_STRUCTURE = 30
_ROWS_TO_TRY_AT_ONCE = 500

Notes = list[tuple[str, bool]]


def fit(source: Source, request: Request, method: str, neighbors: Any, validity: str) -> Fitted:
    require_choice("method", method, ("reml", "ml", "wls"))
    require_choice("validity", validity, ("proven", "numerical"))
    samples, asked = read(source, request)
    _refuse_unsupported(request, asked, len(samples.names), method)
    groups = np.zeros(len(samples), int) if samples.replicates is None else samples.replicates
    entries = int(np.bincount(groups, (~np.isnan(samples.values)).sum(axis=1)).max())
    neighbors = resolve_neighbors(neighbors, entries, len(samples.names))
    settings = Settings(method=method, neighbors=neighbors, validity=validity)
    observed, asked = observe(samples, asked, request)
    require_valid(asked, samples.sites, validity)
    asked = _without_idle_ranges(shape_variances(asked, observed.variables), observed)
    if asked.intrinsic and not observed.has_constant:
        raise GeostatError(
            "A variogram without a sill needs a constant in the trend. Leave out mean=, and any "
            "'0 +' or '- 1' in the formula."
        )
    require_enough(observed, asked)
    with blas_threads(entries, neighbors):
        fitted, notes = _fit_observed(observed, asked, settings)
    if fitted.report.jitter:
        notes.append((jitter_note(fitted.report.jitter), True))
    if not fitted.structure.proven:
        reason = judge(fitted.structure, samples.sites).reason.partition(" To go on")[0]
        notes.append((f"The model is used though it is unproven. {reason}", True))
    for note, is_warning in notes:
        if is_warning:
            warn(note)
    return replace(fitted, report=replace(fitted.report, notes=tuple(note for note, _ in notes)))


def _fit_observed(observed: Observed, asked: Structure, settings: Settings) -> tuple[Fitted, Notes]:
    plain = Fitted(
        observed=observed, asked=asked, structure=asked, settings=settings, report=Report()
    )
    if np.isnan(observed.residuals).all() or _constant_variables(observed):
        return _without_variation(plain)
    if not asked.free and not isinstance(observed.transform, BoxCox):
        return _evaluated(plain), []
    found = estimate_with_transform(observed, asked, settings)
    if settings.method != "wls":
        noise = independent_noise(found.observed.informative_batches, settings.restricted)
        if noise.value - found.optimum.point.value < _CHANCE_GAIN:
            found = second_opinion(found, settings)
    point, structure = found.optimum.point, found.structure
    report = Report(steps=found.optimum.steps, converged=found.optimum.converged)
    fitted = replace(plain, observed=found.observed, structure=structure, report=report)
    if settings.method == "wls":
        fitted = _evaluated(fitted)
    else:
        loglik = found.observed.log_jacobian(fitted.likelihood_batches) - point.value
        errors = standard_errors(found.space, point)
        report = replace(report, loglik=loglik, jitter=point.jitter, std_errors=errors)
        fitted = replace(fitted, report=report)
    flat, weak = _against_noise(fitted, found)
    if flat is not None:
        return flat, weak
    notes = weak + bounds_reached(found.space, point, structure)
    if not weak and (on_ridges := ridges(asked, structure, observed.landmarks)):
        notes += [(ridge, True) for ridge in on_ridges.values()]
        errors = {k: v for k, v in fitted.report.std_errors.items() if k not in on_ridges}
        fitted = replace(fitted, report=replace(fitted.report, std_errors=errors))
    if "nugget" in asked.free and observed.unpaired.any():
        fitted = _without_unseen_cross_nuggets(fitted)
        notes.append(("Variables that never share a row have no cross nugget to estimate.", False))
    if not report.converged:
        advice = "Fix a parameter, give ga.Estimate(start=...), or choose a simpler model."
        notes.append((f"The fit did not converge in {report.steps} steps. {advice}", True))
    return fitted, notes


def _without_unseen_cross_nuggets(fitted: Fitted) -> Fitted:
    """They are not in the likelihood, so they become 0 if the matrix stays valid."""
    unpaired, structure, errors = (
        fitted.observed.unpaired,
        fitted.structure,
        fitted.report.std_errors,
    )
    with contextlib.suppress(InvalidModelError):
        structure = assign(structure, {NUGGET: np.where(unpaired, 0.0, structure.nugget)})
    errors = errors | {"nugget": np.where(unpaired, np.nan, errors["nugget"])}
    return replace(fitted, structure=structure, report=replace(fitted.report, std_errors=errors))


def _evaluated(fitted: Fitted) -> Fitted:
    """Try given values on the data. A large, proven model waits until its likelihood is needed."""
    batches, settings = fitted.likelihood_batches, fitted.settings
    if fitted.structure.proven and fitted.observed.largest_batch > _ROWS_TO_TRY_AT_ONCE:
        return fitted
    kernel = fitted.kernel
    found = Likelihood(batches, kernel, settings.neighbors, settings.restricted)(kernel)
    loglik = fitted.observed.log_jacobian(batches) - found.value
    return replace(fitted, report=replace(fitted.report, loglik=loglik, jitter=found.jitter))


def _without_variation(plain: Fitted) -> tuple[Fitted, Notes]:
    """The trend fits exactly, so the variances that are free are next to nothing."""
    asked, observed = plain.asked, plain.observed
    if observed.variables > 1:
        raise DataError(
            f"{_constant_variables(observed)[0]!r} is constant, or its trend fits it exactly, so "
            "it cannot be cokriged. Leave it out of the list."
        )
    tiny = (1e-15 * (np.nanmax(np.abs(observed.values)) or 1.0)) ** 2
    values = {
        s.path: tiny if s.declared.unit == "variance" else float(s.value)
        for s in asked.free.values()
    }
    structure = assign(asked, values | valid_region(asked).witness())
    what = (
        "All values are equal"
        if not np.nanstd(observed.values) > np.sqrt(tiny)
        else "The trend fits the values exactly"
    )
    note = f"{what}, so no covariance can be estimated and the map is that constant or trend."
    return _evaluated(replace(plain, structure=structure)), [(note, True)]


def _constant_variables(observed: Observed) -> list[Any]:
    left = np.abs(np.nan_to_num(observed.residuals)).max(axis=0)
    flat = left <= 1e-12 * np.nanmax(np.abs(observed.values), axis=0)
    return [name for name, is_flat in zip(observed.samples.names, flat, strict=True) if is_flat]


def _against_noise(fitted: Fitted, found: Estimated) -> tuple[Fitted | None, Notes]:
    """Compare with independent noise. If that is as good, it replaces the fit."""
    observed, asked, batches = fitted.observed, fitted.asked, fitted.likelihood_batches
    amplitudes = [term.amplitude for term in asked.carriers if term.amplitude]
    comparable = observed.variables == 1 and observed.samples.errors is None
    if not comparable or fitted.report.loglik is None or not all(a.free for a in amplitudes):
        return None, []
    evaluation = independent_noise(batches, fitted.settings.restricted)
    loglik = observed.log_jacobian(batches) - evaluation.value
    gain = fitted.report.loglik - loglik
    if gain >= _CHANCE_GAIN:
        return None, []
    finding = f"the model gains only {max(gain, 0):.2g} in log-likelihood over independent noise"
    decisive = evaluation.freedom >= _ROWS_TO_RULE_OUT_STRUCTURE and gain < len(asked.free) - 1
    if not (decisive and "nugget" in asked.free and found.space.scaling):
        note = f"There is little or no spatial structure: {finding}, so the map is nearly flat."
        return None, [(note, True)]
    noise = assign(fitted.structure, {a.path: 0.0 for a in amplitudes} | {NUGGET: evaluation.scale})
    errors: Any = {"nugget": evaluation.scale * np.sqrt(2 / evaluation.freedom)}
    report = replace(fitted.report, loglik=loglik, std_errors=errors, converged=True)
    note = (
        f"No spatial structure was found: {finding}. All variance is put in the nugget, so the map "
        "is flat at the mean or trend. The samples may be too far apart for the scale of variation."
    )
    return replace(fitted, structure=noise, report=report), [(note, True)]


def _without_idle_ranges(structure: Structure, observed: Observed) -> Structure:
    """Where all distances are 0 or infinite, nothing but the sill has any effect."""
    held: dict[Any, float] = {}
    for term in (term for term in structure.terms if not extent(term, observed.landmarks)):
        own = [s for s in structure.free.values() if s.path[: len(term.path)] == term.path]
        held |= {
            s.path: float(s.value)
            for s in own
            if s.declared.unit != "variance" and not term.covariance.needs_time
        }
    return assign(structure, held)


def _refuse_unsupported(
    request: Request, structure: Structure, variables: int, method: str
) -> None:
    boxcox, timed = request.transform == "boxcox", request.time is not None
    refusals = {
        "method='wls' with cokriging. Use 'reml'": method == "wls" and variables > 1,
        "method='wls' with time=. Use 'reml'": method == "wls" and timed,
        "method='wls' with transform='boxcox'. Use 'reml'": method == "wls" and boxcox,
        "method='ml' with a variogram that has no sill. Use 'reml'": method == "ml"
        and structure.intrinsic,
        "transform='boxcox' with cokriging. Use 'log' or 'sqrt'": boxcox and variables > 1,
        "transform='boxcox' with mean=. Use 'log' or 'sqrt'": boxcox and request.mean is not None,
        "transform='boxcox' with error_variance=. Use 'log' or 'sqrt'": boxcox
        and request.error_variance is not None,
        "time= with a covariance that ignores time. Use a space-time one such as 'gneiting', a "
        "term .on('time'), or by= for independent replicates": timed and not structure.needs_time,
        "cokriging of more than 100 variables. Leave some out": variables > 100,
    }
    for combination, asked in refusals.items():
        if asked:
            raise GeostatError(f"Not supported: {combination}.")
