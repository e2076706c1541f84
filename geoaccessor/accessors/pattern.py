"""A point pattern as counts over cells, which is how a log-Gaussian Cox process is fitted."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoaccessor.accessors.strata import strata
from geoaccessor.common.errors import DataError, DataWarning, counted, some, warn
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array, Numbers
from geoaccessor.data.columns import find_column
from geoaccessor.data.covariates import AnyLayer
from geoaccessor.data.crs import full_turn, wrap_longitudes
from geoaccessor.data.geometry import covers, parts_of, point_coordinates
from geoaccessor.data.samples import PointSource, Selection, Table, read_covariates
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.supports.supports import Supports
from geoaccessor.targets.grid import new_grid

COUNT, AREA = "points", "cell area"
# By default at least about this many cells lie in the window. They are enough to show detail, and
# few enough for exact algebra to be quick.
_DEFAULT_CELLS = 900
# A cell is dropped if less than this share of it is in the window, because a point in such a sliver
# would have a vast rate.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Counts:
    """A `Source` of the counts and the areas of cells, or of their strata.

    `cells` has a row for each cell or stratum. `nodes` holds places within each of those, and
    `values` holds the covariates at the places.
    """

    cells: gpd.GeoDataFrame
    nodes: Supports[Array]
    values: pd.DataFrame

    def table(self, selection: Selection) -> Table:
        table = PointSource(self.cells).table(selection)
        if self.values.empty:
            return table
        columns = read_covariates(self.values, self.values.columns, "the rasters")
        return replace(table, raster_nodes=self.nodes, raster_columns=columns)


def counts_in_cells(
    frame: gpd.GeoDataFrame,
    window: gpd.GeoSeries,
    resolution: Numbers | None,
    by: Hashable | None,
    layers: Mapping[Hashable, AnyLayer],
) -> Counts:
    """Count the points in each cell's part of the window, for each replicate.

    If the covariates in `layers` vary within a cell, the cell is split into strata, which get a row
    each. The window is in the points' CRS.
    """
    xy, labels = _points_in(frame, window, by)
    cells, cell = _cells(window, resolution, xy)
    shapes, (codes, replicates) = Shapes.of(cells), pd.factorize(labels)
    nodes = shapes.over_cells(layers.values()) if layers else shapes.supports(1)
    # `places` lists the nodes, each of which represents an area, and then the points, of area 0.
    places, owner = np.vstack([nodes.nodes, xy]), np.append(nodes.owner, cell)
    areas = np.append(nodes.weights * shapes.measures(frame.crs)[nodes.owner], np.zeros(len(xy)))
    tables: list[gpd.GeoDataFrame] = []
    supports, at_nodes = [], []
    for code in range(len(replicates)):
        keys = {by: pd.Series(replicates[[code]].repeat(len(places)))}
        is_point = np.append(np.zeros(len(nodes.weights), dtype=bool), codes == code)
        columns = {name: layer.at(places, frame.crs, keys) for name, layer in layers.items()}
        values = pd.DataFrame(columns, range(len(places)))
        used = np.flatnonzero(_with_covariates(values, owner, areas, is_point))
        table, stratum = strata(values.iloc[used], owner[used], areas[used])
        table[COUNT] = np.bincount(stratum, is_point[used], len(table))
        table[AREA] = np.bincount(stratum, areas[used], len(table))
        if by is not None:
            table[by] = replicates[[code]].repeat(len(table))
        is_node = areas[used] > 0
        members = used[is_node][np.argsort(stratum[is_node], kind="stable")]
        of_strata = Supports(places[members], areas[members], np.bincount(stratum[is_node]))
        supports.append((sum(map(len, tables)) + np.arange(len(table)), of_strata))
        at_nodes.append(values.iloc[members])
        tables.append(gpd.GeoDataFrame(table, geometry=cells.array[table.index]))
    averages = Supports.merge(supports).reweighted(np.ones(1))
    return Counts(pd.concat(tables, ignore_index=True), averages, pd.concat(at_nodes))


def _points_in(
    frame: gpd.GeoDataFrame, window: gpd.GeoSeries, by: Hashable | None
) -> tuple[Array, pd.Series]:
    """Return the coordinates and the replicates of the points in the window."""
    xy, crs = point_coordinates(frame.geometry), frame.crs
    inside = covers(window, xy, crs)
    if not inside.any():
        raise DataError("No point lies in the window. Check the CRS of both.")
    if not inside.all():
        warn(
            f"Dropped {counted((~inside).sum(), 'point')} outside the window: "
            f"{some(frame.index[~inside])}.",
            DataWarning,
        )
    if crs is not None and crs.is_geographic:
        xy[:, 0] = wrap_longitudes(xy[:, 0], window.total_bounds[::2].mean(), full_turn(crs))
    labels = pd.Series(np.zeros(inside.sum())) if by is None else find_column(frame, by)[inside]
    if labels.isna().any():
        raise DataError(
            f"Rows {some(labels.index[labels.isna()])} have no {by!r}. Label or drop them."
        )
    return xy[inside], labels


def _cells(
    window: gpd.GeoSeries, resolution: Numbers | None, xy: Array
) -> tuple[gpd.GeoSeries, Array]:
    """Return the parts of a grid's cells that are in the window, and the cell of each point."""
    shape = window.iloc[0]
    corner, far_corner = np.reshape(shape.bounds, (2, 2))
    across = max(int((far_corner - corner).max() / np.sqrt(shape.area / _DEFAULT_CELLS)), 1)
    sides = np.array(new_grid(shape.bounds, window.crs, resolution, None, across).cell_size)
    counts = np.ceil((far_corner - corner) / sides - 1e-9).clip(1).astype(int)
    size = int(counts[0]) * int(counts[1])
    require_memory(2e3 * size, f"Counting in {size:,} cells", "Coarsen the resolution.")
    steps = np.indices(counts[::-1]).reshape(2, -1)[::-1].T
    cells = shapely.box(*(corner + sides * steps).T, *(corner + sides * (steps + 1)).T)
    shapely.prepare(shape)
    cut = ~shapely.contains_properly(shape, cells) & (touched := shapely.intersects(shape, cells))
    cells[cut] = [parts_of(part, 2) for part in shapely.intersection(cells[cut], shape)]
    kept = np.flatnonzero(touched & (shapely.area(cells) > _LEAST_SHARE * sides.prod()))
    column, row = ((xy - corner) // sides).clip(0, counts - 1).astype(int).T
    cell = pd.Index(kept).get_indexer(row * counts[0] + column)
    # A point on the window's edge may fall in a cell that has no area within it.
    cell[cell < 0] = shapely.STRtree(cells[kept]).nearest(shapely.points(xy[cell < 0]))
    return gpd.GeoSeries(cells[kept], crs=window.crs), cell


def _with_covariates(values: pd.DataFrame, owner: Array, sizes: Array, is_point: Array) -> Array:
    """Mark the nodes and the points that have every covariate, and warn if some do not."""
    is_known = values.notna().all(axis=1).to_numpy()
    is_known = is_known & (np.bincount(owner, sizes * is_known) > 0)[owner]
    if not is_known.any():
        raise DataError(
            f"The rasters {some(values.columns)} have no value in the window. Check their extent, "
            "and that they and the points have their CRS."
        )
    if lacking := sizes[~is_known].sum() / sizes.sum():
        points = counted((is_point & ~is_known).sum(), "point")
        warn(
            f"Left out {lacking:.2%} of the window, with {points}, "
            f"where {some(values.columns[values.isna().any()])} is missing.",
            DataWarning,
        )
    return is_known & (is_point | (sizes > 0))
