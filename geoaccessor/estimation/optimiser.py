"""A second-order minimiser in a box, for objectives that bring their own information matrix.

These are scoring steps, `-information⁻¹ gradient`, within a trust region. SciPy's methods take
several times as many evaluations, and each one is a factorisation.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from geoaccessor.common.progress import progress
from geoaccessor.common.typing import Array
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.solvers.interface import NotPositiveDefinite
from geoaccessor.solvers.kernel import Kernel

# A fit takes about ten steps. One that needs this many is creeping along a ridge.
MAX_STEPS = 150
# The plugins are differentiated by a step of this size in the search coordinates.
DIFFERENCE = 1e-5
# A wider step can leap over an optimum; at a narrower one the search has stalled.
_WIDEST_TRUST = 4.0
_NARROWEST_TRUST = 1e-4


class Differentiable(Protocol):
    @property
    def value(self) -> float: ...
    @property
    def scale(self) -> float: ...
    @property
    def jitter(self) -> float: ...
    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]: ...


Objective = Callable[[Kernel, bool], Differentiable]


@dataclass(frozen=True, eq=False)
class Iterate:
    """An evaluated point. The information has a last row and column for the log of the scale."""

    coordinates: Array
    value: float
    scale: float
    jitter: float
    gradient: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Optimum:
    iterate: Iterate
    steps: int
    converged: bool


def value_at(objective: Objective, space: ParameterSpace, coordinates: Array) -> float:
    found = _evaluate(objective, space, coordinates)
    return np.inf if found is None else found[1].value


def iterate_at(
    objective: Objective, space: ParameterSpace, coordinates: Array, below: float = np.inf
) -> Iterate | None:
    """The value and its derivatives; None if the value is not `below` some level."""
    found = _evaluate(objective, space, coordinates)
    if found is None or not found[1].value < below:
        return None
    kernel, evaluation = found
    steps = np.where(coordinates + DIFFERENCE <= space.upper, DIFFERENCE, -DIFFERENCE)
    nearby = [space.kernel(coordinates + move, kernel) for move in np.diag(steps)]
    # Kernels with the same distances go first, while those are still remembered.
    order = np.argsort([_moves_a_distance(k, kernel) for k in nearby], kind="stable")
    changes, information = evaluation.derivatives([nearby[index] for index in order])
    # Back in the parameters' order, with the scale last, and from differences to derivatives.
    back = np.append(np.argsort(order), len(order))
    sizes = np.append(steps, 1.0)
    information = information[np.ix_(back, back)] / np.outer(sizes, sizes)
    gradient = changes[back[:-1]] / steps
    if not np.isfinite([*gradient, *information.ravel()]).all():
        return None
    return Iterate(
        coordinates, evaluation.value, evaluation.scale, evaluation.jitter, gradient, information
    )


def minimise(
    objective: Objective, space: ParameterSpace, start: Array, tolerance: float, slack: float = 0.0
) -> Optimum | None:
    """Take trust-region steps until under `tolerance` is left to gain; None if `start` fails.

    Where the values are only good to a `slack`, the gradient has the last word within that.
    """
    if (iterate := iterate_at(objective, space, start)) is None:
        return None
    radius, secants = 1.0, deque[tuple[Array, Array]](maxlen=max(len(space), 1))
    for steps in progress(iter(range(MAX_STEPS)), "Fitting"):
        curvature = _curvature(iterate, bool(space.scaling), secants)
        remaining = _best_step(iterate, curvature, space, 1.0)[1]
        if remaining < tolerance or radius < _NARROWEST_TRUST:
            # At a kink, as a compact support makes, the gradient promises more than there is.
            return Optimum(
                iterate, steps, remaining < tolerance or _is_lowest(objective, space, iterate)
            )
        moved, promised = _best_step(iterate, curvature, space, radius)
        step = moved - iterate.coordinates
        if (better := iterate_at(objective, space, moved, below=iterate.value + slack)) is None:
            radius = np.abs(step).max() / 4
            secants.clear()
            continue
        achieved = (iterate.value + slack - better.value) / max(promised, np.finfo(float).tiny)
        if achieved < 0.25:
            radius = np.abs(step).max() / 2
        elif achieved > 0.5:
            radius = min(max(radius, 2 * np.abs(step).max()), _WIDEST_TRUST)
        if np.abs(step).max() > 0.7:
            secants.clear()
        else:
            secants.append((step, better.gradient - iterate.gradient))
        iterate = better
    return Optimum(iterate, MAX_STEPS, _is_lowest(objective, space, iterate))


def _evaluate(
    objective: Objective, space: ParameterSpace, coordinates: Array
) -> tuple[Kernel, Differentiable] | None:
    kernel = space.kernel(coordinates)
    if space.valid.paths and not kernel.structure.proven:
        return None
    try:
        return kernel, objective(kernel, bool(space.scaling))
    except NotPositiveDefinite:
        return None


def _moves_a_distance(kernel: Kernel, base: Kernel) -> bool:
    return any(d is not base.structure.distances[p] for p, d in kernel.structure.distances.items())


def _curvature(iterate: Iterate, profiled: bool, secants: Sequence[tuple[Array, Array]]) -> Array:
    """The information, corrected by BFGS along the last short steps.

    The information alone converges slowly where the model does not suit the data.
    """
    full = iterate.information
    curvature = full[:-1, :-1]
    if profiled:
        curvature = curvature - np.outer(full[-1, :-1], full[-1, :-1]) / full[-1, -1]
    for step, change in secants:
        pushed = curvature @ step
        if (expected := step @ pushed) <= 1e-100:
            continue
        if (seen := step @ change) < 0.2 * expected:  # Powell's damping
            share = 0.8 * expected / (expected - seen)
            change, seen = share * change + (1 - share) * pushed, 0.2 * expected
        curvature = (
            curvature - np.outer(pushed, pushed) / expected + np.outer(change, change) / seen
        )
    return curvature


def _best_step(
    iterate: Iterate, curvature: Array, space: ParameterSpace, radius: float
) -> tuple[Array, float]:
    """Where the quadratic model is lowest within the box and the radius, and what it promises.

    With `curvature = R'R`, minimising `g's + s'R'Rs / 2` is the bounded least-squares problem
    `Rs ≈ -R'⁻¹g`.
    """
    here = iterate.coordinates
    if not len(here):
        return here, 0.0
    size = np.sqrt(np.maximum(np.diag(curvature), 1e-6 * np.abs(iterate.gradient) + 1e-30))
    values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
    roots = np.sqrt(np.maximum(values, 1e-10))
    low, high = np.maximum(space.lower, here - radius), np.minimum(space.upper, here + radius)
    found = scipy.optimize.lsq_linear(
        (vectors * roots).T,
        -(vectors.T @ (iterate.gradient / size)) / roots,
        ((low - here) * size, (high - here) * size),
        method="bvls",
        tol=1e-14,
    )
    moved = np.select(
        [found.active_mask < 0, found.active_mask > 0], [low, high], here + found.x / size
    )
    step = np.clip(moved, low, high) - here
    return np.clip(moved, low, high), float(-step @ (iterate.gradient + curvature @ step / 2))


def _is_lowest(objective: Objective, space: ParameterSpace, iterate: Iterate) -> bool:
    """Whether no short step along one coordinate gains anything that matters."""
    moves = 0.02 * np.vstack([np.eye(len(space)), -np.eye(len(space))])
    trials = np.clip(iterate.coordinates + moves, space.lower, space.upper)
    return all(value_at(objective, space, trial) > iterate.value - 0.01 for trial in trials)
