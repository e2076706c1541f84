"""Checks of options and data that the built-in families share."""

from collections.abc import Hashable, Mapping

import geoaccessor as ga
from geoaccessor_plugins._typing import Array

Columns = Mapping[Hashable, Array]


def column_names(*columns: Hashable) -> tuple[Hashable, ...]:
    """Return the column names that are not None. Raise an error for anything that is not a name."""
    for name in columns:
        if not isinstance(name, Hashable):
            raise ga.InvalidModelError(
                f"A family takes the name of a column, not a {type(name).__name__}. Assign the "
                "values to a column first."
            )
    return tuple(name for name in columns if name is not None)


def refuse(rows: Array, fault: str, remedy: str, sites: ga.Sites) -> None:
    """Raise a `DataError` if any of the boolean `rows` is true.

    The message states the `fault`, names the rows, and ends with the `remedy`.
    """
    if rows.any():
        raise ga.DataError(f"{fault} at rows {sites.name_rows(rows)}. {remedy}")


def require_counts(values: Array, remedy: str, sites: ga.Sites) -> None:
    """Raise a `DataError` unless all the values are non-negative whole numbers."""
    refuse(values < 0, "The count is negative", "Replace a code for missing by NaN.", sites)
    refuse(abs(values - values.round()) > 1e-9, "The count is not a whole number", remedy, sites)
