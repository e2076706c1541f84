"""The graph that the author of a `GraphDistance` gives, and the links from sites to its nodes."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pyproj
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.domain import Domain, landmark_counts
from geoaccessor_plugins.distances._embedding.graphs import Links, components, runs
from geoaccessor_plugins.distances._embedding.plane import Plane, unwrapped


class Graph(NamedTuple):
    """An undirected graph on a map, as `GraphDistance.graph` returns it.

    Attributes
    ----------
    places
        The x and y of each node, with shape `(nodes, 2)`.
    edges
        The numbers of the two nodes that each edge joins, with shape `(edges, 2)`. On the map, an
        edge is the straight line between them.
    lengths
        What it costs to go along each edge, in any unit, such as minutes.
    crs
        The CRS of the places. None means the samples' CRS.
    cut_from
        Leave this out. It is set in the graph that `attach` gets, whose long edges have been cut
        into pieces. For each piece, it holds the number of the original edge.
    """

    places: Any
    edges: Any
    lengths: Any
    crs: Any = None
    cut_from: Any = None


def checked_graph(graph: Graph, name: str) -> Graph:
    """Return the graph with arrays as its fields, or raise an error that names its fault."""
    places, edges = np.asarray(graph.places, float), np.asarray(graph.edges)
    lengths = np.asarray(graph.lengths, float)
    if places.shape[1:] != (2,) or not np.isfinite(places).all():
        fault = "places must have a finite x and y for each node"
    elif edges.shape[1:] != (2,) or edges.dtype.kind not in "iu" or not len(edges):
        fault = "edges must have two whole numbers for each edge"
    elif edges.min() < 0 or edges.max() >= len(places):
        fault = f"edges must number the nodes from 0 to {len(places) - 1}"
    elif lengths.shape != (len(edges),):
        fault = f"lengths must have one number for each of the {len(edges):,} edges"
    elif not ((lengths >= 0) & (lengths < np.inf)).all() or not lengths.any():
        fault = "lengths must be finite, not negative and not all 0. Leave out closed edges"
    else:
        crs = None if graph.crs is None else pyproj.CRS.from_user_input(graph.crs)
        return Graph(places, edges.astype(np.int64), lengths, crs)
    raise ga.DataError(f"In the graph of the {name} distance, {fault}.")


def graph_links(graph: Graph) -> Links:
    """Return the edges as a sparse table, with a link in each direction."""
    return Links.both_ways(graph.edges[:, 0], graph.edges[:, 1], graph.lengths, len(graph.places))


def _divided(graph: Graph, pieces: Array) -> Graph:
    """Return the graph with each edge `i` cut into `pieces[i]` pieces of equal length."""
    edge, step = np.arange(len(pieces)).repeat(pieces), runs(0 * pieces, pieces)
    (first, last), is_new = graph.edges[edge].T, step > 0
    tails = np.where(is_new, len(graph.places) + is_new.cumsum() - 1, first)
    heads = np.where(np.roll(is_new, -1), np.roll(tails, -1), last)
    shares, first, last = (step / pieces[edge])[is_new, None], first[is_new], last[is_new]
    added = (1 - shares) * graph.places[first] + shares * graph.places[last]
    places, edges = np.vstack([graph.places, added]), np.column_stack([tails, heads])
    return Graph(places, edges, (graph.lengths / pieces)[edge], graph.crs, edge)


def prepare_graph(graph: Graph, crs: pyproj.CRS | None) -> tuple[State, Domain]:
    """Cut a graph's long edges, and return its state and its domain for samples in `crs`."""
    nodes = unwrapped(
        gpd.GeoSeries([shapely.multipoints(graph.places)], crs=graph.crs), crs, "graph"
    )
    plane = Plane.around(nodes.convex_hull, crs)
    graph = graph._replace(places=shapely.get_coordinates(nodes.to_numpy()))

    def measure(graph: Graph) -> tuple[Array, Array, Array]:
        """Return the nodes' positions and parts, and the edges' lengths on the map."""
        xy, (a, b) = plane.points(graph.places, graph.crs), graph.edges.T
        return xy, components(a, b, len(xy)), np.hypot(*(xy[a] - xy[b]).T)

    _, parts, spans = measure(graph)
    of_edges = parts[graph.edges[:, 0]]
    sizes = np.bincount(of_edges, spans * (graph.lengths > 0), parts.max() + 1)
    counts = np.where(sizes > 0, landmark_counts(sizes, len(parts)), 0)
    # Cut the edges so that each part has at least four pieces per landmark.
    pieces = np.ceil(spans * (4 * counts / sizes.clip(1e-300))[of_edges]).astype(int)
    graph = _divided(graph, np.where(graph.lengths > 0, pieces.clip(1), 1))

    xy, parts, spans = measure(graph)
    masses, paths, degrees = (
        np.bincount(graph.edges.ravel(), of_edges.repeat(2), len(xy))
        for of_edges in (spans * (graph.lengths > 0), graph.lengths, np.ones(len(spans)))
    )
    spacing = np.zeros(len(counts))
    np.maximum.at(spacing, parts[graph.edges[:, 0]], graph.lengths)
    domain = Domain(
        graph=graph_links(graph),
        positions=xy,
        parts=parts,
        masses=masses,
        costs=np.divide(paths, masses, out=np.ones(len(xy)), where=masses > 0),
        detail=np.ones(len(xy)),
        counts=counts,
        spacing=spacing,
        # Roads meet in threes and fours, but most nodes of a lattice have four links or more.
        covers_an_area=bool(np.median(degrees) >= 4),
        surveyed=np.ones(len(xy), bool),
    )
    state = {"plane": plane.saved(), "graph": tuple(graph), "parts": parts}
    return state | {"span": float(graph.lengths.sum()), "snap": 0.0}, domain


