"""A second-order minimiser in a box, for objectives that supply their own information matrix.

It takes scoring steps, `-information⁻¹ gradient`, within a trust region. SciPy's methods need
several times as many evaluations, and each evaluation costs a factorisation.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from geoaccessor.common.progress import progress
from geoaccessor.common.typing import Array
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.regression.kernel_prior import KernelPrior
from geoaccessor.solvers.interface import NotPositiveDefinite
from geoaccessor.solvers.kernel import Kernel

# A fit takes about ten steps. One that needs this many is creeping along a ridge.
MAX_STEPS = 150
# The step of the finite differences that differentiate the plugins, in the search coordinates.
DIFFERENCE = 1e-5
# The limits of the trust region's radius. A longer step could leap over an optimum, and a search
# whose radius falls under the lower limit has stalled.
_WIDEST_TRUST = 4.0
_NARROWEST_TRUST = 1e-4


class Differentiable(Protocol):
    """An objective's value at one kernel, with a way to differentiate it.

    `regression.likelihood.Evaluation` is the main example, and describes the members.
    """

    @property
    def value(self) -> float: ...
    @property
    def scale(self) -> float: ...
    @property
    def jitter(self) -> float: ...
    def derivatives(self, nearby: Sequence[Kernel]) -> tuple[Array, Array]: ...


class Objective(Protocol):
    """A function of the kernel to minimise, with any `priors` that keep its estimates finite.

    `profiled` says whether to profile out the common scale of the variances.
    """

    @property
    def priors(self) -> Sequence[KernelPrior]: ...
    def __call__(self, kernel: Kernel, profiled: bool) -> Differentiable: ...


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of the search, with the objective's value and derivatives there.

    For `k` coordinates, `gradient` has shape `(k,)` and `information` has `(k + 1, k + 1)`. The
    last row and column are for the logarithm of `scale`, the common factor of the variances. The
    gradient, the information and `value` include the priors. `unpenalised` is the objective alone.
    """

    coordinates: Array
    value: float
    unpenalised: float
    scale: float
    jitter: float
    gradient: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Optimum:
    """The point at which a search ended, with its number of steps and whether it converged."""

    iterate: Iterate
    steps: int
    converged: bool


def value_at(objective: Objective, space: ParameterSpace, coordinates: Array) -> float:
    """Return the objective plus the priors' penalty, or infinity where the model is not valid."""
    evaluated = _evaluate(objective, space, coordinates)
    return np.inf if evaluated is None else evaluated[2]


def iterate_at(
    objective: Objective, space: ParameterSpace, coordinates: Array, below: float = np.inf
) -> Iterate | None:
    """Evaluate the objective and its derivatives at some coordinates.

    Return None if the model is not valid there, if the value is not less than `below`, or if a
    derivative is not finite.
    """
    evaluated = _evaluate(objective, space, coordinates)
    if evaluated is None or not evaluated[2] < below:
        return None
    kernel, evaluation, value = evaluated
    steps = np.where(coordinates + DIFFERENCE <= space.upper, DIFFERENCE, -DIFFERENCE)
    nearby = [space.kernel(coordinates + move, kernel) for move in np.diag(steps)]
    # Kernels with unchanged distances go first, while those distances are still cached.
    order = np.argsort([_moves_a_distance(k, kernel) for k in nearby], kind="stable")
    changes, information = evaluation.derivatives([nearby[index] for index in order])
    # Restore the parameters' order, with the scale last, and turn differences into derivatives.
    original_order = np.append(np.argsort(order), len(order))
    changes = changes[original_order[:-1]]
    information = information[np.ix_(original_order, original_order)]
    for prior in (*space.priors, *objective.priors):
        of_prior, curvature = prior.derivatives(kernel, nearby)
        changes = changes + of_prior
        information[:-1, :-1] += curvature
    sizes = np.append(steps, 1.0)
    information /= np.outer(sizes, sizes)
    information[:-1, :-1] += space.prior_precision * np.eye(len(space))
    gradient = changes / steps + space.prior_precision * coordinates
    if not np.isfinite([*gradient, *information.ravel()]).all():
        return None
    return Iterate(
        coordinates,
        value,
        evaluation.value,
        evaluation.scale,
        evaluation.jitter,
        gradient,
        information,
    )


