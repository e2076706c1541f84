from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.atlas import Atlas, landmark_counts
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.confined import Confined
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.graphs import Links, tabulated
from geoaccessor_plugins.distances._embedding.plane import (
    Plane,
    degrees_per_unit,
    read_shapes,
    unwrapped,
)
from geoaccessor_plugins.distances.water.embedding import Embedding, embed
from geoaccessor_plugins.distances.water.mesh import Mesh, Spots
from geoaccessor_plugins.distances.water.routes import Routes

# A finer shore would take minutes and gigabytes to mesh, for detail that the landmarks smooth away.
MOST_VERTICES = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Water(Confined):
    """The length of the shortest path through water, round islands and peninsulas.

    Such lengths are not Euclidean, and no covariance is proven valid with them. So the whole water
    is embedded in a Euclidean space, where straight lines are as near to the path lengths as can
    be; `stress`, `errors()` and `plot_shepard()` tell how near. That work is done once for this
    object, and does not depend on the samples. Separate waters have no covariance.

    Lengths are in the unit of the samples' CRS, or in metres if that is geographic.

    Parameters
    ----------
    domain
        The water: polygons in a GeoDataFrame or GeoSeries of any CRS, or Shapely geometry in that
        of the samples. They are repaired and merged, and may have a million vertices.
    land
        In place of `domain`: the land. The water is the rest of its bounding box, grown on every
        side by the box's longer side.
    embed
        False gives the path lengths themselves, which need `validity="numerical"`.
    ndim
        The dimension of the embedding. By default it rises, up to 12, while that helps. The
        spherical, Wendland and wave covariances need 3 or fewer.
    snap
        How far a site on land may be moved to the shore. By default it is 2% of the square root
        of the water's area. Farther inland, a sample is an error and a target gets NaN.

    Examples
    --------
    >>> import geopandas as gpd, shapely, geoaccessor as ga
    >>> lake = shapely.box(0, 0, 9, 9) - shapely.box(4, 0, 5, 5)
    >>> sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy([1, 8], [1, 1]))
    >>> float(sites.geostat.distances(ga.distance("water", domain=lake, embed=False))[0, 1])
    11.0
    """

    name = "water"
    _medium = "the water"
    domain: Any = None
    land: Any = None
    embed: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.domain is None) == (self.land is None):
            raise ga.InvalidModelError(
                "The water distance needs either domain= (polygons of the water) or land=, as in "
                'ga.distance("water", domain=estuary). If you have both, pass their difference.'
            )
        if self.state is None:
            count = shapely.get_num_coordinates(self._shapes().to_numpy()).sum()
            if count > MOST_VERTICES:
                raise ga.DataError(
                    f"{self._option} has {count:,} vertices, and the limit is {MOST_VERTICES:,}. "
                    "Clip it to the region of the samples, or thin it with simplify()."
                )

    def footprint(self) -> gpd.GeoSeries:
        return self._known["water"]

    def describe(self) -> list[str]:
        count = int(self._mesh.parts.max()) + 1
        separate = (
            [f"{count:,} separate waters, with no covariance between them"] if count > 1 else []
        )
        return (super().describe() or ["shortest paths through the water, not embedded"]) + separate

    @property
    def _option(self) -> str:
        return "domain" if self.land is None else "land"

    @property
    def _mesh(self) -> Mesh:
        return Mesh(*self._known["mesh"])

    def _shapes(self) -> gpd.GeoSeries:
        return read_shapes(getattr(self, self._option), self._option)

    def _own_crs(self) -> pyproj.CRS | None:
        return getattr(getattr(self, self._option), "crs", None)

    def _build(self, crs: pyproj.CRS | None) -> State:
        stages = ga.progress(range(3), "Preparing the water")
        next(stages)
        water = ga.merge_polygons(unwrapped(self._shapes(), crs, self._option), self._option)
        if self.land is not None:
            water = _sea_around(water)
        plane = Plane.around(water, crs)
        polygons = shapely.get_parts(plane.shapes(water))
        if not shapely.is_valid(polygons).all():
            polygons = shapely.get_parts(ga.merge_polygons(polygons).to_numpy())
        areas = shapely.area(polygons)
        counts = landmark_counts(areas, shapely.get_num_coordinates(polygons).sum())
        next(stages)
        routes = Routes.through(polygons, counts)
        state = {
            "water": water,
            "plane": tuple(plane),
            "mesh": tuple(routes.mesh),
            "lattice": tuple(routes.lattice),
            "span": float(shapely.length(polygons).max()),
            "snap": 0.02 * float(np.sqrt(areas.sum())),
        }
        next(stages)
        if self.embed:
            embedding, pairs = embed(routes, polygons, counts, self.ndim)
            atlas = embedding.atlas
            state.update(atlas=tuple(atlas), ndim=atlas.charts.shape[2], pairs=tuple(pairs))
        else:
            state.update(
                graph=tuple(routes.graph), relays=(routes.relays, routes.spacing, routes.exact)
            )
        next(stages, None)
        return state

    def _check(self, state: State) -> None:
        mesh, lattice = Mesh(*state["mesh"]), Spots(*state["lattice"])
        mesh.check()
        require_array(lattice.xy, (len(lattice.homes), 2), "f")
        require_array(lattice.homes, (len(lattice.xy),), "i", 0, len(mesh.triangles))
        nodes, parts = len(mesh.xy) + len(lattice.xy), int(mesh.parts.max()) + 1
        if "atlas" in state:
            Atlas(*state["atlas"]).check(nodes, parts, state["ndim"])
            return
        Links(*state["graph"]).check(nodes, nodes)
        require_array(state["relays"][0], (len(mesh.xy),), "b")
        require_array(state["relays"][1], (parts,), "f", 0)

    def _snapped(self, xy: Array, limit: float) -> tuple[Array, Array]:
        spots, gaps = self._mesh.snap(xy, limit)
        return np.column_stack([self._mesh.parts_at(spots.homes), spots.xy, spots.homes]), gaps

    def _coordinates(self, places: Array) -> Array:
        if not self.embed:
            return places
        state = self._known
        embedding = Embedding(self._mesh, Atlas(*state["atlas"]), Spots(*state["lattice"]))
        return np.column_stack([places[:, 0], embedding.place(_spots(places))])

    def _plain(self, a: Array, b: Array) -> Array:
        state = self._known
        routes = Routes(
            self._mesh, Links(*state["graph"]), Spots(*state["lattice"]), *state["relays"]
        )
        return tabulated(lambda *ends: routes.table(*map(_spots, ends)), a, b)

    def _rough(self, coordinates: Array) -> Array:
        return coordinates[..., 1:3]

    def _mend(self) -> str:
        frame = " If they lie far out at sea, give the water itself as domain=."
        return super()._mend() + frame * (self.land is not None)


def _spots(places: Array) -> Spots:
    return Spots(places[:, 1:3], places[:, 3].astype(int))


def _sea_around(land: gpd.GeoSeries) -> gpd.GeoSeries:
    west, south, east, north = land.total_bounds
    margin, pole = max(east - west, north - south), np.inf
    if land.crs is not None and land.crs.is_geographic:
        degree = 1 / degrees_per_unit(land.crs)
        margin, pole = min(margin, 10 * degree), 89.9 * degree
    frame = shapely.box(
        west - margin, max(south - margin, -pole), east + margin, min(north + margin, pole)
    )
    return gpd.GeoSeries([frame.difference(land.iloc[0])], crs=land.crs)
