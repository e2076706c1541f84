"""The distance in time, which may run faster in some periods than in others."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._straight import StraightLine

# The logarithm of the pace is a sum of at most this many cosines. More cosines can follow shorter
# bursts of change, but each one adds a parameter to estimate.
_COSINES = 12
# The samples' period is divided into this many steps, and the pace is constant within each.
_STEPS = 500


@dataclass(frozen=True, kw_only=True)
class Time(StraightLine):
    """The time between two observations, in days for dates, and otherwise in the column's unit.

    Parameters
    ----------
    warp
        If True, time is stretched in the periods in which the values change quickly, and compressed
        in calm ones. The factor, called the pace, is estimated in the fit. It averages 1 over the
        samples' period. Before and after that period, it keeps its value at the nearer end.
    """

    name = "time"
    planar = False
    needs_time = True
    later_fields = ("warp",)
    warp: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.warp, bool | np.bool_):
            raise ga.InvalidModelError(f"warp must be True or False, not {self.warp!r}.")

    def validity(self, ndim: int) -> ga.DistanceValidity:
        return super().validity(1)

    def learn(self, observations: ga.Observations) -> Any:
        if not self.warp or self.state is not None:
            return self
        if len(times := np.unique(times_of(observations.sites))) < 3:
            raise ga.DataError("A warp of time needs three different times. Leave out warp.")
        pace = dict.fromkeys(map(str, range(1, min(len(times) - 1, _COSINES + 1))))
        return WarpedTime(warp=True, pace=pace, power=self.power, state={"ends": times[[0, -1]]})

    def coordinates(self, sites: ga.Sites) -> Array:
        return times_of(sites)[:, None]

    def unit(self, crs: pyproj.CRS | None) -> str:
        return "days"


@dataclass(frozen=True, kw_only=True)
class WarpedTime(Time):
    """The distance that a fit makes of `time` with `warp=True`.

    The logarithm of the pace is a sum of cosines over the samples' period, whose coefficients are
    the parameters `pace`. Under their prior, that logarithm is approximately a random walk.
    """

    name = "warped_time"
    _gives_way = True
    pace: Any = ga.parameter(lower=-np.inf, start=0.0, prior=lambda: scipy.stats.norm())

    def __repr__(self) -> str:
        return "time(warp=True)"

    def search_coordinates(self, coordinates: Array) -> Array:
        times, clock, paces = self._clock
        before, after = (coordinates - times[0]).clip(max=0), (coordinates - times[-1]).clip(0)
        return np.interp(coordinates, times, clock) + paces[0] * before + paces[-1] * after

    def describe(self) -> list[str]:
        paces = self._clock[2]
        return [f"time passes at {paces.min():.2g} to {paces.max():.2g} times its mean pace"]

    @cached_property
    def _clock(self) -> tuple[Array, Array, Array]:
        """Evenly spaced times over the period, their warped times, and the pace in each step."""
        assert self.state is not None
        first, last = self.state["ends"]
        times, orders = np.linspace(first, last, _STEPS + 1), 1 + np.arange(len(self.pace))
        waves = np.cos(np.pi * np.outer(np.arange(_STEPS) + 0.5, orders) / _STEPS)
        logs = waves @ (np.array([*self.pace.values()]) / orders)
        paces = _STEPS * scipy.special.softmax(logs)
        return times, np.append(0, np.cumsum(paces * np.diff(times))), paces


def times_of(sites: ga.Sites) -> Array:
    """Return the sites' times, or raise an error if they have none."""
    if sites.time is None:
        raise ga.DataError("A distance in time needs times. Name their column with time=.")
    return sites.time
