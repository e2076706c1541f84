"""The versions of a fitted model whose predictions are mixed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from geoaccessor.common.arguments import require_flags
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.uncertainty.sigma_points import at_sigma_points


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A fit, and the `members` whose predictions are mixed with equal weights in its place.

    The members are models of the same data that differ only in their parameters. `attrs` tells
    where they come from, for the attributes of a result.
    """

    fitted: Fitted
    members: Sequence[Fitted]
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def alone(cls, fitted: Fitted) -> Self:
        """Return the ensemble of the fit alone, which treats its estimates as known."""
        return cls(fitted, [fitted])

    @classmethod
    def uncertain(cls, fitted: Fitted) -> Self:
        """Return the ensemble that allows for the parameters being estimated."""
        return cls(fitted, at_sigma_points(fitted), {"parameter_uncertainty": "included"})


def is_wanted(parameter_uncertainty: bool | None, fitted: Fitted) -> bool:
    """Return the option `parameter_uncertainty` as given, or else the model's own default."""
    if parameter_uncertainty is None:
        return fitted.settings.parameter_uncertainty
    require_flags(parameter_uncertainty=parameter_uncertainty)
    return parameter_uncertainty
