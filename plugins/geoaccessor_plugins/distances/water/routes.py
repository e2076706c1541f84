"""A graph of straight links through the water, on which shortest paths are found.

A shortest path through water is straight, except where it bends round a corner of the shore, to
which it is tangent. Linking every two corners that see each other along a tangent gives exact
lengths, but the number of links grows with the square of the number of corners. So for a shore with
many vertices, only short links are made. Extra nodes called relays then carry a path across open
water. The relays are the points of a lattice, and vertices at intervals along the shore.
"""

from typing import NamedTuple, Self

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.graphs import Links, runs
from geoaccessor_plugins.distances.water import globe
from geoaccessor_plugins.distances.water.mesh import NO_SPOTS, Mesh, Spots
from geoaccessor_plugins.distances.water.zones import Zones

# If the shore has at most this many vertices, corners are linked however far apart they are.
EXACT_VERTICES = 2000
# The length of the longest link, in spacings of the lattice. Links then run in 60 directions, so
# paths are at most 0.8% too long.
_LINK = 4.1


class Routes(NamedTuple):
    """The graph of links. Its nodes are the mesh's vertices, followed by the lattice's points.

    Attributes
    ----------
    relays
        A mask of the vertices that are relays.
    spacing
        The spacing of the relays in each separate body of water. In some zones it is finer.
    exact
        Whether corners are linked at any distance, which makes the path lengths exact.
    """

    mesh: Mesh
    graph: Links
    lattice: Spots
    relays: Array
    spacing: Array
    exact: bool

    @classmethod
    def through(cls, polygons: Array, spacing: Array, zones: Zones, on_globe: bool) -> Self:
        """Build the graph for some polygons. Outside the `zones`, relays are `spacing` apart."""
        exact = not on_globe and bool(shapely.get_num_coordinates(polygons).sum() <= EXACT_VERTICES)
        polygons = shapely.segmentize(polygons, spacing)
        mesh = Mesh.of(
            np.array([*map(zones.divided, polygons)]) if zones.areas else polygons, on_globe
        )
        ashore = zones.spacing_at(mesh.xy, spacing[mesh.parts])
        lattice, relays = _graded_lattice(mesh, spacing, zones), _relays(mesh, ashore) | mesh.seam
        afloat = zones.spacing_at(lattice.xy, spacing[mesh.parts_at(lattice.homes)])
        corners, none, radii = mesh.corners(), np.zeros_like(relays), _LINK * ashore
        seers, seen = mesh.sight(lattice, _LINK * afloat, none, none, lattice)
        pairs = [
            (seers + len(mesh.xy), seen),
            _from_shore(mesh, radii, relays, corners, lattice),
        ]
        if on_globe:
            pairs.append(globe.stitches(mesh.xy))
        if exact:
            pairs.append(
                _from_shore(mesh, radii * np.inf, none, mesh.corners(straight=False), NO_SPOTS)
            )
        xy = np.vstack([mesh.xy, lattice.xy])
        a, b = np.sort(np.concatenate(pairs, axis=1), axis=0)
        keys = np.sort((a * len(xy) + b)[a < b])
        a, b = np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(xy))
        graph = Links.both_ways(a, b, mesh.lengths(xy[a], xy[b]), len(xy))
        return cls(mesh, graph, lattice, relays, spacing, exact)

    def nodes(self) -> Spots:
        """Return all the nodes of the graph as spots. A vertex gets any one of its triangles."""
        homes = np.empty(len(self.mesh.xy), int)
        homes[self.mesh.triangles] = np.arange(len(self.mesh.triangles))[:, None]
        xy = np.vstack([self.mesh.xy, self.lattice.xy])
        return Spots(xy, np.append(homes, self.lattice.homes))

    def table(self, sources: Spots, targets: Spots) -> Array:
        """Return the length of the shortest path from each source to each target."""
        leaving, arriving = self._entries(sources), self._entries(targets)
        none = np.zeros_like(self.relays)
        # On the globe, direct links are kept short. Over a long distance, the great circle may
        # cross land even though the straight line on the map does not.
        reach = _LINK * self.spacing.max() if self.mesh.on_globe else np.inf
        direct = self.mesh.links(sources, np.full(leaving.size, reach), none, none, targets)
        table = self.graph.table(leaving, arriving)
        table[direct.rows, direct.ends - len(none)] = direct.lengths
        return table

    def _entries(self, spots: Spots) -> Links:
        """Return links from each spot to the nodes through which its paths enter the graph.

        Every spot is linked at least to the three vertices of its own triangle.
        """
        mesh, count = self.mesh, len(spots.xy)
        if self.exact:
            none, corners = np.zeros_like(self.relays), mesh.corners(straight=False)
            links = mesh.links(spots, np.full(count, np.inf), none, corners)
        else:
            radii = _LINK * self.spacing[mesh.parts_at(spots.homes)]
            links = mesh.links(spots, radii, self.relays, mesh.corners(), self.lattice)
        home_vertices = mesh.triangles[spots.homes]
        return Links.of(
            np.append(links.rows, np.arange(count).repeat(3)),
            np.append(links.ends, home_vertices),
            np.append(
                links.lengths,
                mesh.lengths(mesh.xy[home_vertices.ravel()], spots.xy.repeat(3, axis=0)),
            ),
            count,
        )


