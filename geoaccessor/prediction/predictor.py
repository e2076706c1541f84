"""The layers of a map at given targets: kriging, back-transformation and quantiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal, TypeAlias, get_args

import numpy as np

from geoaccessor.common.arguments import as_number, as_numbers, require_flags
from geoaccessor.common.caching import Memo, PicklesWithoutCaches
from geoaccessor.common.errors import (
    ApproximationWarning,
    GeostatError,
    require_choice,
)
from geoaccessor.common.typing import Array, Numbers
from geoaccessor.data.supports.supports import Supports
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.observation.predictive import Bounded, Predictive
from geoaccessor.prediction.averages import averages
from geoaccessor.prediction.drawn_averages import drawn_averages
from geoaccessor.prediction.map_warnings import BEYOND_THE_RIDGE, MapWarnings
from geoaccessor.prediction.sums import Moments, SumFunction, SumKriging
from geoaccessor.prediction.target_points import TargetPoints, data_at, limits_at
from geoaccessor.problem.problem import Problem
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.kriging import Kriging
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.nearness import NearestSample
from geoaccessor.solvers.points import Points
from geoaccessor.targets.blocks import Blocks
from geoaccessor.targets.reader import Targets

Kind: TypeAlias = Literal["observation", "signal", "exact", "trend"]
# Kriging systems are cached between chunks of targets if together they hold fewer numbers than
# this. A single system is always cached.
_NUMBERS_TO_KEEP = 2e8
# There is a warning if a covariate is missing over more than this share of a block. It lets the
# ragged edge of a raster pass, while a larger share would hide real holes. A total leaves the
# missing part out altogether, so its limit is the smaller `_TOLERATED_IN_A_TOTAL`.
_TOLERATED_MISSING_SHARE, _TOLERATED_IN_A_TOTAL = 0.1, 0.01
_PARTIAL_BLOCKS = (
    "A covariate is missing over more than a {} of some shapes, whose {} are of the rest alone. "
    "Fill the covariate's raster first."
)
_UNWEIGHTED = (
    "The model was fitted with weights=, but these averages have none, so they weight all the "
    "ground equally. For averages like those of the samples, pass the same weights= to predict."
)
_TOO_FEW_NODES = (
    "Some shapes are so large beside the detail of the map that their nodes may miss the true "
    "average by a good part of its standard error. Cut them into smaller shapes."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor(PicklesWithoutCaches):
    """A callable that computes the output layers for one chunk of targets at a time.

    There is usually one fit. Several `fits` of the same data, the members of an ensemble, have
    their predictive distributions mixed with equal weights. `thresholds` is the `exceeds` of
    `Model.predict`, which documents the other options too.
    """

    fits: Sequence[Fitted]
    algebra: Algebra
    kind: Kind = "observation"
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    max_distance: float | None = None
    local_mean: bool = True
    variance: bool = True
    totals: bool = False
    _memo: Memo = field(default_factory=Memo, init=False)
    _warnings: MapWarnings = field(default_factory=MapWarnings, init=False)

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, get_args(Kind))
        require_flags(variance=self.variance, local_mean=self.local_mean)
        if self.kind == "trend" and self.fits[0].structure.intrinsic:
            raise GeostatError(
                "Under a variogram without a sill the trend has no level, so kind='trend' cannot "
                "be mapped. Choose a covariance with a sill."
            )
        if self.max_distance is not None and not as_number("max_distance", self.max_distance) >= 0:
            raise GeostatError(f"max_distance must not be negative, as {self.max_distance!r} is.")

    @property
    def problem(self) -> Problem:
        return self.fits[0].problem

    def variables(self) -> dict[str, dict[str, str]]:
        """Return the attributes of each output layer, by the layer's name."""
        layers = {"prediction": "prediction of {}"}
        if self.variance:
            layers["variance"] = "prediction variance of {}"
        layers |= {f"quantile_{level:g}": f"{level:g} quantile of {{}}" for level in self.quantiles}
        layers |= {
            f"exceeds_{level:.12g}": f"probability of {{}} above {level:.12g}"
            for level in self.thresholds
        }
        return self.for_each_value(layers)

    def for_each_value(self, layers: dict[str, str]) -> dict[str, dict[str, str]]:
        """Repeat the layers for each variable, and return their attributes by name.

        `layers` maps each layer's name to its title, in which `{}` stands for the variable's name.
        """
        names = self.problem.samples.names
        subjects = self.problem.observation.titles
        if self.totals:
            subjects = [f"the total of {name}" for name in names]
        return {
            f"{name}_{layer}" if len(names) > 1 else layer: {"long_name": title.format(subject)}
            for name, subject in zip(names, subjects, strict=True)
            for layer, title in layers.items()
        }

    def __call__(self, targets: Targets) -> Array:
        """Return the layers at some points, as `(layers, replicates, targets)`."""
        located, observation = self.locate(targets), self.problem.observation
        with self.algebra.blas_threads(self.problem.largest_batch):
            means, variances = np.stack([self.gaussian(f, located) for f in self.fits], axis=1)
        if self.kind == "exact":
            self._put_data(targets, means, variances)
        predictive = observation.predictive(means, variances)
        if (limits := limits_at(targets, self.fits, self.kind == "exact")) is not None:
            predictive = Bounded(means, variances, predictive.transform, limits)
        offers_auto = self.fits[0].report.candidates is None
        for message in observation.prediction_warnings(predictive, offers_auto):
            self._warnings.issue(message)
        return self._layers(predictive)

    def average(self, blocks: Blocks) -> tuple[Array, Array]:
        """Return the layers of the blocks' averages or totals, and a mask of the blocks shown."""
        moments, shown, placed, used, is_resolved, counts = averages(self, blocks)
        lacking = (1 - used / placed.clip(1e-300))[used > 0].max(initial=0.0)
        if lacking > (_TOLERATED_IN_A_TOTAL if self.totals else _TOLERATED_MISSING_SHARE):
            words = ("hundredth", "totals") if self.totals else ("tenth", "averages")
            self._warnings.issue(_PARTIAL_BLOCKS.format(*words))
        if self.problem.samples.is_weighted and blocks.reader.weighting is None and not self.totals:
            self._warnings.issue(_UNWEIGHTED)
        if not is_resolved.all():
            self._warnings.issue(_TOO_FEW_NODES, ApproximationWarning)
        predictive = self.problem.observation.predictive_of_averages(*moments[:2])
        crs = self.problem.samples.sites.crs
        sizes = np.ones(len(blocks))
        if self.totals:  # A polygon just off the domain is snapped to it, but has no area in it.
            sizes = np.where(blocks.are_outside(), np.nan, used * blocks.shapes.measures(crs))
        layers = self._layers(predictive, sizes)
        if self.quantiles or self.thresholds:
            for rows, drawn in drawn_averages(self, blocks, counts, predictive, moments[2]):
                layers[..., rows] = self._layers(drawn, sizes[rows])
        return layers, shown > 0

    def sums(
        self,
        sums: Supports[TargetPoints],
        in_sample: Array,
        partners: Supports[TargetPoints] | None = None,
    ) -> Array:
        """Return the `Moments` of some sums, as `(5, fits, variables, replicates, sums)`.

        The arguments are as for `SumKriging`. A sum that cannot be predicted gets NaN.
        """

        def moments(kriging: SumKriging, served: Supports[TargetPoints], rows: Array) -> Array:
            if partners is None:
                return np.array(kriging(served, in_sample[rows]))
            others = _served(partners, partners.nodes.served_by(kriging.batch))
            is_complete = others.counts[rows].all()
            return np.array(kriging(served, in_sample[rows], others[rows] if is_complete else None))

        return self.for_sums(sums, len(Moments._fields), moments)

    def for_sums(self, sums: Supports[TargetPoints], layers: int, compute: SumFunction) -> Array:
        """Call `compute` for each fit, variable and batch, on the sums that the batch serves.

        The results are gathered as `(layers, fits, variables, replicates, sums)`.
        """
        located, problem = sums.nodes, self.problem
        shape = (len(self.fits), problem.variables, located.replicate_count(problem), len(sums))
        result = np.full((layers, *shape), np.nan)
        for index, fitted in enumerate(self.fits):
            for batch, nodes, kriging in self.krigings(fitted, located):
                served = _served(sums, nodes)
                if not len(rows := np.flatnonzero(served.counts)):
                    continue
                if (served.weights >= 0).all():  # A slope is known even if the sill is not.
                    self._warnings.check_extrapolation(fitted, kriging, served.nodes.points)
                served = served if len(rows) == len(sums) else served[rows]
                for variable, nugget in enumerate(self.nuggets(fitted)):
                    with self.algebra.blas_threads(problem.largest_batch):
                        values = compute(
                            SumKriging(fitted, batch, kriging, variable, nugget), served, rows
                        )
                    out, first_nodes = result[:, index, variable], served.edges[:-1]
                    served.nodes.store(out, batch, first_nodes, values, rows)
        return result

    def gaussian(self, fitted: Fitted, located: TargetPoints) -> Array:
        """Return the kriging means and variances under one fit, on the transformed scale.

        The shape is `(2, variables, replicates, targets)`, with the means first. Targets that
        cannot be predicted are NaN.
        """
        problem = self.problem
        shape = (problem.variables, located.replicate_count(problem), len(located.points))
        result = np.full((2, *shape), np.nan)
        for_mean = not problem.observation.is_linear
        needs_variance = bool(self.variance or for_mean or self.quantiles or self.thresholds)
        for batch, rows, kriging in self.krigings(fitted, located):
            if not needs_variance:
                self._warnings.check_extrapolation(fitted, kriging, located.points[rows])
            for variable, nugget in enumerate(self.nuggets(fitted)):
                kriged = kriging(*located.entries(rows, variable, problem), needs_variance)
                kriged, is_trusted = fitted.trusted(kriged)
                if not is_trusted:
                    self._warnings.issue(BEYOND_THE_RIDGE)
                kriged = located.restored(kriged, rows, problem.mean[variable])
                variances = (kriged.variances + nugget) * np.square(kriged.spreads)
                located.store(result[0, variable], batch, rows, kriged.means)
                located.store(result[1, variable], batch, rows, variances)
        return result

    def nuggets(self, fitted: Fitted) -> Array:
        """Return the nugget to add to each variable's variance, which is 0 for the signal."""
        nuggets = fitted.kernel.nuggets(np.arange(self.problem.variables))
        return (
            np.zeros_like(nuggets)
            if self.kind in ("signal", "trend")
            else nuggets * fitted.observation.noise_factor()
        )

    def krigings(
        self, fitted: Fitted, located: TargetPoints
    ) -> Iterator[tuple[Batch, Array, Kriging]]:
        """Yield each batch that some targets need, those targets' rows, and the batch's kriging.

        The system is checked after the `yield`, because it knows its jitter and its error only once
        the caller has used it.
        """
        for batch in fitted.problem.batches:
            if len(rows := located.served_by(batch)):
                memo = self._memo if self._can_keep else Memo()
                build = partial(
                    Kriging, fitted, batch, self.algebra, self.local_mean, self.kind == "trend"
                )
                yield batch, rows, (kriging := memo.get((fitted, batch), build))
                self._warnings.check_system(fitted, kriging)

    def locate(self, targets: Targets) -> TargetPoints:
        located = TargetPoints.of(targets, self.fits[0])
        self._warnings.check_targets(self.fits[0], targets.sites)
        return located if self.max_distance is None else replace(located, in_reach=self._in_reach)

    def _in_reach(self, batch: Batch, targets: Points) -> Array:
        """Return a mask of the targets within `max_distance` of a sample of the batch."""
        nearest = self._memo.get(batch, partial(NearestSample, batch.points, self.fits[0].kernel))
        return nearest(targets) <= (self.max_distance or 0.0)

    def _layers(self, predictive: Predictive, sizes: Array | float = 1.0) -> Array:
        """Return the layers that `variables` names, for one variable after another."""
        # A back-transformed trend is mapped by its median, because its mean would grow with the
        # uncertainty of the coefficients.
        is_median = self.kind == "trend" and not self.problem.observation.is_linear
        layers = [sizes * (predictive.quantile(0.5) if is_median else predictive.mean)]
        layers += [np.square(sizes) * predictive.variance] if self.variance else []
        layers += (sizes * predictive.quantile(level) for level in self.quantiles)
        with np.errstate(over="ignore"):
            layers += (predictive.survival(t / np.maximum(sizes, 1e-300)) for t in self.thresholds)
        return np.concatenate(np.stack(layers, axis=1))

    @cached_property
    def _can_keep(self) -> bool:
        """Whether the kriging systems are small enough to be cached between chunks."""
        sizes = [len(batch.points) for batch in self.problem.batches] * len(self.fits)
        return len(sizes) == 1 or sum(map(self.algebra.numbers_kept, sizes)) < _NUMBERS_TO_KEEP

    def _put_data(self, targets: Targets, means: Array, variances: Array) -> None:
        """Where a target lies on a sample, predict that sample's value instead of a new one."""
        for index, fitted in enumerate(self.fits):
            for variable, datum in enumerate(data_at(targets, fitted)):
                at, weights = (index, variable, datum.replicates, datum.targets), datum.weights
                kept_means, kept_variances = np.where(weights < 1, [means[at], variances[at]], 0.0)
                means[at] = (1 - weights) * kept_means + weights * datum.values
                variances[at] = (1 - weights) ** 2 * kept_variances + weights**2 * datum.errors


