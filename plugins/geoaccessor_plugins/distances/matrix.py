"""A distance that is looked up in a table supplied by the user."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding import scaling
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.distance import Embeddable, State
from geoaccessor_plugins.distances._embedding.faithfulness import Pairs
from geoaccessor_plugins.distances._embedding.graphs import groups
from geoaccessor_plugins.distances._labels import read_labels, some

# If the matrix is not Euclidean, neighbours are searched for in an approximate embedding with this
# many dimensions.
_SEARCH_DIMENSIONS = 3
# The number of pairs kept to measure the embedding's error. More pairs describe the error better,
# but make the saved model larger.
_PAIRS_KEPT = 50_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrix(Embeddable):
    """Distances looked up in a table, such as travel times between stations.

    Schoenberg's test decides which covariances are proven valid. If the table is Euclidean, any
    covariance that is valid in that many dimensions can be used. If it is only of negative type,
    the exponential and other completely monotone covariances can be used. Otherwise no covariance
    is proven valid, unless the table is embedded.

    Parameters
    ----------
    matrix
        A square, symmetric DataFrame with the labels of the places as its index and its columns.
        It must hold the targets as well as the samples. Infinite entries separate groups of places
        that have no covariance with each other.
    key
        The column of samples and targets that holds their labels.
    embed
        True replaces the table by a Euclidean one that approximates it, so that the usual
        covariances are valid. `stress`, `errors()` and `plot_shepard()` show how much the distances
        changed.
    ndim
        The dimension of the embedding. By default it is raised, up to 12, for as long as that
        lowers the stress noticeably.
    """

    name = "matrix"
    matrix: Any = None
    key: Hashable = None
    embed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.matrix, pd.DataFrame) or self.key is None:
            raise ga.InvalidModelError(
                "The matrix distance needs a labelled square DataFrame and the column of the "
                'sites\' labels, as in ga.distance("matrix", matrix=minutes, key="station").'
            )

    def required_columns(self) -> tuple[Hashable, ...]:
        return (self.key,)

    def learn(self, observations: ga.Observations) -> Self:
        self._warn_if_poor()
        return replace(self, state=self._current_state)

    def coordinates(self, sites: ga.Sites) -> Array:
        positions, labels = read_labels(sites.column(self.key))
        rows = pd.Index(self._current_state["labels"]).get_indexer(labels)
        if len(unknown := np.flatnonzero(rows < 0)):
            raise ga.DataError(
                f"The matrix has no row for {some([labels[i] for i in unknown])}, found in column "
                f"{self.key!r} at rows {sites.name_rows(np.isin(positions, unknown))}. It must "
                "hold every sample and target: add those labels to it, or drop the rows."
            )
        places = self._current_state["places"]
        return np.vstack([places[rows], np.full(places.shape[1], np.nan)])[positions]

    def unit(self, crs: pyproj.CRS | None) -> str:
        return ""

    def describe(self) -> list[str]:
        if self.embed:
            return super().describe()
        validity = self._unembedded_validity()
        if validity.euclidean_dim:
            verdict = f"Euclidean in {validity.euclidean_dim} dimensions"
        elif validity.max_power:
            verdict = "of negative type, but not Euclidean"
        else:
            verdict = "not of negative type; embed=True gives a valid one near it"
        return [f"by Schoenberg's test, the matrix is {verdict}"]

    @property
    def _current_state(self) -> State:
        return self._prepared if self.state is None else self.state

    @cached_property
    def _prepared(self) -> State:
        """The state, computed once from the matrix.

        Its `places` has the coordinates of each label, starting with the number of its part. If the
        matrix is embedded, the embedded point follows. Otherwise the label's row in the table
        follows, and then a point from classical scaling that serves the search for neighbours.
        """
        labels, table = _read_matrix(self.matrix)
        parts = _parts(table, labels)
        members = groups(parts)
        blocks = [table[np.ix_(rows, rows)] for rows in members]
        state: dict[str, Any] = {
            "labels": labels,
            "span": max(float(block.max()) for block in blocks) or 1.0,
        }
        if self.embed:
            points = _gather([_embed(block, self.ndim) for block in blocks], members)
            state.update(ndim=points.shape[1], pairs=tuple(_sample_pairs(table, points)))
            return {**state, "places": np.column_stack([parts, points])}
        tests = [ga.embeddability(block) for block in blocks]
        state.update(
            table=table, max_power=1.0 if all(t.negative_type for t in tests) else None, ndim=None
        )
        if all(test.euclidean for test in tests):
            state.update(max_power=2.0, ndim=max(test.dim or 1 for test in tests))
        ndim = state["ndim"] or _SEARCH_DIMENSIONS
        points = _gather([scaling.classical(block, ndim) for block in blocks], members)
        return {**state, "places": np.column_stack([parts, np.arange(len(table)), points])}

    def _check(self, state: State) -> None:
        count, places = len(set(state["labels"])), state["places"]
        require_array(places, (count, np.shape(places)[1]), "f")
        if "table" in state:
            require_array(np.minimum(state["table"], 1.0), (count, count), "f", 0)
            require_array(places[:, 1], (count,), "f", 0, count)

    def _unembedded_validity(self) -> ga.DistanceValidity:
        state = self._current_state
        return ga.DistanceValidity(max_power=state["max_power"], euclidean_dim=state["ndim"])

    def _unembedded_between(self, a: Array, b: Array) -> Array:
        row, column = (np.nan_to_num(sites[..., 1]).astype(int) for sites in (a, b))
        return np.where(
            np.isnan(a[..., 1] + b[..., 1]), np.nan, self._current_state["table"][row, column]
        )

    def _unembedded_search_coordinates(self, coordinates: Array) -> Array:
        return coordinates[..., 2:]


def _read_matrix(matrix: pd.DataFrame) -> tuple[list[str], Array]:
    """Validate the matrix, and return its labels and its distances as an array.

    The array's columns are put in the same order as its rows.
    """
    (_, rows), (_, columns) = read_labels(matrix.index), read_labels(matrix.columns)
    if matrix.empty or (len(set(rows)), len(set(columns))) != matrix.shape:
        raise ga.DataError(
            "The matrix is empty, or some of its labels are repeated or missing. Give each place "
            "one row and one column."
        )
    if unmatched := sorted(set(rows) ^ set(columns)):
        raise ga.DataError(
            f"The matrix must have the same labels on its rows and its columns, but only one side "
            f"has {some(unmatched)}. If a column holds the labels, call set_index with it."
        )
    if any(dtype.kind in "mM" for dtype in matrix.dtypes):
        raise ga.DataError("The matrix must hold numbers. Divide it by pandas.Timedelta('1min').")
    try:
        table = matrix.to_numpy(float, na_value=np.nan)[:, pd.Index(columns).get_indexer(rows)]
    except (TypeError, ValueError) as error:
        raise ga.DataError(f"The matrix must hold numbers alone: {error}.") from error
    _refuse(np.isnan(table), rows, "has gaps", "Fill them in; infinity means no connection.")
    _refuse(table < 0, rows, "is negative", "Correct those entries.")
    tolerance = 1e-9 * table.max(where=table < np.inf, initial=0.0)
    _refuse(np.diag(table.diagonal() > tolerance), rows, "is not zero", "Set its diagonal to zero.")
    asymmetric = ~np.isclose(table, table.T, rtol=0.0, atol=tolerance)
    _refuse(
        asymmetric, rows, "is not symmetric", "Average the two directions: (matrix + matrix.T) / 2."
    )
    table = (table + table.T) / 2
    np.fill_diagonal(table, 0.0)
    return rows, table


def _parts(table: Array, labels: list[str]) -> Array:
    """Return the number of the part that each place belongs to.

    A part is a group of places with finite distances between them.
    """
    connected = table < np.inf
    parts = np.unique(connected.argmax(axis=1), return_inverse=True)[1]
    remedy = "Places that both connect to a third need a finite distance between them."
    _refuse(connected != (parts[:, None] == parts), labels, "has inconsistent infinities", remedy)
    return parts


def _refuse(wrong: Array, labels: list[str], fault: str, remedy: str) -> None:
    """Raise a `DataError` if any cell of `wrong` is true, and name the first few."""
    if wrong.any():
        cells = [(labels[row], labels[column]) for row, column in np.argwhere(wrong)[:6]]
        raise ga.DataError(f"The matrix {fault} at {some(cells)}. {remedy}")


def _embed(block: Array, ndim: int | None) -> Array:
    """Return the embedded points for one part's table of distances, in the order of its rows."""
    order = scaling.spread_order(block)
    return scaling.embed(block[np.ix_(order, order)], np.ones(len(block)), ndim)[np.argsort(order)]


def _gather(blocks: list[Array], members: list[Array]) -> Array:
    """Combine the points of all the parts into one array, in the order of the matrix's rows."""
    ndim = max(block.shape[1] for block in blocks)
    points = np.vstack([scaling.widen(block, ndim) for block in blocks])
    return points[np.argsort(np.concatenate(members))]


def _sample_pairs(table: Array, points: Array) -> Pairs:
    """Return the true and embedded distances of a random sample of pairs."""
    a, b = np.triu_indices(len(table), 1)
    kept = np.random.default_rng(0).choice(len(a), min(len(a), _PAIRS_KEPT), replace=False)
    a, b = a[kept], b[kept]
    return Pairs.of(table[a, b], np.linalg.norm(points[a] - points[b], axis=1))
