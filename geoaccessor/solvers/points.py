"""Sites in the coordinates that the plugins of one structure use, and pairs of such points."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import DataError, InvalidModelError
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.supports import Supports
from geoaccessor.plugin.base import Distance, Lags
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import Structure, Term

# The key under which `Points.places` holds the times.
TIME: Path = ("time",)
# The key under which the nodes of supports hold 1 if they belong to a sample's average, or else 0.
IN_SAMPLE: Path = ("in sample",)
# The `row` of a point that is not an observation, and therefore has no nugget.
UNOBSERVED = -1


class NodeSpacing(NamedTuple):
    """Typical pairs `a[i]`, `b[i]` of neighbouring nodes in the samples' averages.

    `dimension` is 1 if the averages are over lines, and 2 if they are over areas.
    """

    a: "Points"
    b: "Points"
    dimension: int


@dataclass(frozen=True, eq=False)
class Points(PicklesWithoutCaches):
    """The rows of a covariance matrix: one for each variable at each site.

    Attributes
    ----------
    places
        Arrays of shape `(n, k)`, by the path of their plugin. They hold each distance's
        coordinates, each covariance's features, and the time.
    variable
        The number of the variable that each point measures.
    row
        The observation that each point belongs to. Points with the same row share its nugget.
        `UNOBSERVED` marks the signal at a target, which has no nugget.
    error
        The known variances of the measurement errors, if there are any.
    supports
        If given, each row is a weighted sum over these nodes, and `places` only says where it
        counts as lying in a search for neighbours.
    spacing
        How far apart the nodes are, if the samples are averages.
    """

    places: Mapping[Path, Array]
    variable: Array
    row: Array
    error: Array | None = None
    supports: "Supports[Points] | None" = None
    spacing: NodeSpacing | None = None

    @classmethod
    def locate(cls, structure: Structure, sites: Sites) -> Self:
        """Return the points for the signal of the first variable at some sites."""
        if structure.z_scale != 1:
            sites = replace(sites, coordinates=sites.coordinates * [1, 1, structure.z_scale])
        places = {path: hooks(d).coordinates(sites) for path, d in structure.distances.items()}
        for term in structure.terms:
            if (features := hooks(term.covariance).features(sites)) is not None:
                places[term.path] = features
            if hooks(term.covariance).needs_time and sites.time is not None:
                places[TIME] = sites.time[:, None]
        for path, place in places.items():
            if np.ndim(place) != 2 or len(place) != len(sites):
                raise InvalidModelError(
                    f"The plugin {structure.plugins[path].name!r} must return one row for each of "
                    f"the {len(sites)} sites, not an array of shape {np.shape(place)}."
                )
        places = {path: np.asarray(place, dtype=float) for path, place in places.items()}
        return cls(places, np.zeros(len(sites), dtype=np.int8), np.full(len(sites), UNOBSERVED))

    @classmethod
    def join(cls, parts: Sequence["Points"]) -> Self:
        """Concatenate several sets of points as signal, without their nuggets and known errors.

        `Points.join([points])` is therefore the way to get the signal at some observations.
        """
        places = {path: np.concatenate([p.places[path] for p in parts]) for path in parts[0].places}
        variable = np.concatenate([part.variable for part in parts])
        supports = parts[0].supports
        if len(parts) > 1 and any(part.supports is not None for part in parts):
            each = [part.as_supports for part in parts]
            supports = Supports(
                cls.join([one.nodes for one in each]),
                np.concatenate([one.weights for one in each]),
                np.concatenate([one.counts for one in each]),
            )
        rows = np.full(len(variable), UNOBSERVED)
        return cls(places, variable, rows, supports=supports, spacing=parts[0].spacing)

    def over(self, supports: "Supports[Points]", in_sample: Array | bool = False) -> Self:
        """Return these rows as sums over `supports`.

        `in_sample` marks the supports that are also those of samples.
        """
        flags = np.broadcast_to(in_sample, len(self)).repeat(supports.counts)[:, None] * 1.0
        nodes = replace(supports.nodes, places={**supports.nodes.places, IN_SAMPLE: flags})
        return replace(self, supports=supports.at(nodes))

    def minus(self, other: "Points") -> Self:
        """Return the signal of each row less that of the same row of `other`."""
        in_turns = np.arange(2 * len(self)).reshape(2, -1).T.ravel()
        both = self.join([self, other]).as_supports[in_turns]
        weights = both.weights * np.tile([1.0, -1.0], len(self)).repeat(both.counts)
        supports = Supports(both.nodes, weights, both.counts[::2] + both.counts[1::2])
        return replace(self.join([self]), supports=supports)

    @property
    def as_supports(self) -> "Supports[Points]":
        """The support of each row, whose nodes are of the row's variable. A point has one node."""
        if (supports := self.supports) is None:
            return self.over(Supports.of_points(self.join([self]))).as_supports
        if not self.variable.any() and not supports.nodes.variable.any():
            return supports
        return supports.at(replace(supports.nodes, variable=self.variable[supports.owner]))

    @property
    def node_count(self) -> int:
        return len(self if self.supports is None else self.supports.weights)

    @property
    def total_weights(self) -> Array:
        """The sum of each row's weights: 1 for a point or an average, and 0 for a difference."""
        return np.ones(len(self)) if self.supports is None else self.supports.total_weights

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, rows: Rows) -> Self:
        places = {path: _rows(place, rows) for path, place in self.places.items()}
        error = None if self.error is None else self.error[rows]
        supports = None if self.supports is None else self.supports[rows]
        variable, row = self.variable[rows], self.row[rows]
        return type(self)(places, variable, row, error, supports, self.spacing)

    def of_variable(self, variable: int) -> Self:
        """Return the same places as points of another variable."""
        return replace(self, variable=np.full(len(self), variable, dtype=np.int8))

    def followed_by(self, targets: "Points") -> Self:
        """Return these observations, followed by the signal at some targets."""
        error = None if self.error is None else np.append(self.error, np.zeros(len(targets)))
        return replace(
            self.join([self, targets]), row=np.append(self.row, targets.row), error=error
        )

    @cached_property
    def pairs(self) -> "Pairs":
        """All pairs of these points. They are cached, so costly distances are computed once."""
        return Pairs(self, self)

    @property
    def table(self) -> Array:
        """The `keys` of all the places. Points with equal rows have the same signal."""
        return self.keys(self.places)

    def keys(self, paths: Collection[Path]) -> Array:
        """Return rows of numbers that are equal where the places with these paths are the same.

        Different supports can be centred on the same place. To tell them apart, they get a further
        column, which is the weighted sum of an irregular function of their nodes.
        """
        used = [path for path in self.places if path in paths]
        keys = np.column_stack([self.places[path] for path in used])
        if (supports := self.supports) is None:
            return keys
        nodes = np.column_stack([supports.nodes.places[path] for path in used])
        offsets = np.nan_to_num(nodes - keys[supports.owner], posinf=0.0, neginf=0.0)
        irregular = np.sqrt(np.abs(offsets)) * (2 + np.sign(offsets))
        marks = (irregular * np.sqrt(2 + np.arange(keys.shape[1]))).sum(axis=1)
        return np.column_stack([keys, supports.sum(marks)])

    @property
    def placed(self) -> Array:
        """Whether each point has all its coordinates. A plugin gives NaN where it has none."""
        return ~np.isnan(sum(place.sum(axis=1) for place in self.places.values()))

    def require_placed(self, sites: Sites) -> Self:
        """Return these points, or raise an error that names the rows without coordinates."""
        if (lost := ~self.placed).any():
            raise DataError(
                f"The distance or covariance has no place for rows {sites.name_rows(lost)}: they "
                "lie outside its domain, or lack a value that it needs. Drop or correct them."
            )
        return self

    def spread_sample(self, count: int) -> Self:
        """Return the signal at about `count` points from all over the set, with the extremes."""
        table = self.table
        spaced = np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)
        rows = np.unique([*spaced, *table.argmin(axis=0), *table.argmax(axis=0)])
        return self.join([self[rows]])


