"""Targets that are the cells of a grid, computed in chunks or lazily on Dask."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.common.errors import DataError, GeostatError, PredictionWarning, optional, warn
from geoaccessor.common.memory import require_memory
from geoaccessor.common.progress import bars, progress
from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.data.cf.grid_mapping import grid_mapping_names
from geoaccessor.data.raster import Raster
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.times import as_coordinate
from geoaccessor.targets.blocks import Average, Blocks
from geoaccessor.targets.grid import GRID_MAPPING, with_crs
from geoaccessor.targets.reader import Evaluate, Outputs, TargetReader, requested_times
from geoaccessor.targets.writing import (
    readable_in_gdal,
    require_free_names,
    with_legal_keys,
    with_placed_axes,
)

# The forms of `chunks=`, as in Dask: a size, `"auto"`, a size for each dimension, or a dict of
# those.
Chunks: TypeAlias = int | str | tuple[int, ...] | dict[Hashable, Any] | None

# The average over a cell of two or three dimensions starts with this many nodes, and gets more if
# it needs them.
_FIRST_NODES = {2: 4**2, 3: 2**3}
# Targets are evaluated in chunks of this many. Larger chunks have less overhead but need more
# memory.
_SITES_AT_ONCE = 262_144
# These are the keys of the inputs that are not columns. They are tuples so that they cannot clash
# with a name of the user's.
_X, _Y, _Z, _SHOWN = (("cell", part) for part in ("x", "y", "z", "shown"))
_DX, _DY, _DZ = (("side", axis) for axis in "xyz")


@dataclass(frozen=True, eq=False)
class GridLayout:
    """The layout of targets that are the cells of a grid.

    Attributes
    ----------
    inputs
        Everything that is known for each cell: its coordinates, covariates, replicate and time, its
        size if it is a block, and whether it is shown.
    sizes
        The size of each dimension of the grid, in the order of the result.
    chunks
        The Dask chunks of a lazy result, or None to compute the result at once.
    given_names
        The names of the variables that the raster had before replicates or times were added.
    """

    raster: Raster
    inputs: dict[Hashable, xr.Variable]
    sizes: dict[Hashable, int]
    reader: TargetReader
    chunks: Chunks
    given_names: frozenset[Hashable]

    @classmethod
    def of(
        cls,
        raster: Raster,
        reader: TargetReader,
        times: ArrayLike | None,
        block: bool,
        shown: xr.Variable | None,
        chunks: Chunks,
    ) -> Self:
        """Make the layout for a raster of targets.

        With `block`, each cell is averaged over. `shown` masks the cells to compute. Without
        `chunks`, a lazy raster passes its own chunks on to the result.
        """
        selection, given_names = reader.samples.selection, frozenset(raster.data.variables)
        require_free_names(selection.keys, {"x", "y"} & given_names | {GRID_MAPPING})
        if reader.samples.is_dated:
            raster = raster.dated_by(selection.keys, reader.columns)
        if reader.varies_by_replicate and not raster.has(selection.by):
            assert reader.samples.replicate_labels is not None
            labels = as_coordinate(reader.samples.replicate_labels).rename(selection.by)
            raster = replace(raster, data=raster.data.assign_coords({selection.by: labels}))
        if times is not None or (selection.time is not None and not raster.has(selection.time)):
            raster = _at_times(raster, reader, requested_times(times, reader.samples))
        reader.require_columns(
            [name for name in raster.data.variables if raster.has(name)], [*raster.data]
        )
        names = [n for n in (*reader.columns, selection.by, selection.time) if raster.has(n)]
        inputs: dict[Hashable, xr.Variable] = {_X: raster.x, _Y: raster.y}
        inputs |= {name: raster.variable(name) for name in names}
        if selection.use_z and not raster.has("z"):
            raise DataError(
                "A model with use_z needs heights at its targets. Pass resolution=(dx, dy, dz), "
                "points with z, or a Dataset with the coordinates x, y and z."
            )
        if selection.use_z:
            inputs[_Z] = raster.heights(reader.crs)
        if block:
            inputs[_X], inputs[_Y], inputs[_DX], inputs[_DY] = raster.cells("block=True")
        if block and selection.use_z:
            inputs[_Z], inputs[_DZ] = raster.layers(reader.crs)
        if shown is not None:
            inputs[_SHOWN] = shown
        dims = raster.ordered({dim for variable in inputs.values() for dim in variable.dims})
        sizes = {dim: raster.data.sizes[dim] for dim in dims}
        if chunks is None:
            lazy = [v.chunksizes for v in raster.data.variables.values() if v.chunks]
            chunks = {
                d: c for chunk_sizes in lazy[::-1] for d, c in chunk_sizes.items() if d in sizes
            } or None
        return cls(raster, inputs, sizes, reader, chunks, given_names)

    @property
    def replicate_labels(self) -> pd.Index | None:
        """The replicates over which the result is repeated, or None if the grid has its own."""
        samples = self.reader.samples
        return None if samples.selection.by in self.inputs else samples.replicate_labels

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one layer of the result: the replicates, and then the grid."""
        return 1 if (labels := self.replicate_labels) is None else len(labels), *self.sizes.values()

    def compute(self, evaluate: Evaluate, outputs: Outputs) -> Any:
        """Evaluate all the cells, and return an array of shape (layers, replicates, *grid).

        It is a Dask array if there are chunks, unless the cells must be evaluated jointly.
        """
        leading = (outputs.layers, self.shape[0])
        job = _Job(self.reader, evaluate, tuple(self.inputs), leading, outputs.joint)
        if self.chunks is not None and not outputs.joint:
            return self._lazy(job)
        cells = math.prod(self.sizes.values())
        require_memory(
            (32.0 if outputs.joint else 8.0) * cells * math.prod(leading),
            f"A result of {cells:,} cells",
            "Coarsen the resolution (in the unit of the CRS), or "
            + ("draw fewer fields." if outputs.joint else "pass chunks= for a lazy one."),
        )
        result = job(*(variable.set_dims(self.sizes).values for variable in self.inputs.values()))
        if np.isnan(result[0]).all() and np.any(self.inputs.get(_SHOWN, True)):
            warn(
                "Every cell is NaN: the grid misses the mask, the distance's domain or a "
                "covariate's raster, or lies beyond max_distance. Check their CRSs, and the bounds "
                "and resolution.",
                PredictionWarning,
            )
        return result

    def to_dataset(self, values: Any, outputs: Outputs) -> xr.Dataset:
        """Return the result of `compute` as a Dataset with the grid's coordinates and CRS."""
        data, labels, dims = self.raster.data, self.replicate_labels, tuple(self.sizes)
        mappings = [] if self.raster.mapping is None else [self.raster.mapping]
        foreign = [n for n, v in data.coords.items() if not set(v.dims) <= set(dims)]
        foreign += [name for name in grid_mapping_names(data) if name not in mappings]
        grid = data.set_coords(mappings).coords.to_dataset()
        grid = grid.drop_vars(
            [*foreign, *(n for n in outputs.variables if not outputs.joint)], errors="ignore"
        )
        if not mappings and self.reader.crs is not None:
            grid, mappings = with_crs(grid, self.reader.crs), [GRID_MAPPING]
        selection = self.reader.samples.selection
        coords = dict[Hashable, Any](grid.coords.variables)
        if labels is not None:
            coords[selection.by] = as_coordinate(labels).rename(selection.by)
            dims = (selection.by, *dims)
        result = outputs.dataset(values if labels is not None else values[:, 0], dims, coords)
        result = result.assign_coords(grid.coords)  # This restores their indexes.
        for variable in result.data_vars.values():
            variable.encoding["_FillValue"] = np.nan  # a GeoTIFF's nodata
            if mappings:
                # The name goes in the attributes only. In the encoding it would be lost after
                # arithmetic, and having it in both places makes export fail.
                variable.attrs["grid_mapping"] = mappings[0]
        added_keys = [key for key in selection.keys if key not in self.given_names]
        result = with_legal_keys(result, added_keys)
        return readable_in_gdal(with_placed_axes(result, self.raster, next(iter(mappings), None)))

    def _lazy(self, job: "_Job") -> Any:
        """Return a Dask array that runs `job` on each chunk of the grid."""
        array, dask = optional("dask.array", "dask"), optional("dask", "dask")
        chunks = normalized_chunks(self.chunks, self.sizes)
        by_dim = dict(zip(self.sizes, chunks, strict=True))
        inputs = [
            variable.chunk({dim: by_dim[dim] for dim in variable.dims}).set_dims(self.sizes).data
            for variable in self.inputs.values()
        ]
        return array.map_blocks(
            _run_quietly,
            *(layer.rechunk(chunks) for layer in inputs),
            # The job is a single key in the graph, so that the model is sent to each worker once.
            job=dask.delayed(job, traverse=False),
            new_axis=[0, 1],
            chunks=(*((size,) for size in job.leading), *chunks),
            meta=np.empty((0,) * (len(chunks) + 2)),
        )


