"""The Euclidean distance in space and time, with a drift."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import flat_crs
from geoaccessor_plugins.distances._straight import StraightLine
from geoaccessor_plugins.distances.time import times_of


def _drift() -> Any:
    """Return the dataclass field for one component of the drift, which is 0 by default."""
    return ga.parameter(lower=-np.inf, start=0.0, unit="speed", fixed=True)


@dataclass(frozen=True, kw_only=True)
class SpaceTime(StraightLine):
    """One distance in space and time, `√(‖h − v u‖² + (speed · u)²)`, for patterns that may drift.

    Here `h` is the lag in space, `u` is the lag in time, and `v = (east, north)` is the drift.
    Without a drift, this is the metric space-time model. Every covariance that is valid in three
    dimensions, or in four with `use_z`, is valid with this distance. Speeds are in the unit of the
    CRS per day or, if the times are plain numbers, per unit of those. Longitude and latitude are
    first projected onto a flat map in metres, which is centred on the samples.

    Parameters
    ----------
    speed
        The distance in space that is equivalent to one unit of time. With 0, a pattern drifts
        without changing, as a frozen field.
    east, north
        The velocity at which patterns move. Each is 0 unless it is given or set to `ga.Estimate()`.
    """

    name = "space_time"
    _gives_way = True
    planar = False
    needs_time = True

    speed: float = ga.parameter(start=(0.3, 0.03, 0.003), search=(1e-8, 1e4), unit="speed")
    east: float = _drift()
    north: float = _drift()

    def __post_init__(self) -> None:
        # A parameter that is searched on a log scale may not be 0, but a fixed speed of 0 is a
        # valid model: the frozen field. So 1 stands in for it while the parameters are checked.
        is_given = np.ndim(self.speed) == 0 and not isinstance(self.speed, ga.Estimate | bool)
        if is_frozen := is_given and self.speed == 0:
            object.__setattr__(self, "speed", 1.0)
        super().__post_init__()
        if is_frozen:
            object.__setattr__(self, "speed", 0.0)

    def validity(self, ndim: int) -> ga.DistanceValidity:
        return super().validity(ndim + 1)

    def learn(self, observations: ga.Observations) -> Self:
        if self.state is not None:
            return self
        sites = observations.sites
        return replace(self, state={"crs": flat_crs(sites), "epoch": float(times_of(sites).min())})

    def parameter_sizes(self, sites: ga.Sites) -> dict[str, float]:
        """Return a typical speed: the spread of the sites, divided by the median step of time."""
        coordinates = self.coordinates(sites)
        steps, spread = np.diff(np.unique(coordinates[:, -1])), coordinates[:, :2].std(axis=0)
        size = float(np.hypot(*spread) or 1.0) / float(np.median(steps) if len(steps) else 1.0)
        return dict.fromkeys(("speed", "east", "north"), size)

    def coordinates(self, sites: ga.Sites) -> Array:
        state = self.state or {"crs": None, "epoch": 0.0}
        places = sites.to_crs(state["crs"]).coordinates
        return np.column_stack([places, times_of(sites) - state["epoch"]])

    def search_coordinates(self, coordinates: Array) -> Array:
        moved, times = coordinates.copy(), coordinates[..., -1]
        moved[..., 0] -= self.east * times
        moved[..., 1] -= self.north * times
        moved[..., -1] = self.speed * times
        return moved

    def unit(self, crs: pyproj.CRS | None) -> str:
        return super().unit((self.state and self.state["crs"]) or crs)
