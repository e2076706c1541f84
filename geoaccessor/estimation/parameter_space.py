"""The free parameters of a structure, as a box of coordinates that lies in the valid region."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from geoaccessor.common.typing import Array
from geoaccessor.plugin.component import Path, Slot, assign, slots, value_at
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import FAMILY, NUGGET, Structure, Term
from geoaccessor.plugin.valid_parameters import Interval, ValidParameters
from geoaccessor.plugin.working_parameters import WorkingMatrix, WorkingScalar, is_unguided
from geoaccessor.problem.problem import Problem
from geoaccessor.regression.kernel_prior import KernelPrior
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.lags import lag_at
from geoaccessor.solvers.points import Pairs, extent
from geoaccessor.solvers.resolution import coarseness

# The least nugget where sites are repeated, as a share of the variance. With no nugget, the
# covariance matrix would be singular.
_LEAST_NUGGET = 1e-7
# The search for a range stops where the correlation across all the data reaches this. Beyond that,
# the sill would be over a hundred times any variation that was observed, so the map would no longer
# change and precision would be lost.
_RIDGE_END = 0.99


class ParameterSpace:
    """The map between a vector of working parameters, the `coordinates`, and a structure.

    The coordinates of the `scalars` come first, followed by those of the `matrices`.

    Parameters
    ----------
    proven_only
        Whether to keep to the region in which the model is proven valid.
    profile
        Whether to profile out the common scale of the variances, if all of them are free. The first
        variance is then held, and the likelihood finds the scale in closed form.

    Attributes
    ----------
    lower, upper
        The bounds of the coordinates.
    scaling
        The paths of the variances that the profiled scale multiplies. It is empty if no scale is
        profiled.
    held
        The value of the variance that is held for profiling, by its path.
    confined
        The values of the free parameters that have only one valid value, by their paths.
    """

    # The precision of a Gaussian prior about 0 on each coordinate. These coordinates have none.
    prior_precision = 0.0

    def __init__(
        self, structure: Structure, problem: Problem, proven_only: bool, profile: bool = False
    ) -> None:
        self.structure = structure
        self._problem = problem.under(problem.observation.unconditioned())
        parameters = [self._working(slot) for slot in structure.free.values()]
        self.matrices = [working for working in parameters if isinstance(working, WorkingMatrix)]
        scalars = {
            working.slot.path: working
            for working in parameters
            if isinstance(working, WorkingScalar)
        }
        limits = {path: working.limits for path, working in scalars.items()}
        self.valid = ValidParameters(structure, limits if proven_only else {})
        self.scaling = self._scaling(scalars) if profile else []
        self.held = {path: scalars[path].starts[0] for path in self.scaling[:1]}
        self.confined: dict[Path, float] = {}
        witness, self._nominal = self.valid.witness(), dict(limits)
        for path in self.valid.paths:
            self._nominal[path] = low, high = self.valid.interval(path, witness) or limits[path]
            if high - low <= 1e-9 * abs(low):
                self.confined[path] = witness[path]
        ordered = dict.fromkeys([*self.valid.paths, *scalars])
        self.scalars = [scalars[p] for p in ordered if p not in self.held | self.confined]
        box = [working.box(self._nominal[working.slot.path]) for working in self.scalars]
        box += [(-1e4, 1e4)] * sum(working.size for working in self.matrices)
        self.lower, self.upper = np.reshape(box, (-1, 2)).T

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def priors(self) -> list[KernelPrior]:
        """The priors that the user gave or the plugins declare, one for each parameter with one."""
        return [
            KernelPrior(working.prior, partial(_value_of, working.slot.path))
            for working in self.scalars
            if working.prior
        ]

    def decode(self, coordinates: Array, scale: float = 1.0) -> Structure:
        """Return the structure at some coordinates, with any profiled variances times `scale`."""
        values = self.values(coordinates)
        values |= {path: values[path] * scale for path in self.scaling}
        return assign(self.structure, values)

    def kernel(self, coordinates: Array, like: Kernel | None = None) -> Kernel:
        """Return the kernel at some coordinates.

        Plugins whose parameters are the same as in `like` stay the same objects, so that their
        cached distances are reused.
        """
        values = self.values(coordinates)
        if like is None:
            return Kernel(assign(self.structure, values), self._problem.extent_sample)
        changed = {p: v for p, v in values.items() if not _is_same(v, value_at(like.structure, p))}
        return replace(like, structure=assign(like.structure, changed))

    def values(self, coordinates: Array) -> dict[Path, Any]:
        """Return the values of the free parameters at some coordinates, in their own units."""
        return self._in_units(self.searched(coordinates), 1)

    def searched(self, coordinates: Array) -> dict[Path, Any]:
        """Return the values of the free parameters in the units of the search.

        The limits and starts are in these units too. They differ from the parameters' own units
        only in the two cases that `_in_units` describes.
        """
        values: dict[Path, Any] = self.held | self.confined
        for index, working in enumerate(self.scalars):
            low, high = self._interval(working, values)
            at, start, stop = coordinates[index], self.lower[index], self.upper[index]
            if at <= start or at >= stop:
                values[working.slot.path] = low if at <= start else high
                continue
            if (low, high) != self._nominal[working.slot.path]:
                at = np.interp(
                    at, (start, stop), (working.to_working(low), working.to_working(high))
                )
            values[working.slot.path] = min(max(working.to_natural(at), low), high)
        return values | self._matrix_values(coordinates[len(self.scalars) :])

    def encode(self, values: Mapping[Path, Any]) -> Array:
        """Return the coordinates nearest to some values, which are in the units of `searched`."""
        settled: dict[Path, Any] = dict(self.confined)
        coordinates: list[float] = []
        for index, working in enumerate(self.scalars):
            low, high = self._interval(working, settled)
            settled[working.slot.path] = value = min(max(values[working.slot.path], low), high)
            at = working.to_working(value)
            if (low, high) != self._nominal[working.slot.path]:
                ends = (self.lower[index], self.upper[index])
                at = np.interp(at, (working.to_working(low), working.to_working(high)), ends)
            coordinates.append(at)
        return np.concatenate(
            [coordinates, *(m.to_working(values[m.slot.path]) for m in self.matrices)]
        )

    def locate(self, fitted: Structure) -> Array:
        """Return the coordinates of a fitted structure of the same form."""
        free = {slot.path for slot in self.structure.free.values()}
        values = self._in_units({s.path: s.value for s in slots(fitted) if s.path in free}, -1)
        for path, held in self.held.items():
            ratio = held / max(values[path], 1e-8 * held)
            values |= {other: values[other] * ratio for other in self.scaling}
        return self.encode(values)

    def _matrix_values(self, coordinates: Array) -> dict[Path, Array]:
        """Return the value of each matrix, given the coordinates of all the matrices."""
        values = {}
        for matrix in self.matrices:
            values[matrix.slot.path] = matrix.to_natural(coordinates[: matrix.size])
            coordinates = coordinates[matrix.size :]
        return values

    def _interval(self, working: WorkingScalar, settled: Mapping[Path, float]) -> Interval:
        """Return a parameter's interval, given the `settled` values of those before it.

        Where this differs from the nominal interval that defines the box, `searched` and `encode`
        map the one linearly onto the other, on the working scale.
        """
        path = working.slot.path
        narrowed = self.valid.interval(path, settled) if path in self.valid.paths else None
        return narrowed or self._nominal[path]

    def _in_units(self, values: dict[Path, Any], sign: int) -> dict[Path, Any]:
        """Convert from the search's units to the parameters' own (`sign=1`), or back (`-1`).

        Two kinds of parameter have units that depend on other estimates. A range is in the unit of
        distance raised to the distance's power, so it is searched as if that power kept its
        starting value. The scale of a variogram without a sill is a variance over a power of
        distance, so it is searched as the largest semivariance among the samples.
        """
        result = dict(values)
        for path, power_path, start in self._powered_ranges:
            result[path] = values[path] ** ((values[power_path] / start) ** sign)
        for index, path in self._unbounded_amplitudes:
            term = assign(self.structure, result if sign > 0 else values).terms[index]
            lags, _ = self._problem.extent_sample.pairs.lags(term)
            result[path] = values[path] * float(-term.unit_covariance.between(lags).min()) ** -sign
        return result

    @cached_property
    def _powered_ranges(self) -> list[tuple[Path, Path, float]]:
        """The ranges whose distance has a free power, as (range path, power path, start power)."""
        free = self.structure.free.values()
        return [
            (slot.path, (*term.distance_path, "power"), float(term.distance.power))
            for term in self.structure.terms
            for slot in free
            if slot.declared.unit == "distance"
            and self._owner(slot) is term
            and _is_left_to_the_search(slot)
            if any(other.path == (*term.distance_path, "power") for other in free)
        ]

    @cached_property
    def _unbounded_amplitudes(self) -> list[tuple[int, Path]]:
        """The free scales of variograms without a sill, as (term index, path)."""
        return [
            (index, term.amplitude.path)
            for index, term in enumerate(self.structure.terms)
            if term.intrinsic
            and term.amplitude
            and term.amplitude.free
            and _is_left_to_the_search(term.amplitude)
        ]

    @cached_property
    def _covariance(self) -> Array:
        """The covariance matrix of the variables' residuals, from which the variances start.

        The eigenvalues of the correlation matrix are raised to at least 0.05, so that the start is
        safely positive definite.
        """
        # The rows are sorted so that round-off does not depend on the user's order.
        residuals = self._problem.residuals[self._problem.order]
        spreads = np.sqrt(np.nanmean(np.square(residuals), axis=0))
        correlation = pd.DataFrame(residuals).corr(min_periods=3).fillna(0.0).to_numpy()
        values, vectors = np.linalg.eigh(correlation)
        floored = (vectors * np.maximum(values, 0.05)) @ vectors.T if len(spreads) > 1 else 1.0
        return floored * np.outer(spreads, spreads)

    def _owner(self, slot: Slot) -> Term:
        """Return the first term that uses a parameter."""
        return next(term for term in self.structure.terms if term.reads(slot.path))

    def _working(self, slot: Slot) -> WorkingScalar | WorkingMatrix:
        """Return the working parameter for a slot, scaled to the data according to its unit."""
        carriers = self.structure.carriers
        unit = "" if slot.path[:1] == FAMILY else slot.declared.unit
        if slot.path == NUGGET or (unit == "variance" and self._owner(slot) in carriers):
            share = 1.0 if slot.path == NUGGET else 1 / len(carriers)
            covariance = self._covariance / (1.0 if slot.path == NUGGET else self._basis_size(slot))
            if self._problem.variables > 1:
                return WorkingMatrix.of(slot, covariance, share)
            working = WorkingScalar.of(slot, variance := float(covariance[0, 0]), share)
            if slot.path == NUGGET and len(self._problem.repeated_rows):
                low, high = working.limits
                return replace(
                    working, limits=(min(max(low, _LEAST_NUGGET * variance), high), high)
                )
            return working
        if unit == "distance":
            return self._working_range(slot)
        if unit == "time" and self._problem.samples.sites.time is not None:
            return WorkingScalar.of(slot, float(np.ptp(self._problem.samples.sites.time)) or 1.0)
        return WorkingScalar.of(slot, self._declared_size(slot.path))

    def _declared_size(self, path: Path) -> float:
        """Return the typical size that a parameter's plugin gives it, which by default is 1."""
        plugins = self.structure.plugins
        if not (owners := [root for root in plugins if path[: len(root)] == root]):
            return self._problem.observation.parameter_size(path)
        root = max(owners, key=len)
        sizes = hooks(plugins[root]).parameter_sizes(self._problem.samples.sites)
        return sizes.get(str(path[len(root)]), 1.0)

    def _basis_size(self, sill: Slot) -> float:
        """Return the mean square of any basis functions that a sill multiplies, in their units."""
        owner, pairs = self._owner(sill), Pairs.each_with_itself(self._problem.extent_sample)
        factors = next(product for product in self.structure.products if owner in product)
        sizes = (t.unit_covariance.between(pairs.lags(t)[0]) for t in factors if t.ignores_distance)
        return float(np.mean(math.prod(sizes))) or 1.0

    def _working_range(self, slot: Slot) -> WorkingScalar:
        """Return the working parameter for a length, scaled to the extent of the samples.

        A range for which the user gave no start, bounds or prior is capped according to
        `_RIDGE_END`. If all the samples are averages, it is also kept long enough for their nodes
        to resolve it.
        """
        term, extent_sample = self._owner(slot), self._problem.extent_sample
        working = WorkingScalar.of(slot, across := extent(term, extent_sample) or 1.0)
        if (
            not _is_left_to_the_search(slot)
            or slot.path[-1] != "range"
            or hooks(term.covariance).needs_time
        ):
            return working
        term = replace(term, covariance=replace(term.covariance, range=across))
        working = working.up_to(across**2 / lag_at(_RIDGE_END, term, extent_sample, "distance"))
        supports = self._problem.points.supports
        if supports is None or (supports.counts == 1).any():
            return working
        return working.at_least(across * coarseness(term, extent_sample))

    def _scaling(self, scalars: Mapping[Path, WorkingScalar]) -> list[Path]:
        """Return the paths of the variances that together scale the whole covariance.

        The list is empty if that scale cannot be profiled out, because one of the variances is
        fixed, is a matrix or has bounds or a prior, or because the values have known errors.
        """
        paths = [term.amplitude.path if term.amplitude else () for term in self.structure.carriers]
        if not np.array_equal(self.structure.nugget, 0) or NUGGET in scalars:
            paths.append(NUGGET)
        unbounded = all(path in scalars and not scalars[path].guided for path in paths)
        return paths if unbounded and self._problem.observation.errors is None else []


def _value_of(path: Path, kernel: Kernel) -> float:
    return float(value_at(kernel.structure, path))


def _is_same(a: Any, b: Any) -> bool:
    return a == b if isinstance(a, float) and isinstance(b, float) else np.array_equal(a, b)


def _is_left_to_the_search(slot: Slot) -> bool:
    """Return whether a free parameter has no start, bounds or prior that depends on its unit."""
    return is_unguided(slot) and slot.declared.prior is None
