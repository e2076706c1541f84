"""The base class of distances that are shortest paths on a graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.atlas import Atlas, build_atlas
from geoaccessor_plugins.distances._embedding.confined import Confined
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.domain import Domain
from geoaccessor_plugins.distances._embedding.faithfulness import accuracy_entries
from geoaccessor_plugins.distances._embedding.given import (
    Graph,
    checked_graph,
    graph_links,
    links_of,
    places_from_links,
    prepare_graph,
)
from geoaccessor_plugins.distances._embedding.graphs import Links, components, groups, tabulated
from geoaccessor_plugins.distances._embedding.plane import Plane

# The number of sites that are placed at a time, which bounds the memory that their links take.
_BATCH = 20_000


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphDistance(Confined):
    """The length of the shortest path on a graph. A plugin defines `name`, `graph` and `attach`.

    No covariance is proven valid with such lengths. So the whole graph is embedded in a Euclidean
    space, in which straight lines match the path lengths as closely as possible, and the distance
    is the straight line there. `stress`, `errors()` and `plot_shepard()` show how closely. The
    embedding is computed once for each object, and is saved with a model. Sites in parts of the
    graph that are not connected are uncorrelated.

    Parameters
    ----------
    embed
        False gives the path lengths themselves, which need `validity="numerical"`.
    ndim
        The dimension of the embedding. By default it is raised, up to 12, for as long as that
        lowers the stress noticeably.
    snap
        How far on the map a site may be from the nearest of the nodes that it is attached to.
        Farther off, a sample is an error and a target gets NaN. By default there is no such limit,
        and `attach` alone decides which sites are on the graph.

    Examples
    --------
    >>> import geopandas as gpd, scipy
    >>> from geoaccessor_plugins import Graph, GraphDistance
    >>> class Railway(GraphDistance):
    ...     name = "railway"
    ...     def graph(self):
    ...         return Graph([(0, 0), (9, 0), (9, 5)], edges=[(0, 1), (1, 2)], lengths=[10, 20])
    ...     def attach(self, sites, graph):
    ...         walks, stations = scipy.spatial.KDTree(graph.places).query(sites.coordinates)
    ...         return stations, walks
    >>> sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy([0, 9], [0, 5]))
    >>> round(float(sites.geostat.distances(Railway())[0, 1]))
    30
    """

    _medium = "the graph"
    embed: bool | None = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # @dataclass would otherwise compare and hash the fields, which are often tables.
        cls.__eq__, cls.__hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    def graph(self) -> Graph:
        """Return the graph. This is called once, and its result is saved with the model."""
        raise NotImplementedError(f"{type(self).__name__} must define graph().")

    def attach(self, sites: ga.Sites, graph: Graph) -> tuple[Array, Array]:
        """Return the nodes by which each site enters the graph, and the path lengths to them.

        Both arrays have the shape `(sites,)`, or `(sites, k)` if each site has `k` nodes. An
        infinite length means that there is no link, and a site without any link is off the graph.
        The sites are in the graph's CRS. With `embed=False`, two sites that have the same two or
        more nodes, in the same order, are taken to lie between those nodes. Their distance is then
        the difference between their lengths to one of those nodes, whichever makes it largest.

        In `graph`, long edges have been cut into straight pieces. The nodes that this adds come
        after the plugin's own, which keep their numbers. Use `graph.cut_from` to keep sites off
        the edges that cannot be joined midway, such as tunnels.
        """
        raise NotImplementedError(f"{type(self).__name__} must define attach(sites, graph).")

    def _check_places(self, observations: ga.Observations, places: Array) -> None:
        if self._embedded and observations.values.size:
            self._warn_if_coarse(places)

    # The built-in subclasses do not define `graph` and `attach`, because they attach sites by means
    # of their own geometry. They keep that geometry in the state, and override the methods from
    # here to `_check`.
    #
    # In these methods, `places` has a row for each site. Its first column is the number of the
    # site's connected part of the graph, the next two are its position in the plane, and the rest
    # are its links to nodes.

    def _prepare(
        self, crs: pyproj.CRS | None, sites: ga.Sites | None
    ) -> tuple[State, Domain | None]:
        """Return the state without an embedding, and the domain if it is to be embedded."""
        state, domain = prepare_graph(self._own_graph, crs)
        return state, domain if self.embed else None

    def _geometry_crs(self) -> Any:
        return (self._own_graph if self.state is None else Graph(*self.state["graph"])).crs

    def _snapped(self, sites: ga.Sites, limit: float) -> tuple[Array, Array]:
        state, positions = self._current_state, self._in_plane(sites)
        graph, plane = Graph(*state["graph"]), Plane(*state["plane"])
        located = sites.to_crs(graph.crs)
        is_finite = np.isfinite(positions.sum(axis=1) + located.coordinates.sum(axis=1))
        located = located[is_finite]
        links = self.attach(located, graph) if len(located) else (np.empty(0, int), np.empty(0))
        places = places_from_links(self.name, links, positions, is_finite, state["parts"])
        gaps = np.where(np.isnan(places[:, 0]), np.inf, 0.0)
        if self.snap is not None:
            nodes = links_of(places[gaps == 0])[0]
            xy = plane.points(graph.places[nodes.ravel()], graph.crs).reshape(*nodes.shape, 2)
            apart = np.linalg.norm(xy - positions[gaps == 0, None], axis=2).min(axis=1)
            gaps[gaps == 0] = np.where(apart > self.snap, apart, 0.0)
        return places, np.where(gaps <= limit, gaps, np.inf)

    def _positions(self, places: Array) -> Array:
        return places[..., 1:3]

    def _links(self, places: Array) -> Links:
        """Return links from places to nodes, by which the places find their nearest landmarks."""
        reach = self._atlas.reach[places[:, 0].astype(int)]
        return Links.to_each(*links_of(places)).shortened(reach / 4)

    def _paths(self, sources: Array, targets: Array) -> Array:
        """Return the length of the shortest path from each source to each target."""
        graph = graph_links(Graph(*self._current_state["graph"]))
        (leaving, out), (arriving, back) = links_of(sources), links_of(targets)
        table = graph.table(Links.to_each(leaving, out), Links.to_each(arriving, back))
        # Two sites between the same nodes need not go by way of either. Sites that have only one
        # node may lie on any side of it, so their path does go through it.
        is_between = np.ptp(leaving, axis=1) > 0
        row, column = np.nonzero((leaving[:, None] == arriving).all(axis=2) & is_between[:, None])
        table[row, column] = np.abs(out[row] - back[column]).max(axis=1)
        return table

    def _check(self, state: State) -> None:
        graph = checked_graph(Graph(*state["graph"]), self.name)
        a, b = graph.edges.T
        if not np.array_equal(state["parts"], components(a, b, len(graph.places))):
            raise ValueError("the parts of the graph do not match its edges")
        if "atlas" in state:
            parts = int(state["parts"].max()) + 1
            Atlas(*state["atlas"]).check(len(graph.places), parts, state["ndim"])

    @cached_property
    def _own_graph(self) -> Graph:
        return checked_graph(Graph(*self.graph()), self.name)

    @property
    def _atlas(self) -> Atlas:
        return Atlas(*self._current_state["atlas"])

    def _lowest_format(self) -> int:
        return 3 if self._embedded and self._atlas.rank_weights.size else super()._lowest_format()

    def _build(self, crs: pyproj.CRS | None, sites: ga.Sites | None) -> State:
        stages = ga.progress(range(2), f"Preparing {self._medium}")
        next(stages)
        state, domain = self._prepare(crs, sites)
        next(stages)
        if domain is not None:
            atlas = build_atlas(domain, self.ndim)
            entries = {"atlas": tuple(atlas), "ndim": atlas.charts.shape[2]}
            state = {**state, **entries, **accuracy_entries(domain, atlas)}
        next(stages, None)
        return state

    def _coordinates(self, places: Array) -> Array:
        if not self._embedded:
            return places
        return np.column_stack([places[:, 0], self._placed(places)[0]])

    def _placed(self, places: Array) -> tuple[Array, Array]:
        """Return the embedded positions of places, and their radii."""
        atlas = self._atlas
        points, radii = np.empty((len(places), atlas.charts.shape[2])), np.empty(len(places))
        for rows in (slice(first, first + _BATCH) for first in range(0, len(places), _BATCH)):
            batch = places[rows]
            points[rows], radii[rows] = atlas.place(
                self._positions(batch), batch[:, 0].astype(int), self._links(batch)
            )
        return points, radii

    def _unembedded_between(self, a: Array, b: Array) -> Array:
        return tabulated(self._paths, a, b)

    def _unembedded_search_coordinates(self, coordinates: Array) -> Array:
        return self._positions(coordinates)

    def _warn_if_coarse(self, places: Array) -> None:
        """Warn if the samples cover too small an area for the embedding to resolve.

        The stress does not reveal this, because it describes the whole geometry and not one small
        corner of it.
        """
        points, radii = self._placed(places)
        parts = (rows for rows in groups(places[:, 0].astype(int)) if len(rows))
        extent = max(float(np.linalg.norm(np.ptp(points[rows], axis=0))) for rows in parts)
        if 0 < extent < 2 * (radius := float(np.median(radii))):
            ga.warn(
                f"The samples span only {extent:.3g} {self.unit(None)}".strip()
                + f", and the embedding of {self._medium} smooths over detail finer than about "
                f"{radius / 2:.3g}. Clip the geometry to the region of the samples, so that it is "
                "resolved finely. For water or a barrier, give bounds= that lie close round the "
                "samples.",
                ga.ApproximationWarning,
            )
