"""The gradient of the field, kriged as a difference quotient over a very short step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.typing import Array
from geoaccessor.data.directions import straight_coordinates
from geoaccessor.data.samples import Samples
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.supports import Supports
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.observation.predictive import Predictive
from geoaccessor.prediction.predictor import Predictor
from geoaccessor.prediction.sums import as_points
from geoaccessor.solvers.points import Points
from geoaccessor.targets.reader import Targets

_DIRECTIONS = {"dx": "eastward", "dy": "northward", "dz": "upward"}
# The candidate steps start at a quarter of the samples' extent, and each is a quarter of the one
# before. The step that is used comes `_STEPS_FURTHER` after the first at which the variogram has
# fallen to half its maximum. It is about a thousandth of the range, at which round-off is still
# negligible.
_STEPS_TRIED, _STEPS_FURTHER = 24, 4
# The steps are tried at this many samples.
_PROBES = 31
# A quotient's variance has converged if the last shortening of the step raised it by less than the
# share `_CONVERGED`. Otherwise it has a finite limit only if that rise is less than `_SHRINKING`
# times the rise before.
_CONVERGED, _SHRINKING = 1e-5, 0.97


class Step(NamedTuple):
    """The step of the difference quotient along one axis, in the unit of that coordinate.

    `limit` is the ratio of the derivative's variance to the quotient's. It is infinite if the field
    has no derivative.
    """

    length: float
    limit: float


@dataclass(frozen=True, eq=False)
class Gradient:
    """A callable that computes the layers of `Model.gradient`, a chunk of targets at a time.

    The slopes under each of the `members` are mixed with equal weights.
    """

    members: Sequence["_Slopes"]

    @classmethod
    def of(cls, predictor: Predictor, fits: Sequence[Fitted]) -> Self:
        """Return the gradient that mixes several versions of the predictor's fit.

        If the field has a derivative under that fit, the versions under which it has none are left
        out, because they would make every variance infinite.
        """
        estimate = _Slopes(predictor)
        members = [
            estimate if fit in predictor.fits else _Slopes(replace(predictor, fits=[fit]))
            for fit in fits
        ]
        alike = [m for m in members if m.is_differentiable == estimate.is_differentiable]
        return cls(alike or [estimate])

    @property
    def is_differentiable(self) -> bool:
        return self.members[0].is_differentiable

    def variables(self) -> dict[str, dict[str, str]]:
        """Return the names of the output layers, each with its attributes."""
        first = self.members[0]
        layers = {
            name: f"{way} slope of {{}}" for name, way in [*_DIRECTIONS.items()][: len(first.steps)]
        }
        if first.has_variances:
            layers |= {f"{name}_variance": f"variance of the {x}" for name, x in layers.items()}
        return first.predictor.for_each_value(layers)

    def __call__(self, targets: Targets) -> Array:
        """Return the layers at some points, as `(layers, replicates, targets)`."""
        first, slopes, variances = self.members[0], [], []
        for axis in range(len(first.steps)):
            mixed = Predictive(*np.stack([m.along(targets, axis) for m in self.members], axis=1))
            slopes.append(mixed.mean)
            variances += [mixed.variance] if first.has_variances else []
        return np.concatenate(np.stack(slopes + variances, axis=1))


@dataclass(frozen=True, eq=False)
class _Slopes(PicklesWithoutCaches):
    """The slopes under the one fit of a predictor."""

    predictor: Predictor

    @cached_property
    def steps(self) -> list[Step]:
        """The step along each axis. A transect or series has only one."""
        fitted = self.predictor.fits[0]
        axes = fitted.structure.ndim if fitted.problem.samples.axis is None else 1
        return [_step(fitted, axis) for axis in range(axes)]

    @property
    def is_differentiable(self) -> bool:
        return all(np.isfinite(step.limit) for step in self.steps)

    @property
    def has_variances(self) -> bool:
        return self.predictor.variance and self.is_differentiable

    def along(self, targets: Targets, axis: int) -> tuple[Array, Array]:
        """Return the slopes along an axis, and their variances, by variable and replicate."""
        fitted, step = self.predictor.fits[0], self.steps[axis]
        quotients = _quotients(targets.sites, axis, step.length, fitted.problem.samples)
        replicates = None if targets.replicates is None else targets.replicates.repeat(2)
        nodes = quotients.at(self.predictor.locate(Targets(quotients.nodes, replicates)))
        rows = np.flatnonzero(nodes.nodes.usable.reshape(-1, 2).all(axis=1))
        moments = self.predictor.sums(nodes[rows], np.zeros(len(rows), dtype=bool))[:, 0]
        result = np.full((*moments.shape[:-1], len(nodes)), np.nan)
        result[..., rows] = moments
        slopes, variances, gains, *_ = result
        if self.has_variances and len(rows):
            # The quotient smooths away variation that is finer than its step. The data say nothing
            # about that variation, so its whole prior variance is added.
            for variable in range(len(slopes)):
                points = as_points(nodes[rows]).of_variable(variable)
                of_quotients = gains[variable][:, rows] * fitted.kernel.variances(points)
                variances[variable][:, rows] += of_quotients * (step.limit - 1)
        return slopes * (np.sign(fitted.structure.z_scale) if axis == 2 else 1), variances


def _quotients(sites: Sites, axis: int, length: Array | float, samples: Samples) -> Supports[Sites]:
    """Return the central difference quotient at each site, per metre if the CRS is geographic."""
    nodes = sites[np.arange(len(sites)).repeat(2)]
    shifts = (np.ones((len(sites), 1)) * np.reshape(length, (-1, 1)) * [-0.5, 0.5]).ravel()
    coordinates = nodes.coordinates.copy()
    coordinates[:, axis] += shifts
    copies = [name for name, copied in samples.copied_axes.items() if copied == axis]
    columns = {**nodes.columns, **{name: nodes.columns[name] + shifts for name in copies}}
    places = straight_coordinates(coordinates, sites.crs)
    lengths = np.linalg.norm(places[1::2] - places[::2], axis=1).clip(1e-150)
    nodes = replace(nodes, coordinates=coordinates, columns=columns)
    return Supports(nodes, np.sign(shifts) / lengths.repeat(2), np.full(len(sites), 2))


def _step(fitted: Fitted, axis: int) -> Step:
    """Choose the step along an axis, and find the limit of the quotient's variance as it shrinks.

    For a differentiable field, the changes of that variance fall geometrically with the step, so
    their sum gives the limit (Aitken's extrapolation).
    """
    samples = fitted.problem.samples
    probes = samples.sites[np.linspace(0, len(samples) - 1, _PROBES).astype(int)]
    extents = np.ptp(samples.sites.coordinates, axis=0)
    lengths = (extents[axis] or extents.max() or 1.0) / 4.0 ** np.arange(1, _STEPS_TRIED)
    sites = probes[np.tile(np.arange(_PROBES), len(lengths))]
    quotients = _quotients(sites, axis, lengths.repeat(_PROBES), samples)
    nodes = Points.locate(fitted.structure, quotients.nodes)
    rows = np.flatnonzero(nodes.placed.reshape(-1, 2).all(axis=1))
    variances = np.full(len(quotients), np.nan)
    variances[rows] = fitted.kernel.variances(nodes[2 * rows].over(quotients.at(nodes)[rows]))
    by_step = np.ma.masked_invalid(variances.reshape(len(lengths), _PROBES))
    typical = np.ma.median(by_step, axis=1).filled(np.nan)
    variogram = np.nan_to_num(typical * np.square(lengths))
    top = int(variogram.argmax())
    chosen = top + int(np.argmax(variogram[top:] <= variogram[top] / 2)) + _STEPS_FURTHER
    chosen = min(chosen, len(lengths) - 1)
    first, second = np.diff(typical[chosen - 2 : chosen + 1])
    limit = 1.0
    if second > _CONVERGED * typical[chosen]:
        is_shrinking = second < _SHRINKING * first
        limit += second**2 / (first - second) / typical[chosen] if is_shrinking else np.inf
    return Step(float(lengths[chosen]), limit)
