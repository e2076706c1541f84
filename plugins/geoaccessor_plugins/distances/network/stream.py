"""The distance along a stream network that has a direction of flow."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.plane import Plane, read_lines
from geoaccessor_plugins.distances._labels import some
from geoaccessor_plugins.distances.network.drainage import Drainage, downstream, drawing_warnings
from geoaccessor_plugins.distances.network.edges import ALONG, EDGE, PART, Edges, X, Y
from geoaccessor_plugins.distances.network.junctions import cut_at_ends
from geoaccessor_plugins.distances.network.linear import Linear, state_of

# A site's coordinates have the same layout as a place on the network, except for two columns. RANK
# is the rank of its edge in the `Drainage`, and UP is its distance upstream from the outlet.
RANK, UP = EDGE, ALONG
# A site within this fraction of its edge's length from the lower end is on the confluence.
_AT_THE_END = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream(Linear):
    """The distance along a flowing river, for the `tail_up` and `tail_down` covariances.

    Every covariance that is valid on a `network` without loops is valid with this distance too.
    Sites on separate rivers are uncorrelated.

    Parameters
    ----------
    lines
        A GeoDataFrame of lines, each drawn from upstream to downstream, without braids.
    flow
        The column of `lines` with the discharge or catchment area, which weights the branches at a
        confluence.
    snap
        How far a site may be moved to the nearest line. The default is the same as for `network`.
    """

    name = "stream"
    _medium = "the stream"

    flow: Hashable = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.embed or self.ndim:
            raise ga.InvalidModelError("A stream is not embedded. Use the network distance.")
        if self.flow is None or self.flow not in getattr(self.lines, "columns", ()):
            raise ga.InvalidModelError(
                "The stream distance needs lines as a GeoDataFrame, and as flow= the name of its "
                f"column of discharge or catchment area, not {self.flow!r}."
            )

    def learn(self, observations: ga.Observations) -> Self:
        learned = super().learn(observations)
        for message in learned._current_state["doubts"]:
            ga.warn(message, ga.DataWarning)
        return learned

    def along_flow(self, a: Array, b: Array) -> tuple[Array, Array]:
        lower, logs = np.minimum(a[..., UP], b[..., UP]), self._drainage.log_shares
        shares = np.exp(-np.abs(logs[_ranks(a)] - logs[_ranks(b)]))
        return (lower - self._junctions(a, b)).clip(0), shares

    def describe(self) -> list[str]:
        edges = self._edges
        count = int(edges.parts.max()) + 1
        rivers = f", in {count:,} separate rivers" if count > 1 else ""
        return [f"along {self._length(edges.lengths.sum())} of stream{rivers}"]

    @property
    def _drainage(self) -> Drainage:
        return Drainage(*self._current_state["drainage"])

    def _junctions(self, a: Array, b: Array) -> Array:
        """Return the distance from the outlet to the junction of each pair of sites.

        It is infinite if the sites are on the same edge, or if one flows into the other.
        """
        return self._drainage.junctions(self._minima, _ranks(a), _ranks(b))

    @cached_property
    def _minima(self) -> Array:
        return self._drainage.minima()

    def _prepare(self, crs: pyproj.CRS | None, sites: ga.Sites | None) -> tuple[State, None]:
        lines = cut_at_ends(read_lines(self.lines, crs))
        flows = pd.to_numeric(self.lines[self.flow], errors="coerce").to_numpy(
            float, na_value=np.nan
        )[lines.index]

        def name(edges: Array) -> str:
            return some(self.lines.index[lines.index[edges].unique()].tolist())

        if (missing := ~(np.isfinite(flows) & (flows >= 0))).any():
            raise ga.DataError(
                f"The flow {self.flow!r} is missing, negative or not a number at rows "
                f"{name(missing)} of lines. Fill it in, for example from the lines upstream."
            )
        plane = Plane.around(lines, crs)
        edges = Edges.of(plane.shapes(lines))
        drainage = Drainage.of(edges, flows, name)
        entries = {"drainage": tuple(drainage), "doubts": drawing_warnings(edges, name)}
        return state_of(edges, plane) | entries, None

    def _check(self, state: State) -> None:
        (edges := Edges(*state["edges"])).check()
        Drainage(*state["drainage"]).check(len(edges.ends))

    def _coordinates(self, places: Array) -> Array:
        edges, drainage, edge = self._edges, self._drainage, places[:, EDGE].astype(int)
        rise, below = edges.lengths[edge] - places[:, ALONG], downstream(edges)[edge]
        # A site on a confluence is moved to the edge below it, so that all the branches flow into
        # it.
        moves = (rise < _AT_THE_END * edges.lengths[edge]) & (below >= 0)
        edge = np.where(moves, below, edge)
        rise = np.where(moves, edges.lengths[edge], rise.clip(_AT_THE_END * edges.lengths[edge]))
        rank = drainage.ranks[edge]
        return np.column_stack(
            [places[:, PART], rank, drainage.bottoms[rank] + rise, places[:, [X, Y]]]
        )

    def _unembedded_validity(self) -> ga.DistanceValidity:
        return ga.DistanceValidity(max_power=1.0, stream=True)

    def _unembedded_between(self, a: Array, b: Array) -> Array:
        meeting = np.minimum(np.minimum(a[..., UP], b[..., UP]), self._junctions(a, b))
        return (a[..., UP] - meeting) + (b[..., UP] - meeting)


def _ranks(coordinates: Array) -> Array:
    """Return the rank of each site's edge as an integer, with 0 in place of NaN."""
    return np.nan_to_num(coordinates[..., RANK]).astype(int)
