"""Fitting the binomial models of a classifier."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geoaccessor.classifier import Classifier, classifier_of
from geoaccessor.common.errors import DataError, GeostatError, held_back, warn
from geoaccessor.common.progress import progress
from geoaccessor.data.columns import find_column
from geoaccessor.data.samples import Selection, Source, Table, as_names
from geoaccessor.model import Model
from geoaccessor.observation.families.separation import SeparationError
from geoaccessor.problem.options import FitOptions
from geoaccessor.selection.choice import choose_and_fit

# A column with more distinct values than this is refused: it probably holds measurements or names.
_MOST_CATEGORIES = 50
_USE_PREDICTORS = (
    "List the covariates in predictors= instead of trend=, which keeps effects finite."
)
NOT_FOR_CLASSIFY = ("family", "transform", "mean", "error_variance", "scale", "support", "weights")


def classify(source: Source, options: FitOptions) -> Classifier:
    """Fit a binomial model to the presence of each category of `options.value`."""
    name, *others = as_names(options.value, "value")
    if others:
        raise GeostatError("classify takes one column of categories. Combine several into one.")
    selection = Selection(values=(name,), by=options.by, time=options.time, use_z=options.use_z)
    with held_back():
        column = find_column(source.table(selection).columns, name)
    categories = _categories(column, name)
    models, notes = [], dict[tuple[str, Any], list[Hashable]]()
    for category in progress(categories if len(categories) > 2 else categories[1:], "Classifying"):
        with held_back() as warnings:
            presence = _Presence(source, name, category)
            try:
                fitted = choose_and_fit(presence, replace(options, family="binomial"))
            except DataError as error:
                mend = f" {_USE_PREDICTORS}" if isinstance(error, SeparationError) else ""
                raise DataError(f"For the category {category!r}: {error}{mend}") from error
        for covariate, label in fitted.problem.samples.blank_categories:
            raise DataError(
                f"The category {category!r} is absent from all the rows where {covariate!r} is "
                f"{label!r}, or present in all, so its coefficient would be infinite. "
                + _USE_PREDICTORS
            )
        models.append(Model(fitted))
        for warning in warnings:
            notes.setdefault((warning.message, warning.category), []).append(category)
    for (message, kind), affected in notes.items():
        is_of_all = len(affected) >= len(models)
        warn(message if is_of_all else f"For {', '.join(map(repr, affected))}: {message}", kind)
    return classifier_of(categories, models)


def _categories(column: pd.Series, name: Hashable) -> tuple[Hashable, ...]:
    """Return the labels that occur, sorted, or in the order of a categorical's categories."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    labels = (
        column.cat.remove_unused_categories().cat.categories
        if is_categorical
        else column.dropna().unique()
    )
    if not 2 <= len(labels) <= _MOST_CATEGORIES:
        raise DataError(
            f"classify needs 2 to {_MOST_CATEGORIES} categories, and {name!r} has {len(labels):,}. "
            "Merge rare ones, or use fit for measurements."
        )
    plain = [*dict.fromkeys(map(_plain, labels))]
    return tuple(plain if is_categorical else sorted(plain, key=lambda v: (isinstance(v, str), v)))


def _plain(label: Any) -> Any:
    """Return a label as a Python number, truth value or text. Whole floats become integers."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, Real):
        return int(float(label)) if float(label).is_integer() else float(label)
    return str(label)


@dataclass(frozen=True, eq=False)
class _Presence:
    """A copy of `source` whose column `name` is 1 where it held `category`, and otherwise 0."""

    source: Source
    name: Hashable
    category: Hashable

    def table(self, selection: Selection) -> Table:
        table = self.source.table(selection)
        codes, labels = pd.factorize(find_column(table.columns, self.name))
        is_present = [_plain(label) == self.category for label in labels]
        columns = table.columns.copy(deep=False)
        columns[self.name] = np.array([*is_present, np.nan], dtype=float)[codes]
        return replace(table, columns=columns)
