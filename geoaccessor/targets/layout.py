"""Turning `where` and the grid options into a layout of targets, for a frame or for a grid."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.common.arguments import require_flags
from geoaccessor.common.errors import DataError, GeostatError
from geoaccessor.common.typing import Array, Numbers
from geoaccessor.data.cf.units import declared_height_unit
from geoaccessor.data.covariates import (
    Covariates,
    Gridded,
    read_covariate_layers,
    read_layer,
    read_layers,
)
from geoaccessor.data.geometry import Polygons, active_geometry, is_line, is_polygon, merge_polygons
from geoaccessor.data.plausibility import check_targets
from geoaccessor.data.raster import Raster, cell_edges, value_name
from geoaccessor.data.samples import Samples
from geoaccessor.data.supports.shapes import Shapes, Weighting
from geoaccessor.data.supports.weights import Weights, read_weights
from geoaccessor.data.times import time_labels
from geoaccessor.plugin.structure import Structure
from geoaccessor.targets.channel_grid import channel_grid
from geoaccessor.targets.frame_layout import FrameLayout
from geoaccessor.targets.grid import (
    Box,
    box_of_area,
    box_of_points,
    new_grid,
    new_grid_of_volumes,
    with_mask,
)
from geoaccessor.targets.grid_layout import Chunks, GridLayout
from geoaccessor.targets.heights import z_sign
from geoaccessor.targets.lines import in_pieces
from geoaccessor.targets.reader import TargetReader

Places: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry | Gridded | None
Mask: TypeAlias = Polygons | xr.DataArray | None

# A point pattern's intensity is predicted at the centres of a map's cells only if at least this
# many of them fit in a cell in which the points were counted. Larger cells get their average.
_CENTRES_PER_COUNT = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Where:
    """The options that say where to predict; `Model.predict` explains them.

    `only` is a mask of the cells of a raster to compute. It applies in addition to `mask`.
    `may_average` allows a point pattern's intensity to be averaged over cells without `block`.
    """

    targets: Places | Raster = None
    resolution: Numbers | None = None
    bounds: Sequence[float] | None = None
    crs: Any = None
    mask: Mask = None
    times: ArrayLike | None = None
    covariates: Covariates = None
    block: bool = False
    weights: Weights = None
    chunks: Chunks = None
    only: xr.Variable | None = None
    may_average: bool = False

    def __post_init__(self) -> None:
        require_flags(block=self.block)

    @property
    def asks_for_a_grid(self) -> bool:
        return any(option is not None for option in (self.resolution, self.bounds, self.crs))


def lay_out(
    where: Where, samples: Samples, structure: Structure, in_trend: Sequence[Hashable] = ()
) -> FrameLayout | GridLayout:
    """Return the layout of the targets that `where` describes, making a new grid if needed.

    A grid is confined to the footprints of the distances. Points are not, because a distance may
    snap them to its domain. `in_trend` names the columns that the trend reads.
    """
    if samples.axis is not None:
        where = _along_the_axis(where, samples)
    footprints = structure.footprints() + (() if samples.window is None else (samples.window,))
    targets = as_targets(where.targets, list(samples.sites.columns), samples.sites.crs)
    crs, keys = samples.sites.crs, samples.selection.keys
    undeclared = targets is not None and (targets.crs is None) != (crs is None)
    if targets is not None and targets.crs is not None:
        crs = targets.crs
    source_crs, crs = crs, crs if where.crs is None else _checked_crs(where.crs, crs, targets)
    gridded_mask = isinstance(where.mask, xr.DataArray)
    areas = () if where.mask is None or gridded_mask else (merge_polygons(where.mask, "mask"),)
    # Geometry without a CRS is in that of the samples, whatever the targets' may be.
    areas, footprints = (
        tuple(a if a.crs else a.set_crs(samples.sites.crs) for a in group)
        for group in (areas, footprints)
    )
    layers = read_covariate_layers(where.covariates, samples.sites.columns, keys, samples.sites.crs)
    are_lines = isinstance(targets, gpd.GeoDataFrame) and is_line(targets.geometry).all()
    if are_lines and where.resolution is not None and where.bounds is None:
        targets = in_pieces(targets, where.resolution, samples.sites.crs)
    elif targets is None or where.asks_for_a_grid:
        if isinstance(targets, Raster):
            layers = (
                read_layers([targets.data], samples.sites.columns, keys, samples.sites.crs) | layers
            )
        box = _default_box(targets, samples, footprints, source_crs, crs)
        if areas and targets is None:
            box = with_mask(box, box_of_area(areas[0], crs), crs)
        targets = _new_grid(where, box, crs, samples, structure)
        is_default = where.targets is None and where.resolution is None and where.bounds is None
        if footprints and is_default and not where.block:
            targets = channel_grid(targets, box, footprints[0], samples.sites.to_crs(crs))
    shown_box = box_of_area(areas[0], crs) if areas and where.targets is None else _corners(targets)
    check_targets(shown_box, crs, samples.sites, undeclared)
    # A raster without a CRS is in the CRS that the targets would have without `crs=`.
    layers = {name: replace(layer, crs=layer.crs or source_crs) for name, layer in layers.items()}
    reader = TargetReader(
        samples=samples,
        crs=crs,
        areas=areas,
        domains=footprints[: len(structure.footprints())],
        weighting=_weighting(where, targets, crs),
        layers=layers,
        optional=structure.optional_columns() - {*keys, *in_trend, *samples.mapped_labels},
    )
    if samples.selection.use_z and (not isinstance(targets, Raster) or targets.has("z")):
        reader = replace(reader, z_sign=z_sign(targets, crs, samples.sites, structure.z_scale))
    shown = None
    if (
        isinstance(where.mask, xr.DataArray)
        and (shown := _on_same_cells(where.mask, targets)) is None
    ):
        mask = read_layer(where.mask, (), samples.sites.crs)
        reader = replace(reader, mask=replace(mask, crs=mask.crs or source_crs))
    if where.only is not None:
        shown = where.only if shown is None else where.only & shown
    if isinstance(targets, Raster):
        keeps_to_the_window = where.mask is None and where.bounds is None
        reader = replace(
            reader, areas=areas + (footprints if keeps_to_the_window else reader.domains)
        )
        block = where.block or (where.may_average and _is_too_coarse_for_points(targets, reader))
        return GridLayout.of(targets, reader, where.times, block, shown, where.chunks)
    if where.chunks is not None:
        raise GeostatError("chunks= needs a grid. For a GeoDataFrame of targets, leave it out.")
    if where.block and (targets.geom_type == "Point").any():
        raise GeostatError("block=True needs a grid or polygons: a point has no area to average.")
    return FrameLayout.of(targets, reader, where.times)


def as_targets(
    places: Places | Raster, covariates: Sequence[Hashable] = (), crs: pyproj.CRS | None = None
) -> gpd.GeoDataFrame | Raster | None:
    """Convert any accepted form of targets to a GeoDataFrame or a `Raster`. None stays None.

    A raster is read on the axes of the variables `covariates`. If it has no CRS, it is assumed to
    be in `crs`.
    """
    if isinstance(places, Raster):
        return places
    if isinstance(places, xr.DataArray | xr.Dataset):
        return Raster.of(places, [name for name in covariates if name not in ("x", "y")], crs)
    if isinstance(places, shapely.Geometry):
        places = gpd.GeoSeries([places])
    if isinstance(places, gpd.array.GeometryArray):
        places = gpd.GeoSeries(places)
    if isinstance(places, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=places)
    if isinstance(places, gpd.GeoDataFrame):
        active_geometry(places)
    elif places is not None:
        raise DataError(
            f"Targets must be a GeoDataFrame, a GeoSeries, a DataArray or a Dataset, not a "
            f"{type(places).__name__}. Make points with geopandas.points_from_xy. A fitted model "
            "can also make a grid: leave the targets out of predict, and pass resolution=."
        )
    return places


def has_shapes(places: Places) -> bool:
    """Return whether some targets are polygons or lines, and so get averages."""
    if places is None or isinstance(places, xr.DataArray | xr.Dataset):
        return False
    shapes = cast(gpd.GeoDataFrame, as_targets(places)).geometry
    return any(is_polygon(shapes) | is_line(shapes))


def _new_grid(
    where: Where, box: Box, crs: pyproj.CRS | None, samples: Samples, structure: Structure
) -> Raster:
    """Make the grid that the options ask for. Under `use_z` they may ask for layers too."""
    has_layers = np.size(where.resolution) == 3 or np.size(where.bounds) == 6  # type: ignore[arg-type]
    if not (has_layers and samples.selection.use_z):
        return new_grid(box, crs, where.resolution, where.bounds)
    heights = samples.sites.to_crs(crs).coordinates[:, 2]
    grid = new_grid_of_volumes(box, heights, crs, where.resolution, where.bounds)
    if structure.z_scale < 0 and not declared_height_unit(samples.sites.crs):
        grid.data["z"].attrs["positive"] = "down"
    return grid


def _weighting(
    where: Where, targets: gpd.GeoDataFrame | Raster, crs: pyproj.CRS | None
) -> Weighting | None:
    """Read `weights=`, or raise an error if there is nothing for it to weight."""
    if where.weights is None:
        return None
    if isinstance(targets, Raster):
        has_averages = where.block and not targets.has("z")
    else:
        has_averages = targets.empty or has_shapes(targets)
    if not has_averages:
        raise GeostatError(
            "weights= weights averages over polygons, lines or level cells. Give those as targets, "
            "with block=True for a grid, or leave it out."
        )
    return read_weights(where.weights, crs)


def _is_too_coarse_for_points(grid: Raster, reader: TargetReader) -> bool:
    """Return whether a grid's centres would miss the peaks of a point pattern's intensity.

    That is so if its cells are not much smaller than those in which the points were counted, or are
    larger than those of a covariate. Only the cells' averages then add up to the count.
    """
    samples = reader.samples
    has_cells = grid.cell_size or (grid.is_rectilinear and min(grid.x.size, grid.y.size) > 1)
    if samples.window is None or samples.supports is None or not has_cells:
        return False
    typical = np.array([[np.median(part.values) for part in grid.cells("A map of intensity")]])
    cell = Shapes.of_cells(typical[:, :2], typical[:, 2:], reader.crs)
    is_wide = cell.measures(samples.sites.crs) * _CENTRES_PER_COUNT > samples.supports.typical_area
    return bool(is_wide.item() or cell.cells_of(reader.layers.values()).item() > 1)


def _corners(targets: gpd.GeoDataFrame | Raster) -> Box:
    """Return the bounding box of the targets' geometry, or of the centres of their cells."""
    if not isinstance(targets, Raster):
        return tuple(targets.total_bounds) if len(targets) else (np.nan,) * 4
    x, y = targets.x.values, targets.y.values
    return np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y)


