"""The base class of distances whose paths run freely within polygons."""

from collections.abc import Sequence
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.atlas import Atlas
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.domain import (
    FEWEST_IN_A_PART,
    MOST_LANDMARKS,
    Domain,
    landmark_counts,
)
from geoaccessor_plugins.distances._embedding.graph_distance import GraphDistance
from geoaccessor_plugins.distances._embedding.graphs import Links
from geoaccessor_plugins.distances._embedding.plane import Plane
from geoaccessor_plugins.distances.water import globe
from geoaccessor_plugins.distances.water.embedding import domain_of, links_to_landmarks
from geoaccessor_plugins.distances.water.mesh import Mesh, Spots
from geoaccessor_plugins.distances.water.routes import Routes, spacing_of
from geoaccessor_plugins.distances.water.zones import Zones

# The largest number of vertices accepted. A finer shore would take minutes and gigabytes to
# triangulate, for detail that the embedding smooths away.
MOST_VERTICES = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Meshed(GraphDistance):
    """A shortest-path distance within polygons, computed on a triangular mesh.

    A place on the mesh is a row that holds its part, its x and y, and the triangle that contains
    it.
    """

    later_fields = ("bounds",)

    bounds: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds is None:
            return
        try:
            west, south, east, north = bounds = tuple(map(float, self.bounds))
        except (TypeError, ValueError):
            west = south = east = north = np.nan
        if not (west != east and south < north and np.isfinite(east - west + north - south)):
            raise ga.InvalidModelError(
                f"bounds must be (xmin, ymin, xmax, ymax), not {self.bounds!r}."
            )
        object.__setattr__(self, "bounds", bounds)

    @property
    def _mesh(self) -> Mesh:
        return Mesh(*self._current_state["mesh"])

    def _meshed(
        self, polygons: Array, plane: Plane, survey: shapely.Geometry | None = None
    ) -> tuple[State, Domain | None]:
        """Mesh polygons that are in the coordinates of `plane`, and return `_prepare`'s result.

        If the area of a `survey` is given, most of the landmarks are placed within it.
        """
        if not shapely.is_valid(polygons).all():
            polygons = shapely.get_parts(ga.merge_polygons(polygons).to_numpy())
        if plane.is_globe:
            polygons = globe.stitched(polygons)
        areas, unit = shapely.area(polygons), globe.DEGREE if plane.is_globe else 1.0
        counts = landmark_counts(areas, shapely.get_num_coordinates(polygons).sum())
        zones, spacing = Zones(), spacing_of(polygons, counts)
        if self.embed and not plane.is_globe:
            counts, spacing, zones = _graded(polygons, counts, survey)
        routes = Routes.through(polygons, spacing, zones, plane.is_globe)
        state = {
            "plane": plane.saved(),
            "mesh": routes.mesh.saved(),
            "lattice": tuple(routes.lattice),
            "span": unit * float(shapely.length(polygons).max()),
            "snap": unit * 0.02 * float(np.sqrt(areas.sum())),
        }
        if self.embed:
            domain = domain_of(routes, polygons, counts, zones, self.ndim)
            if survey is not None:
                domain = domain._replace(surveyed=shapely.intersects_xy(survey, domain.positions))
            return state, domain
        relays = routes.relays, routes.spacing, routes.exact
        return {**state, "graph": tuple(routes.graph), "relays": relays}, None

    def _check(self, state: State) -> None:
        mesh, lattice = Mesh(*state["mesh"]), Spots(*state["lattice"])
        mesh.check()
        require_array(lattice.xy, (len(lattice.homes), 2), "f")
        require_array(lattice.homes, (len(lattice.xy),), "i", 0, len(mesh.triangles))
        nodes, parts = len(mesh.xy) + len(lattice.xy), int(mesh.parts.max()) + 1
        if "atlas" in state:
            Atlas(*state["atlas"]).check(nodes, parts, state["ndim"], 3 if mesh.on_globe else 2)
            return
        Links(*state["graph"]).check(nodes, nodes)
        require_array(state["relays"][0], (len(mesh.xy),), "b")
        require_array(state["relays"][1], (parts,), "f", 0)

    def _snapped(self, sites: ga.Sites, limit: float) -> tuple[Array, Array]:
        spots, gaps = self._mesh.snap(self._in_plane(sites), limit)
        return np.column_stack([self._mesh.parts_at(spots.homes), spots.xy, spots.homes]), gaps

    def _links(self, places: Array) -> Links:
        lattice = Spots(*self._current_state["lattice"])
        return links_to_landmarks(self._mesh, lattice, self._atlas, _spots(places))

    def _positions(self, places: Array) -> Array:
        return self._mesh.positions(places[..., 1:3])

    def _paths(self, sources: Array, targets: Array) -> Array:
        state = self._current_state
        routes = Routes(
            self._mesh, Links(*state["graph"]), Spots(*state["lattice"]), *state["relays"]
        )
        return routes.table(_spots(sources), _spots(targets))


def _graded(
    polygons: Array, counts: Array, survey: shapely.Geometry | None
) -> tuple[Array, Array, Zones]:
    """Plan the zones in which the landmarks are closer together.

    Return each part's number of landmarks and spacing of relays outside the zones, and then the
    zones. If there is a `survey`, it gets two thirds of the landmarks. The tips of obstacles get
    extra landmarks, as long as the total stays within `MOST_LANDMARKS`.
    """
    room, spacing, zones = MOST_LANDMARKS - counts.max(), spacing_of(polygons, counts), Zones()
    finest = spacing[counts.argmax()]
    if survey is not None:
        finest = np.sqrt(survey.area / (4 * counts.max() * 2 / 3))
        spacing = spacing_of(polygons, counts := np.maximum(counts // 3, FEWEST_IN_A_PART))
        zones = Zones.around(survey, finest, spacing.max())
    shores = shapely.orient_polygons(polygons)
    return counts, spacing, zones.with_tips(shores, finest, 4 * room)


def require_few_vertices(shapes: gpd.GeoSeries, option: str) -> None:
    """Raise a `DataError` if the shapes given as `option` have too many vertices to mesh."""
    if (count := shapely.get_num_coordinates(shapes.to_numpy()).sum()) > MOST_VERTICES:
        raise ga.DataError(
            f"{option} has {count:,} vertices, and the limit is {MOST_VERTICES:,}. "
            "Clip it to the region of the samples, or thin it with simplify()."
        )


def _spots(places: Array) -> Spots:
    """Convert rows of `(part, x, y, triangle)` to `Spots`."""
    return Spots(places[:, 1:3], places[:, 3].astype(int))
