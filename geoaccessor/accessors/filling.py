"""Filling the gaps of a raster: at once, or lazily in windows.

The parameters of a large raster are estimated from a sample of its cells. The gaps are then kriged
from all the known cells, or from those in a window together with a thin grid of all the others.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from geoaccessor.common.errors import held_back, optional
from geoaccessor.common.progress import bars
from geoaccessor.common.typing import Array
from geoaccessor.data.lazy import in_memory
from geoaccessor.data.raster import Raster, RasterSource
from geoaccessor.data.samples import Selection, Source, Table, as_names
from geoaccessor.estimation.fit import on_samples
from geoaccessor.estimation.uncertainty.ensemble import Ensemble, is_wanted
from geoaccessor.prediction import mapping
from geoaccessor.problem.options import FitOptions
from geoaccessor.problem.prepare import read
from geoaccessor.selection.choice import choose_and_fit
from geoaccessor.targets.grid_layout import normalized_chunks
from geoaccessor.targets.layout import Where
from geoaccessor.targets.windows import (
    CELLS_PER_WINDOW,
    Index,
    Windows,
    in_runs,
    spaced,
    steps_per_dimension,
    within,
)

# The first sample of a cube takes this many replicates, or more if they are small.
_SAMPLED_REPLICATES = 6
# The thin grid, which covers a whole replicate, has about this many cells.
_THIN_CELLS = 20_000
# The sample of a sparse raster grows until it has enough known cells, or more cells than this.
_MOST_SAMPLED_CELLS = 10_000_000


def filled_values(
    data: xr.Dataset, options: FitOptions, predict_options: dict[str, Any]
) -> tuple[Raster, dict[Hashable, xr.Variable]]:
    """Return the raster, and each of its values with kriged gaps.

    `predict_options` holds options of `Model.predict`.
    """
    selection = Selection(values=as_names(options.value, "value"), by=options.by, time=options.time)
    gappy = _Gappy(Raster.of_samples(data, selection), selection)
    # With areas, or a scale for each station, the fit learns something about each cell. It must
    # then see all the cells, so the raster can be neither sampled nor cut into windows.
    is_divisible = options.support == "point" and options.scale != "site"
    in_windows = (
        is_divisible
        and predict_options.get("chunks") is not None
        and gappy.cells > CELLS_PER_WINDOW
    )
    is_sampled = in_windows or (is_divisible and gappy.cells_per_replicate > CELLS_PER_WINDOW)
    sample = gappy.sample() if is_sampled else data
    first = selection.values[0]
    gaps = data[first].isnull() if options.auto and not in_windows else None
    fitted = choose_and_fit(RasterSource(sample), options, gaps, for_gaps=True)
    is_uncertain = is_wanted(predict_options.pop("parameter_uncertainty", None), fitted)
    ensemble = Ensemble.uncertain(fitted) if is_uncertain else Ensemble.alone(fitted)
    filler = _Filler(
        gappy, ensemble, options, {"block": fitted.structure.of_areas} | predict_options
    )
    if in_windows:
        predictions = filler.lazily()
        chunks = predictions[0].chunksizes
        known = {name: gappy.raster.variable(name).chunk(chunks) for name in selection.values}
    else:
        with held_back():  # The fit has already warned of any faults in these values.
            known = {name: gappy.raster.read(name) for name in selection.values}
        ensemble = ensemble if sample is data else filler.conditioned(RasterSource(data))
        predictions = _kriged(ensemble, gappy.raster, known, filler.predict_options)
    pairs = zip(known.items(), predictions, strict=True)
    return gappy.raster, {name: values.fillna(kriged) for (name, values), kriged in pairs}


def _kriged(
    ensemble: Ensemble,
    raster: Raster,
    known: dict[Hashable, xr.Variable],
    predict_options: dict[str, Any],
) -> list[xr.Variable]:
    """Return each value's predictions, in the cells where any of the `known` values is missing."""
    gaps = xr.Variable.concat([v.isnull() for v in known.values()], "_values").any("_values")
    kriging_options = mapping.take_kriging_options(predict_options := dict(predict_options))
    where = Where(targets=raster, only=gaps, **predict_options)
    kriged = mapping.predict(ensemble, where, variance=False, **kriging_options)
    return [prediction.variable for prediction in kriged.data_vars.values()]


