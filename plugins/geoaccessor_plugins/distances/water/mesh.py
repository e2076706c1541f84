"""A triangulation of the water that keeps every shore vertex, and visibility queries on it."""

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
    """Points `xy` in the water, with the triangle that contains each one in `homes`."""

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
        The vertices, which are all on the shore. Where two shores touch, the water on each side of
        the contact has its own vertex, so that no path slips through.
    triangles
        The three vertices of each triangle, anticlockwise.
    across
        For each side, the matching side of the adjacent triangle, as `3 * triangle + side`. It is
        -1 for a side on the shore.
    beside
        The vertices before and after each vertex along the shore, with the water on the left.
    parts
        The separate body of water to which each vertex belongs.
    on_globe
        Whether `xy` are longitudes, from -180 to 180, and latitudes. Lines of sight are then
        straight on that map, and their lengths are great-circle distances in metres.
    """

    xy: Array
    triangles: Array
    across: Array
    beside: Array
    parts: Array
    on_globe: bool = False

    @classmethod
    def of(cls, polygons: Array, on_globe: bool = False) -> Self:
        """Triangulate the polygons, each of which becomes one part."""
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
        """Return the fields as a tuple for the state, leaving out `on_globe` if it is false."""
        return tuple(self)[: None if self.on_globe else -1]

    def positions(self, xy: Array) -> Array:
        """Return coordinates in which short straight lines have their true length."""
        return globe.positions(xy) if self.on_globe else xy

    def lengths(self, a: Array, b: Array) -> Array:
        """Return the true lengths of the straight links from the points `a` to the points `b`."""
        return globe.arcs(a, b) if self.on_globe else np.hypot(*(a - b).T)

    def radii(self, xy: Array, lengths: Array) -> Array:
        """Return the radius on the map that covers the given true length round each point."""
        return globe.radii(xy, lengths) if self.on_globe else lengths

    @property
    def seam(self) -> Array:
        """A mask of the vertices that lie where the map of the globe is cut."""
        return globe.on_seam(self.xy) & self.on_globe

    def check(self) -> None:
        """Raise a `ValueError` if the mesh, which may come from a file, is malformed."""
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
        """Return a mask of the vertices that jut into the water. Shortest paths bend only there.

        With `straight`, the vertices on a straight shore are included, because they let a path
        follow the shore by short links.
        """
        before, after = self.xy[self.beside.T]
        arriving, leaving = self.xy - before, after - self.xy
        slack = 1e-8 * (arriving * leaving).sum(axis=1).clip(0)
        return _cross(arriving, leaving) <= (slack if straight else -slack)

    def parts_at(self, homes: Array) -> Array:
        """Return the part to which each of the triangles `homes` belongs."""
        return self.parts[self.triangles[homes, 0]]

    def locate(self, xy: Array) -> Array:
        """Return the triangle that contains each point, or -1 if there is none."""
        from geoaccessor_plugins.distances.water.kernels import locate

        # Index the triangles by horizontal strips. A tree of bounding boxes works badly for long,
        # thin triangles.
        a, b, c = self.xy[:, 1][self.triangles.T]
        low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
        height = (high - low).mean() / 2
        first, last = np.floor(low / height), np.floor(high / height)
        counts = (last - first).astype(int) + 1
        strips = runs(first.astype(int), counts)
        order = np.argsort(strips)
        strips, listed = strips[order], np.repeat(np.arange(len(low)), counts)[order]
        strip = np.floor(xy[:, 1] / height)
        span = np.searchsorted(strips, strip), np.searchsorted(strips, strip, side="right")
        return locate(self.xy, self.triangles, listed, *span, np.ascontiguousarray(xy))

    def snap(self, xy: Array, limit: float) -> tuple[Spots, Array]:
        """Return the nearest spot in the water to each point, and the distance to it.

        The distance is infinite if it exceeds `limit`.
        """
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
        """Return straight links from each eye to what it sees. `sight` explains the arguments."""
        inside = self._nudged_inside(eyes)
        seers, seen = self.sight(inside, radii, always, grazed, self._nudged_inside(spots))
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
        """Find the vertices and spots that are visible from each eye, within its radius.

        An "eye" is a point to look from. Return two arrays with an entry for each visible pair: the
        index of the eye, and the index of what it sees.

        Parameters
        ----------
        eyes, radii
            The points to look from, and how far to look from each.
        always
            A mask of the vertices that are reported whenever they are visible.
        grazed
            A mask of the vertices that are reported only if the line of sight is tangent to the
            shore there.
        spots
            Further points to look for. They are numbered after the vertices.
        pivots
            For each eye, a vertex at which its lines of sight must be tangent to the shore, or -1.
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

    def _nudged_inside(self, spots: Spots) -> Spots:
        """Return the spots, moved very slightly towards the interior of their triangles.

        An eye that lies exactly on a side would not see across that side.
        """
        nudge = 1e-9 * np.abs(self.xy).max()
        xy, homes = spots.xy.copy(), spots.homes.copy()
        # Along a straight shore there are sliver triangles with almost no interior. Move the spots
        # in those sideways, into a neighbouring triangle.
        for step in (4 * nudge, -4 * nudge):
            used, position = np.unique(homes, return_inverse=True)
            heights, normals = self._least_heights(used)
            if len(thin := np.flatnonzero(heights[position] < nudge)):
                beside = spots.xy[thin] + step * normals[position[thin]]
                new_homes = self.locate(beside)
                xy[thin[new_homes >= 0]] = beside[new_homes >= 0]
                homes[thin[new_homes >= 0]] = new_homes[new_homes >= 0]
        used, position = np.unique(homes, return_inverse=True)
        share = 1e-4 * nudge / self._least_heights(used)[0].clip(nudge)[position]
        middles = self.xy[self.triangles[used]].mean(axis=1)[position]
        return Spots(xy + share[:, None] * (middles - xy), homes)

    def _least_heights(self, homes: Array) -> tuple[Array, Array]:
        """Return the smallest height of each triangle in `homes`, and its unit direction."""
        points = self.xy[self.triangles[homes]]
        sides = np.roll(points, -1, axis=1) - points
        lengths = np.linalg.norm(sides, axis=2)
        longest, length = sides[np.arange(len(homes)), lengths.argmax(axis=1)], lengths.max(axis=1)
        normals = longest[:, ::-1] * (-1, 1) / length[:, None]
        return _cross(sides[:, 0], sides[:, 1]) / length, normals


