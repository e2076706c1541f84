"""The cost of the cheapest path over a raster."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import scipy
import shapely
import xarray as xr

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._cells import edges_of, outline, read_raster
from geoaccessor_plugins.distances._embedding.atlas import Atlas
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.domain import Domain
from geoaccessor_plugins.distances._embedding.graph_distance import GraphDistance
from geoaccessor_plugins.distances._embedding.graphs import Links, components
from geoaccessor_plugins.distances._embedding.plane import Plane, unwrapped
from geoaccessor_plugins.distances.cost.domain import CONTRAST, domain_of
from geoaccessor_plugins.distances.cost.grid import Grid
from geoaccessor_plugins.distances.cost.terrain import BLOCKS, LINKS, Terrain

# The largest raster that is accepted. A larger one would take minutes and gigabytes, for detail
# that the embedding smooths away.
_MOST_CELLS = 2_000 * 2_000
# A site finds its landmarks through this many of the nearest nodes.
_LINKS_OF_A_SITE = 8
# A place is a row that holds its part, its x and y on the plane, and its fractional row and column
# in the raster.
_XY, _CELL = slice(1, 3), slice(3, 5)


@dataclass(frozen=True, eq=False, kw_only=True)
class Cost(GraphDistance):
    """The cost of the cheapest path over a raster, such as travel time or resistance to dispersal.

    The cost of a path is the sum, over the cells that it crosses, of the cell's value times the
    length of the path within that cell. Lengths are in the unit of the samples' CRS, or in metres
    if that is geographic. Paths may run in any direction. They cannot slip through a wall that is
    one cell thick, even if its cells touch only at their corners. The costs are embedded in the
    same way as the lengths of `water`, and `embed`, `ndim`, `stress` and `errors()` mean the same
    as there.

    Parameters
    ----------
    raster
        A DataArray of positive costs per unit of length, with up to 2,000 × 2,000 cells, in any
        CRS. A cell that is NaN cannot be crossed, and is left out of maps.
    snap
        How far a site off the passable cells may be moved onto them. By default it is two cells.
        Farther off, a sample is an error and a target gets NaN.

    Examples
    --------
    >>> import geopandas as gpd, xarray as xr, geoaccessor as ga
    >>> costs = xr.DataArray([[1, 5, 1], [1, 5, 1]], {"y": [0, 1], "x": [0, 1, 2]})
    >>> marsh = ga.distance("cost", raster=costs, embed=False)
    >>> sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy([0, 2], [0, 0]))
    >>> round(float(sites.geostat.distances(marsh)[0, 1]), 1)
    6.0
    """

    name = "cost"
    _gives_way = True
    _medium = "the passable ground"

    raster: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.raster is None:
            raise ga.InvalidModelError(
                'The cost distance needs a raster, as in ga.distance("cost", raster=friction).'
            )
        if (
            self.state is None
            and isinstance(self.raster, xr.DataArray)
            and self.raster.size > _MOST_CELLS
        ):
            raise ga.DataError(
                f"The raster has {self.raster.size:,} cells, and the limit is {_MOST_CELLS:,}. "
                "Clip it to the region of the samples, or coarsen it."
            )

    def _check_places(self, observations: ga.Observations, places: Array) -> None:
        super()._check_places(observations, places)
        sites, home = observations.sites, tuple(places[:, _CELL].astype(int).T)
        ratios = self._terrain.costs[home] / self._current_state["ordinary"]
        if self.embed and (is_costly := ratios >= CONTRAST).any():
            ga.warn(
                f"Rows {sites.name_rows(is_costly)} lie in cells that cost over {CONTRAST:.0f} "
                "times as much as the cheapest tenth of the raster, so "
                "their distances come out far too short. Check those rows, or narrow the range of "
                "the costs with clip().",
                ga.ApproximationWarning,
            )
        if self.embed and len(sites) > 1 and np.median(ratios) <= 1 / CONTRAST:
            ga.warn(
                f"Most samples lie in cells that are {CONTRAST:.0f} times cheaper than nine tenths "
                "of the raster, so the embedding hardly resolves the distances between them. If "
                "the costly cells are not to be crossed, set them to NaN.",
                ga.ApproximationWarning,
            )

    def unit(self, crs: pyproj.CRS | None) -> str:
        return f"cost × {length}" if (length := self._map_unit(crs)) else "cost"

    def footprint(self) -> gpd.GeoSeries:
        return self._current_state["ground"]

    def describe(self) -> list[str]:
        count = int(self._current_state["parts"].max()) + 1
        separate = [f"{count:,} separate parts, with no covariance between them"] * (count > 1)
        return (super().describe() or ["least-cost paths, not embedded"]) + separate

    @property
    def _terrain(self) -> Terrain:
        return Terrain(*self._current_state["terrain"])

    @property
    def _grid(self) -> Grid:
        x, y = self._current_state["edges"]
        return Grid(x, y, self.footprint().crs, Plane(*self._current_state["plane"]))

    def _geometry_crs(self) -> pyproj.CRS | None:
        return self._declared_crs

    @cached_property
    def _declared_crs(self) -> pyproj.CRS | None:
        return read_raster(self.raster, "raster").crs

    def _prepare(
        self, crs: pyproj.CRS | None, sites: ga.Sites | None
    ) -> tuple[State, Domain | None]:
        cells = read_raster(self.raster, "raster", crs)
        costs, x, y = _costs_of(cells), edges_of(cells.x.values), edges_of(cells.y.values)
        box = gpd.GeoSeries([shapely.box(x[0], y[0], x[-1], y[-1])], crs=cells.crs)
        plane = Plane.around(unwrapped(box, crs, "raster"), crs)
        state: dict[str, Any] = {
            "plane": plane.saved(),
            "ground": outline(costs < np.inf, x, y, cells.crs),
        }

        # Cells that are much larger than a block are cut up, so that paths can turn within them.
        sides = (grid := Grid(x, y, cells.crs, plane)).sides()
        spacing = float(np.sqrt(sides.prod() * np.count_nonzero(costs < np.inf) / BLOCKS))
        spacing = float(np.clip(sides.min(), spacing, 2 * spacing))
        rows, columns = (
            np.round(sides / spacing).clip(1, np.sqrt(_MOST_CELLS / costs.size)).astype(int)
        )
        costs, grid = costs.repeat(rows, axis=0).repeat(columns, axis=1), grid.cut(rows, columns)
        state["snap"], sides = 2 * float(sides.max()), sides / (rows, columns)
        block = np.round(spacing / sides).clip(1).astype(int)
        terrain, graph = Terrain.of(costs, grid.centres(), block, float(sides.max()))

        parts = components(graph.rows, graph.ends, graph.size)
        ordinary = float(np.quantile(costs[costs < np.inf], 0.1))
        longest_step = graph.lengths.max(initial=0) + terrain.lengths[costs < np.inf].max()
        state |= {"terrain": tuple(terrain), "edges": (grid.x, grid.y), "parts": parts}
        state |= {"ordinary": ordinary, "span": float(longest_step) * graph.size}
        if not self.embed:
            return state | {"graph": tuple(graph)}, None
        return state, domain_of(terrain, graph, parts, float((block * sides).max()), ordinary)

    def _check(self, state: State) -> None:
        (terrain := Terrain(*state["terrain"])).check()
        for edges, size in zip(state["edges"], terrain.costs.shape[::-1], strict=True):
            require_array(np.diff(edges), (size,), "f", 1e-300)
        require_array(state["parts"], (nodes := len(terrain.xy),), "i", 0, nodes)
        if "atlas" in state:
            Atlas(*state["atlas"]).check(nodes, int(state["parts"].max()) + 1, state["ndim"])
        else:
            Links(*state["graph"]).check(nodes, nodes)

    def _snapped(self, sites: ga.Sites, limit: float) -> tuple[Array, Array]:
        state, terrain, xy = self._current_state, self._terrain, self._in_plane(sites)
        cells = self._grid.cells_at(sites)
        # `cells_at` puts a site beyond the raster on its edge, so the edge counts as outside.
        is_on: Any = ((cells > 0) & (cells < terrain.costs.shape)).all(axis=1)
        is_on[is_on] = terrain.costs[tuple(cells[is_on].astype(int).T)] < np.inf
        gaps = np.where(is_on, 0.0, np.inf)
        if len(off := np.flatnonzero(~is_on & np.isfinite(xy).all(axis=1))):
            rim, tree = self._rim
            apart, nearest = tree.query(xy[off])
            # Move the site to the nearest point of the nearest passable cell, and just inside that
            # cell.
            moved = cells[off].clip(rim[nearest] + 1e-9, rim[nearest] + 1 - 1e-9)
            cells[off] = np.where(np.isnan(moved), rim[nearest] + 0.5, moved)
            feet = self._grid.positions(cells[off])
            gaps[off], xy[off] = np.minimum(apart, np.hypot(*(feet - xy[off]).T)), feet
        home = tuple(np.where(gaps[:, None] < np.inf, cells, 0).astype(int).T)
        places = np.column_stack([state["parts"][terrain.owners[home]], xy, cells])
        return places, np.where(gaps <= limit, gaps, np.inf)

    @cached_property
    def _rim(self) -> tuple[Array, scipy.spatial.KDTree]:
        """The passable cells beside an impassable one or the edge, and a tree of their centres."""
        is_passable = self._terrain.costs < np.inf
        rim = np.argwhere(is_passable & ~scipy.ndimage.binary_erosion(is_passable))
        return rim, scipy.spatial.KDTree(self._grid.positions(rim + 0.5))

    def _positions(self, places: Array) -> Array:
        return places[..., _XY] * self._current_state["ordinary"]

    def _links(self, places: Array) -> Links:
        links = self._terrain.links(places[:, _CELL], places[:, _XY], _LINKS_OF_A_SITE)
        return links.shortened(self._atlas.reach[places[:, 0].astype(int)] / 4)

    def _paths(self, sources: Array, targets: Array) -> Array:
        terrain = self._terrain
        leaving, arriving = (
            terrain.links(p[:, _CELL], p[:, _XY], LINKS) for p in (sources, targets)
        )
        table = Links(*self._current_state["graph"]).table(leaving, arriving)
        # Two sites that are linked to the same node are close, so also try the straight path
        # between them.
        shape = (leaving.size, len(terrain.xy)), (arriving.size, len(terrain.xy))
        from_sources, from_targets = (
            scipy.sparse.csr_array((np.ones(len(links.ends)), links.ends, links.starts), size)
            for links, size in zip((leaving, arriving), shape, strict=True)
        )
        row, column = (from_sources @ from_targets.T).nonzero()
        means = terrain.mean_costs(sources[row, _CELL], targets[column, _CELL])
        straight = means * np.hypot(*(sources[row, _XY] - targets[column, _XY]).T)
        table[row, column] = np.minimum(table[row, column], straight)
        return table

    def _snap_advice(self) -> str:
        return super()._snap_advice() + " Cells that are NaN cannot be entered."


def _costs_of(cells: xr.DataArray) -> Array:
    """Return a raster's costs, with infinity for NaN, or raise an error if it cannot be used."""
    if cells.x.ndim > 1:
        raise ga.DataError(
            "The cost distance needs a raster with one-dimensional x and y. Reproject it first."
        )
    costs = np.nan_to_num(cells.values.astype(float), nan=np.inf, posinf=np.inf)
    if not (costs > 0).all():
        raise ga.DataError(
            f"Costs must be positive, but {np.count_nonzero(costs <= 0):,} cells are not, the "
            f"lowest being {costs.min():g}. Set cells that cannot be crossed to NaN, as with "
            "raster.where(raster > 0), and give the cheapest cells a small cost."
        )
    if not (costs < np.inf).any():
        raise ga.DataError(
            "Every cell of the raster is NaN, so there is no path. Check its values."
        )
    return costs
