"""The options of a fit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The options that describe the data and the model; `fit` explains them."""

    value: Any = None
    distance: Any = None
    covariance: Any = "exponential"
    nugget: Any = None
    trend: str | Sequence[Hashable] | None = None
    mean: Any = None
    error_variance: Any = None
    transform: str | None = None
    by: Hashable | None = None
    time: Hashable | None = None
    covariates: Any = None
    use_z: bool = False