class Pairs:
    """Pairs of points, between which covariances are computed.

    By default every point of `a` is paired with every point of `b`, which gives a matrix. With
    `ends=(i, j)`, the pairs are `a[i]` with `b[j]`. The distances are cached for as long as the
    distance plugins stay the same objects.
    """

    def __init__(self, a: Points, b: Points, ends: tuple[Any, Any] | None = None) -> None:
        self.a, self.b, self._ends = a, b, ends
        self._distances: dict[Path, tuple[Distance, Array, Array | None]] = {}
        # Covariances of supports are costly, so a kernel leaves its latest ones here.
        self.averages: list[tuple[tuple[Any, ...], Array]] = []
        self._flows: dict[Path, tuple[Distance, tuple[Array, Array]]] = {}

    @classmethod
    def each_with_itself(cls, points: Points) -> Self:
        return cls(points, points, (slice(None), slice(None)))

    @property
    def is_matrix(self) -> bool:
        return self._ends is None

    def spread(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        """Arrange values of the points of `a` and of `b` so that they broadcast to the pairs."""
        if self._ends is None:
            return of_a[:, None], of_b[None, :]
        return _rows(of_a, self._ends[0]), _rows(of_b, self._ends[1])

    def lags(self, term: Term) -> tuple[Lags, Array | None]:
        """Return the lags that a term's covariance takes, and a mask of the unconnected pairs.

        The mask is None if all pairs are connected.
        """
        distance, apart = self.distance(term.distance_path, term.distance)
        parts: dict[str, Any] = {}
        if hooks(term.covariance).needs_time:
            parts["time"] = self._time
        if hooks(term.covariance).needs_offsets:
            places = (points.places[term.distance_path] for points in (self.a, self.b))
            a, b = self.spread(*map(hooks(term.distance).search_coordinates, places))
            parts["offsets"] = np.abs(a - b)
        if hooks(term.covariance).needs_flow:
            parts["to_junction"], parts["share"] = self._flow(term.distance_path, term.distance)
        if term.path in self.a.places:
            parts["a"], parts["b"] = self.spread(self.a.places[term.path], self.b.places[term.path])
        return Lags(distance=distance, ndim=term.euclidean_dim, **parts), apart

    def distance(self, path: Path, plugin: Distance) -> tuple[Array, Array | None]:
        """Return the distances raised to the plugin's power, and a mask of the infinite ones.

        Infinite distances are returned as 0. The mask is None if there are none.
        """
        known = self._distances.get(path)
        if known is None or known[0] is not plugin:
            a, b = self.a.places[path], self.b.places[path]
            lengths = (
                plugin.between(*self.spread(a, b)) if self._ends else hooks(plugin).pairwise(a, b)
            )
            apart = np.isinf(lengths) if lengths.max(initial=0.0) == np.inf else None
            if apart is not None:
                lengths = np.where(apart, 0.0, lengths)
            if plugin.power != 1:
                lengths = lengths**plugin.power
            lengths.flags.writeable = False
            known = self._distances[path] = (plugin, lengths, apart)
        return known[1:]

    @cached_property
    def shared_rows(self) -> tuple[tuple[Array, ...], Array, Array]:
        """The pairs whose two points belong to the same observation, and so share a nugget.

        The three elements are their positions among all the pairs, and their indices in `a` and
        `b`.
        """
        if self.a.row.max(initial=UNOBSERVED) == UNOBSERVED:
            return (), np.empty(0, int), np.empty(0, int)
        a, b = self.spread(self.a.row, self.b.row)
        same = (a == b) & (a != UNOBSERVED)
        where = np.unravel_index(np.flatnonzero(same), same.shape)
        if self._ends is None:
            return where, where[0], where[1]
        i, j = (where[0] if isinstance(end, slice) else end[where] for end in self._ends)
        return where, i, j

    def _flow(self, path: Path, plugin: Distance) -> tuple[Array, Array]:
        """Return the cached result of a stream distance's `along_flow` for these pairs."""
        known = self._flows.get(path)
        if known is None or known[0] is not plugin:
            ends = self.spread(self.a.places[path], self.b.places[path])
            known = self._flows[path] = (plugin, hooks(plugin).along_flow(*ends))
        return known[1]

    @cached_property
    def _time(self) -> Array:
        """The absolute differences in time."""
        a, b = self.spread(self.a.places[TIME][:, 0], self.b.places[TIME][:, 0])
        return np.abs(a - b)


def _rows(array: Array, rows: Rows) -> Array:
    # take() is several times faster than indexing on a two-dimensional array.
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "iu":
        return array.take(rows, axis=0)
    return array[rows]


def extent(term: Term, extent_sample: Points) -> float:
    """Return the largest finite distance across the data, by the distance of one term."""
    return float(extent_sample.pairs.distance(term.distance_path, term.distance)[0].max())
