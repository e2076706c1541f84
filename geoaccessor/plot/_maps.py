"""Maps of predictions, of their uncertainty, and of distances."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from geoaccessor.common.errors import DataError, GeostatError, optional, some
from geoaccessor.data.geometry import covers
from geoaccessor.data.raster import Raster
from geoaccessor.data.sites import Observations
from geoaccessor.plot._drawing import add_colorbar, draw_layer, frame_map
from geoaccessor.plot._style import COLOURS, axes, axis_label, pick
from geoaccessor.plugin.base import Distance
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.registry import as_distance
from geoaccessor.plugin.structure import listed
from geoaccessor.problem.options import FitOptions
from geoaccessor.selection.defaults import specify
from geoaccessor.targets.grid import box_of, box_of_area, new_grid
from geoaccessor.targets.writing import (
    CATEGORY,
    MOST_LIKELY,
    category_numbers,
    netcdf_name,
)


def prediction(
    grid: xr.Dataset | gpd.GeoDataFrame,
    *,
    value: Hashable = None,
    samples: gpd.GeoDataFrame | None = None,
    shoreline: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a map of the kriging predictions on a grid, or on lines, polygons or points.

    Parameters
    ----------
    grid
        The result of `Model.predict`. If it has several times or replicates, select one first; the
        title then names it. If it is a grid with heights, select one level, or select one x or y to
        draw a vertical section. For a classifier's result, the most likely category is drawn.
    value
        In cokriging, the variable to map. By default it is the first.
    samples
        Points to mark on the map, in any CRS.
    shoreline
        Polygons to outline on the map, in any CRS.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    **style
        Options such as `cmap`, `vmin` and `vmax`. They go to matplotlib's `pcolormesh` for a grid,
        and to `GeoDataFrame.plot` otherwise.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> rain = ga.datasets.swiss_rainfall().query("train")
    >>> model = rain.geostat.fit("rainfall", covariance="exponential", transform="sqrt")
    >>> ax = ga.plot.prediction(model.predict(resolution=5), samples=rain, cmap="Blues")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x', 'y')
    """
    if MOST_LIKELY in _names(grid):
        _require_own_value(grid, value)
        return _most_likely(grid, samples, shoreline, ax, style)
    layer = _layer(grid, "prediction", value)
    title = layer.attrs.get("long_name", "prediction")
    return draw_layer(grid, layer, title, samples, shoreline, ax, {"cmap": "viridis"} | style)


