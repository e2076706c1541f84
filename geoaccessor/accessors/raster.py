"""`DataArray.geostat` and `Dataset.geostat`."""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from geoaccessor.accessors.common import Accessor, split_options
from geoaccessor.accessors.filling import filled_values
from geoaccessor.common.calls import public_call
from geoaccessor.common.errors import DataError, GeostatError
from geoaccessor.common.typing import Array
from geoaccessor.data.cf.values import describes_storage
from geoaccessor.data.layer import Layer
from geoaccessor.data.raster import Raster, RasterSource, as_dataset, value_name
from geoaccessor.data.samples import Names
from geoaccessor.problem.options import FitOptions
from geoaccessor.targets.geotiff import write_geotiff
from geoaccessor.targets.layout import Places
from geoaccessor.targets.writing import readable_in_gdal, with_placed_axes

_NOT_FOR_FILL = (
    "where",
    "resolution",
    "bounds",
    "crs",
    "times",
    "quantiles",
    "exceeds",
    "variance",
)


class RasterAccessor(Accessor):
    """The calls that `.geostat` has on a Dataset and on a DataArray."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def fill(self, value: Names = None, **options: Any) -> Any:
        """Fill the NaN and nodata cells of a raster by kriging them from its other cells.

        On a large raster with no `covariance` given, an exponential term is added to the Matérn if
        the AIC clearly prefers that. This keeps wide gaps from falling back to the mean. If the
        raster has more than 512 × 512 cells, the parameters are estimated from a sample of them.

        With `chunks=` (extra `dask`), the result is lazy, and the raster need not fit in memory. It
        is then filled in overlapping windows. A cube with `by=` is filled one replicate at a time.

        Parameters
        ----------
        value
            The variable to fill. A DataArray, or a Dataset with one raster, needs none.
        options
            Those of `fit` and of `Model.predict`, except the ones that change the grid or add
            outputs. Cells outside `mask` stay empty.

        Returns
        -------
        DataArray or Dataset
            A copy of the raster, of the same kind, in which the known cells are unchanged.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> raster = rain.geostat.krige("rainfall", resolution=20).prediction
        >>> raster[3:5, 4:7] = float("nan")
        >>> int(raster.geostat.fill().isnull().sum())
        0
        """
        for key in set(options) & set(_NOT_FOR_FILL):
            raise GeostatError(f"fill keeps the raster's own cells and takes no {key}=. Use krige.")
        show_bars = options.pop("progress", None)
        for_fit, for_predict = split_options(options)
        fit_options = FitOptions(value=self._value(value), **for_fit)
        with public_call(show_bars):
            raster, values = filled_values(as_dataset(self._data), fit_options, for_predict)
        filled = readable_in_gdal(with_placed_axes(raster.data, raster, raster.mapping))
        for name, variable in values.items():
            filled[name] = _stored_like(raster.data[name].variable, variable)
        if isinstance(self._data, xr.Dataset):
            return filled
        return filled[next(iter(values))].rename(self._data.name)

    def to_geotiff(self, path: str | os.PathLike[str]) -> None:
        """Write the grid as a north-up GeoTIFF (extra `io`).

        The grid's axes may be in any order and unit, but must be evenly spaced.
        Each variable gets a band for each date or replicate, with a name such as
        `prediction, 2024-03-31`.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced only once the new one is complete. Its
            `.aux.xml`, `.ovr` and `.msk` files, which describe the old contents, are then removed.
        """
        write_geotiff(Raster.of(self._data), path)

    def _source(self) -> RasterSource:
        return RasterSource(self._data)


class DatasetAccessor(RasterAccessor):
    """The `.geostat` accessor of a Dataset.

    `ga.DatasetAccessor(raster)` is the same as `raster.geostat`, and is visible to editors and type
    checkers.
    """

    def _value(self, value: Names) -> Names:
        assert isinstance(self._data, xr.Dataset)
        rasters = [name for name, variable in self._data.data_vars.items() if variable.ndim]
        return rasters[0] if value is None and len(rasters) == 1 else super()._value(value)


class DataArrayAccessor(RasterAccessor):
    """The `.geostat` accessor of a DataArray.

    `ga.DataArrayAccessor(raster)` is the same as `raster.geostat`, and is visible to editors and
    type checkers.
    """

    def krige(self, where: Places = None, **options: Any) -> Any:  # type: ignore[override]
        """Fit a model and predict with it, in one call.

        Parameters
        ----------
        where
            Points, lines, polygons or a raster, as for `Model.predict`. None makes a new grid.
        options
            Any option of `fit` or of `Model.predict`.

        Returns
        -------
        GeoDataFrame or Dataset
            `prediction` and `variance`, as from `Model.predict`.
        """
        if isinstance(where, str):
            raise GeostatError(
                f"A DataArray is its own value, so leave out {where!r}. The first argument is "
                "where to predict."
            )
        return super().krige(None, where, **options)

    def decoded(self, crs: Any = None) -> xr.DataArray:
        """Return one layer of a raster in a standard form, for a plugin that takes a raster.

        Parameters
        ----------
        crs
            The CRS to assume if the raster declares none.

        Returns
        -------
        DataArray
            The values in memory, unpacked, with NaN for missing data. The dimensions are `row` and
            `column`. The coordinates `x` and `y` are in the unit of the attribute `crs`, which is a
            `pyproj.CRS` or None. They lie along `column` and `row`, or along both if the grid is
            curvilinear.

        Examples
        --------
        >>> import xarray as xr, geoaccessor
        >>> raster = xr.DataArray([[1, 2], [3, -9]], {"lon": [4, 5], "lat": [50, 51]})
        >>> raster.assign_attrs(_FillValue=-9).geostat.decoded().values.tolist()
        [[1.0, 3.0], [2.0, nan]]
        """
        crs = None if crs is None else pyproj.CRS.from_user_input(crs)
        name = self._value(None)
        with public_call(False):
            layer = Layer.of(raster := Raster.of(self._data, [name], crs), name)
            dims = tuple(dict.fromkeys([*layer.y.dims, *layer.x.dims]))
            if len(dims) != 2:
                raise DataError(f"{name!r} is not on a grid of two dimensions. Give a raster.")
            renamed = dict(zip(dims, ("row", "column"), strict=True))
            values, x, y = (
                ([renamed[dim] for dim in dims if dim in part.dims], _ordered(part, dims))
                for part in (layer.values.read(), layer.x, layer.y)
            )
        return xr.DataArray(
            xr.Variable(*values), {"x": x, "y": y}, attrs={"crs": raster.crs or crs}
        )

    def _value(self, value: Names) -> Hashable:
        assert isinstance(self._data, xr.DataArray)
        if value is not None and value != self._data.name:
            raise GeostatError(f"A DataArray is its own value, so leave out {value!r}.")
        return value_name(self._data)


def _ordered(variable: xr.Variable, dims: tuple[Hashable, ...]) -> Array:
    """Return a variable's values, with its dimensions in the order of `dims`."""
    return variable.transpose(*dims, missing_dims="ignore").values


def _stored_like(original: xr.Variable, filled: xr.Variable) -> xr.Variable:
    """Return the filled values with the shape and the attributes of the original.

    Integers become floats, so the attributes that describe how values were stored are dropped.
    """
    values = filled.set_dims(dict(original.sizes)).transpose(*original.dims)
    is_float = original.dtype.kind == "f"
    attrs = {key: item for key, item in original.attrs.items() if not describes_storage(key)}
    encoding = {k: v for k, v in original.encoding.items() if k == "grid_mapping"}
    data = values.data.astype(original.dtype if is_float else np.float64)
    return xr.Variable(original.dims, data, attrs, encoding | {"_FillValue": np.nan})
