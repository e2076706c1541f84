"""The Euclidean distance in a space of map coordinates and covariates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._by_name import by_name
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._straight import StraightLine
from geoaccessor_plugins.distances.chordal import cartesian


@dataclass(frozen=True, kw_only=True)
class Covariate(StraightLine):
    """The Euclidean distance with covariates as extra coordinates (Schmidt et al. 2011).

    For a geographic CRS, the spatial part is the chordal distance in metres.

    Parameters
    ----------
    columns
        The columns that hold the covariates.
    scales
        For each column, the distance on the map that is equivalent to one unit of the covariate.
    """

    name = "covariate"
    planar = False
    columns: Sequence[Hashable]
    scales: Any = ga.parameter(start=1.0, search=(1e-15, 1e15))

    def __post_init__(self) -> None:
        listed = isinstance(self.columns, list | tuple)
        columns = tuple(dict.fromkeys(self.columns)) if listed else (self.columns,)
        if not columns:
            raise ga.InvalidModelError(
                "The covariate distance needs at least one name in columns=."
            )
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "scales", by_name(self.scales, columns, "scales"))
        super().__post_init__()

    def required_columns(self) -> tuple[Hashable, ...]:
        return tuple(self.columns)

    def validity(self, ndim: int) -> ga.DistanceValidity:
        return super().validity(self.state["ndim"] if self.state else ndim + len(self.columns))

    def learn(self, observations: ga.Observations) -> Self:
        coordinates, scales = self.coordinates(observations.sites), dict(self.scales)
        places, covariates = np.hsplit(coordinates, [-len(self.columns)])
        for name, spread in zip(self.columns, covariates.std(axis=0), strict=True):
            if isinstance(scale := scales[name], ga.Estimate) and scale.start is None:
                if not spread:
                    raise ga.DataError(f"Column {name!r} is constant, so it has no scale. Drop it.")
                start = 0.3 * (np.linalg.norm(places.std(axis=0)) or 1.0) / spread
                scales[name] = scale if scale.bounds or scale.prior else ga.Estimate(start=start)
        return replace(self, scales=scales, state={"ndim": coordinates.shape[1]})

    def coordinates(self, sites: ga.Sites) -> Array:
        return np.column_stack([cartesian(sites), *map(sites.numbers, self.columns)])

    def search_coordinates(self, coordinates: Array) -> Array:
        map_scales = np.ones(coordinates.shape[-1] - len(self.columns))
        return coordinates * np.append(map_scales, list(self.scales.values()))

    def unit(self, crs: pyproj.CRS | None) -> str:
        return "m" if crs is not None and crs.is_geographic else super().unit(crs)
