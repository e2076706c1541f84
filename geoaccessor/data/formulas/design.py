"""Formulas in covariates, and their design matrices."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import DataError, GeostatError, some
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array
from geoaccessor.data.columns import is_text_of_numbers
from geoaccessor.data.crs import full_turn, longitude_span, wrap_longitudes
from geoaccessor.data.formulas.limits import MOST_COLUMNS
from geoaccessor.data.formulas.parsing import alias, is_offset, parse
from geoaccessor.data.sites import Sites


@dataclass(frozen=True, eq=False)
class Formula(PicklesWithoutCaches):
    """A formula of covariates, which turns sites into a design matrix.

    The levels of its categories, and the scaling of terms such as splines, are taken from `sites`.

    The formula is limited to arithmetic on columns, and never runs as a program. A plugin may keep
    one in its `state`.

    Parameters
    ----------
    source
        A right-hand side such as `"sqrt(dist) + C(soil)"`, or a list of column names.
    sites
        The samples.
    blank_categories
        Categories that the samples lack, each as a column and a label. A site in one of them gets a
        row of NaN in the design matrix. Any other category that the samples lack is an error.
    """

    source: str | Sequence[Hashable]
    sites: Sites
    blank_categories: Sequence[tuple[Hashable, Hashable]] = ()

    @staticmethod
    def columns(source: str | Sequence[Hashable]) -> tuple[Hashable, ...]:
        """Return the names of the columns that a formula reads."""
        return parse(source).columns

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of the design matrix's columns; the constant is `"Intercept"`."""
        if self._is_constant:
            return ("Intercept",)
        return tuple(map(parse(self.source).restore_names, self._names))

    def design(self, sites: Sites) -> Array:
        """Return the `(n, terms)` design matrix, with NaN rows where a covariate is missing."""
        if self._is_constant:
            return np.ones((len(sites), 1))
        return self._matrix(sites).compress(~self._is_offset, axis=1)

    def offset(self, sites: Sites) -> Array:
        """Return the sum of the formula's `offset()` terms at each site, or zeros without any."""
        if self._is_constant or not parse(self.source).has_offset:
            return np.zeros(len(sites))
        return self._matrix(sites)[:, self._is_offset].sum(axis=1)

    def _matrix(self, sites: Sites) -> Array:
        """Return a column for each term of the formula, including its `offset()` terms."""
        table = self._table(sites)
        complete = table.notna().all(axis=1).to_numpy()
        design = np.full((len(sites), len(self._is_offset)), np.nan)
        if complete.any():
            missing: list[Array] = []
            design[complete] = self._evaluate(self._spec, table[complete], missing)
            for rows in missing:
                design[np.flatnonzero(complete)[rows]] = np.nan
        design[~np.isfinite(design).all(axis=1)] = np.nan
        return design

    def checked_design(self) -> Array:
        """Return the design matrix at the samples. An undefined or collinear one is an error."""
        if self._is_constant:
            return self.design(self.sites)
        matrix = self._matrix(self.sites)
        design = matrix.compress(~self._is_offset, axis=1)
        if (undefined := np.isnan(matrix).any(axis=1)).any():
            raise DataError(
                f"The formula {self.source!r} is not finite at rows "
                f"{self.sites.name_rows(undefined)}. Look for a logarithm or root of a value out "
                "of its range, and shift the covariate or drop those rows."
            )
        if len(design) > len(self.terms) and (tied := collinear_columns(design)):
            raise DataError(
                f"The terms {some((self.terms[i] for i in tied), 12)} of {self.source!r} are "
                "collinear at the samples, so their coefficients cannot be told apart. Drop one."
            )
        return design

    @cached_property
    def _is_categorical(self) -> Array:
        """A mask of the terms that involve a categorical variable."""
        if self._is_constant:
            return np.zeros(1, dtype=bool)
        columns = parse(self.source).columns
        marks = ["C(", *(alias(columns.index(name)) for name in self._categories)]
        return np.array([any(mark in term for mark in marks) for term in self._names], bool)

    @cached_property
    def _is_offset(self) -> Array:
        return np.array([*map(is_offset, self._spec.column_names)], dtype=bool)

    @property
    def _names(self) -> list[str]:
        """The names of the design matrix's columns, with aliases in place of the user's names."""
        return [name for name in self._spec.column_names if not is_offset(name)]

    @property
    def _is_constant(self) -> bool:
        return self.source == "1" or (not isinstance(self.source, str) and not len(self.source))

    @cached_property
    def _spec(self) -> Any:
        """formulaic's model specification, which holds the levels and scales of the samples."""
        import formulaic

        formula, table = formulaic.Formula(parse(self.source).text), self._table(self.sites)
        self._require_few_columns(formula, table)
        return self._evaluate(formula, table, [], output="numpy", na_action="ignore").model_spec

    def _require_few_columns(self, formula: Any, table: pd.DataFrame) -> None:
        """Raise an error if the design matrix would have too many columns or not fit in memory.

        An interaction has the product of its factors' numbers of columns. Each factor is therefore
        measured alone, before the whole matrix is built.
        """
        import formulaic

        def width(factor: str) -> int:
            if factor in table:
                return len(table[factor].cat.categories) if table[factor].dtype == "category" else 1
            if not re.search(r"\b(C|poly|bs|cr|cc)\(", factor):
                return 1
            alone = formulaic.Formula(f"0 + {{{factor}}}")
            return self._evaluate(alone, table, [], output="sparse", na_action="ignore").shape[1]

        widths = {f.expr: width(f.expr) for term in formula for f in term.factors}
        columns = sum(math.prod(widths[f.expr] for f in term.factors) for term in formula)
        if columns > MOST_COLUMNS:
            raise GeostatError(
                f"The formula {self.source!r} makes about {columns:,} columns, and the limit is "
                f"{MOST_COLUMNS:,}. Merge categories, or drop interactions."
            )
        require_memory(40.0 * columns * len(table), f"The formula {self.source!r}", "Drop terms.")

    def _evaluate(
        self, formula: Any, table: pd.DataFrame, missing: list[Array], **options: Any
    ) -> Any:
        """Return formulaic's model matrix for a table, with any failure as a `GeostatError`.

        For each call of `C()`, a mask of the rows whose category is NaN is appended to `missing`.
        """
        from geoaccessor.data.formulas.functions import functions  # imports formulaic

        try:
            with np.errstate(all="ignore"):
                context = functions(parse(self.source).has_intercept, missing)
                return formula.get_model_matrix(table, context=context, **options)
        except Exception as error:  # whatever NumPy or formulaic raises inside a factor
            root_error = error.__cause__ if isinstance(error.__cause__, GeostatError) else error
            kind = DataError if isinstance(root_error, DataError) else GeostatError
            cause = parse(self.source).restore_names(str(root_error))
            raise kind(f"The formula {self.source!r} failed: {cause}") from error

    @cached_property
    def _categories(self) -> dict[Hashable, pd.Index]:
        """The sorted levels, at the samples, of each column that is treated as categorical."""
        parsed, categories = parse(self.source), {}
        for name in parsed.columns:
            column = pd.Series(self.sites.column(name))
            labels = column.dtype.kind != "f" and not is_text_of_numbers(column)
            if name not in parsed.numerical and (labels or name in parsed.categorical):
                levels = _labels(column).dropna().unique()
                categories[name] = pd.Index(sorted(levels, key=_numbers_first), dtype=object)
        return categories

    def _table(self, sites: Sites) -> pd.DataFrame:
        """Return the columns that the formula reads at some sites, named by their aliases."""
        columns = {}
        for index, name in enumerate(parse(self.source).columns):
            read = self._categorical if name in self._categories else self._numerical
            columns[alias(index)] = read(sites, name)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(sites)))

    def _numerical(self, sites: Sites, name: Hashable) -> Array:
        """Return a column as floats. A longitude `x` is wrapped to lie near the samples'."""
        numbers, crs = sites.numbers(name), self.sites.crs
        if name == "x" and name not in sites.columns and crs is not None and crs.is_geographic:
            span = longitude_span(self.sites.coordinates[:, 0], full_turn(crs))
            return wrap_longitudes(numbers, sum(span) / 2, full_turn(crs))
        return numbers

    def _categorical(self, sites: Sites, name: Hashable) -> pd.Categorical:
        """Return a column as a categorical with the samples' levels. A new level is an error."""
        labels, levels = _labels(pd.Series(sites.column(name))), self._categories[name]
        codes = levels.get_indexer(labels)
        is_blank = labels.isin([label for column, label in self.blank_categories if column == name])
        if (unseen := (codes < 0) & (labels.notna() & ~is_blank).to_numpy()).any():
            raise DataError(
                f"Column {name!r} has the category {some(labels[unseen].unique())} at rows "
                f"{sites.name_rows(unseen)}, which the fit did not see (it saw "
                f"{some(levels, 12)}). Merge it into a known category, set it to NaN, or make the "
                "column one of predictors=."
            )
        return pd.Categorical.from_codes(codes, levels)


