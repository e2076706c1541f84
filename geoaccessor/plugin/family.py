"""The base class of family plugins, which say how observed values arise from the latent field."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from geoaccessor.common.typing import Array
from geoaccessor.data.sites import Sites
from geoaccessor.plugin.component import Component

Columns: TypeAlias = Mapping[Hashable, Array]


@dataclass(frozen=True, kw_only=True)
class Family(Component):
    """The base class of a family plugin. Define `name`, `link`, `inverse_link` and `log_density`.

    At each row, the trend, the signal and the nugget add up to a Gaussian `latent` value. Given the
    latent values, the observed `values` are independent. `columns` maps each of the
    `required_columns` to an array of floats, with one number for each value. Parameters are
    declared as in any plugin, and no derivatives are needed.

    A family of censored values, which only bound the latent value, defines `limits` instead.
    A family of heavy-tailed errors defines only `log_error_density`.
    """

    kind: ClassVar[str] = "family"

    def link(self, rate: Array) -> Array:
        """Return the latent value at which the mean per unit of exposure is `rate`.

        The link must be an increasing function.
        """
        return rate

    def inverse_link(self, latent: Array) -> Array:
        """Return the mean per unit of exposure at a latent value. This undoes `link`."""
        return latent

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        """Return the log density, or log probability, of each value given its latent value.

        Include all the normalising constants. `latent` may have extra leading axes, against which
        `values` must broadcast.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density.")

    def limits(self, values: Array, columns: Columns) -> tuple[Array, Array] | None:
        """Return the lower and the upper limit of each true value, for a censored family.

        The two limits are equal where the value was measured exactly. Other families return None.
        """
        return None

    def log_error_density(self, errors: Array) -> Array | None:
        """Return the log density of a measurement's error, for a family of heavy-tailed errors.

        These errors take the place of the Gaussian nugget, and are given in units of its standard
        deviation. The density must be symmetric, fall like the standard Gaussian's near 0, and fall
        more slowly farther out. Other families return None.
        """
        return None

    def parameter_sizes(self, values: Array, columns: Columns) -> Mapping[str, float]:
        """Return, by name, a typical size of each parameter that depends on the values' unit.

        Its declared `start`, `search` and `prior` are then multiples of that size.
        """
        return {}

    def required_columns(self) -> tuple[Hashable, ...]:
        """Return the names of the columns that the samples must have. Targets do not need them."""
        return ()

    def check(self, values: Array, columns: Columns, sites: Sites) -> None:
        """Raise a `DataError` if any value is impossible under this family.

        `sites.name_rows` lists the offending rows for the message.
        """

    def rate(self, values: Array, columns: Columns) -> Array:
        """Return the values per unit of exposure, which is the scale of the predictions."""
        return values

    def cumulative(
        self, latent: Array, values: Array, columns: Columns
    ) -> tuple[Array, Array] | None:
        """Return `P(Y < value)` and `P(Y ≤ value)` for each value, given its latent value.

        Cross-validation computes z-scores from them. The default, None, gives no z-scores.
        """
        return None

    def has_room_for_a_nugget(self, values: Array, columns: Columns) -> bool:
        """Return whether these values can distinguish a nugget from the family's own scatter.

        If they cannot, the nugget is 0 by default.
        """
        return True
