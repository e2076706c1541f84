"""The covariance of a random intercept."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._labels import read_labels
from geoaccessor_plugins.distances.region import Region


@dataclass(frozen=True, kw_only=True)
class Group(ga.Covariance):
    """A random intercept: `sill` between rows with the same label, and otherwise 0.

    Parameters
    ----------
    column
        The column of labels, such as stations or years. If a target has a new label, or lacks the
        column, its prediction includes no group effect, and its variance includes `sill`.
    """

    name = "group"
    _gives_way = True
    column: Hashable = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.column is None or not isinstance(self.column, Hashable):
            raise ga.InvalidModelError(
                "The group covariance needs the name of one column of labels, as in "
                'ga.covariance("group", column="station").'
            )
        if self.distance is None:
            object.__setattr__(self, "distance", Region(column=self.column))
        if not isinstance(self.distance, Region) or self.distance.column != self.column:
            raise ga.InvalidModelError(
                "The group covariance depends only on its labels, so it takes no distance. "
                "Multiply it by a covariance that has one."
            )

    def __repr__(self) -> str:
        return ga.Component.__repr__(self)

    def required_columns(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def validity(self) -> ga.CovarianceValidity:
        return ga.CovarianceValidity(needs_power=1.0)

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        return ("range",)

    def correlation(self, t: Array) -> Array:
        return np.ones(np.shape(t))

    def effects_design(self, sites: ga.Sites) -> tuple[Sequence[Hashable], Any]:
        positions, labels = read_labels(sites.column(self.column))
        groups, names = pd.factorize(np.array(labels, dtype=object)[positions], sort=True)
        return list(names), scipy.sparse.csr_array(
            (np.ones(len(sites)), (range(len(sites)), groups))
        )
