"""Batches: groups of replicates that have the same sites, and so can share a factorisation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.formulas.design import null_space
from geoaccessor.solvers.points import Points


@dataclass(frozen=True, eq=False)
class EstimableTerms:
    """The trend terms whose coefficients can be estimated from some rows.

    A replicate or a fold may lack a category, which leaves its trend matrix short of full rank.

    Attributes
    ----------
    kept
        The indices of a largest set of linearly independent columns that `idle` does not mark.
    unknown
        `(terms, k)`: a basis of the combinations of coefficients that the rows do not determine.
    idle
        A mask of the terms that are left out, as if their coefficients were known to be 0.
    """

    kept: Array
    unknown: Array
    idle: Array

    @classmethod
    def of(cls, design: Array, idle: Array) -> Self:
        """Find the estimable terms of a trend matrix, leaving out those that `idle` marks."""
        used = np.flatnonzero(~idle)
        null_basis = null_space(design[:, used])
        unknown = np.zeros((design.shape[1], null_basis.shape[1]))
        unknown[used] = null_basis
        if not unknown.size:
            return cls(used, unknown, idle)
        order = scipy.linalg.qr(null_basis.T, pivoting=True, mode="r")[1]
        return cls(used[np.sort(order[unknown.shape[1] :])], unknown, idle)

    def estimable(self, design: Array) -> Array:
        """Mark the rows of a trend matrix, with all its terms, whose trend can be estimated."""
        needs_unknown = np.abs(design @ self.unknown) > 1e-8 * (
            np.abs(design) @ np.abs(self.unknown)
        )
        return needs_unknown.sum(axis=1) == 0


@dataclass(frozen=True, eq=False)
class Batch(PicklesWithoutCaches):
    """A group of replicates with the same sites and the same trend matrix.

    An entry is one variable at one sample's site. The `n` entries are sorted by place.

    Attributes
    ----------
    design
        `(n, p)`: the `terms.kept` columns of the trend matrix.
    rows
        `(n, replicates)`: the row of the samples that each entry comes from.
    replicates
        The integer code of each replicate.
    values
        `(n, replicates)`: the values less their ordinary least-squares trend, `design @ offset`.
        The trend is subtracted so that a large mean costs no precision.
    offset
        `(p, replicates)`: the ordinary least-squares coefficients.
    informative
        Whether the values vary about the trend. If not, they say nothing about the covariance.
    """

    points: Points
    terms: EstimableTerms
    design: Array
    rows: Array
    replicates: Array
    values: Array
    offset: Array
    informative: bool

    @classmethod
    def split(
        cls, points: Points, design: Array, idle: Array, rows: Array, replicates: Array, raw: Array
    ) -> list[Self]:
        """Detrend the `raw` values, and batch the informative replicates apart from the others.

        A batch that would be empty is left out, so the list has one or two.
        """
        terms = EstimableTerms.of(design, idle)
        design = design[:, terms.kept]
        offset = least_squares(design, raw)[0]
        values = raw - np.einsum("np,pr->nr", design, offset)
        varies = np.abs(values).max(axis=0) > 1e-12 * np.abs(raw).max(axis=0)
        varies &= len(design) > design.shape[1]
        return [
            cls(points, terms, design, rows[:, k], replicates[k], values[:, k], offset[:, k], flag)
            for flag in (True, False)
            if (k := varies == flag).any()
        ]

    def __getitem__(self, entries: Rows) -> Self:
        names = ("points", "design", "rows", "values")
        parts = {name: getattr(self, name)[entries] for name in names}
        return replace(self, **parts)

    def residual_dof(self, restricted: bool = True) -> int:
        """Return the residual degrees of freedom of each replicate: `n - p`, or `n` under ML."""
        return len(self.points) - (self.design.shape[1] if restricted else 0)

    @cached_property
    def repeats(self) -> tuple[Array, Array]:
        """The pairs of entries that measure one variable at one site, both with no known error."""
        points = self.points
        entries = np.argsort(points.variable, kind="stable")
        entries = entries if points.error is None else entries[points.error[entries] == 0]
        keys = np.column_stack([points.table, points.variable])[entries]
        same = np.flatnonzero(~np.diff(keys, axis=0).any(axis=1))
        return entries[same], entries[same + 1]

    @property
    def repeats_agree(self) -> bool:
        """Whether the two values of every pair in `repeats` are equal, up to round-off."""
        first, second = (self.values[entries] for entries in self.repeats)
        return bool((np.abs(first - second) <= 1e-12 * np.abs(self.values).max()).all())


def least_squares(design: Array, values: Array) -> tuple[Array, Array]:
    """Return the coefficients, and the upper triangular `R` with `R'R = design' design`."""
    if not design.shape[1]:
        return np.empty((0, values.shape[1])), np.empty((0, 0))
    basis, triangle = scipy.linalg.qr(design, mode="economic", check_finite=False)
    return scipy.linalg.blas.dtrsm(1.0, triangle, np.einsum("np,nr->pr", basis, values)), triangle