def _served(sums: Supports[TargetPoints], nodes: Array) -> Supports[TargetPoints]:
    """Restrict the sums to the given nodes.

    An average is taken over those of its nodes that remain. A difference needs all its nodes, so if
    it lacks any it is left with none.
    """
    kept = np.zeros(len(sums.weights), dtype=bool)
    kept[nodes] = True
    if (sums.weights >= 0).all():
        return sums.only(kept)
    is_whole = np.bincount(sums.owner, kept) == sums.counts
    return replace(sums[is_whole], counts=sums.counts * is_whole)


def checked_levels(quantiles: Numbers | None) -> tuple[float, ...]:
    """Check the quantile levels, and drop any that would repeat a layer's name."""
    levels = as_numbers("quantiles", () if quantiles is None else quantiles)
    if not ((levels > 0) & (levels < 1)).all():
        raise GeostatError(f"quantiles must lie between 0 and 1, as 0.05 does, not {quantiles!r}.")
    return tuple({f"{level:g}": level for level in levels.tolist()}.values())


def checked_thresholds(exceeds: Numbers | None) -> tuple[float, ...]:
    """Check the exceedance thresholds, and drop any that would repeat a layer's name."""
    levels = as_numbers("exceeds", () if exceeds is None else exceeds)
    return tuple({f"{level:.12g}": level for level in levels.tolist()}.values())
