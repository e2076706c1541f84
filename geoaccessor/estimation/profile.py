"""The profile likelihood of one parameter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from geoaccessor.common.arguments import as_numbers
from geoaccessor.common.errors import GeostatError, InvalidModelError, offer
from geoaccessor.common.progress import bars, progress
from geoaccessor.common.typing import Array
from geoaccessor.estimation.estimate import estimate
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.plugin.component import Slot, assign
from geoaccessor.plugin.parameters import Estimate
from geoaccessor.validity.verdict import valid_parameters

# The default number of values in a profile. More give a smoother curve, but each needs a refit.
_POINTS = 17


def profile(fitted: Fitted, name: str, values: Sequence[float] | None) -> xr.DataArray:
    """Return the log-likelihood at each value of one parameter, with the others re-estimated.

    The observation model's own parameters, such as a Box-Cox exponent, keep their fitted values.
    """
    parameters = fitted.structure.parameters
    if not isinstance(name, str) or name not in parameters:
        raise GeostatError(f"The model has no parameter {name!r}. {offer(name, parameters)}")
    if not isinstance(parameters[name].value, float):
        raise GeostatError(f"Not supported: a profile of the matrix {name!r}. Choose a number.")
    slot = parameters[name]
    tried = (
        _default_values(fitted, slot) if values is None else np.sort(as_numbers("values", values))
    )
    with fitted.blas_threads():
        logliks = [_loglik_at(fitted, slot, value) for value in progress(tried, "Profiling")]
    return xr.DataArray(logliks, {name: tried}, name, "loglik")


def _loglik_at(fitted: Fitted, slot: Slot, value: float) -> float:
    """Return the highest log-likelihood with one parameter held, or NaN if its value is invalid."""
    held, settings = assign(fitted.specified, {slot.path: value}), fitted.settings
    settings = replace(settings, method="reml" if settings.restricted else "ml")
    if settings.proven_only and valid_parameters(held).unprovable:
        return np.nan
    try:
        with bars(False):
            near = estimate(fitted.problem, held, settings, near=fitted.structure)
            afresh = (
                estimate(fitted.problem, held, settings)
                if settings.algebra.affords_extra_work
                else near
            )
    except InvalidModelError:
        return np.nan
    best = min(near.optimum.iterate, afresh.optimum.iterate, key=lambda iterate: iterate.value)
    return fitted.problem.log_jacobian - best.unpenalised


def _default_values(fitted: Fitted, slot: Slot) -> Array:
    """Return values that span a wide interval around the estimate, within the valid region."""
    declared, value = slot.declared, slot.value
    freed = assign(fitted.specified, {slot.path: Estimate()})
    space = ParameterSpace(freed, fitted.problem, fitted.settings.proven_only)
    low, high = declared.lower, declared.upper
    if slot.path in space.valid.paths:
        low, high = space.valid.interval(slot.path, space.valid.witness()) or (value, value)
    if declared.scale == "reciprocal":
        with np.errstate(divide="ignore"):
            return 1 / np.linspace(1 / max(low, min(value, 1.0) / 2), 1 / high, _POINTS)
    if declared.scale == "log" and value > 0:
        factor = 10.0 if declared.unit else 4.0
        return np.unique(np.geomspace(max(value / factor, low), min(value * factor, high), _POINTS))
    if np.isfinite(high - low):
        return np.linspace(low, high, _POINTS)
    variance = np.nanvar(fitted.problem.residuals) if declared.unit == "variance" else 10.0
    reach = max(2 * abs(value), 0.1 * variance)
    return np.linspace(max(value - reach, low), min(value + reach, high), _POINTS)
