"""The transforms by their names."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias, get_args

from geoaccessor.common.errors import require_choice, require_known
from geoaccessor.observation.normal_score import NormalScore
from geoaccessor.observation.transforms import BoxCox, Log, Logit, Sqrt, Transform

TRANSFORMS: dict[str | None, type[Transform]] = {
    cls.name: cls for cls in (Transform, Log, Sqrt, BoxCox, Logit, NormalScore)
}


TransformName: TypeAlias = Literal["log", "sqrt", "boxcox", "logit", "normal_score", "none"]


def transform(name: TransformName, /, **options: Any) -> Transform:
    """Make a transform with options. Without options, `fit(transform=name)` does the same.

    Parameters
    ----------
    name
        `"log"`, `"sqrt"` or `"boxcox"` for skewed values, `"logit"` for bounded ones, and
        `"normal_score"` for any distribution. `"none"` keeps `auto=True` from choosing one.
    options
        Only `"logit"` has an option: `limits=(low, high)`, between which all the values must lie.
        The default limits are 0 and 1.

    Returns
    -------
    Transform
        The value to pass as `transform=`.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> ga.transform("logit", limits=(0, 100))
    Logit(limits=(0.0, 100.0))
    """
    require_choice("transform", name, get_args(TransformName))
    require_known(options, ["limits"] if name == Logit.name else [], f"The transform {name!r} has")
    return TRANSFORMS.get(name, Transform)(**options)


def as_transform(given: Transform | TransformName | None) -> Transform:
    if isinstance(given, Transform):
        return given
    return Transform() if given is None else transform(given)
