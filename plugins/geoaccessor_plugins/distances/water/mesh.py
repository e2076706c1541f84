"""A triangulation that keeps every vertex of the shore, and what can be seen across it."""

from typing import Any, NamedTuple, Self

import geopandas as gpd
import numpy as np
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.graphs import Links, components, runs
from geoaccessor_plugins.distances.water import globe


class Spots(NamedTuple):
    """Points in the water, and the triangle that holds each."""

    xy: Array
    homes: Array

    def take(self, rows: Array | slice) -> "Spots":
        return Spots(self.xy[rows], self.homes[rows])


NO_SPOTS = Spots(np.empty((0, 2)), np.empty(0, int))


class Mesh(NamedTuple):
    """Triangles that fill the water. Side `s` of a triangle runs from its vertex `s` to the next.

    Attributes
    ----------
    xy
        The vertices, all on the shore. Where two shores touch, each side of the touch has its own
        vertex, so that no path slips through.
    triangles
        Three vertices each, anticlockwise.
    across
        For each side, the same side in the triangle beyond as `3 * triangle + side`; -1 for shore.
    beside
        The vertices before and after each vertex along the shore, with the water on the left.
    parts
        The separate water to which each vertex belongs.
    on_globe
        Whether `xy` are degrees, from -180 to 180 east. Lines of sight are then straight on that
        map, and their lengths are great circles in metres.
    """

    xy: Array
    triangles: Array
    across: Array
    beside: Array
    parts: Array
    on_globe: bool = False

    @classmethod
    def of(cls, polygons: Array, on_globe: bool = False) -> Self:
        points, owners = _triangulate(polygons)
        _, place = np.unique(points.view(complex).ravel(), return_inverse=True)
        sides = np.arange(len(place))
        following = sides - sides % 3 + (sides + 1) % 3
        across = _twins(place, place[following])
        inner = across >= 0
        vertex = components(sides[inner], following[across[inner]], len(sides))
        _, first = np.unique(vertex, return_index=True)
        tails, heads = vertex[~inner], vertex[following[~inner]]
        beside = np.empty((len(first), 2), np.int32)
        beside[heads, 0], beside[tails, 1] = tails, heads
        return cls(
            xy=points.reshape(-1, 2)[first],
            triangles=vertex.reshape(-1, 3).astype(np.int32),
            across=across.reshape(-1, 3).astype(np.int32),
            beside=beside,
            parts=owners[first // 3].astype(np.int32),
            on_globe=on_globe,
        )

    def saved(self) -> tuple[Any, ...]:
        return tuple(self)[: None if self.on_globe else -1]

    def positions(self, xy: Array) -> Array:
        """Coordinates in which short straight lines have their true length."""
        return globe.positions(xy) if self.on_globe else xy

    def lengths(self, a: Array, b: Array) -> Array:
        return globe.arcs(a, b) if self.on_globe else np.hypot(*(a - b).T)

    def radii(self, xy: Array, lengths: Array) -> Array:
        """How far to look on the map, to see all that is within some lengths of some points."""
        return globe.radii(xy, lengths) if self.on_globe else lengths

    @property
    def seam(self) -> Array:
        """Which vertices lie where the map of the globe is cut."""
        return globe.on_seam(self.xy) & self.on_globe

    def check(self) -> None:
        vertices, count = len(self.xy), len(self.triangles)
        require_array(self.xy, (vertices, 2), "f")
        require_array(self.triangles, (count, 3), "i", 0, vertices)
        require_array(self.across, (count, 3), "i", -1, 3 * count)
        require_array(self.beside, (vertices, 2), "i", 0, vertices)
        require_array(self.parts, (vertices,), "i", 0, vertices)
        # A line of sight could circle for ever among triangles that overlap or do not join.
        a, b, c = self.xy[self.triangles.T]
        require_array(_cross(b - a, c - a), (count,), "f", -1e-12 * np.abs(self.xy).max() ** 2)
        tails, heads = self.triangles.ravel(), np.roll(self.triangles, -1, axis=1).ravel()
        twins = self.across.ravel()[inner := np.flatnonzero(self.across >= 0)]
        if (tails[twins] != heads[inner]).any() or (heads[twins] != tails[inner]).any():
            raise ValueError("the triangles of the water do not join")

    def corners(self, straight: bool = True) -> Array:
        """Which vertices jut into the water. Shortest paths bend nowhere else.

        With `straight`, those on a straight shore count too: they pass a short link along it.
        """
        before, after = self.xy[self.beside.T]
        arriving, leaving = self.xy - before, after - self.xy
        slack = 1e-8 * (arriving * leaving).sum(axis=1).clip(0)
        return _cross(arriving, leaving) <= (slack if straight else -slack)

    def parts_at(self, homes: Array) -> Array:
        return self.parts[self.triangles[homes, 0]]

    def locate(self, xy: Array) -> Array:
        """The triangle that holds each point, or -1."""
        from geoaccessor_plugins.distances.water.kernels import locate

        # Triangles are listed by level strips. A tree of boxes suits long, thin ones badly.
        a, b, c = self.xy[:, 1][self.triangles.T]
        low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
        height = (high - low).mean() / 2
        first, last = np.floor(low / height), np.floor(high / height)
        counts = (last - first).astype(int) + 1
        strips = runs(first.astype(int), counts)
        order = np.argsort(strips)
        strips, listed = strips[order], np.repeat(np.arange(len(low)), counts)[order]
        own = np.floor(xy[:, 1] / height)
        span = np.searchsorted(strips, own), np.searchsorted(strips, own, side="right")
        return locate(self.xy, self.triangles, listed, *span, np.ascontiguousarray(xy))

    def snap(self, xy: Array, limit: float) -> tuple[Spots, Array]:
        """The nearest place in the water to each point, and how far it is: inf past `limit`."""
        xy, homes = xy.copy(), self.locate(xy)
        gaps = np.where(homes < 0, np.inf, 0.0)
        if len(ashore := np.flatnonzero((homes < 0) & np.isfinite(xy).all(axis=1))):
            triangle, side = np.nonzero(self.across < 0)
            tails = self.triangles[triangle, side]
            shore = shapely.linestrings(self.xy[np.column_stack([tails, self.beside[tails, 1]])])
            points = shapely.points(xy[ashore])
            reach = float(self.radii(xy[ashore], np.full(len(ashore), limit)).max())
            near, edge = shapely.STRtree(shore).query_nearest(
                points, max_distance=reach, all_matches=False
            )
            feet = shapely.get_coordinates(shapely.shortest_line(shore[edge], points[near]))[::2]
            moved = ashore[near]
            gaps[moved] = self.lengths(feet, xy[moved])
            xy[moved], homes[moved] = feet, triangle[edge]
        return Spots(xy, homes), np.where(gaps <= limit, gaps, np.inf)

    def links(
        self, eyes: Spots, radii: Array, always: Array, grazed: Array, spots: Spots = NO_SPOTS
    ) -> Links:
        """Straight links from points to what they see; the arguments are those of `sight`."""
        inside = self._inside(eyes)
        seers, seen = self.sight(inside, radii, always, grazed, self._inside(spots))
        lengths = self.lengths(np.vstack([self.xy, spots.xy])[seen], eyes.xy[seers])
        return Links.of(seers, seen, lengths, len(eyes.xy))

    def sight(
        self,
        eyes: Spots,
        radii: Array,
        always: Array,
        grazed: Array,
        spots: Spots,
        pivots: Array | None = None,
    ) -> tuple[Array, Array]:
        """Pairs of an eye, and a vertex or spot that it sees within its radius.

        Parameters
        ----------
        always, grazed
            Which vertices count, and which count only where the line of sight grazes the shore.
        spots
            Further things to see. They are numbered after the vertices.
        pivots
            For each eye, a vertex at which its lines of sight must graze the shore, or -1.
        """
        from geoaccessor_plugins.distances.water.kernels import look

        order = np.argsort(spots.homes, kind="stable")
        starts = np.append(0, np.bincount(spots.homes, minlength=len(self.triangles)).cumsum())
        pivots = np.full(len(radii), -1) if pivots is None else pivots
        return look(
            (self.xy, self.triangles, self.across, self.beside),
            (always, grazed),
            (starts, order, spots.xy[order]),
            (np.ascontiguousarray(eyes.xy), eyes.homes.astype(int), pivots.astype(int), radii),
        )

    def _inside(self, spots: Spots) -> Spots:
        """Moved a hair into their triangles, as an eye on a side is half blind."""
        hair = 1e-9 * np.abs(self.xy).max()
        xy, homes = spots.xy.copy(), spots.homes.copy()
        # Along a straight shore lie slivers with no inside to speak of. Step out of those sideways.
        for step in (4 * hair, -4 * hair):
            heights, normals = self._thinnest(homes)
            if len(thin := np.flatnonzero(heights < hair)):
                beside = spots.xy[thin] + step * normals[thin]
                found = self.locate(beside)
                xy[thin[found >= 0]], homes[thin[found >= 0]] = (
                    beside[found >= 0],
                    found[found >= 0],
                )
        share = 1e-4 * hair / self._thinnest(homes)[0].clip(hair)
        middles = self.xy[self.triangles[homes]].mean(axis=1)
        return Spots(xy + share[:, None] * (middles - xy), homes)

    def _thinnest(self, homes: Array) -> tuple[Array, Array]:
        """The least height of some triangles, and its direction."""
        points = self.xy[self.triangles[homes]]
        sides = np.roll(points, -1, axis=1) - points
        lengths = np.linalg.norm(sides, axis=2)
        longest, length = sides[np.arange(len(homes)), lengths.argmax(axis=1)], lengths.max(axis=1)
        normals = longest[:, ::-1] * (-1, 1) / length[:, None]
        return _cross(sides[:, 0], sides[:, 1]) / length, normals


def _triangulate(polygons: Array) -> tuple[Array, Array]:
    """Shape `(n, 3, 2)`: anticlockwise triangles; and the polygon that each came from."""
    try:
        shapes = shapely.constrained_delaunay_triangles(polygons)
    except shapely.errors.GEOSException as error:
        raise ga.DataError(
            f"The water could not be cut into triangles ({error}). Its shores may all but touch "
            "somewhere: shrink it a little with a small negative buffer()."
        ) from error
    owners = np.repeat(np.arange(len(polygons)), shapely.get_num_geometries(shapes))
    points = shapely.get_coordinates(shapes).reshape(-1, 4, 2)[:, :3]
    # Neighbours in the water become neighbours in memory, which speeds every search.
    along_a_curve = gpd.GeoSeries(shapely.get_parts(shapes)).hilbert_distance().to_numpy()
    order = np.argsort(along_a_curve, kind="stable")
    points, owners = points[order], owners[order]
    # GEOS winds all triangles one way. Round-off would mislead about each sliver on its own.
    clockwise = _cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0]).sum() < 0
    return np.ascontiguousarray(points[:, ::-1] if clockwise else points), owners


def _twins(tails: Array, heads: Array) -> Array:
    """For each side, the one that runs the other way between the same places, or -1."""
    forward, backward = tails * len(tails) + heads, heads * len(tails) + tails
    order = np.argsort(forward)
    found = order[np.searchsorted(forward[order], backward).clip(max=len(order) - 1)]
    return np.where(forward[found] == backward, found, -1)


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
