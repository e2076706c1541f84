"""The Euclidean distance with geometric anisotropy."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import flat_crs
from geoaccessor_plugins.distances._straight import StraightLine, project, straight_line
from geoaccessor_plugins.distances.axis import azimuth_parameter


@dataclass(frozen=True, kw_only=True)
class Anisotropic(StraightLine):
    """Geometric anisotropy, `‖Ah‖`. The covariance's `range` is the one along the main axis.

    Parameters
    ----------
    azimuth
        The direction of the longest range, in degrees clockwise from north.
    ratio
        The range across that direction, divided by the longest range.
    vertical_ratio
        In three dimensions, the range along the third axis, divided by that along the main axis.
    dip, roll
        In three dimensions, `dip` is the angle by which the main axis points below the horizontal,
        and `roll` is the angle by which the other two axes are turned about it. Both are in
        degrees, and are 0 unless given or set to `ga.Estimate()`.
    local
        If True, longitude and latitude are first projected onto a flat map in metres, which is
        centred on the samples.
    """

    name = "anisotropic"
    later_fields = ("local",)
    azimuth: float = azimuth_parameter()
    ratio: float = ga.parameter(upper=1.0, start=0.6, search=(1e-3, 1.0), scale="log")
    vertical_ratio: float = ga.parameter(start=(0.5, 0.05, 0.005), search=(1e-6, 1e3))
    dip: float = ga.parameter(lower=-90.0, upper=90.0, start=0.0, unit="degrees", fixed=True)
    roll: float = ga.parameter(lower=-90.0, upper=90.0, start=0.0, unit="degrees", fixed=True)
    local: bool = False

    @property
    def planar(self) -> bool:  # type: ignore[override]
        return not (self.local and (self.state is None or self.state["crs"] is not None))

    def learn(self, observations: ga.Observations) -> Self:
        if not self.local or self.state is not None:
            return self
        sites = observations.sites
        is_flat = sites.crs is None or not sites.crs.is_geographic
        return replace(self, state={"crs": None if is_flat else flat_crs(sites)})

    def coordinates(self, sites: ga.Sites) -> Array:
        return sites.to_crs(self.state and self.state["crs"]).coordinates

    def unit(self, crs: pyproj.CRS | None) -> str:
        return super().unit((self.state and self.state["crs"]) or crs)

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        return ("vertical_ratio", "dip", "roll") if ndim < 3 else ()

    def between(self, a: Array, b: Array) -> Array:
        # The transformation is linear, so it is enough to apply it once, to the difference.
        return straight_line(self.search_coordinates(a - b), np.zeros(a.shape[-1]))

    def search_coordinates(self, coordinates: Array) -> Array:
        azimuth, dip, roll = np.radians([self.azimuth, self.dip, self.roll])
        main = np.array([np.sin(azimuth), np.cos(azimuth), 0.0])
        across = np.array([np.cos(azimuth), -np.sin(azimuth), 0.0])
        if coordinates.shape[-1] == 2:
            return project(coordinates, [main[:2], across[:2] / self.ratio])
        main, third = _rotate(main, np.array([0.0, 0.0, 1.0]), -dip)
        across, third = _rotate(across, third, roll)
        return project(coordinates, [main, across / self.ratio, third / self.vertical_ratio])


def _rotate(u: Array, v: Array, angle: float) -> tuple[Array, Array]:
    """Rotate the orthogonal vectors `u` and `v` in their plane, by `angle` radians towards `v`."""
    return np.cos(angle) * u + np.sin(angle) * v, np.cos(angle) * v - np.sin(angle) * u
