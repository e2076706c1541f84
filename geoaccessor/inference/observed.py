"""The samples as the algebra takes them: located, transformed, and batched by shared sites."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from geoaccessor._typing import Array
from geoaccessor.data.samples import Samples
from geoaccessor.data.sites import Sites
from geoaccessor.data.transforms import Transform
from geoaccessor.data.trend import Formula, collinear_columns
from geoaccessor.plugin.structure import Structure
from geoaccessor.solvers.points import Points

_LANDMARKS = 200


@dataclass(frozen=True, eq=False)
class Batch:
    """Replicates with the same sites and trend matrix, which therefore share a factorisation.

    Attributes
    ----------
    rows
        `(n, replicates)`: the sample that each entry comes from.
    values
        `(n, replicates)`, less the ordinary least-squares trend `design @ offset`, so that a large
        mean costs no digits.
    informative
        Whether anything is left after the trend from which to learn the covariance.
    """

    points: Points
    design: Array
    rows: Array
    replicates: Array
    values: Array
    offset: Array
    informative: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed:
    """`points` and `design` have a row for each sample. There is a `trend` or a known `mean`."""

    samples: Samples
    trend: Formula | None
    mean: Array
    transform: Transform
    points: Points
    design: Array

    @classmethod
    def of(
        cls,
        samples: Samples,
        structure: Structure,
        source: str | Sequence[Hashable] | None,
        mean: Array,
        transform: Transform,
    ) -> Self:
        trend = None if source is None else Formula(source, samples.sites)
        return cls(
            samples=samples,
            trend=trend,
            mean=mean,
            transform=transform,
            points=Points.locate(structure, samples.sites).require_placed(samples.sites),
            design=np.empty((len(samples), 0)) if trend is None else trend.checked_design(),
        )

    def __getitem__(self, rows: Any) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("samples", "points", "design")}
        return replace(self, **parts)

    @property
    def variables(self) -> int:
        return self.samples.values.shape[1]

    def design_at(self, sites: Sites) -> Array:
        return np.empty((len(sites), 0)) if self.trend is None else self.trend.design(sites)

    def design_for(self, design: Array, variable: Array) -> Array:
        """Each variable has trend coefficients of its own."""
        if self.variables == 1:
            return design
        flags = variable[:, None] == np.arange(self.variables)
        return (flags[:, :, None] * design[:, None, :]).reshape(len(design), -1)

    @cached_property
    def has_constant(self) -> bool:
        if self.trend is None or not self.design.shape[1]:
            return False
        with_ones = np.column_stack([self.design, np.ones(len(self.design))])
        return "Intercept" in self.trend.terms or bool(collinear_columns(with_ones))

    @cached_property
    def values(self) -> Array:
        return self.transform.forward(self.samples.values) - self.mean

    @cached_property
    def order(self) -> Array:
        """An order of the rows by replicate and place, so that the user's order does not matter."""
        keys = [*self.samples.values.T, *self.points.table.T[::-1]]
        return np.lexsort(
            keys if self.samples.replicates is None else [*keys, self.samples.replicates]
        )

    @cached_property
    def repeated_rows(self) -> Array:
        """Rows that share their site with another, and that no known error tells apart."""
        found = [np.empty(0, dtype=int)]
        for batch in self.batches:
            points = batch.points
            exact = np.ones(len(points), bool) if points.error is None else points.error == 0
            for variable in range(self.variables):
                entries = np.flatnonzero(exact & (points.variable == variable))
                same = np.flatnonzero(~np.diff(points.table[entries], axis=0).any(axis=1))
                found.append(batch.rows[entries[np.union1d(same, same + 1)]].ravel())
        return np.unique(np.concatenate(found))

    @cached_property
    def landmarks(self) -> Points:
        return self.points[self.order].landmarks(_LANDMARKS)

    @cached_property
    def batches(self) -> tuple[Batch, ...]:
        """Replicates too small to tell their own trend coefficients are in none."""
        codes = self.samples.replicates
        groups: dict[tuple[int, bytes], list[Array]] = {}
        splits: Any = [] if codes is None else np.flatnonzero(np.diff(codes[self.order])) + 1
        table = self._identity if len(splits) else np.empty((len(self.samples), 0))
        for rows in np.split(self.order, splits):
            groups.setdefault((len(rows), table[rows].tobytes()), []).append(rows)
        return tuple(b for rows in groups.values() for b in self._batch(np.column_stack(rows)))

    @property
    def largest_batch(self) -> int:
        return max((len(batch.points) for batch in self.batches), default=0)

    @property
    def informative_batches(self) -> tuple[Batch, ...]:
        return tuple(batch for batch in self.batches if batch.informative)

    @cached_property
    def residuals(self) -> Array:
        """`(rows, variables)` about the least-squares trend; NaN where they tell nothing."""
        return self.residuals_of(self.informative_batches)

    def residuals_of(self, batches: Sequence[Batch]) -> Array:
        residuals = np.full(self.values.shape, np.nan)
        for batch in batches:
            residuals[batch.rows, batch.points.variable[:, None]] = batch.values
        return residuals

    def log_jacobian(self, batches: Sequence[Batch]) -> float:
        entries = (self.samples.values[b.rows, b.points.variable[:, None]].ravel() for b in batches)
        return float(self.transform.log_slope(np.concatenate(list(entries))).sum())

    @property
    def _identity(self) -> Array:
        errors = [] if self.samples.errors is None else [np.nan_to_num(self.samples.errors)]
        return np.hstack([self.points.table, self.design, np.isnan(self.values), *errors])

    def _batch(self, rows: Array) -> list[Batch]:
        site, variable = np.nonzero(~np.isnan(self.values[rows[:, 0]]))
        rows, errors, codes = rows[site], self.samples.errors, self.samples.replicates
        points = replace(
            self.points[rows[:, 0]],
            variable=variable.astype(np.int8),
            row=site,
            error=None if errors is None else errors[rows[:, 0], variable],
        )
        design = self.design_for(self.design[rows[:, 0]], variable)
        if design.shape[1] and collinear_columns(design):
            return []
        raw = self.values[rows, variable[:, None]]
        offset = least_squares(design, raw)[0]
        values = raw - np.einsum("np,pr->nr", design, offset)
        varies = np.abs(values).max(axis=0) > 1e-12 * np.abs(raw).max(axis=0)
        varies &= len(design) > design.shape[1]
        replicates = np.zeros(1, dtype=int) if codes is None else codes[rows[0]]
        return [
            Batch(points, design, rows[:, k], replicates[k], values[:, k], offset[:, k], bool(flag))
            for flag in (True, False)
            if (k := varies == flag).any()
        ]


def least_squares(design: Array, values: Array) -> tuple[Array, Array]:
    """The coefficients, and the triangle `R` with `R'R = design' design`."""
    if not design.shape[1]:
        return np.empty((0, values.shape[1])), np.empty((0, 0))
    basis, triangle = scipy.linalg.qr(design, mode="economic", check_finite=False)
    return scipy.linalg.blas.dtrsm(1.0, triangle, np.einsum("np,nr->pr", basis, values)), triangle
