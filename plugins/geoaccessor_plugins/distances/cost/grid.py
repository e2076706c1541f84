"""Converting between the cells of a cost raster and the plane in which lengths are measured."""

from typing import NamedTuple

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.plane import Plane
from geoaccessor_plugins.distances._projection import full_turn


class Grid(NamedTuple):
    """The increasing edges `x` and `y` of a raster's cells in its `crs`, and the plane."""

    x: Array
    y: Array
    crs: pyproj.CRS | None
    plane: Plane

    def cells_at(self, sites: ga.Sites) -> Array:
        """Return the sites' fractional rows and columns, clipped to the raster's edges."""
        located = ga.Sites(coordinates=sites.coordinates, crs=sites.crs or self.plane.assumed)
        east, north = located.to_crs(self.crs).coordinates.T
        if turn := full_turn(self.crs):
            east = east - turn * np.round((east - self.x.mean()) / turn)
        rows = np.interp(north, self.y, range(len(self.y)))
        return np.column_stack([rows, np.interp(east, self.x, range(len(self.x)))])

    def positions(self, cells: Array) -> Array:
        """Return the positions on the plane of fractional rows and columns."""
        xy = np.column_stack([_along(self.x, cells[:, 1]), _along(self.y, cells[:, 0])])
        return self.plane.points(xy, self.crs)

    def centres(self) -> Array:
        """Return the position of every cell's centre, with shape `(rows, columns, 2)`."""
        shape = len(self.y) - 1, len(self.x) - 1
        return self.positions(np.indices(shape).reshape(2, -1).T + 0.5).reshape(*shape, 2)

    def sides(self) -> Array:
        """Return the height and width on the plane of an average cell at the raster's centre."""
        steps = np.array([[0, 0], [0, np.diff(self.y).mean()], [np.diff(self.x).mean(), 0]])
        middle = np.array([self.x.mean(), self.y.mean()])
        here, *beside = self.plane.points(middle + steps, self.crs)
        return np.linalg.norm(beside - here, axis=1)

    def cut(self, rows: int, columns: int) -> "Grid":
        """Return the grid with each cell cut into `rows` by `columns` equal cells."""
        x, y = (
            _along(edges, np.arange(count * (len(edges) - 1) + 1) / count)
            for edges, count in ((self.x, columns), (self.y, rows))
        )
        return self._replace(x=x, y=y)


def _along(edges: Array, numbers: Array) -> Array:
    """Return the coordinates at fractional indices into `edges`, by linear interpolation."""
    return np.interp(numbers, range(len(edges)), edges)
