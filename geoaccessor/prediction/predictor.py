"""From targets to output layers: kriging, the way back from a transform, and quantiles."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import scipy

from geoaccessor.common.errors import GeostatError, require_choice, warn
from geoaccessor.common.threads import Memo
from geoaccessor.common.typing import Array, Numbers
from geoaccessor.data.sites import Sites
from geoaccessor.data.transforms import Transform
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.prediction.kriging import Kriging
from geoaccessor.prediction.target_points import TargetPoints, data_at
from geoaccessor.problem.batch import Batch
from geoaccessor.problem.problem import Problem
from geoaccessor.solvers.choice import blas_threads
from geoaccessor.solvers.interface import jitter_note
from geoaccessor.targets.reader import Targets

KINDS = ("observation", "signal", "exact")
# Factorisations are kept between chunks while they have fewer entries than this in all.
_ENTRIES_TO_KEEP = 2e8
# A ragged edge of a covariate's raster passes in silence; a larger share would hide real holes.
_MOST_OF_A_BLOCK_TO_LACK = 0.1
_PARTIAL = (
    "A covariate is missing over more than a tenth of some blocks, whose averages are of the rest "
    "alone. Fill the covariate's raster first."
)
_EXPLOSION = (
    "At some targets the variance of the logarithm is so large that the back-transformed mean is "
    "over 5 times the median, and says little. They lie far from all samples, or are not "
    "connected to any. Mask them, or map the median with quantiles=0.5."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor:
    """Mixes the predictions of several `fits` of the same data with equal weights; often one."""

    fits: Sequence[Fitted]
    neighbors: int | None
    kind: str = "observation"
    quantiles: tuple[float, ...] = ()
    local_mean: bool = True
    _memo: Memo = field(default_factory=Memo, init=False)

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, KINDS)

    @property
    def problem(self) -> Problem:
        return self.fits[0].problem

    def variables(self) -> dict[str, dict[str, str]]:
        """The names of the layers, with their attributes."""
        names, found = self.problem.samples.names, {}
        layers = {"prediction": "prediction", "variance": "prediction variance"}
        layers |= {f"quantile_{level:g}": f"{level:g} quantile" for level in self.quantiles}
        for name, (layer, title) in itertools.product(names, layers.items()):
            found[f"{name}_{layer}" if len(names) > 1 else layer] = {
                "long_name": f"{title} of {name}"
            }
        return found

    def __call__(self, targets: Targets) -> Array:
        with blas_threads(self.problem.largest_batch, self.neighbors):
            return self._layers(targets)

    def _layers(self, targets: Targets) -> Array:
        located, transform = TargetPoints.of(targets, self.fits[0]), self.problem.transform
        if targets.blocks is None:
            means, variances = np.stack([self.gaussian(f, located) for f in self.fits], axis=1)
            if self.kind == "exact":
                self._put_data(targets.sites, located, means, variances)
            quantiles = [transform.quantile(_quantile(q, means, variances)) for q in self.quantiles]
            if transform.explodes(variances):
                self._memo.get("exploded", partial(warn, _EXPLOSION))
            means, variances = transform.moments(means, variances)
        else:
            averages = [self._averages(fitted, located, targets.blocks) for fitted in self.fits]
            means, variances = np.stack(averages, axis=1)
            quantiles = self._block_quantiles(means, variances)
        with np.errstate(invalid="ignore", over="ignore"):
            between = means.var(axis=0) if len(means) > 1 else 0.0
        layers = [means.mean(axis=0), variances.mean(axis=0) + between, *quantiles]
        return np.concatenate(np.stack(layers, axis=1))

    def gaussian(self, fitted: Fitted, located: TargetPoints) -> Array:
        """Mean and variance on the transformed scale: `(2, variables, replicates, targets)`."""
        problem = self.problem
        shape = (problem.variables, located.replicate_count(problem), len(located.points))
        result = np.full((2, *shape), np.nan)
        for batch, rows, kriging in self._krigings(fitted, located):
            for variable in range(problem.variables):
                points, design = located.entries(rows, variable, problem)
                means, variances = kriging(points, design)
                if self.kind != "signal":
                    variances += fitted.kernel.nuggets(points.variable)
                located.store(result[0, variable], batch, rows, means + problem.mean[variable])
                located.store(result[1, variable], batch, rows, variances)
        return result

    def _averages(self, fitted: Fitted, located: TargetPoints, blocks: Array) -> Array:
        """As `gaussian`, but of blocks, and on the original scale."""
        problem = self.problem
        shape = (problem.variables, located.replicate_count(problem), len(blocks) - 1)
        result = np.full((2, *shape), np.nan)
        missing = (
            np.add.reduceat(np.isnan(located.design).any(axis=1) * 1.0, blocks[:-1])
            / np.diff(blocks)
            if len(blocks) > 1
            else np.empty(0)
        )
        if ((missing > _MOST_OF_A_BLOCK_TO_LACK) & (missing < 1)).any():
            self._memo.get("partial", partial(warn, _PARTIAL))
        nuggets = fitted.kernel.nuggets(np.arange(problem.variables))
        if self.kind == "signal":
            nuggets = np.zeros_like(nuggets)
        for batch, served, kriging in self._krigings(fitted, located):
            for block, rows in enumerate(np.split(served, np.searchsorted(served, blocks[1:-1]))):
                for variable in range(problem.variables if len(rows) else 0):
                    means, errors = kriging(*located.entries(rows, variable, problem), joint=True)
                    means += problem.mean[variable]
                    moments = np.array(problem.transform.average(means, errors, nuggets[variable]))
                    located.store(result[:, variable], batch, rows[:1], moments[..., None], [block])
        result[1] = np.maximum(result[1], 0.0)
        return result

    def _block_quantiles(self, means: Array, variances: Array) -> list[Array]:
        if self.quantiles and self.problem.transform != Transform():
            raise GeostatError(
                "Not supported: quantiles of block averages under a transform. Average the "
                "realizations of simulate over the blocks instead."
            )
        return [_quantile(level, means, variances) for level in self.quantiles]

    def _krigings(
        self, fitted: Fitted, located: TargetPoints
    ) -> Iterator[tuple[Batch, Array, Kriging]]:
        for batch in self.problem.batches:
            if len(rows := located.served_by(batch)):
                memo = self._memo if self._can_keep else Memo()
                build = partial(Kriging, fitted, batch, self.neighbors, self.local_mean)
                yield batch, rows, (kriging := memo.get((fitted, batch), build))
                if kriging.jitter and not fitted.report.jitter:
                    self._memo.get("warned", partial(warn, jitter_note(kriging.jitter)))

    @cached_property
    def _can_keep(self) -> bool:
        sizes = [len(batch.points) for batch in self.problem.batches] * len(self.fits)
        return len(sizes) == 1 or sum(n * (self.neighbors or n) for n in sizes) < _ENTRIES_TO_KEEP

    def _put_data(
        self, sites: Sites, located: TargetPoints, means: Array, variances: Array
    ) -> None:
        for variable, replicate, at, values in data_at(sites, located.replicates, self.problem):
            means[:, variable, replicate, at], variances[:, variable, replicate, at] = values, 0.0


def checked_levels(quantiles: Numbers | None) -> tuple[float, ...]:
    levels = np.atleast_1d(np.asarray(() if quantiles is None else quantiles, dtype=float))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise GeostatError(f"quantiles must lie between 0 and 1, as 0.05 does, not {quantiles!r}.")
    return tuple({f"{level:g}": level for level in levels.tolist()}.values())


def _quantile(level: float, means: Array, variances: Array) -> Array:
    """Of an equal mixture of Gaussians along the first axis. It lies among the parts' own."""
    spreads = np.sqrt(variances)
    own = means + scipy.special.ndtri(level) * spreads
    low, high = own.min(axis=0), own.max(axis=0)
    if len(means) == 1:
        return low
    for _ in range(24):  # bisection
        middle = (low + high) / 2
        under = scipy.special.ndtr((middle - means) / spreads.clip(1e-150)).mean(axis=0) < level
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return (low + high) / 2
