"""Data with nothing to map: values that do not vary, and values that vary as noise does."""

from dataclasses import replace
from typing import Any

import numpy as np

from geoaccessor.common.errors import DataError
from geoaccessor.estimation.estimate import SearchResult
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.likelihood import Evaluation, pure_nugget_likelihood
from geoaccessor.estimation.report import Note
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.structure import NUGGET, Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.validity.verdict import valid_parameters

# A gain in log-likelihood over independent noise below this is within chance, at about 5%.
_CHANCE_GAIN = 3.0
# With fewer rows, even real structure often gains little.
_ROWS_TO_RULE_OUT_STRUCTURE = 30


def constant_variables(problem: Problem) -> list[Any]:
    """Those that their trend fits exactly."""
    left = np.abs(np.nan_to_num(problem.residuals)).max(axis=0)
    flat = left <= 1e-12 * np.nanmax(np.abs(problem.values), axis=0)
    return [name for name, is_flat in zip(problem.samples.names, flat, strict=True) if is_flat]


def without_variation(problem: Problem, asked: Structure) -> tuple[Structure, Note]:
    """The trend fits exactly, so the variances that are free are next to nothing."""
    if problem.variables > 1:
        raise DataError(
            f"{constant_variables(problem)[0]!r} is constant, or its trend fits it exactly, so "
            "it cannot be cokriged. Leave it out of the list."
        )
    round_off = 1e-15 * (np.nanmax(np.abs(problem.values)) or 1.0)
    values = {
        slot.path: round_off**2 if slot.declared.unit == "variance" else float(slot.value)
        for slot in asked.free.values()
    }
    varies = np.ptp(problem.values) > round_off
    what = "The trend fits the values exactly" if varies else "All values are equal"
    text = f"{what}, so no covariance can be estimated and the map is that constant or trend."
    return assign(asked, values | valid_parameters(asked).witness()), Note(text)


def equally_likely_pure_nugget(found: SearchResult, restricted: bool) -> Evaluation | None:
    """Independent noise, if it is a special case of the model and fits about as well."""
    problem, carriers = found.problem, found.space.structure.carriers
    can_vanish = all(term.amplitude and term.amplitude.free for term in carriers)
    if not can_vanish or problem.variables > 1 or problem.samples.errors is not None:
        return None
    noise = pure_nugget_likelihood(problem.informative_batches, restricted)
    return noise if noise.value - found.optimum.iterate.value < _CHANCE_GAIN else None


def prefer_pure_nugget(
    fitted: Fitted, found: SearchResult, noise: Evaluation
) -> tuple[Fitted, Note]:
    """The noise in place of the fit if that is clearly no better, or else the fit itself."""
    asked, gain = fitted.asked, noise.value - found.optimum.iterate.value
    finding = f"the model gains only {max(gain, 0):.2g} in log-likelihood over independent noise"
    decisive = noise.freedom >= _ROWS_TO_RULE_OUT_STRUCTURE and gain < len(asked.free) - 1
    if not (decisive and "nugget" in asked.free and found.space.scaling):
        text = f"There is little or no spatial structure: {finding}, so the map is nearly flat."
        return fitted, Note(text)
    values = dict.fromkeys(found.space.scaling, 0.0) | {NUGGET: noise.scale}
    errors: Any = {"nugget": float(noise.scale * np.sqrt(2 / noise.freedom))}
    report = replace(fitted.report, loglik=fitted.loglik - gain, std_errors=errors, converged=True)
    text = (
        f"No spatial structure was found: {finding}. All variance is put in the nugget, so the map "
        "is flat at the mean or trend. The samples may be too far apart for the scale of variation."
    )
    return replace(fitted, structure=assign(fitted.structure, values), report=report), Note(text)
