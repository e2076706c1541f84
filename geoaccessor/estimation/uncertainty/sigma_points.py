"""A few sets of parameters that stand in for their whole posterior.

The sigma points come in pairs, one to each side of the posterior's mode along a principal axis.
With equal weights, they spread along each axis as far as the posterior does. A map that mixes their
predictions therefore allows for the parameters being estimated, at the cost of one kriging each.
"""

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.parameter_space import ParameterSpace
from geoaccessor.estimation.pure_nugget import constant_variables
from geoaccessor.estimation.uncertainty.mode import PosteriorMode
from geoaccessor.plugin.component import assign, slots
from geoaccessor.plugin.structure import Structure

# The most pairs of points. If there are more parameters than this, a pair moves along several axes
# at once. Four give each parameter of the default model a pair of its own.
_MOST_PAIRS = 4
# The posterior's spread to one side of the mode is taken to be within this factor of the
# Gaussian's.
_MOST_STRETCH = 2.0


def at_sigma_points(fitted: Fitted) -> list[Fitted]:
    """Return the model at each sigma point, or the model alone if nothing about it is uncertain."""
    if constant_variables(fitted.problem) or not (specified := _with_spikes_held(fitted)).free:
        return [fitted]
    with fitted.blas_threads():
        mode = PosteriorMode.of(fitted, specified)
        if not len(mode.space):
            return [fitted]
        return [fitted.at(mode.space.decode(point)) for point in sigma_points(mode)]


def sigma_points(mode: PosteriorMode) -> Array:
    """Return the coordinates of the sigma points, as rows.

    For a Gaussian posterior, each of `k` pairs lies `√k` standard deviations from the mode. The
    posterior is usually skewed, so each point is then moved along its direction: outward if the
    density there has fallen less than a Gaussian's would, and inward if it has fallen more. That
    treats the posterior as a different Gaussian to each side, whose mean lies `√(2/π)` times the
    difference of their spreads from the mode. All the points are shifted to have that mean.
    """
    centre, axes = mode.iterate.coordinates, mode.axes
    pairs = min(len(axes), _MOST_PAIRS)
    groups = [axes[first::pairs] for first in range(pairs)]
    directions = np.array([group.sum(axis=0) for group in groups])
    steps = np.sqrt(pairs) * np.array([directions, -directions])
    expected = np.array([pairs * len(group) / 2 for group in groups])
    drops = np.array([[mode.log_density_drop(centre + step) for step in side] for side in steps])
    stretches = np.sqrt(expected / drops.clip(1e-9)).clip(1 / _MOST_STRETCH, _MOST_STRETCH)
    moves = (stretches[..., None] * steps).reshape(2 * pairs, -1)
    mean = np.sqrt(2 / np.pi) * (stretches[0] - stretches[1]) @ directions
    return centre + moves - moves.mean(axis=0) + mean


def _with_spikes_held(fitted: Fitted) -> Structure:
    """Return the structure as specified, but hold any spikes on which the estimates lie.

    A spike is an isolated value at which more of the other parameters' values are valid, such as
    α = 2 for an α-norm. The other estimates need not be valid next to it.
    """
    specified, values = fitted.specified, {s.path: s.value for s in slots(fitted.structure)}
    spikes = ParameterSpace(specified, fitted.problem, fitted.settings.proven_only).valid.spikes()
    return assign(specified, {path: at for path, at in spikes.items() if values[path] == at})
