from collections.abc import Hashable, Mapping

import geoaccessor as ga
from geoaccessor_plugins._typing import Array

Columns = Mapping[Hashable, Array]


def named(*columns: Hashable) -> tuple[Hashable, ...]:
    """Those that are given."""
    for name in columns:
        if not isinstance(name, Hashable):
            raise ga.InvalidModelError(
                f"A family takes the name of a column, not a {type(name).__name__}. Assign it to "
                "one."
            )
    return tuple(name for name in columns if name is not None)


def refuse(rows: Array, fault: str, mend: str, sites: ga.Sites) -> None:
    if rows.any():
        raise ga.DataError(f"{fault} at rows {sites.name_rows(rows)}. {mend}")


def require_counts(values: Array, mend: str, sites: ga.Sites) -> None:
    refuse(values < 0, "The count is negative", "Replace a code for missing by NaN.", sites)
    refuse(abs(values - values.round()) > 1e-9, "The count is not a whole number", mend, sites)
