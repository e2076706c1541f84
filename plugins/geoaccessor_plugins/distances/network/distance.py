"""The distance along a network of lines, by path length or by resistance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyproj
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.atlas import Atlas
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.domain import Domain, landmark_counts
from geoaccessor_plugins.distances._embedding.graphs import Links
from geoaccessor_plugins.distances._embedding.plane import Plane, read_lines
from geoaccessor_plugins.distances.network.edges import ALONG, Edges, X, Y
from geoaccessor_plugins.distances.network.junctions import bridges, joined_anywhere, joined_at_ends
from geoaccessor_plugins.distances.network.linear import Linear, state_of
from geoaccessor_plugins.distances.network.resistance import Circuit


@dataclass(frozen=True, eq=False, kw_only=True)
class Network(Linear):
    """The distance along lines, such as rivers or roads.

    Path length on a tree, and resistance on any network, are of negative type, so the exponential
    covariance is valid with them and the Gaussian is not. On a network that has loops, no
    covariance is proven valid with path length, so the lengths are embedded in a Euclidean space,
    as those of `water` are. Sites on separate networks are uncorrelated.

    Lengths are in the unit of the samples' CRS, or in metres if that is geographic.

    Parameters
    ----------
    lines
        The lines, as a GeoDataFrame or GeoSeries in any CRS, or as Shapely geometry in the samples'
        CRS.
    join
        `"anywhere"` joins lines wherever they touch or cross. `"ends"` joins them only where one of
        them ends, so that a bridge is not a junction. The default joins them anywhere, but warns of
        crossings that are likely to be bridges.
    metric
        `"path"` is the length of the shortest route. `"resistance"` is the electrical resistance if
        the lines were wires, so two places are closer if several routes join them. On a tree the
        two metrics are equal.
    embed
        Whether to embed the path lengths. By default they are embedded only if there are loops. On
        a tree, True makes smooth covariances valid. False keeps the exact lengths, with which no
        covariance is proven valid if there are loops.
    ndim
        The dimension of the embedding. By default it is raised, up to 12, for as long as that
        lowers the stress noticeably.
    snap
        How far a site may be moved to the nearest line. By default it is 1% of the diagonal of the
        lines' bounding box. Farther off, a sample is an error and a target gets NaN.

    Examples
    --------
    >>> import shapely, geoaccessor as ga
    >>> river = shapely.MultiLineString([[(0, 0), (0, 9)], [(0, 5), (4, 8)]])
    >>> along = ga.distance("network", lines=river)
    >>> ga.check(along, "exponential").valid, ga.check(along, "gaussian").valid
    (True, False)
    """

    name = "network"
    later_fields = ("join",)
    _medium = "the network"
    metric: str = "path"
    join: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.join not in (None, "anywhere", "ends"):
            raise ga.InvalidModelError(
                f"join={self.join!r} is not known. Choose from 'anywhere', 'ends'."
            )
        if self.metric not in ("path", "resistance"):
            raise ga.InvalidModelError(
                f"metric={self.metric!r} is not known. Choose from 'path', 'resistance'."
            )
        if self.metric == "resistance" and (self.embed or self.ndim):
            raise ga.InvalidModelError(
                "Only path lengths are embedded. Leave out embed and ndim; for a smooth "
                "covariance of the resistance, pass power=0.5, which makes it Euclidean."
            )

    def learn(self, observations: ga.Observations) -> Self:
        learned = super().learn(observations)
        if count := learned._current_state.get("bridges"):
            ga.warn(
                f"The lines meet at their ends, but {count:,} pairs also cross without a shared "
                "vertex, and are joined there. If those are bridges or tunnels, pass join='ends'; "
                "if not, join='anywhere'.",
                ga.DataWarning,
            )
        if len(misses := learned._current_state.get("near_misses", ())):
            ga.warn(
                f"There may be gaps in the network: at {len(misses):,} of their ends, lines stop "
                f"near another line but not on it, the first at {misses[0].tolist()}. No path "
                "crosses a gap. If paths should, snap those ends, as with shapely.snap.",
                ga.DataWarning,
            )
        return learned

    def describe(self) -> list[str]:
        edges = self._edges
        shape = (
            f"{edges.loops:,} loop{'s' if edges.loops > 1 else ''}" if edges.loops else "no loops"
        )
        count = int(edges.parts.max()) + 1
        separate = (
            [f"{count:,} separate networks, with no covariance between them"] if count > 1 else []
        )
        measure = "path length" if self.metric == "path" else "resistance"
        lines = f"{measure} along {self._length(edges.lengths.sum())} of lines with {shape}"
        return [lines, *super().describe(), *separate]

    @property
    def _embedded(self) -> bool:
        return "atlas" in self._current_state

    @property
    def _unbranched(self) -> bool:
        """Whether each part is a single open line, along which distances are Euclidean."""
        return len(self._edges.xy) == 2 * len(self._edges.ends) and not self._current_state["loops"]

    def _prepare(
        self, crs: pyproj.CRS | None, sites: ga.Sites | None
    ) -> tuple[State, Domain | None]:
        # Join the lines before projecting them, because projection would move a line's end off the
        # line that it meets.
        input_lines = read_lines(self.lines, crs)
        lines = (joined_at_ends if self.join == "ends" else joined_anywhere)(input_lines)
        plane = Plane.around(lines, crs)
        edges = Edges.of(plane.shapes(lines))
        state = state_of(edges, plane) | {"loops": edges.loops}
        state["bridges"] = bridges(input_lines) if self.join is None else 0
        loose = edges.near_misses(np.flatnonzero(np.bincount(edges.ends.ravel()) == 1))
        misses = ga.Sites(coordinates=edges.xy[loose] / plane.scale + plane.origin, crs=plane.crs)
        state["near_misses"] = misses.to_crs(lines.crs).coordinates.round(6)
        if self.metric == "resistance" and edges.loops:
            return {**state, "circuit": Circuit.of(edges)[1:]}, None
        if self.embed or self.ndim or (self.embed is None and edges.loops):
            pieces, domain = _divided(edges)
            return {**state, "edges": tuple(pieces)}, domain
        return state, None

    def _check(self, state: State) -> None:
        (edges := Edges(*state["edges"])).check()
        if "atlas" in state:
            Atlas(*state["atlas"]).check(len(edges.xy), int(edges.parts.max()) + 1, state["ndim"])
        if "circuit" in state:
            require_array(state["circuit"][0], (len(edges.xy),), "f")
            require_array(state["circuit"][1], (len(edges.ends),), "f")

    def _links(self, places: Array) -> Links:
        return self._edges.links(places)

    def _unembedded_validity(self) -> ga.DistanceValidity:
        if self._unbranched:
            return ga.DistanceValidity(max_power=2.0, euclidean_dim=1)
        proven = "circuit" in self._current_state or not self._current_state["loops"]
        return ga.DistanceValidity(max_power=1.0 if proven else None)

    def _unembedded_between(self, a: Array, b: Array) -> Array:
        if self._unbranched:
            return np.abs(a[..., ALONG] - b[..., ALONG])
        return super()._unembedded_between(a, b)

    def _paths(self, sources: Array, targets: Array) -> Array:
        if circuit := self._current_state.get("circuit"):
            return Circuit(self._edges, *circuit).resistances(sources, targets)
        return self._edges.paths(sources, targets)

    def _unembedded_search_coordinates(self, coordinates: Array) -> Array:
        return coordinates[..., [ALONG] if self._unbranched else [X, Y]]


def _divided(edges: Edges) -> tuple[Edges, Domain]:
    """Divide the edges into pieces that are short enough to embed. Return them and their domain."""
    counts = landmark_counts(edges.sizes(), shapely.get_num_coordinates(edges.lines).sum())
    spacing = edges.sizes() / (4 * counts)
    pieces = edges.divided(spacing)
    return pieces, Domain(
        graph=pieces.graph(),
        positions=pieces.xy,
        parts=pieces.parts,
        masses=np.bincount(pieces.ends.ravel(), pieces.lengths.repeat(2)),
        costs=np.ones(len(pieces.xy)),
        detail=np.ones(len(pieces.xy)),
        counts=counts,
        spacing=spacing,
        covers_an_area=False,
        surveyed=np.ones(len(pieces.xy), bool),
    )