def normalized_chunks(chunks: Chunks, sizes: Mapping[Hashable, int]) -> tuple[tuple[int, ...], ...]:
    """Return the sizes of the chunks along each dimension, for the option `chunks=`."""
    array, requested = optional("dask.array", "dask"), chunks
    try:
        if isinstance(requested, dict):
            requested = {list(sizes).index(dim): size for dim, size in requested.items()}
        return array.core.normalize_chunks(requested, (*sizes.values(),), limit=2**21, dtype=float)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise GeostatError(
            f"chunks={chunks!r} does not fit the dimensions {sizes}. Give a size, 'auto', or a "
            "dict of sizes by dimension."
        ) from error


@dataclass(frozen=True, eq=False)
class _Job:
    """A callable that computes a block of cells from their inputs, a limited number at a time.

    It takes one array for each of the `keys` of `GridLayout.inputs`. `leading` holds the numbers of
    layers and of replicates in the result. With `joint`, all the cells are evaluated together.
    """

    reader: TargetReader
    evaluate: Evaluate
    keys: tuple[Hashable, ...]
    leading: tuple[int, int]
    joint: bool

    def __call__(self, *blocks: Array) -> Array:
        shape, size = blocks[0].shape, blocks[0].size
        result = np.full((*self.leading, size), np.nan)
        for part in progress(slices(size, size if self.joint else _SITES_AT_ONCE), "Mapping"):
            cells = {key: block.flat[part] for key, block in zip(self.keys, blocks, strict=True)}
            values, rows = self._cells(cells)
            result[..., part.start + rows] = values
        return result.reshape(*self.leading, *shape)

    def _cells(self, cells: dict[Hashable, Array]) -> tuple[Array, Array]:
        """Evaluate those of some cells that are shown, and return their values and positions."""
        centres = np.column_stack([cells.pop(key) for key in (_X, _Y, _Z) if key in cells])
        rows = np.flatnonzero(cells.pop(_SHOWN, np.ones(len(centres))))
        rows = rows[self.reader.shows(centres[rows])]
        if not len(rows):
            return np.empty((*self.leading, 0)), rows
        centres = centres[rows].astype(float)
        sides = [cells.pop(key)[rows] for key in (_DX, _DY, _DZ) if key in cells]
        labels = pd.MultiIndex.from_arrays(centres[:, :2].T) if cells else range(len(rows))
        table = pd.DataFrame({name: column[rows] for name, column in cells.items()}, labels)
        if not sides:
            return self.evaluate(self.reader.points(centres, table)), rows
        assert isinstance(self.evaluate, Average)
        shapes = Shapes.of_cells(centres, np.column_stack(sides), self.reader.crs)
        blocks = Blocks.of(shapes, table, self.reader, _FIRST_NODES[len(sides)])
        return self.evaluate.average(blocks)[0], rows


def _run_quietly(*blocks: Array, job: _Job) -> Array:
    """Run a job on one Dask chunk, without progress bars."""
    with bars(False):
        return job(*blocks)


def _at_times(raster: Raster, reader: TargetReader, labels: Array) -> Raster:
    """Return the raster with a dimension of the times `labels` in place of any that it had."""
    name, data = reader.samples.selection.time, raster.data
    if name in data.variables:
        dims = set(data[name].dims)
        if changing := [n for n in reader.columns if n in data and dims & set(data[n].dims)]:
            raise GeostatError(
                f"times= cannot be used while the covariate {changing[0]!r} has times of its own. "
                "Select the times on the raster instead."
            )
        # Keep one layer of each variable, because the variables record the order of the other
        # dimensions.
        data = data.isel(dict.fromkeys(dims, 0), drop=True).drop_vars([name], errors="ignore")
    data = data.assign_coords({name: (name, labels)})
    return replace(raster, data=data)
