"""Drawing one layer of a result, with its colour bar, frame and title."""

from __future__ import annotations

from itertools import takewhile
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

from geoaccessor.common.errors import DataError, GeostatError, some
from geoaccessor.common.typing import Array
from geoaccessor.data.cf.candidates import best_pairs
from geoaccessor.data.crs import full_turn, is_geographic, length_unit, wrap_longitudes
from geoaccessor.data.geometry import is_line, merge_polygons
from geoaccessor.data.raster import Raster
from geoaccessor.data.sites import Sites
from geoaccessor.plot._style import axes, axis_label
from geoaccessor.targets.writing import (
    layer_label,
    layer_labels,
)


def draw_layer(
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
        add_colorbar(ax, ax.collections[-1], axis_label(title))
        frame_map(ax, result.crs, samples, shoreline)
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
    add_colorbar(ax, mesh, axis_label(title))
    if is_section:
        _frame_section(ax, raster)
    else:
        frame_map(ax, raster.crs, samples, shoreline)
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


def add_colorbar(ax: Any, artist: Any, text: str) -> None:
    """Add a colour bar in inset axes, so that it is as tall as the map at any aspect ratio."""
    ax.figure.colorbar(artist, cax=ax.inset_axes([1.03, 0.0, 0.035, 1.0]), label=text)


def frame_map(ax: Any, crs: pyproj.CRS | None, samples: Any, shoreline: Any) -> None:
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