def _checked_crs(
    requested: Any, current: pyproj.CRS | None, targets: gpd.GeoDataFrame | Raster | None
) -> pyproj.CRS:
    """Return the CRS that `crs=` asks for, or raise an error if it cannot be used here."""
    if isinstance(targets, gpd.GeoDataFrame):
        raise GeostatError(
            "crs= makes a new grid, so it cannot go with a GeoDataFrame of targets. Convert the "
            "targets or the result with to_crs."
        )
    if current is None:
        raise GeostatError(
            "crs= cannot convert from samples that have no CRS. Declare theirs with set_crs, or "
            ".rio.write_crs for a raster, and fit again."
        )
    try:
        crs = pyproj.CRS.from_user_input(requested)
    except (pyproj.exceptions.CRSError, TypeError, ValueError) as error:
        raise GeostatError(f"crs must be a CRS such as 'EPSG:4326', not {requested!r}.") from error
    if not (crs.is_projected or crs.is_geographic):
        raise GeostatError(f"crs must be projected or geographic, which {crs.name} is not.")
    return crs


def _default_box(
    targets: gpd.GeoDataFrame | Raster | None,
    samples: Samples,
    footprints: tuple[gpd.GeoSeries, ...],
    source_crs: pyproj.CRS | None,
    crs: pyproj.CRS | None,
) -> Box:
    """Return the box in `crs` that a new grid covers if no bounds are given.

    It is that of a raster of targets, or else of the first footprint, or else of the samples.
    `source_crs` is the CRS of the targets if they have one, and otherwise that of the samples.
    """
    if targets is None:
        if footprints:
            return box_of_area(footprints[0], crs)
        return box_of_points(_outline_of_samples(samples), source_crs, crs)
    if not isinstance(targets, Raster):
        raise GeostatError(
            "resolution= and bounds= make a new grid, so they cannot go with a GeoDataFrame of "
            "targets. To map inside polygons, pass them as mask=. Lines take resolution= alone."
        )
    box = _corners(targets)
    if targets.is_rectilinear and min(targets.x.size, targets.y.size) > 1:
        x, y = cell_edges(np.sort(targets.x.values)), cell_edges(np.sort(targets.y.values))
        box = x[0], y[0], x[-1], y[-1]
    if crs == source_crs:
        return box
    inside = np.stack(np.meshgrid(*np.linspace(box[:2], box[2:], 101).T), axis=-1).reshape(-1, 2)
    return box_of_points(inside, source_crs, crs)


