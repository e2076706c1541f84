"""Finding a column, and reading it as numbers or as labels."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from geoaccessor.common.errors import DataError, DataWarning, counted, offer, some, warn
from geoaccessor.common.typing import Array

_MEANT_AS_NUMBER = re.compile(r"\s*[<>]?\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")


def find_column(table: pd.DataFrame, name: Hashable, where: str = "the data") -> pd.Series:
    """Return a column, or a level of the index, by its exact name.

    `where` is what an error message calls the table.
    """
    if not isinstance(name, Hashable):
        raise DataError(f"Give the name of a column of {where}, not a {type(name).__name__}.")
    if name in table.columns:
        column = table[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Several columns of {where} are named {name!r}. Rename or drop some.")
        return column
    if name is not None and name in table.index.names:
        return pd.Series(table.index.get_level_values(name), index=table.index)
    mend = offer(name, table.columns)
    if isinstance(name, int | float) and all(isinstance(other, str) for other in table.columns):
        mend = "The option takes the name of a column, so assign a constant to a column first."
    raise DataError(f"There is no column {name!r} in {where}. {mend}")


def has_column(table: pd.DataFrame, name: Hashable) -> bool:
    """Return whether the table has a column, or a level of its index, of this name."""
    return name in table.columns or (name is not None and name in table.index.names)


def to_numbers(column: pd.Series, name: Hashable) -> Array:
    """Return a column as floats, with NaN where it is missing.

    Text that cannot be read as a number is an error, and so is an infinite value.
    """
    if column.dtype.kind in "mMc":
        raise DataError(f"Column {name!r} holds {column.dtype}. Convert it to real numbers.")
    numbers, unreadable = _parse(column)
    if unreadable.any():
        mend = "Write numbers with a decimal point, and replace codes by a number or by NaN."
        if unreadable.sum() == column.notna().sum() and not any(
            map(_starts_as_a_number, column.dropna())
        ):
            mend = (
                f"They look like classes. Map those with geostat.classify. For one of them, assign "
                f"frame[{name!r}] == {column[unreadable].iloc[0]!r} to a column, and fit that with "
                f"family='binomial'. In a trend, write them as C({name})."
            )
        elif any(str(item).lstrip().startswith(("<", ">")) for item in column[unreadable]):
            mend += (
                f" For detection limits, keep the limit as the value and mark its rows: "
                f"frame['below'] = frame[{name!r}].str.startswith('<'), then "
                f"frame[{name!r}] = frame[{name!r}].str.lstrip('<'), and fit with "
                "family=ga.family('censored', below='below')."
            )
        raise DataError(
            f"Column {name!r} has {counted(unreadable.sum(), 'value')} that cannot be read as a "
            f"number: {some(pd.unique(column[unreadable]))} (rows "
            f"{some(column.index[unreadable])}). {mend}"
        )
    if (infinite := np.isinf(numbers)).any():
        raise DataError(
            f"Column {name!r} is infinite ({some(pd.unique(column[infinite]))}) at rows "
            f"{some(column.index[infinite])}. Replace those values by a number or by NaN."
        )
    return numbers


def to_covariate(column: pd.Series, name: Hashable) -> Array:
    """Return a covariate's column as floats if it holds numbers or dates, or else as labels.

    Dates become days since 1970. Text and pandas' categories become an array of objects, with None
    where they are missing.
    """
    if column.dtype.kind == "M":
        return days_since_1970(column)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return to_numbers(column, name)
    labels = column.to_numpy(dtype=object, copy=True)
    labels[column.isna().to_numpy()] = None
    return labels


def days_since_1970(dates: pd.Series) -> Array:
    elapsed = pd.to_datetime(dates, utc=True) - pd.Timestamp("1970-01-01", tz="UTC")
    return (elapsed / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)


def is_text_of_numbers(column: pd.Series) -> bool:
    """Return whether a column holds text that is mostly meant as numbers, like "3,5" or "<0.2"."""
    items = column.dropna().tolist()
    if not any(isinstance(item, str) for item in items):
        return False
    return 2 * sum(bool(_MEANT_AS_NUMBER.fullmatch(str(item))) for item in items) > len(items)


def warn_of_missing_codes(numbers: Array, name: Hashable) -> None:
    """Warn if the smallest or largest value looks like a code for missing data, such as -9999.

    The value must lie far from all the others. A smaller gap is enough if the value is repeated, or
    if it is written with nines alone.
    """
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) < 5:
        return
    for code in {numbers.min(), numbers.max()} - {0.0}:
        rest = numbers[numbers != code]
        count = len(numbers) - len(rest)
        if len(rest) < 3 or (spread := np.ptp(rest)) == 0:
            continue
        gap = np.abs(rest - code).min() / spread
        nines = abs(code) >= 99 and set(f"{abs(code):.10g}") <= set("9.")
        if gap > (3 if count > 1 else 1e4) or (nines and gap > (0.5 if count > 1 else 3)):
            warn(
                f"Column {name!r} holds {code:.10g} in {counted(count, 'row')}, far from its other "
                "values. It is used as data; if it is a code for missing, replace it by NaN.",
                DataWarning,
            )


def _starts_as_a_number(item: object) -> bool:
    return bool(re.match(r"\s*[<>]?\s*[-+]?[.,]?\d", str(item)))


def _parse(column: pd.Series) -> tuple[Array, Array]:
    """Return a column as floats, and a mask of the entries that are present but not numbers."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(column), dtype=bool)
    items = column.astype(object).map(lambda v: (v.strip() or None) if isinstance(v, str) else v)
    missing = items.isna().to_numpy()
    numbers = np.full(len(items), np.nan)
    numbers[~missing] = [_number(item) for item in items.to_numpy()[~missing]]
    return numbers, np.isnan(numbers) & ~missing


def _number(item: object) -> float:
    """Return an item as a float, or NaN if it cannot be read as one."""
    # float() rounds correctly, which pandas' own parser does not promise.
    try:
        return np.nan if "_" in str(item) else float(item)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan
