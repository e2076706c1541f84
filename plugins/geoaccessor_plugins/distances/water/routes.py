"""A graph of straight links through the water, whose shortest paths are those of the water.

A shortest path is straight but for bends at corners of the shore, which it grazes. Linking all
corners that see each other so is exact, but the links grow with the square of their number. On a
long shore only short links are made, and relays carry a path across open water: points of a
lattice, and vertices at intervals along the shore.
"""

from typing import NamedTuple, Self

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.graphs import Links, runs
from geoaccessor_plugins.distances.water import globe
from geoaccessor_plugins.distances.water.mesh import NO_SPOTS, Mesh, Spots

# Up to this many vertices of the shore, corners are linked however far apart they are.
EXACT_VERTICES = 2000
# The longest link, in spacings of the lattice. Its 60 directions leave paths at most 0.8% long.
_LINK = 4.1


class Routes(NamedTuple):
    """The graph. Its nodes are the vertices of the mesh, and then the points of the lattice.

    Attributes
    ----------
    relays
        Which vertices are relays.
    spacing
        That of the relays, in each separate water.
    exact
        Whether all corners are linked.
    """

    mesh: Mesh
    graph: Links
    lattice: Spots
    relays: Array
    spacing: Array
    exact: bool

    @classmethod
    def through(cls, polygons: Array, counts: Array, on_globe: bool = False) -> Self:
        """The routes through some polygons, fine enough to choose `counts` landmarks from."""
        spacing = _spacing(polygons, counts)
        exact = not on_globe and bool(shapely.get_num_coordinates(polygons).sum() <= EXACT_VERTICES)
        mesh = Mesh.of(shapely.segmentize(polygons, spacing), on_globe)
        lattice, relays = _lattice(mesh, spacing), _relays(mesh, spacing) | mesh.seam
        corners, none = mesh.corners(), np.zeros_like(relays)
        radii = _LINK * spacing
        seers, seen = mesh.sight(lattice, radii[mesh.parts_at(lattice.homes)], none, none, lattice)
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
        homes = np.empty(len(self.mesh.xy), int)
        homes[self.mesh.triangles] = np.arange(len(self.mesh.triangles))[:, None]
        xy = np.vstack([self.mesh.xy, self.lattice.xy])
        return Spots(xy, np.append(homes, self.lattice.homes))

    def table(self, sources: Spots, targets: Spots) -> Array:
        """The length of the shortest path from each source to each target."""
        leaving, arriving = self._entries(sources), self._entries(targets)
        none = np.zeros_like(self.relays)
        # Far along a straight line on the map of the globe, the great circle may cross land.
        reach = _LINK * self.spacing.max() if self.mesh.on_globe else np.inf
        direct = self.mesh.links(sources, np.full(leaving.size, reach), none, none, targets)
        table = np.empty((leaving.size, arriving.size))
        for source, row in enumerate(table):
            row[:] = arriving.arrive(self.graph.paths(*leaving.row(source)))
            seen, lengths = direct.row(source)
            row[seen - len(none)] = lengths
        return table

    def _entries(self, spots: Spots) -> Links:
        """Links from points into the graph; at least to the vertices of their own triangles."""
        mesh, count = self.mesh, len(spots.xy)
        if self.exact:
            none, corners = np.zeros_like(self.relays), mesh.corners(straight=False)
            links = mesh.links(spots, np.full(count, np.inf), none, corners)
        else:
            radii = _LINK * self.spacing[mesh.parts_at(spots.homes)]
            links = mesh.links(spots, radii, self.relays, mesh.corners(), self.lattice)
        own = mesh.triangles[spots.homes]
        return Links.of(
            np.append(np.arange(count).repeat(np.diff(links.starts)), np.arange(count).repeat(3)),
            np.append(links.ends, own),
            np.append(
                links.lengths, mesh.lengths(mesh.xy[own.ravel()], spots.xy.repeat(3, axis=0))
            ),
            count,
        )


def _spacing(polygons: Array, counts: Array) -> Array:
    """Several relays to a landmark, whether the water is open or all channels."""
    in_the_open = np.sqrt(shapely.area(polygons) / (4 * counts))
    # A ragged shore is long without being large, so the extent sets a limit.
    extent = shapely.length(shapely.envelope(polygons)) / 4
    along_shores = np.minimum(shapely.length(polygons) / (6 * counts), extent / np.sqrt(4 * counts))
    return np.maximum(in_the_open, along_shores)


def _lattice(mesh: Mesh, spacing: Array) -> Spots:
    """The points in the water of a triangular lattice, of each water's own spacing.

    Each row is filled between its crossings of the shore: a river takes up little of its bounds.
    """
    # In these units the points are whole numbers. The odd offset keeps them off drawn shores.
    axes, offset = np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]]), np.array([0.2371, 0.4129])
    x, y = (mesh.xy / spacing[mesh.parts, None] @ np.linalg.inv(axes) - offset).T
    after, above = mesh.beside[:, 1], np.ceil(y).astype(int)
    counts = np.abs(above[after] - above)
    row, tail = runs(np.minimum(above, above[after]), counts), np.arange(len(x)).repeat(counts)
    head, part = after[tail], mesh.parts[tail]
    crossing = x[tail] + (x[head] - x[tail]) * (row - y[tail]) / (y[head] - y[tail])
    entering, leaving = np.lexsort((crossing, row, part)).reshape(-1, 2).T
    first = np.ceil(crossing[entering]).astype(int)
    counts = np.ceil(crossing[leaving]).astype(int) - first
    whole = np.column_stack([runs(first, counts), row[entering].repeat(counts)])
    xy = (whole + offset) @ axes * spacing[part[entering].repeat(counts), None]
    homes = mesh.locate(xy)
    return Spots(xy, homes).take(homes >= 0)


def _relays(mesh: Mesh, spacing: Array) -> Array:
    """Which vertices to keep, so that one comes about every `spacing` along each shore."""
    after = mesh.beside[:, 1].tolist()
    steps = (np.hypot(*(mesh.xy[after] - mesh.xy).T) / spacing[mesh.parts]).tolist()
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
    """Pairs of nodes in sight, from relays and corners. Each looks into all its triangles."""
    homes, slot = np.nonzero((relays | corners)[mesh.triangles])
    vertices = mesh.triangles[homes, slot].astype(int)
    pivots = np.where(relays[vertices], -1, vertices)
    eyes = Spots(mesh.xy[vertices], homes)
    seers, seen = mesh.sight(eyes, radii[mesh.parts[vertices]], relays, corners, lattice, pivots)
    return vertices[seers], seen