@dataclass(frozen=True, eq=False)
class _Gappy:
    """A raster with gaps, whose values may not be in memory."""

    raster: Raster
    selection: Selection

    @cached_property
    def sizes(self) -> dict[Hashable, int]:
        dims = {dim for name in self.selection.values for dim in self.raster.stored(name).dims}
        return {dim: self.raster.data.sizes[dim] for dim in self.raster.ordered(dims)}

    @cached_property
    def replicate_dims(self) -> tuple[Hashable, ...]:
        """The dimension along which each step is a replicate, if there is one."""
        if self.selection.by is None:
            return ()
        labels = self.raster.stored(self.selection.by)
        is_a_dimension = labels.ndim == 1 and labels.dims[0] in {*self.sizes} - {
            *self.raster.place_dims
        }
        return labels.dims if is_a_dimension and pd.Index(labels.values).is_unique else ()

    @property
    def replicate_sizes(self) -> dict[Hashable, int]:
        return {dim: size for dim, size in self.sizes.items() if dim not in self.replicate_dims}

    @property
    def cells(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def cells_per_replicate(self) -> int:
        return math.prod(self.replicate_sizes.values())

    def has_the_cells_of(self, mask: Any) -> TypeGuard[xr.DataArray]:
        """Return whether a mask lies on the raster's own cells, and so is cut into its windows."""
        if not (isinstance(mask, xr.DataArray) and mask.sizes.items() <= self.sizes.items()):
            return False
        return all(mask.get_index(d).equals(self.raster.data.get_index(d)) for d in mask.dims)

    def windows(self) -> Windows:
        # Stations, or the cells of a mesh, are in no spatial order along their one dimension.
        is_unordered = len(self.raster.place_dims) == 1 and self.raster.axis is None
        whole = self.raster.place_dims if is_unordered else ()
        return Windows.of(self.sizes, self.replicate_dims, whole)

    def sample(self) -> xr.Dataset:
        """Return patches of cells from all over the raster, or all of it if few cells are known."""
        wanted = cells = CELLS_PER_WINDOW // 2
        while cells < self.cells:
            replicates = _SAMPLED_REPLICATES * max(cells // wanted, 1)
            replicates = max(replicates, cells // self.cells_per_replicate)
            steps = {dim: spaced(self.sizes[dim], replicates) for dim in self.replicate_dims}
            counts = steps_per_dimension(
                self.replicate_sizes, cells / math.prod(map(len, steps.values()))
            )
            sample = self.loaded(steps | {d: in_runs(self.sizes[d], n) for d, n in counts.items()})
            with held_back():
                values = Raster.of_samples(sample, self.selection).read(self.selection.values[0])
            if (known := int(values.notnull().sum())) > wanted / 2 or cells > _MOST_SAMPLED_CELLS:
                return sample
            cells = int(cells * min(wanted / max(known, 1), 8))
        return self.raster.data

    def loaded(
        self, steps: dict[Hashable, Any], names: Sequence[Hashable] | None = None
    ) -> xr.Dataset:
        """Return a piece of the raster, with the variables `names` (by default all) loaded."""
        piece = self.raster.data.isel(steps).copy()
        for name, variable in piece.variables.items():
            if variable.chunks and (names is None or name in (*names, *piece.coords)):
                variable.data = in_memory(variable).data
        return piece


@dataclass(frozen=True, eq=False)
class _Filler:
    """Kriges the gaps of a raster, with parameters that were estimated from a sample of cells."""

    gappy: _Gappy
    of_sample: Ensemble
    options: FitOptions
    predict_options: dict[str, Any]

    def conditioned(self, source: Source) -> Ensemble:
        """Return the same models, with the rows of `source` as their data."""
        first = self.of_sample.fitted
        options = replace(self.options, transform=first.observation.transform)
        with held_back():
            samples, _ = read(source, options, first.structure)
            fitted = on_samples(first, samples, options)
        members = [fitted if m is first else fitted.at(m.structure) for m in self.of_sample.members]
        return replace(self.of_sample, fitted=fitted, members=members)

    def lazily(self) -> list[xr.Variable]:
        """Return each value's predictions, as Dask arrays with a task for each window."""
        array, dask = optional("dask.array", "dask"), optional("dask", "dask")
        gappy, windows = self.gappy, self.gappy.windows()
        chunks = normalized_chunks(self.predict_options["chunks"], gappy.sizes)
        # The tasks read their own cells, so that no chunk waits in memory for a later window.
        filler, indices = dask.delayed(self, traverse=False), list(np.ndindex(windows.counts))
        replicate = {
            i: tuple(windows.core(i)[d].start for d in gappy.replicate_dims) for i in indices
        }
        is_cut = len(indices) > len({*replicate.values()})
        thin = {r: filler.thin_grid(r) if is_cut else None for r in {*replicate.values()}}
        kriged = {i: filler.window(i, thin[replicate[i]]) for i in indices}
        blocks, values = np.empty(windows.counts, dtype=object), len(gappy.selection.values)
        for i in indices:
            core = dask.delayed(windows.blend)(i, *(kriged[j] for j in windows.neighbours(i)))
            shape = (values, *(part.stop - part.start for part in windows.core(i).values()))
            blocks[i] = array.from_delayed(core, shape, float)
        stacked = array.block(blocks.tolist())
        return [xr.Variable(list(gappy.sizes), layer.rechunk(chunks)) for layer in stacked]

    def thin_grid(self, replicate: tuple[int, ...]) -> Table:
        """Return a thin grid of a replicate's cells, which serves each window as distant data."""
        gappy, selection = self.gappy, self._selection
        steps: dict[Hashable, Any] = {
            d: [r] for d, r in zip(gappy.replicate_dims, replicate, strict=True)
        }
        counts = steps_per_dimension(gappy.replicate_sizes, _THIN_CELLS)
        steps |= {dim: spaced(gappy.sizes[dim], count) for dim, count in counts.items()}
        with held_back():
            return RasterSource(gappy.loaded(steps, selection.names)).table(selection)

    def window(self, index: Index, thin_grid: Table | None) -> Array:
        """Return the predictions in the cells that one window predicts, by variable."""
        windows, selection, predict_options = (
            self.gappy.windows(),
            self._selection,
            dict(self.predict_options),
        )
        cells, targets = windows.read(index), windows.predicted(index)
        piece = self.gappy.loaded(cells, selection.names)
        sizes = {dim: part.stop - part.start for dim, part in targets.items()}
        with held_back():
            raster = Raster.of_samples(piece.isel(within(targets, cells)), selection)
            known = {name: raster.read(name) for name in selection.values}
            if not any(values.isnull().any() for values in known.values()):
                return np.broadcast_to(np.nan, (len(known), *sizes.values()))
            table = _joined(RasterSource(piece).table(selection), thin_grid, selection)
        if table.columns.empty:
            return np.broadcast_to(np.nan, (len(known), *sizes.values()))
        if self.gappy.has_the_cells_of(mask := predict_options.get("mask")):
            predict_options["mask"] = mask.isel(targets, missing_dims="ignore")
        with bars(False):
            kriged = _kriged(
                self.conditioned(_Rows(table)), raster, known, predict_options | {"chunks": -1}
            )
            return np.array([in_memory(layer.set_dims(sizes)).values for layer in kriged])

    @property
    def _selection(self) -> Selection:
        return self.of_sample.fitted.problem.samples.selection


@dataclass(frozen=True, eq=False)
class _Rows:
    """A `Source` of rows that have already been read."""

    rows: Table

    def table(self, selection: Selection) -> Table:
        return self.rows


def _joined(near: Table, far: Table | None, selection: Selection) -> Table:
    """Return the rows of `near`, and those of `far` that are not among them."""
    if far is None:
        return near
    columns = pd.concat([near.columns, far.columns])
    coordinates = np.vstack([near.coordinates, far.coordinates])
    places = pd.DataFrame(coordinates).assign(
        **{f"key {i}": columns[key].to_numpy() for i, key in enumerate(selection.keys)}
    )
    is_new = ~places.duplicated().to_numpy()
    is_new[: len(near.columns)] = True
    return replace(near, columns=columns[is_new], coordinates=coordinates[is_new])