def categorical_terms(formula: Formula) -> Array:
    """Return a mask of the formula's terms that involve a categorical variable."""
    return formula._is_categorical


def category_labels(formula: Formula, sites: Sites) -> dict[Hashable, Array]:
    """Return each site's label in each of the formula's categorical columns that the sites have."""
    names = [] if formula._is_constant else [n for n in formula._categories if n in sites.columns]
    return {name: _labels(pd.Series(sites.column(name))).to_numpy() for name in names}


def null_space(design: Array) -> Array:
    """Return a `(terms, k)` basis of the combinations of a design matrix's columns that vanish.

    The result does not depend on the units or the offsets of the columns.
    """
    if not design.shape[1]:
        return np.empty((0, 0))
    size = np.abs(design).max(axis=0)
    size[size == 0] = 1.0
    _, singular, vectors = np.linalg.svd(scipy.linalg.qr(design / size, mode="raw")[1])
    vanishing = vectors[(singular > 1e-12 * singular.max()).sum() :].T
    return np.where(np.abs(vanishing) > 1e-9, vanishing, 0.0) / size[:, None]


def collinear_columns(design: Array) -> list[int]:
    """Return the positions of the columns that take part in any linear dependence."""
    return np.flatnonzero(null_space(design).any(axis=1)).tolist()


def _labels(column: pd.Series) -> pd.Series:
    """Return a column as labels, in which whole floats become integers.

    Rasters hold classes as floats, so 1 and 1.0 must be the same category, which is named 1.
    """
    codes, distinct = pd.factorize(column)
    plain = [int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct]
    return pd.Series(np.array([*plain, None], dtype=object)[codes], dtype=object)


def _numbers_first(label: Any) -> tuple[bool, Any]:
    """Return a sort key that puts numbers, in numerical order, before all other labels."""
    return (False, label) if isinstance(label, int | float) else (True, str(label))