def minimise(
    objective: Objective, space: ParameterSpace, start: Array, tolerance: float, slack: float = 0.0
) -> Optimum | None:
    """Take trust-region steps until less than `tolerance` is left to gain.

    Return None if the objective cannot be evaluated at `start`. `slack` is the error of the
    objective's values: a step that the gradient recommends is accepted unless the value rises by
    that much.
    """
    if (iterate := iterate_at(objective, space, start)) is None:
        return None
    radius, secants = 1.0, deque[tuple[Array, Array]](maxlen=max(len(space), 1))
    for steps in progress(iter(range(MAX_STEPS)), "Fitting"):
        curvature = _curvature(iterate, bool(space.scaling), secants)
        remaining_gain = _best_step(iterate, curvature, space, 1.0)[1]
        if remaining_gain < tolerance or radius < _NARROWEST_TRUST:
            # At a kink, such as a compactly supported covariance makes, the gradient predicts a
            # gain that does not exist. A stalled search is therefore checked by trying short steps.
            return Optimum(
                iterate, steps, remaining_gain < tolerance or _is_lowest(objective, space, iterate)
            )
        proposal, predicted_gain = _best_step(iterate, curvature, space, radius)
        step = proposal - iterate.coordinates
        if (better := iterate_at(objective, space, proposal, below=iterate.value + slack)) is None:
            radius = np.abs(step).max() / 4
            secants.clear()
            continue
        gain_ratio = (iterate.value + slack - better.value) / max(
            predicted_gain, np.finfo(float).tiny
        )
        if gain_ratio < 0.25:
            radius = np.abs(step).max() / 2
        elif gain_ratio > 0.5:
            radius = min(max(radius, 2 * np.abs(step).max()), _WIDEST_TRUST)
        if np.abs(step).max() > 0.7:
            secants.clear()
        else:
            secants.append((step, better.gradient - iterate.gradient))
        iterate = better
    return Optimum(iterate, MAX_STEPS, _is_lowest(objective, space, iterate))


def _evaluate(
    objective: Objective, space: ParameterSpace, coordinates: Array
) -> tuple[Kernel, Differentiable, float] | None:
    """Return the kernel, its evaluation and the value with the priors, or None if not valid."""
    kernel = space.kernel(coordinates)
    if space.valid.paths and not kernel.structure.proven:
        return None
    try:
        evaluation = objective(kernel, bool(space.scaling))
    except NotPositiveDefinite:
        return None
    penalty = sum(prior.loss(kernel) for prior in (*space.priors, *objective.priors))
    penalty += space.prior_precision * (coordinates @ coordinates) / 2
    return kernel, evaluation, float(evaluation.value + penalty)


def _moves_a_distance(kernel: Kernel, base: Kernel) -> bool:
    """Return whether any of the kernel's distances is a different object from that of `base`."""
    return any(d is not base.structure.distances[p] for p, d in kernel.structure.distances.items())


def _curvature(iterate: Iterate, profiled: bool, secants: Sequence[tuple[Array, Array]]) -> Array:
    """Approximate the Hessian by the information, with BFGS updates from recent short steps.

    The information alone converges slowly where the model does not suit the data. Each of the
    `secants` is a step and the change of the gradient over it. If the scale is `profiled`, it is
    first eliminated by a Schur complement.
    """
    information = iterate.information
    curvature = information[:-1, :-1]
    if profiled:
        curvature = (
            curvature - np.outer(information[-1, :-1], information[-1, :-1]) / information[-1, -1]
        )
    for step, change in secants:
        predicted_change = curvature @ step
        if (expected := step @ predicted_change) <= 1e-100:
            continue
        if (observed := step @ change) < 0.2 * expected:  # Powell's damping
            share = 0.8 * expected / (expected - observed)
            change, observed = share * change + (1 - share) * predicted_change, 0.2 * expected
        curvature = (
            curvature
            - np.outer(predicted_change, predicted_change) / expected
            + np.outer(change, change) / observed
        )
    return curvature


def _best_step(
    iterate: Iterate, curvature: Array, space: ParameterSpace, radius: float
) -> tuple[Array, float]:
    """Minimise the quadratic model within the box and the trust radius.

    Return the new coordinates and the gain that the model predicts. With `curvature = R'R`,
    minimising `g's + s'R'Rs / 2` over the step `s` is the bounded least-squares problem
    `Rs ≈ -R'⁻¹g`, where `g` is the gradient.
    """
    here = iterate.coordinates
    if not len(here):
        return here, 0.0
    scales = np.sqrt(np.maximum(np.diag(curvature), 1e-6 * np.abs(iterate.gradient) + 1e-30))
    eigenvalues, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
    roots = np.sqrt(np.maximum(eigenvalues, 1e-10))
    low, high = np.maximum(space.lower, here - radius), np.minimum(space.upper, here + radius)
    solution = scipy.optimize.lsq_linear(
        (vectors * roots).T,
        -(vectors.T @ (iterate.gradient / scales)) / roots,
        ((low - here) * scales, (high - here) * scales),
        method="bvls",
        tol=1e-14,
    )
    moved = np.select(
        [solution.active_mask < 0, solution.active_mask > 0],
        [low, high],
        here + solution.x / scales,
    )
    step = np.clip(moved, low, high) - here
    return np.clip(moved, low, high), float(-step @ (iterate.gradient + curvature @ step / 2))


def _is_lowest(objective: Objective, space: ParameterSpace, iterate: Iterate) -> bool:
    """Return whether no short step along one coordinate lowers the value appreciably."""
    steps = 0.02 * np.vstack([np.eye(len(space)), -np.eye(len(space))])
    trials = np.clip(iterate.coordinates + steps, space.lower, space.upper)
    return all(value_at(objective, space, trial) > iterate.value - 0.01 for trial in trials)