def spacing_of(polygons: Array, counts: Array) -> Array:
    """Return the spacing of the relays in each polygon.

    It gives several relays per landmark, both in open water and in water that is all channels.
    """
    in_the_open = np.sqrt(shapely.area(polygons) / (4 * counts))
    # A ragged shore can be very long although the water is small, so the extent limits the spacing.
    extent = shapely.length(shapely.envelope(polygons)) / 4
    along_shores = np.minimum(shapely.length(polygons) / (6 * counts), extent / np.sqrt(4 * counts))
    return np.maximum(in_the_open, along_shores)


def _graded_lattice(mesh: Mesh, spacing: Array, zones: Zones) -> Spots:
    """Return a lattice of points in the water, with each part's `spacing` outside the zones.

    Within a zone, the lattice has the zone's finer spacing.
    """
    lattices = [_lattice(mesh.xy, mesh.beside[:, 1], mesh.parts, spacing)]
    for finer, area in zip(*zones, strict=True):
        rings = shapely.get_rings(shapely.get_parts(area))
        outline, ring = shapely.get_coordinates(rings, return_index=True)
        after = np.arange(len(ring)) + (np.diff(ring, append=-1) == 0)
        lattices.append(_lattice(outline, after, 0 * ring, np.array([finer])))
    xy, spacings = map(np.concatenate, zip(*lattices, strict=True))
    homes = mesh.locate(xy)
    is_wanted = spacings == zones.spacing_at(xy, spacing[mesh.parts_at(homes)])
    return Spots(xy, homes).take(is_wanted & (homes >= 0))


def _lattice(outline: Array, after: Array, parts: Array, spacing: Array) -> tuple[Array, Array]:
    """Return the points of a triangular lattice within an outline, and the spacing of each.

    A side of the outline runs from each vertex to the one `after` it. Each row is filled only
    between its crossings of the outline, because a river covers little of its bounding box.
    """
    # In this basis, the lattice points have integer coordinates. The arbitrary offset keeps them
    # from falling exactly on a shore that was drawn with round coordinates.
    axes, offset = np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]]), np.array([0.2371, 0.4129])
    x, y = (outline / spacing[parts, None] @ np.linalg.inv(axes) - offset).T
    above = np.ceil(y).astype(int)
    counts = np.abs(above[after] - above)
    row, tail = runs(np.minimum(above, above[after]), counts), np.arange(len(x)).repeat(counts)
    head, part = after[tail], parts[tail]
    crossing = x[tail] + (x[head] - x[tail]) * (row - y[tail]) / (y[head] - y[tail])
    entering, leaving = np.lexsort((crossing, row, part)).reshape(-1, 2).T
    first = np.ceil(crossing[entering]).astype(int)
    counts = np.ceil(crossing[leaving]).astype(int) - first
    whole = np.column_stack([runs(first, counts), row[entering].repeat(counts)])
    spacings = spacing[part[entering].repeat(counts)]
    return (whole + offset) @ axes * spacings[:, None], spacings


def _relays(mesh: Mesh, spacing: Array) -> Array:
    """Return a mask of the vertices chosen as relays, about `spacing` apart along the shore.

    `spacing` has a value for each vertex.
    """
    after = mesh.beside[:, 1].tolist()
    steps = (np.hypot(*(mesh.xy[after] - mesh.xy).T) / spacing).tolist()
    relays, passed = np.zeros(len(after), bool), [False] * len(after)
    for vertex in range(len(after)):
        since = np.inf
        while not passed[vertex]:
            passed[vertex] = True
            if since + steps[vertex] > 1:
                relays[vertex], since = True, 0.0
            since, vertex = since + steps[vertex], after[vertex]
    return relays


def _from_shore(
    mesh: Mesh, radii: Array, relays: Array, corners: Array, lattice: Spots
) -> tuple[Array, Array]:
    """Return the pairs of nodes that are linked by a line of sight from a shore relay or corner.

    Each such vertex looks out from every triangle that it belongs to.
    """
    homes, slot = np.nonzero((relays | corners)[mesh.triangles])
    vertices = mesh.triangles[homes, slot].astype(int)
    pivots = np.where(relays[vertices], -1, vertices)
    eyes = Spots(mesh.xy[vertices], homes)
    seers, seen = mesh.sight(eyes, radii[vertices], relays, corners, lattice, pivots)
    return vertices[seers], seen
