"""The samples prepared for the algebra: located, transformed, and batched by shared sites."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.formulas.design import Formula, categorical_terms, collinear_columns
from geoaccessor.data.samples import Samples
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.sampled import SampleSupports
from geoaccessor.data.supports.supports import Supports
from geoaccessor.observation.model import ObservationModel
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.locating import locate, placed_supports
from geoaccessor.regression.batch import Batch
from geoaccessor.solvers.points import Points

# The size of `Problem.extent_sample`. More points measure the extent of the data better, but the
# number of their pairs grows with the square.
_EXTENT_SAMPLE_SIZE = 200
# A trend term is left out of a replicate in which it spans less than this share of its usual range.
# A slope estimated from so narrow a span would be mostly noise when applied over the usual range. A
# larger share would drop the term from replicates that can use it.
_HARDLY_VARIES = 0.03


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(PicklesWithoutCaches):
    """The data's side of the model `transform(y) = Xβ + signal + nugget`.

    Attributes
    ----------
    observation
        The observation model, which supplies the left-hand side and its known error variances.
    trend
        The formula of the trend, or None if the mean is known.
    mean
        The known mean of each variable. It is 0 if there is a trend.
    points
        The samples in the coordinates that the plugins use, with one point for each row.
    design
        The trend matrix `X`, of shape `(rows, terms)`.
    """

    observation: ObservationModel
    trend: Formula | None
    mean: Array
    points: Points
    design: Array

    @classmethod
    def of(
        cls,
        observation: ObservationModel,
        structure: Structure,
        formula: str | Sequence[Hashable] | None,
        mean: Array,
    ) -> Self:
        """Locate the samples and build their trend matrix, averaged over each area if any."""
        observation = observation.over(placed_supports(structure, observation.samples))
        samples, supports = observation.samples, observation.samples.supports
        nodes = Supports.of_points(samples.sites) if supports is None else supports.for_trend
        trend = None if formula is None else Formula(formula, nodes.nodes, samples.blank_categories)
        design = np.empty((len(samples), 0)) if trend is None else nodes.sum(trend.checked_design())
        points = locate(structure, samples)
        return cls(observation=observation, trend=trend, mean=mean, points=points, design=design)

    def over(self, supports: SampleSupports | None, structure: Structure) -> Self:
        """Return the problem with other nodes or weights for its rows."""
        observation = self.observation.over(supports)
        formula = None if self.trend is None else self.trend.source
        return self.of(observation, structure, formula, self.mean)

    def __getitem__(self, rows: Rows) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("observation", "points", "design")}
        return replace(self, **parts)

    def under(self, observation: ObservationModel) -> Self:
        """Return the problem with another observation model of the same rows."""
        return self if observation is self.observation else replace(self, observation=observation)

    @property
    def samples(self) -> Samples:
        return self.observation.samples

    @property
    def variables(self) -> int:
        return self.samples.values.shape[1]

    @property
    def unpaired(self) -> Array:
        """A `(variables, variables)` mask of the pairs that are never measured on the same row."""
        measured = ~np.isnan(self.samples.values)
        return ~(measured.T @ measured)

    def offsets_at(self, sites: Sites) -> Array:
        """Return the known part of the trend at some sites, which its `offset()` terms give."""
        return np.zeros(len(sites)) if self.trend is None else self.trend.offset(sites)

    @cached_property
    def offsets(self) -> Array:
        return self.offsets_at(self.samples.sites)

    @property
    def trend_columns(self) -> tuple[Hashable, ...]:
        return () if self.trend is None else Formula.columns(self.trend.source)

    def design_at(self, sites: Sites) -> Array:
        """Return the trend matrix at other sites. It has no columns if the mean is known."""
        return np.empty((len(sites), 0)) if self.trend is None else self.trend.design(sites)

    @cached_property
    def spreads(self) -> Array:
        """The standard deviation at each row's site, as a multiple of the typical one.

        The values and the trend matrix of each batch are divided by these.
        """
        return self.observation.spreads_at(self.samples.sites)

    def design_for(self, design: Array, variable: Array) -> Array:
        """Expand a trend matrix so that each variable has its own coefficients.

        Row `i` belongs to `variable[i]`. The result has a block of columns for each variable, and
        each row is 0 outside the block of its variable.
        """
        if self.variables == 1:
            return design
        flags = variable[:, None] == np.arange(self.variables)
        return (flags[:, :, None] * design[:, None, :]).reshape(len(design), -1)

    @cached_property
    def has_constant(self) -> bool:
        """Whether the trend has an intercept, or columns that combine to a constant."""
        if self.trend is None or not self.design.shape[1]:
            return False
        with_ones = np.column_stack([self.design, np.ones(len(self.design))])
        return "Intercept" in self.trend.terms or bool(collinear_columns(with_ones))

    @cached_property
    def batches_have_constant(self) -> bool:
        """Whether the trend still has a constant once the rows are divided by their `spreads`."""
        return self.has_constant and bool((self.spreads == 1).all())

    @cached_property
    def values(self) -> Array:
        """The `(rows, variables)` values that are kriged, less any known mean and offset."""
        return self.observation.values - self.mean - self.offsets[:, None]

    @cached_property
    def order(self) -> Array:
        """The row numbers sorted by replicate and place, so that the input order has no effect."""
        codes = self.samples.replicates
        keys = np.column_stack([*([] if codes is None else [codes]), self.points.table])
        order = np.lexsort(keys.T[::-1])
        if np.diff(keys[order], axis=0).any(axis=1).all():
            return order
        # Rows at the same place are sorted by value, to undo the input order, and then shuffled
        # with a fixed seed. If they stayed sorted, a row's value would decide which rows are its
        # neighbours.
        order = np.lexsort([*self.samples.values.T, *keys.T[::-1]])
        shuffle = np.random.default_rng(0).permutation(len(order))
        return order[np.lexsort([shuffle, *keys[order].T[::-1]])]

    @cached_property
    def repeated_rows(self) -> Array:
        """The rows that share a site with another row of the same replicate.

        Rows with a known error variance do not count.
        """
        repeated = [
            batch.rows[entries].ravel() for batch in self.batches for entries in batch.repeats
        ]
        return np.unique(np.concatenate(repeated))

    @cached_property
    def has_only_copies(self) -> bool:
        """Whether some sites are repeated, and every repeat has the same value."""
        informative = [batch for batch in self.batches if batch.informative]
        return any(len(b.repeats[0]) for b in informative) and all(
            b.repeats_agree for b in informative
        )

    @cached_property
    def extent_sample(self) -> Points:
        """A small subset of the points that spans the data, for measuring their extent."""
        return self.points[self.order].spread_sample(_EXTENT_SAMPLE_SIZE)

    @cached_property
    def batches(self) -> tuple[Batch, ...]:
        """The replicates, grouped so that those with the same sites share one factorisation."""
        codes = self.samples.replicates
        groups: dict[tuple[int, bytes], list[Array]] = {}
        splits: Any = [] if codes is None else np.flatnonzero(np.diff(codes[self.order])) + 1
        table = self._batch_keys if len(splits) else np.empty((len(self.samples), 0))
        for rows in np.split(self.order, splits):
            groups.setdefault((len(rows), table[rows].tobytes()), []).append(rows)
        return tuple(b for rows in groups.values() for b in self._batch(np.column_stack(rows)))

    @property
    def largest_batch(self) -> int:
        """The number of points in the largest batch, which is the size of its covariance matrix."""
        return max((len(batch.points) for batch in self.batches), default=0)

    @cached_property
    def informative_batches(self) -> tuple[Batch, ...]:
        """The batches from which the covariance can be estimated.

        If all repeated rows are exact copies, only one of each is kept, because copies would drive
        the estimate of the nugget to 0.
        """
        batches = tuple(batch for batch in self.batches if batch.informative)
        if not self.has_only_copies:
            return batches
        return tuple(b[np.delete(np.arange(len(b.points)), b.repeats[1])] for b in batches)

    @cached_property
    def residuals(self) -> Array:
        """The `(rows, variables)` residuals from the ordinary least-squares trend.

        They are divided by `spreads`, and are NaN for values outside the `informative_batches`.
        """
        return self.residuals_of(self.informative_batches)

    def residuals_of(self, batches: Sequence[Batch]) -> Array:
        """Return the residuals of some batches as `(rows, variables)`, with NaN elsewhere."""
        residuals = np.full(self.values.shape, np.nan)
        for batch in batches:
            residuals[batch.rows, batch.points.variable[:, None]] = batch.values
        return residuals

    @property
    def likelihood_batches(self) -> tuple[Batch, ...]:
        """The batches in the likelihood: the informative ones, or all if none is informative."""
        return self.informative_batches or self.batches

    @property
    def log_jacobian(self) -> float:
        return self.observation.log_jacobian(self.likelihood_batches)

    @cached_property
    def _least_term_ranges(self) -> Array:
        """The range that each trend term must span within a replicate to be used there.

        It is 0 for categorical terms, and for all terms if there are no replicates or no intercept.
        """
        codes, least = self.samples.replicates, np.zeros(self.design.shape[1])
        if codes is None or self.trend is None or "Intercept" not in self.trend.terms:
            return least
        by_replicate = pd.DataFrame(self.design).groupby(codes)
        ranges = by_replicate.max() - by_replicate.min()
        usual = ranges[ranges > 0].quantile(0.75).fillna(0.0).to_numpy()
        return np.where(categorical_terms(self.trend), least, _HARDLY_VARIES * usual)

    @property
    def _batch_keys(self) -> Array:
        """A row of numbers for each sample. Replicates share a batch only if these all agree."""
        keys = self.observation.batch_keys
        return np.hstack([self.points.table, self.design, np.isnan(self.values), keys])

    def _batch(self, rows: Array) -> list[Batch]:
        """Build the batches for some replicates that share their sites.

        `rows` holds their row numbers, as `(sites, replicates)`. Informative and uninformative
        replicates go into separate batches, so the result has one or two.
        """
        site, variable = np.nonzero(~np.isnan(self.values[rows[:, 0]]))
        rows, errors, codes = rows[site], self.observation.errors, self.samples.replicates
        points = replace(
            self.points[rows[:, 0]],
            variable=variable.astype(np.int8),
            row=site,
            error=None if errors is None else errors[rows[:, 0], variable],
        )
        spreads = self.spreads[rows[:, :1]]
        design = self.design_for(self.design[rows[:, 0]], variable) / spreads
        raw_design = self.design[rows[:, 0]]
        # A term is dropped for its narrow range only if there are more rows than terms. With fewer,
        # a narrow range says nothing about the covariate.
        hardly_varies = (np.ptp(raw_design, axis=0) < self._least_term_ranges) & (
            len(raw_design) > raw_design.shape[1]
        )
        idle = np.tile(hardly_varies, self.variables)
        replicates = np.zeros(1, dtype=int) if codes is None else codes[rows[0]]
        values = self.values[rows, variable[:, None]] / spreads
        return Batch.split(points, design, idle, rows, replicates, values)