def places_from_links(
    name: str, links: Any, positions: Array, is_finite: Array, parts: Array
) -> Array:
    """Return the sites' places, given the `links` that `attach` returned.

    `attach` has seen only the sites in the mask `is_finite`. A site's place is a row that holds its
    part, its x and y, its nodes, and the lengths to those nodes. The row is NaN if the site has no
    link. A link that is infinite, or that leads into a different part from the site's shortest
    link, is replaced by a copy of the shortest.
    """
    nodes, lengths = (np.asarray(array) for array in links)
    if nodes.shape != lengths.shape or nodes.ndim not in (1, 2) or len(nodes) != is_finite.sum():
        raise ga.GeostatError(
            f"attach of the {name} distance must return nodes and lengths of the same shape, with "
            f"a row for each of {is_finite.sum():,} sites, not {nodes.shape} and {lengths.shape}."
        )
    nodes, lengths = (array if array.ndim == 2 else array[:, None] for array in (nodes, lengths))
    is_link = lengths < np.inf
    if not np.isin(nodes[is_link], np.arange(len(parts))).all() or (lengths < 0).any():
        raise ga.GeostatError(
            f"attach of the {name} distance must return nodes from 0 to {len(parts) - 1}, and "
            "lengths that are not negative. Return the nodes first."
        )
    nodes, lengths = np.where(is_link, nodes, 0).astype(int), np.where(is_link, lengths, np.inf)
    best = lengths.argmin(axis=1)[:, None]
    nearest, shortest = (np.take_along_axis(array, best, axis=1) for array in (nodes, lengths))
    is_link &= parts[nodes] == parts[nearest]
    columns = np.where(is_link, nodes, nearest), np.where(is_link, lengths, shortest)
    rows = np.hstack([parts[nearest], positions[is_finite], *columns])
    places = np.full((len(positions), rows.shape[1]), np.nan)
    places[is_finite] = np.where(shortest < np.inf, rows, np.nan)
    return places


def links_of(places: Array) -> tuple[Array, Array]:
    """Return the nodes that some places are attached to, and the lengths to them."""
    nodes, lengths = np.hsplit(places[:, 3:], 2)
    return nodes.astype(int), lengths
