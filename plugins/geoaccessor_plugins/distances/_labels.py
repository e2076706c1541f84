"""Labels of places, which arrive as whatever type a file reader made of them."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geoaccessor_plugins._typing import Array


def read_labels(labels: Any) -> tuple[Array, list[str]]:
    """Each label's position among the distinct ones (-1 if missing), and those as text.

    So 7, 7.0 and "7" are one label: a CSV file turns a header into text, and one gap turns a
    column of integers into floats.
    """
    positions, distinct = pd.factorize(np.asarray(labels, dtype=object))
    return positions, [_as_text(label) for label in distinct]


def _as_text(label: Any) -> str:
    whole = isinstance(label, Real | np.bool_) and float(label).is_integer()
    return str(int(label) if whole else label)


def some(labels: list[Any]) -> str:
    """The first few, as text for a message."""
    return ", ".join(map(repr, labels[:5])) + (", ..." if len(labels) > 5 else "")
