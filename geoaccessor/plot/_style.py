"""What all pictures share."""

from typing import Any

from geoaccessor.common.errors import GeostatError, offer, optional

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")


def axes(ax: Any = None) -> Any:
    """`ax`, or the axes of a new figure. Without matplotlib, an error that names the extra."""
    if ax is not None:
        return ax
    return optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def axis_label(text: object, unit: str = "") -> str:
    """`text (unit)`, with dollars escaped so that matplotlib does not read it as mathematics."""
    return (f"{text} ({unit})" if unit else str(text)).replace("$", r"\$")


def pick(value: Any, names: Any) -> int:
    """The place of one variable among several; by default the first."""
    names = list(names)
    if value is not None and value not in names:
        raise GeostatError(f"There is no variable {value!r} to draw. {offer(value, names)}")
    return 0 if value is None else names.index(value)
