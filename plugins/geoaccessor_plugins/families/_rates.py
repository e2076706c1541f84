"""The base class of the families whose mean is a rate times an exposure."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.families._checks import Columns, column_names, refuse


@dataclass(frozen=True, kw_only=True)
class Rates(ga.Family):
    """A family whose mean is `exposure · exp(latent)`."""

    exposure: Hashable = None

    def required_columns(self) -> tuple[Hashable, ...]:
        return column_names(self.exposure)

    def check(self, values: Array, columns: Columns, sites: ga.Sites) -> None:
        if self.exposure is not None:
            fault = f"The exposure {self.exposure!r} is zero or negative"
            refuse(columns[self.exposure] <= 0, fault, "Drop those rows.", sites)

    def link(self, rate: Array) -> Array:
        return np.log(rate)

    def inverse_link(self, latent: Array) -> Array:
        return np.exp(latent)

    def rate(self, values: Array, columns: Columns) -> Array:
        return values / columns.get(self.exposure, 1.0)

    def _log_mean(self, latent: Array, columns: Columns) -> Array:
        return latent + np.log(columns.get(self.exposure, 1.0))
