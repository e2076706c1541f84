"""Maps of predictions, of their uncertainty, and of distances."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from itertools import takewhile
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from geoaccessor.common.errors import DataError, GeostatError, optional, some
from geoaccessor.common.typing import Array
from geoaccessor.data.cf.candidates import best_pairs
from geoaccessor.data.crs import full_turn, is_geographic, length_unit, wrap_longitudes
from geoaccessor.data.geometry import covers, is_line, merge_polygons
from geoaccessor.data.raster import Raster
from geoaccessor.data.sites import Observations, Sites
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
    layer_label,
    layer_labels,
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
        draw a vertical section. Of a classifier's result, the most likely category is drawn.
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
        return _most_likely(grid, samples, shoreline, ax, style)
    layer = _layer(grid, "prediction", value)
    title = layer.attrs.get("long_name", "prediction")
    return _map(grid, layer, title, samples, shoreline, ax, {"cmap": "viridis"} | style)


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
    return _map(grid, layer**0.5, title, samples, shoreline, ax, {"cmap": "magma_r"} | style)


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
            f"The Dataset has no {kind or 'probability'}. Pass the threshold to predict as "
            "exceeds=."
        )
    layer = _layer(grid, kind, value)
    style = {"cmap": "RdYlBu_r", "vmin": 0, "vmax": 1} | style
    return _map(grid, layer, layer.attrs.get("long_name", kind), samples, shoreline, ax, style)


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
    _colorbar(
        ax,
        bands,
        axis_label(
            f"{plugin.name} distance", hooks(plugin).unit(cells.crs) if plugin.power == 1 else ""
        ),
    )
    ax.scatter(*centre.T, marker="*", s=140, color=COLOURS[1], edgecolors="white", zorder=4)
    _frame(ax, cells.crs, None, hooks(plugin).footprint())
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
    ax = _map(result, layer, title, samples, shoreline, ax, style)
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
        return grid[kind]
    names = [str(n).removesuffix(f"_{kind}") for n in _names(grid) if str(n).endswith(f"_{kind}")]
    if not names:
        raise DataError(
            f"The result has no {kind!r}. Pass all that predict gave, without variance=False."
        )
    if value is not None and isinstance(grid, xr.Dataset):
        value = netcdf_name(f"{value}_{kind}").removesuffix(f"_{kind}")
    return grid[f"{names[pick(value, names)]}_{kind}"]


def _map(
    result: Any, layer: Any, title: str, samples: Any, shoreline: Any, ax: Any, style: Any
) -> Any:
    """Draw one layer of a prediction as geometries, as a grid or as a vertical section.

    `title` labels the colour bar. The title of the axes names the selected time or replicate.
    """
    if isinstance(result, gpd.GeoDataFrame):
        ax, has_value = axes(ax), layer.notna().to_numpy()
        if not has_value.any():
            raise DataError("Every row of the result is NaN, so there is nothing to draw.")
        limits = {"vmin": layer.min(), "vmax": layer.max()}
        style = limits | ({"linewidth": 2} if is_line(result.geometry).any() else {}) | style
        result[has_value].plot(layer.to_numpy()[has_value], ax=ax, **style)
        _colorbar(ax, ax.collections[-1], axis_label(title))
        _frame(ax, result.crs, samples, shoreline)
        # The columns before the predictions hold the replicate and the time. The title names those
        # that have a single value.
        keys = takewhile(lambda name: not str(name).endswith("prediction"), result.columns)
        constant_keys = [key for key in keys if result[key].nunique() == 1]
        _set_title(ax, [layer_label(key, result[key].iloc[0]) for key in constant_keys])
        return ax
    if layer.ndim == 1 and not best_pairs(layer.to_dataset(), [layer.name]):
        raise DataError(
            f"A map needs x and y, and this result lies along {layer.dims[0]!r}. Draw it with "
            f"result[{layer.name!r}].plot()."
        )
    raster = Raster.of(layer)
    values = raster.variable(layer.name)
    is_section = len(raster.place_dims) == 1 and raster.has("z") and raster.data["z"].ndim > 0
    shown_dims = {*raster.place_dims, *(raster.data["z"].dims if is_section else ())}
    if extra := set(values.dims) - shown_dims:
        raise DataError(
            f"A map shows one layer, but the grid also has {some(extra)}. Select one, as in "
            f"grid.isel({next(iter(extra))}=0)."
        )
    if values.ndim != 2:
        raise DataError(
            "A map needs a grid of two dimensions, and this result is a line of cells. Draw it "
            f"with result[{layer.name!r}].plot()."
        )
    if is_section and (samples is not None or shoreline is not None):
        raise GeostatError("A vertical section takes no samples or shoreline. Leave them out.")
    horizontal, vertical = (
        (_along_section(raster)[0], raster.read("z")) if is_section else (raster.x, raster.y)
    )
    x, y = (axis.set_dims(dict(values.sizes)).values for axis in (horizontal, vertical))
    ax = axes(ax)
    mesh = ax.pcolormesh(x, y, values.values, shading="nearest", rasterized=True, **style)
    _colorbar(ax, mesh, axis_label(title))
    if is_section:
        _frame_section(ax, raster)
    else:
        _frame(ax, raster.crs, samples, shoreline)
    _set_title(
        ax, layer_labels(layer.squeeze([d for d in layer.dims if d not in values.dims]), raster)
    )
    return ax


def _set_title(ax: Any, labels: list[str]) -> None:
    """Set the title to the joined labels, unless the axes already have one."""
    if labels and not ax.get_title():
        ax.set_title(axis_label(", ".join(labels)))


def _along_section(raster: Raster) -> tuple[xr.Variable, str]:
    """Return the horizontal coordinate of a vertical section, and its name for the axis."""
    if not (raster.x.ndim and raster.y.ndim):
        return (raster.x, "x") if raster.x.ndim else (raster.y, "y")
    steps = np.hypot(np.diff(raster.x.values), np.diff(raster.y.values))
    return raster.x.copy(data=np.append(0.0, steps.cumsum())), "distance along the section"


def _frame_section(ax: Any, raster: Raster) -> None:
    """Label the axes of a vertical section, and make depths increase downwards.

    The aspect ratio is left free, because most sections are far wider than they are deep.
    """
    is_depth, unit = raster.z_direction == -1, raster.data["z"].attrs.get("units", "")
    ax.set_xlabel(axis_label(_along_section(raster)[1], length_unit(raster.crs)))
    ax.set_ylabel(axis_label("depth" if is_depth else "z", unit))
    ax.set_ylim(sorted(ax.get_ylim(), reverse=is_depth))
    ax.ticklabel_format(style="plain", useOffset=False)


def _colorbar(ax: Any, artist: Any, text: str) -> None:
    """Add a colour bar in inset axes, so that it is as tall as the map at any aspect ratio."""
    ax.figure.colorbar(artist, cax=ax.inset_axes([1.03, 0.0, 0.035, 1.0]), label=text)


def _frame(ax: Any, crs: pyproj.CRS | None, samples: Any, shoreline: Any) -> None:
    """Draw the samples and the shoreline, label the axes, and set the true aspect ratio.

    The limits of the axes stay as they are, even if the samples or the shoreline reach beyond them.
    """
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}

    def to_map_crs(xy: Array, source_crs: pyproj.CRS | None) -> Array:
        xy = np.array(Sites(coordinates=xy, crs=source_crs).to_crs(crs).coordinates)
        if crs is not None and crs.is_geographic:
            xy[:, 0] = wrap_longitudes(xy[:, 0], np.mean(limits["xlim"]), full_turn(crs))
        return xy

    if shoreline is not None:
        area = merge_polygons(shoreline, "shoreline")
        xy, ring = shapely.get_coordinates(
            shapely.get_rings(shapely.get_parts(area.iloc[0])), return_index=True
        )
        xy = to_map_crs(xy, area.crs)
        # A NaN breaks the outline between rings, and where the longitude wraps round.
        breaks = (np.diff(ring) != 0) | (is_geographic(crs) & (np.abs(np.diff(xy[:, 0])) > 180))
        ax.plot(
            *np.insert(xy, np.flatnonzero(breaks) + 1, np.nan, axis=0).T, color="0.2", linewidth=0.5
        )
    if samples is not None:
        xy = to_map_crs(shapely.get_coordinates(samples.geometry), samples.crs)
        size = float(np.clip(3000 / max(len(xy), 1), 1.5, 12))
        ax.scatter(*xy.T, s=size, color="white", edgecolors="black", linewidths=size / 24, zorder=3)
    names, aspect = ("x", "y"), 1.0
    if crs is not None and crs.is_geographic:
        names = ("longitude", "latitude")
        aspect = 1 / max(np.cos(np.mean(limits["ylim"]) * 2 * np.pi / full_turn(crs)), 0.1)
    ax.set(
        xlabel=axis_label(names[0], length_unit(crs)), ylabel=axis_label(names[1], length_unit(crs))
    )
    ax.set(aspect=aspect, **limits)
    ax.ticklabel_format(style="plain", useOffset=False)
    # Eastings make long tick labels, so a narrow map gets fewer of them to avoid overlaps.
    width = np.ptp(limits["xlim"]) / (aspect * np.ptp(limits["ylim"]))
    ax.locator_params("x", nbins=int(np.clip(6 * width, 2, 5)))
    ax.locator_params("y", nbins=5)