def uncertainty(
    grid: xr.Dataset | gpd.GeoDataFrame,
    *,
    value: Hashable = None,
    samples: gpd.GeoDataFrame | None = None,
    shoreline: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a map of the kriging standard error, which is the square root of `variance`.

    Parameters
    ----------
    grid
        The result of `Model.predict`, with its variances. Select one layer, as for `prediction`.
    value
        In cokriging, the variable to map. By default it is the first.
    samples
        Points to mark on the map, in any CRS.
    shoreline
        Polygons to outline on the map, in any CRS.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    **style
        Options such as `cmap`, `vmin` and `vmax`. They go to matplotlib's `pcolormesh` for a grid,
        and to `GeoDataFrame.plot` otherwise.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    layer = _layer(grid, "variance", value)
    name = str(layer.name).removesuffix("variance").removesuffix("_") or grid.attrs.get("value")
    title = f"standard error of {value or name}" if name else "standard error"
    return draw_layer(grid, layer**0.5, title, samples, shoreline, ax, {"cmap": "magma_r"} | style)


def exceedance(
    grid: xr.Dataset | gpd.GeoDataFrame,
    threshold: float | None = None,
    *,
    value: Hashable = None,
    samples: gpd.GeoDataFrame | None = None,
    shoreline: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a map of the probability that the value exceeds a threshold.

    Parameters
    ----------
    grid
        The result of `Model.predict(exceeds=...)`. Select one layer, as for `prediction`.
    threshold
        One of the thresholds that were passed as `exceeds`. By default it is the first.
    value
        In cokriging, the variable to map. By default it is the first.
    samples
        Points to mark on the map, in any CRS.
    shoreline
        Polygons to outline on the map, in any CRS.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    **style
        Options such as `cmap`, `vmin` and `vmax`. They go to matplotlib's `pcolormesh` for a grid,
        and to `GeoDataFrame.plot` otherwise.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    names = (str(name) for name in _names(grid))
    available = [match[0] for name in names if (match := re.search(r"exceeds_[^_]+$", name))]
    kind = next(iter(available), "") if threshold is None else f"exceeds_{threshold:.12g}"
    if kind not in available:
        raise DataError(
            f"The result has no {kind or 'probability'}. Pass the threshold to predict as exceeds=."
        )
    layer = _layer(grid, kind, value)
    style = {"cmap": "RdYlBu_r", "vmin": 0, "vmax": 1} | style
    return draw_layer(
        grid, layer, layer.attrs.get("long_name", kind), samples, shoreline, ax, style
    )


def distance_contours(
    distance: Distance | str,
    origin: Any,
    over: gpd.GeoDataFrame | xr.DataArray | xr.Dataset | None = None,
    *,
    levels: Any = 10,
    ax: Any = None,
) -> Any:
    """Draw contours of the distance from one point, to show how a distance plugin measures space.

    Parameters
    ----------
    distance
        A distance plugin or its name. All its parameters must have values, as they do in
        `model.distance`.
    origin
        The point to measure from, as `(x, y)` or a Shapely point. It is in the CRS of `over`, or
        else in that of the distance's domain.
    over
        The region to draw. A raster is used cell by cell, and supplies any columns that the
        distance needs. Without a raster, the map covers the distance's own domain. If the distance
        has none, pass points, and the map covers their bounds.
    levels
        The approximate number of contours, or the distances at which to draw them.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    centre = (
        shapely.get_coordinates(origin)
        if isinstance(origin, shapely.Geometry)
        else np.reshape(origin, (1, 2))
    )
    if hooks(as_distance(distance)).needs_time:
        raise DataError("A distance that depends on time has no contours on a map. Choose another.")
    raster = _cells_to_cover(over, distance)
    samples, structure = specify(raster, FitOptions(distance=distance))
    structure.require_fixed("A picture of a distance", of_distances=True)
    cells, plugin = samples.sites, structure.distance
    inside = np.ones(len(cells), dtype=bool)
    for area in structure.footprints():
        inside &= covers(area, cells.coordinates, cells.crs)
    # The origin takes any columns that the distance needs from the nearest cell.
    nearest = np.square(cells.coordinates - centre).sum(axis=1).argmin()
    start = replace(cells[[nearest]], coordinates=centre.astype(float))
    plugin = hooks(plugin).learn(Observations.at(start))
    distances = hooks(plugin).pairwise(
        hooks(plugin).coordinates(start), hooks(plugin).coordinates(cells[inside])
    )[0]
    distances = np.where(np.isfinite(distances), distances**plugin.power, np.nan)
    (x, column), (y, row) = (np.unique(v, return_inverse=True) for v in cells.coordinates.T)
    if len(x) * len(y) > 100 * len(cells):
        raise DataError("Contours need a raster with one-dimensional x and y. Pass points as over.")
    surface = np.full((len(y), len(x)), np.nan)
    surface[row[inside], column[inside]] = distances
    ax = axes(ax)
    bands = ax.contourf(x, y, surface, levels=levels, cmap="cividis_r")
    ax.contour(bands, colors="white", linewidths=0.5)
    add_colorbar(
        ax,
        bands,
        axis_label(
            f"{plugin.name} distance", hooks(plugin).unit(cells.crs) if plugin.power == 1 else ""
        ),
    )
    ax.scatter(*centre.T, marker="*", s=140, color=COLOURS[1], edgecolors="white", zorder=4)
    frame_map(ax, cells.crs, None, hooks(plugin).footprint())
    return ax


def _most_likely(result: Any, samples: Any, shoreline: Any, ax: Any, style: dict[str, Any]) -> Any:
    """Draw the most likely category of a classifier's result, with a colour for each."""
    if isinstance(result, gpd.GeoDataFrame):
        codes, names = pd.factorize(result[MOST_LIKELY], sort=True)
        layer, title = pd.Series(np.where(codes < 0, np.nan, codes)), "most likely category"
    else:
        names, title = result.indexes[CATEGORY], result[MOST_LIKELY].attrs.get("long_name", "")
        layer = category_numbers(result[MOST_LIKELY], names)
    colours = optional("matplotlib.pyplot", "plot").get_cmap(
        style.pop("cmap", "viridis"), len(names)
    )
    style |= {"cmap": colours, "vmin": -0.5, "vmax": len(names) - 0.5}
    ax = draw_layer(result, layer, title, samples, shoreline, ax, style)
    bar = next(artist.colorbar for artist in reversed(ax.collections) if artist.colorbar)
    bar.set_ticks(range(len(names)), labels=[axis_label(name) for name in names])
    return ax


def _cells_to_cover(over: Any, distance: Distance | str) -> Raster:
    """Return the raster on which `distance_contours` computes its distances.

    It is `over` if that is a raster. Otherwise it is a new grid over the distance's domain or, if
    there is none, over the points in `over`.
    """
    if isinstance(over, xr.DataArray | xr.Dataset):
        return Raster.of(over)
    if needed := {*listed(hooks(as_distance(distance)).required_columns())} - {"x", "y"}:
        raise GeostatError(
            f"This distance needs {some(needed)} in every cell. Pass such a raster as over."
        )
    area = hooks(distance).footprint() if isinstance(distance, Distance) else None
    if over is None and area is None:
        raise GeostatError(
            "This distance has no domain of its own. Pass points or a raster as over."
        )
    crs = over.crs if over is not None else area.crs  # type: ignore[union-attr]
    box = (
        box_of(shapely.get_coordinates(over.geometry), crs)
        if area is None
        else box_of_area(area, crs)
    )
    return new_grid(box, crs, None, None)


def _names(grid: xr.Dataset | gpd.GeoDataFrame) -> list[Hashable]:
    """Return the names of a prediction's variables or columns, or raise for any other input."""
    if not isinstance(grid, xr.Dataset | gpd.GeoDataFrame):
        raise DataError("A map needs the Dataset or GeoDataFrame that predict gives, whole.")
    return list(grid)


def _layer(grid: xr.Dataset | gpd.GeoDataFrame, kind: str, value: Hashable) -> Any:
    """Return the variable or column `kind`, such as `"variance"`, of a prediction.

    In cokriging it is called `<value>_<kind>`, and `value` defaults to the first variable.
    """
    if kind in _names(grid):
        _require_own_value(grid, value)
        return grid[kind]
    names = [str(n).removesuffix(f"_{kind}") for n in _names(grid) if str(n).endswith(f"_{kind}")]
    if not names:
        raise DataError(
            f"The result has no {kind!r}. Pass all that predict gave, without variance=False. A "
            "classifier's result has no variance; plot its probability instead."
        )
    if value is not None and isinstance(grid, xr.Dataset):
        value = netcdf_name(f"{value}_{kind}").removesuffix(f"_{kind}")
    return grid[f"{names[pick(value, names)]}_{kind}"]


def _require_own_value(grid: xr.Dataset | gpd.GeoDataFrame, value: Hashable) -> None:
    """Raise an error if a result of one variable records another name for it than `value`."""
    if value is not None and "value" in grid.attrs:
        pick(str(value), [grid.attrs["value"]])