def _triangulate(polygons: Array) -> tuple[Array, Array]:
    """Return anticlockwise triangles of shape `(n, 3, 2)`, and the polygon that each came from."""
    try:
        shapes = shapely.constrained_delaunay_triangles(polygons)
    except shapely.errors.GEOSException as error:
        raise ga.DataError(
            f"The water could not be cut into triangles ({error}). Its shores may all but touch "
            "somewhere: shrink it a little with a small negative buffer()."
        ) from error
    owners = np.repeat(np.arange(len(polygons)), shapely.get_num_geometries(shapes))
    points = shapely.get_coordinates(shapes).reshape(-1, 4, 2)[:, :3]
    # Sort the triangles along a Hilbert curve. Neighbours in the water are then close in memory,
    # which speeds up every search.
    along_a_curve = gpd.GeoSeries(shapely.get_parts(shapes)).hilbert_distance().to_numpy()
    order = np.argsort(along_a_curve, kind="stable")
    points, owners = points[order], owners[order]
    # GEOS winds all the triangles the same way, so test their total area. For a single sliver,
    # round-off could give the wrong sign.
    clockwise = _cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0]).sum() < 0
    return np.ascontiguousarray(points[:, ::-1] if clockwise else points), owners


def _twins(tails: Array, heads: Array) -> Array:
    """Return, for each side, the side that joins the same points in the other direction, or -1."""
    forward, backward = tails * len(tails) + heads, heads * len(tails) + tails
    order = np.argsort(forward)
    candidates = order[np.searchsorted(forward[order], backward).clip(max=len(order) - 1)]
    return np.where(forward[candidates] == backward, candidates, -1)


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
