"""The diagnostics of a fit: standard errors, bounds, ridges and convergence."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from geoaccessor.common.errors import FitWarning, Note
from geoaccessor.common.typing import Array
from geoaccessor.estimation.optimiser import DIFFERENCE, Iterate
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.plugin.component import Slot
from geoaccessor.plugin.structure import NUGGET, Structure
from geoaccessor.plugin.working_parameters import WorkingScalar
from geoaccessor.solvers.points import Points

# The 97.5% quantile of the standard Gaussian.
Z95 = 1.959963984540054
# If the correlation stays above this across all the data, the variogram has not reached its sill.
_RIDGE_CORRELATION = 0.75


@dataclass(frozen=True, kw_only=True)
class Report:
    """The diagnostics of a fit.

    Attributes
    ----------
    std_errors
        The standard errors by parameter name, for the estimates that have one.
    notes
        Sentences about the fit for the summary, including the text of its warnings.
    jitter
        The share of the variance that was added to the diagonal so that it could be factorised.
    loglik, vecchia_kl
        The log-likelihood, and an estimate of how far it lies under the exact one. Each is None if
        the fit did not compute it.
    candidates
        The table of the models that `auto=True` tried, if it was used.
    """

    std_errors: dict[str, float | Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    steps: int = 0
    converged: bool = True
    jitter: float = 0.0
    loglik: float | None = None
    vecchia_kl: float | None = None
    candidates: pd.DataFrame | None = field(default=None, compare=False)


def standard_errors(space: ParameterSpace, iterate: Iterate) -> dict[str, float | Array]:
    """Return the standard errors of the estimates by name, using the delta method.

    They are `√diag(J I⁻¹ J')`, where `I` is the information on the working parameters and `J` is
    the Jacobian of the natural ones. An estimate on a bound has no standard error.
    """
    here, names = iterate.coordinates, {s.path: name for name, s in space.structure.free.items()}
    inside = np.flatnonzero((here > space.lower) & (here < space.upper))
    root = covariance_root(space, iterate, inside)

    base, errors = space.values(here), {}
    steps = np.where(here + DIFFERENCE <= space.upper, DIFFERENCE, -DIFFERENCE)
    moved = [space.values(here + move) for move in np.diag(steps)[inside]]
    on_bounds = {
        working.slot.path for index, working in enumerate(space.scalars) if index not in inside
    }
    for path in (path for path in names if path not in on_bounds and path not in space.confined):
        slopes = [(m[path] - base[path]) / s for m, s in zip(moved, steps[inside], strict=True)]
        if space.scaling:  # a last slope, along the logarithm of the common scale
            slopes.append(base[path] if path in space.scaling else np.zeros_like(base[path]))
        error = np.sqrt(np.square(np.tensordot(root, np.array(slopes), (0, 0))).sum(axis=0))
        error = error * (iterate.scale if path in space.scaling else 1.0)
        errors[names[path]] = error if np.ndim(error) else float(error)
    return errors


def covariance_root(space: ParameterSpace, iterate: Iterate, varied: Array) -> Array:
    """Return `R` with `RR' = I⁻¹`, where `I` is the information on the `varied` coordinates.

    If the common scale is profiled, `R` has a last row for its logarithm.
    """
    rows = [*varied, *([len(space)] if space.scaling else [])]
    information = iterate.information[np.ix_(rows, rows)]
    size = np.sqrt(np.maximum(np.diag(information), 1e-24))
    eigenvalues, vectors = np.linalg.eigh(information / np.outer(size, size))
    return vectors / np.sqrt(np.maximum(eigenvalues, 1e-14)) / size[:, None]


def interval(slot: Slot, error: float) -> tuple[float, float]:
    """Return a 95% interval, symmetric on the parameter's log, reciprocal or linear scale."""
    value, declared, half_width = slot.value, slot.declared, Z95 * error
    low, high = value - half_width, value + half_width
    if declared.scale == "log" and value > 0:
        factor = math.exp(half_width / value) if half_width < 20 * value else math.inf
        low, high = value / factor, value * factor
    elif declared.scale == "reciprocal":
        low = value / (1 + half_width / value)
        high = value / (1 - half_width / value) if half_width < value else math.inf
    return (
        (low, high) if declared.periodic else (max(low, declared.lower), min(high, declared.upper))
    )


def bounds_reached(space: ParameterSpace, iterate: Iterate, fitted: Structure) -> list[Note]:
    """Return a note for each estimate that lies on a bound, or that has only one valid value."""
    names = {slot.path: name for name, slot in space.structure.free.items()}
    notes = [
        Note(
            f"{names[path]} is held at {value:.6g}, the only value proven valid for this pair. "
            "To estimate it, choose a rougher covariance or give the distance power=0.5.",
            FitWarning,
        )
        for path, value in space.confined.items()
    ]
    searched = space.searched(iterate.coordinates)
    for index, working in enumerate(space.scalars):
        if not space.lower[index] < iterate.coordinates[index] < space.upper[index]:
            name = names[working.slot.path]
            value = searched[working.slot.path]
            is_given = value in (working.slot.value.bounds or ()) and value not in (0, math.inf)
            which = (
                "the bound that you gave"
                if is_given
                else _which_bound(working, value, working.slot.path in space.valid.paths)
            )
            sentence = f"{name} reached {which}, at {fitted.parameters[name].value:.6g}."
            notes.append(Note(sentence, FitWarning if is_given else None))
    return notes


def ridges(specified: Structure, fitted: Structure, extent_sample: Points) -> dict[str, str]:
    """Return a sentence, by the sill's name, for each sill on a ridge of the likelihood.

    If the variogram does not level off within the data, sill and range can grow together without
    changing the fit, so neither is identified.
    """
    sentences, names = {}, {slot.path: name for name, slot in specified.free.items()}
    for term in fitted.terms:
        ranges = [
            name
            for name, slot in specified.free.items()
            if slot.declared.unit == "distance" and slot.path[: len(term.path)] == term.path
        ]
        if not ranges or term.amplitude is None or term.amplitude.path not in names:
            continue
        lags, apart = extent_sample.pairs.lags(term)
        covariances = term.unit_covariance.between(lags)
        if apart is None and covariances.min() > _RIDGE_CORRELATION * covariances.max():
            sentences[names[term.amplitude.path]] = (
                f"{names[term.amplitude.path]} and {ranges[0]} lie on a ridge of the likelihood: "
                "the fitted variogram does not level off within the data, so larger values of both "
                "fit about as well. Do not quote them. The map among the samples is not harmed."
            )
    return sentences


def _which_bound(working: WorkingScalar, value: float, confined: bool) -> str:
    """Name the kind of bound that an estimate reached, for use in a sentence."""
    if value == working.slot.declared.lower:
        return "its lowest possible value"
    if value == working.slot.declared.upper:
        return "its highest possible value"
    if confined and value not in working.limits:
        return "the bound of the valid region"
    if working.slot.path == NUGGET and value == working.limits[0]:
        return "the lowest bound that repeated sites allow"
    return "the bound of the search (ga.Estimate(bounds=...) moves it)"
