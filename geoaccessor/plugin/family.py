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
    """The base class of a family plugin, which gives the distribution of the observed values.

    At each row, the trend, the spatial signal and the nugget add up to a Gaussian `latent` value.
    Given the latent values, the observed `values` are independent, and the family says how each is
    distributed.

    Write a subclass with the decorator `@dataclass(frozen=True, kw_only=True)`. Give it a class
    attribute `name`, and define the methods for one of three kinds of family:

    - For counts, proportions or amounts, define `link`, `inverse_link` and `log_density`, as in a
      generalised linear model. The map then shows the mean per unit of exposure.
    - For censored values, of which some only bound the latent value, define `limits`.
    - For measurements with heavy-tailed errors, define `log_error_density`.

    All the other methods are optional. Declare each number that a fit can estimate as a field with
    `ga.parameter`. No derivatives are needed. In every method, `values` has the shape `(n,)`, and
    `columns` maps the name of each of the `required_columns` to `n` floats. Methods must not write
    to their arguments.

    Pass an instance as `family=`, and test it with `ga.testing.check_family`. To use the plugin by
    name, list its class in a hook `geostat_families`, as `ga.register` explains. A saved model
    loads wherever the class is registered or has been imported.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> import geoaccessor as ga
    >>> @dataclass(frozen=True, kw_only=True)
    ... class Geometric(ga.Family):
    ...     name = "geometric"
    ...
    ...     def link(self, rate):
    ...         return np.log(rate)
    ...
    ...     def inverse_link(self, latent):
    ...         return np.exp(latent)
    ...
    ...     def log_density(self, latent, values, columns):
    ...         return values * latent - (values + 1) * np.logaddexp(0, latent)
    >>> ga.testing.check_family(Geometric)
    """

    kind: ClassVar[str] = "family"

    def link(self, rate: Array) -> Array:
        """Return the latent value at which the mean per unit of exposure is `rate`.

        The link must be an increasing function. By default it is the identity.
        """
        return rate

    def inverse_link(self, latent: Array) -> Array:
        """Return the mean per unit of exposure at a latent value. This undoes `link`."""
        return latent

    def log_density(self, latent: Array, values: Array, columns: Columns) -> Array:
        """Return the log density, or log probability, of each value given its latent value.

        Include all the normalising constants, so that AICs can be compared. `latent` has the shape
        `(n,)` or `(..., n)`, and the result must have the same shape.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density.")

    def limits(self, values: Array, columns: Columns) -> tuple[Array, Array] | None:
        """Return the lower and the upper limit of each true value, for a censored family.

        The two limits are equal where the value was measured exactly, and an open end is infinite.
        They are on the scale of `values`, before any transform. Other families return None.
        """
        return None

    def log_error_density(self, errors: Array) -> Array | None:
        """Return the log density of each of the `errors`, for a family of heavy-tailed errors.

        These errors take the place of the Gaussian nugget, and are given as multiples of the
        nugget's square root. The density must be symmetric. Near 0 its logarithm must fall like
        `-errors² / 2`, as the standard Gaussian's does, and farther out it must fall more slowly.
        Other families return None.
        """
        return None

    def parameter_sizes(self, values: Array, columns: Columns) -> Mapping[str, float]:
        """Return a typical size, by name, for each parameter that depends on the values' unit.

        The `start`, `search` and `prior` that such a parameter declares are then multiples of its
        size.
        """
        return {}

    def required_columns(self) -> tuple[Hashable, ...]:
        """Return the names of any further columns that the family reads, such as an exposure.

        The samples must have them, but the targets need not.
        """
        return ()

    def check(self, values: Array, columns: Columns, sites: Sites) -> None:
        """Raise a `DataError` if any value is impossible under this family.

        Given a mask of the offending rows, `sites.name_rows(mask)` lists them for the message.
        """

    def rate(self, values: Array, columns: Columns) -> Array:
        """Return the values on the scale of the predictions, which is per unit of exposure.

        For example, a count is divided by its effort, and successes by their number of trials. By
        default the values are returned unchanged.
        """
        return values

    def cumulative(
        self, latent: Array, values: Array, columns: Columns
    ) -> tuple[Array, Array] | None:
        """Return `P(Y < value)` and `P(Y ≤ value)` for each value, given its latent value.

        The two are equal for a continuous distribution. The shapes are as for `log_density`.
        Cross-validation computes z-scores from them, and has no z-scores if this returns None, as
        it does by default.
        """
        return None

    def has_room_for_a_nugget(self, values: Array, columns: Columns) -> bool:
        """Return whether these values can distinguish a nugget from the family's own scatter.

        They cannot if the family has a parameter for overdispersion, for example. The nugget is
        then 0 unless the user gives one.
        """
        return True
