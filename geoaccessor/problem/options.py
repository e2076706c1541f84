"""The options of a fit, and the combinations of them that are not supported."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from geoaccessor.common.arguments import require_flags
from geoaccessor.common.errors import GeostatError, require_choice
from geoaccessor.common.typing import Neighbors
from geoaccessor.data.covariates import Covariates
from geoaccessor.data.samples import Names
from geoaccessor.data.supports.weights import Weights
from geoaccessor.observation.options import Scale, observation_features, require_scale
from geoaccessor.observation.transform_names import TransformName
from geoaccessor.observation.transforms import Transform
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.structure import Structure

# The number of a point's variable is stored as an int8, which limits how many there can be.
_MOST_VARIABLES = 100

_LOG_OR_NONE = "Use 'log' if the values are positive, or leave the transform out"
# Each entry names two features that cannot be combined, and then the advice for the error message.
# `_features` tells which features a fit has.
_UNSUPPORTED = (
    ("method='wls'", "cokriging", "Use 'reml'"),
    ("method='wls'", "time=", "Use 'reml'"),
    ("method='wls'", "transform='boxcox'", "Use 'reml'"),
    ("method='wls'", "scale=", "Use 'reml'"),
    ("method='wls'", "predictors=", "Use 'reml'"),
    ("method='wls'", "a prior", "Use 'reml'"),
    ("family=", "method='wls'", "Use 'reml'"),
    ("family=", "cokriging", "Fit one value at a time"),
    ("family=", "scale=", "Leave one of them out"),
    ("family=", "error_variance=", "Leave one of them out"),
    ("transform=", "a family with a link", "The link is the transform, so leave this one out"),
    ("a family of heavy-tailed errors", "nugget=0", "The nugget is their scale, so leave it out"),
    ("family=", "transform='normal_score'", _LOG_OR_NONE),
    ("predictors=", "cokriging", "Fit one value at a time"),
    ("scale=", "cokriging", "Fit one value at a time"),
    ("scale=", "error_variance=", "Leave one of them out"),
    ("scale='site'", "a variogram without a sill", "Choose a covariance with a sill"),
    ("method='ml'", "a variogram without a sill", "Use 'reml'"),
    ("transform='boxcox'", "cokriging", _LOG_OR_NONE),
    ("transform='normal_score'", "cokriging", _LOG_OR_NONE),
    ("transform='boxcox'", "mean=", _LOG_OR_NONE),
    ("transform='boxcox'", "error_variance=", _LOG_OR_NONE),
    (
        "time=",
        "a covariance that ignores time",
        "Use a space-time one such as 'gneiting', a term .on('time'), or by= for independent "
        "replicates",
    ),
    ("cokriging", f"more than {_MOST_VARIABLES} variables", "Leave some out"),
)


Method: TypeAlias = Literal["reml", "ml", "wls"]
Support: TypeAlias = Literal["point", "area"]
Validity: TypeAlias = Literal["proven", "numerical"]


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The options of a fit as the user gave them. `geostat.fit` documents each one.

    `negligible_gain` is internal. The search may stop when less than this much log-likelihood is
    left to gain, which saves time in a fit that serves mainly to predict.
    """

    value: Names = None
    distance: Distance | str | None = None
    covariance: Covariance | str | None = None
    nugget: ArrayLike | None = None
    trend: str | Sequence[Hashable] | None = None
    predictors: Sequence[Hashable] | str | bool | None = None
    mean: float | Sequence[float] | None = None
    error_variance: Names = None
    transform: Transform | TransformName | None = None
    family: Family | str | None = None
    support: Support = "point"
    weights: Weights = None
    by: Hashable | None = None
    scale: Scale | None = None
    time: Hashable | None = None
    covariates: Covariates = None
    use_z: bool = False
    method: Method = "reml"
    neighbors: Neighbors = None
    validity: Validity = "proven"
    auto: bool = False
    negligible_gain: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.predictors, Iterable) and not isinstance(self.predictors, str):
            object.__setattr__(self, "predictors", list(self.predictors))
        require_choice("method", self.method, get_args(Method))
        require_choice("validity", self.validity, get_args(Validity))
        require_choice("support", self.support, get_args(Support))
        if self.support == "area" and self.predictors:
            raise GeostatError("Not supported: predictors= with support='area'. Use trend=.")
        if self.support == "area" and self.use_z:
            raise GeostatError("Not supported: support='area' with use_z. Leave one of them out.")
        if self.weights is not None and self.support != "area":
            raise GeostatError(
                "weights= applies to averages over areas, so it needs support='area'."
            )
        require_scale(self.scale, self.by)
        require_flags(use_z=self.use_z, auto=self.auto)
        if isinstance(self.nugget, Mapping):
            raise GeostatError(f"nugget must be a number or a matrix, not {self.nugget!r}.")


def require_supported(options: FitOptions, structure: Structure, variables: int) -> None:
    """Raise an error if the fit combines two features that `_UNSUPPORTED` lists."""
    if conflict := _conflict(options, structure, variables):
        raise GeostatError(conflict)


def is_supported(options: FitOptions, structure: Structure, variables: int) -> bool:
    return _conflict(options, structure, variables) is None


def _conflict(options: FitOptions, structure: Structure, variables: int) -> str | None:
    """Return the message for the first pair of `_UNSUPPORTED` that the fit has, if it has one."""
    features = _features(options, structure, variables)
    for first, second, mend in _UNSUPPORTED:
        if features[first] and features[second]:
            return f"Not supported: {first} with {second}. {mend}."
    return None


def _features(options: FitOptions, structure: Structure, variables: int) -> dict[str, bool]:
    """Return whether the fit has each of the features that `_UNSUPPORTED` names."""
    return observation_features(structure.family, options.transform, options.scale) | {
        "method='wls'": options.method == "wls",
        "method='ml'": options.method == "ml",
        "nugget=0": np.array_equal(structure.nugget, 0),
        "mean=": options.mean is not None,
        "error_variance=": options.error_variance is not None,
        "time=": options.time is not None,
        "predictors=": bool(options.predictors),
        "cokriging": variables > 1,
        "a prior": any(s.value.prior or s.declared.prior for s in structure.free.values()),
        f"more than {_MOST_VARIABLES} variables": variables > _MOST_VARIABLES,
        "a variogram without a sill": structure.intrinsic,
        "a covariance that ignores time": not structure.needs_time,
    }
