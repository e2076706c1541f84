"""Detecting data with no spatial structure: constant values, and values like independent noise."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from geoaccessor.common.errors import DataError, FitWarning, Note
from geoaccessor.estimation.estimate import SearchResult
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.validity.verdict import valid_parameters

# A gain in log-likelihood over independent noise below this is within chance, at about 5%.
_CHANCE_GAIN = 3.0


def constant_variables(problem: Problem) -> list[Any]:
    """Return the names of the variables that their trend fits exactly."""
    largest_residuals = np.abs(np.nan_to_num(problem.residuals)).max(axis=0)
    flat = largest_residuals <= 1e-12 * np.nanmax(np.abs(problem.values), axis=0)
    return [name for name, is_flat in zip(problem.samples.names, flat, strict=True) if is_flat]


def without_variation(problem: Problem, specified: Structure) -> tuple[Structure, Note]:
    """Return a structure and a warning for values that the trend fits exactly.

    Nothing can be estimated, so the free variances are set to the size of round-off, and the other
    free parameters to valid starting values.
    """
    if problem.variables > 1:
        raise DataError(
            f"{constant_variables(problem)[0]!r} is constant, or its trend fits it exactly, so "
            "it cannot be cokriged. Leave it out of the list."
        )
    round_off = 1e-15 * (np.nanmax(np.abs(problem.values)) or 1.0)
    values = {
        slot.path: round_off**2 if slot.declared.unit == "variance" else float(slot.value)
        for slot in specified.free.values()
    }
    varies = np.ptp(problem.values) > round_off
    what = "The trend fits the values exactly" if varies else "All values are equal"
    text = f"{what}, so no covariance can be estimated and the map is that constant or trend."
    return assign(specified, values | valid_parameters(specified).witness()), Note(text, FitWarning)


def is_like_noise(search: SearchResult, restricted: bool) -> bool:
    """Return whether independent noise is a special case of the model, and fits about as well."""
    return _gain_over_noise(search, restricted) < _CHANCE_GAIN


def noise_note(search: SearchResult, restricted: bool) -> Note:
    """Return the warning that the fit is hardly better than independent noise.

    The estimates are kept all the same. With few rows, real structure gains just as little, and
    still predicts better than the mean.
    """
    has_slopes = search.problem.design.shape[1] > 1
    where, plain = (" beyond the trend", "trend") if has_slopes else ("", "mean")
    return Note(
        f"There is little or no spatial structure{where}: the model gains only "
        f"{max(_gain_over_noise(search, restricted), 0):.2g} in log-likelihood over independent "
        f"noise. What the map adds to the {plain} may be chance, and the range is poorly known. "
        "The samples may be too few, or too far apart for the scale of variation.",
        FitWarning,
    )


def _gain_over_noise(search: SearchResult, restricted: bool) -> float:
    """Return how much higher the fit's log-likelihood is than that of independent noise.

    The gain is infinite where the comparison is not made: with a fixed sill, in cokriging, or with
    known errors.
    """
    problem, carriers = search.problem, search.space.structure.carriers
    can_vanish = all(term.amplitude and term.amplitude.free for term in carriers)
    if not can_vanish or problem.variables > 1 or problem.observation.errors is not None:
        return np.inf
    # This stands in for the factor of an identity matrix. Profiling out the scale then gives the
    # best variance of the noise.
    identity: Any = SimpleNamespace(logdet=0.0, jitter=0.0, whiten=lambda columns: columns)
    batches = problem.informative_batches
    noise = problem.observation.evaluation.of(batches, [identity] * len(batches), restricted, True)
    return noise.value - search.optimum.iterate.unpenalised
