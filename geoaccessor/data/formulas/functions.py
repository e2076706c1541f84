"""The functions that a formula may call, with defaults for splines that suit mapping."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from geoaccessor.common.errors import DataError, GeostatError, some
from geoaccessor.common.typing import Array
from geoaccessor.data.formulas.limits import MOST_COLUMNS
from geoaccessor.data.formulas.parsing import ELEMENTWISE


def functions(has_intercept: bool, missing: list[Array]) -> dict[str, Callable[..., Any]]:
    """Return the functions, by name, that formulaic is given to evaluate a formula.

    Each call of `C()` appends to `missing` a mask of the rows whose category is NaN.
    """

    @stateful_transform
    def categories(data: Any, *others: Any, _state: dict[str, Any], **options: Any) -> Any:
        # An unseen level must be refused here: formulaic only warns, and treats it as the first.
        values = pd.Series(data if isinstance(data, pd.Series) else np.asarray(data))
        missing.append(values.isna().to_numpy())
        present = values.dropna().unique()
        levels = _state.setdefault("levels", list(options.get("levels") or present))
        if len(levels) > MOST_COLUMNS:
            raise GeostatError(
                f"A category has {len(levels):,} levels, and the limit is {MOST_COLUMNS:,}. Merge "
                "some."
            )
        if unseen := list(pd.Index(present).difference(levels, sort=False)):
            raise DataError(
                f"A computed category has the level {some(unseen)}, which the fit did not see (it "
                f"saw {some(levels, 12)}). Merge it into a known level, or set the covariate to "
                "NaN there."
            )
        return TRANSFORMS["C"](data, *others, **options)

    # The bases of `cr` and `cc` sum to 1, so they are centred to avoid collinearity with an
    # intercept. `bs` clips its input, because a map reaches beyond the samples' range.
    centred = {"constraints": "center"} if has_intercept else {}
    splines = {"bs": {"extrapolation": "clip"}, "cr": centred, "cc": centred}
    with_defaults = {
        name: _with_defaults(TRANSFORMS[name], defaults) for name, defaults in splines.items()
    }
    return ELEMENTWISE | with_defaults | {"C": categories, "offset": lambda values: 1.0 * values}


def _with_defaults(transform: Callable[..., Any], defaults: dict[str, str]) -> Callable[..., Any]:
    """Wrap one of formulaic's transforms so that it has other default arguments."""

    @stateful_transform
    def call(data: Any, *others: Any, _state: dict[str, Any], **options: Any) -> Any:
        positional = list(inspect.signature(transform).parameters)[: 1 + len(others)]
        options = {key: value for key, value in defaults.items() if key not in positional} | options
        return transform(data, *others, _state=_state, **options)

    return call