def _outline_of_samples(samples: Samples) -> Array:
    """Return points whose bounding box is that of the samples, including any areas of theirs."""
    if samples.supports is None:
        return samples.sites.coordinates
    return samples.supports.outlines[:, :4].reshape(-1, 2)


def _along_the_axis(where: Where, samples: Samples) -> Where:
    """Return `where` with its targets as a `Raster` along the axis of a transect or series.

    If no targets were given, they are even steps from the first sample to the last.
    """
    targets = where.targets
    assert samples.axis is not None
    if isinstance(targets, Raster):
        return where
    if (
        where.crs is not None
        or where.bounds is not None
        or (targets is not None and where.resolution is not None)
    ):
        raise GeostatError(
            f"Give either the places along {samples.axis.name!r}, or resolution= alone."
        )
    if targets is None:
        x = samples.sites.coordinates[:, 0]
        cells = new_grid((x.min(), 0, x.max(), 1e-9 * np.ptp(x)), None, where.resolution, None)
        step = (cells.cell_size or (1.0, 1.0))[0]
        steps = x.min() + step * np.arange(int(np.ptp(x) / step + 1e-9) + 1)
        name, labels = samples.axis.name, time_labels(steps, samples.axis.clock)
        targets = xr.Dataset(coords={name: ([name], labels)})
    if not isinstance(targets, xr.DataArray | xr.Dataset):
        raise DataError(
            f"The model lies along {samples.axis.name!r}. Give a DataArray with that coordinate."
        )
    return replace(where, targets=Raster.along(targets, *samples.axis), resolution=None)


def _on_same_cells(mask: xr.DataArray, targets: gpd.GeoDataFrame | Raster) -> xr.Variable | None:
    """Return a mask as booleans if it lies on exactly the cells of the targets, or else None.

    Such a mask needs no lookup by coordinates, and may also vary in time.
    """
    if not isinstance(targets, Raster) or not set(mask.dims) <= set(targets.data.dims):
        return None
    mask_raster = (
        Raster.of(mask, assumed=targets.crs)
        if targets.axis is None
        else Raster.along(mask, *targets.axis)
    )
    same_places = mask_raster.x.equals(targets.x) and mask_raster.y.equals(targets.y)
    same_labels = all(mask.get_index(d).equals(targets.data.get_index(d)) for d in mask.dims)
    if not (same_places and same_labels and mask_raster.crs in (None, targets.crs)):
        return None
    return mask_raster.variable(value_name(mask)).fillna(0) != 0
