"""`DataArray.geostat` and `Dataset.geostat`."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoaccessor.accessors.common import Accessor, split_options
from geoaccessor.common.calls import public_call
from geoaccessor.common.errors import GeostatError, held_back
from geoaccessor.data.cf.values import describes_storage
from geoaccessor.data.raster import Raster, RasterSource, value_name
from geoaccessor.data.samples import Names, as_names
from geoaccessor.estimation.uncertainty.ensemble import Ensemble, is_wanted
from geoaccessor.prediction import mapping
from geoaccessor.problem.options import FitOptions
from geoaccessor.selection.choice import choose_and_fit, suited_to_gaps
from geoaccessor.targets.geotiff import write_geotiff
from geoaccessor.targets.layout import Places, Where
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
        the AIC clearly prefers that. This keeps wide gaps from falling back to the mean.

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
        for_fit, for_predict = split_options(options)
        names = as_names(self._value(value), "value")
        fit_options = FitOptions(
            value=self._value(value), **{k: v for k, v in for_fit.items() if k != "progress"}
        )
        with public_call(for_fit.get("progress")):
            fitted = choose_and_fit(
                self._source(), fit_options, self._gaps(names) if fit_options.auto else None
            )
        raster = Raster.of_samples(self._data, fitted.problem.samples.selection)
        with held_back():  # the fit has already read these values, and warned of any faults
            known = {name: raster.read(name) for name in names}
        gaps = xr.Variable.concat([v.isnull() for v in known.values()], "_values").any("_values")
        of_kriging = mapping.take_kriging_options(for_predict)
        with public_call(for_predict.pop("progress", None)):
            fitted = suited_to_gaps(fitted, fit_options)
            for_predict.setdefault("block", fitted.structure.of_areas)
            is_uncertain = is_wanted(for_predict.pop("parameter_uncertainty", None), fitted)
            ensemble = Ensemble.uncertain(fitted) if is_uncertain else Ensemble.alone(fitted)
            where = Where(targets=raster, only=gaps, **for_predict)
            kriged = mapping.predict(ensemble, where, variance=False, **of_kriging)
        filled = readable_in_gdal(with_placed_axes(raster.data, raster, raster.mapping))
        for (name, variable), prediction in zip(
            known.items(), kriged.data_vars.values(), strict=True
        ):
            filled[name] = _filled(raster.data[name].variable, variable, prediction.variable)
        if isinstance(self._data, xr.Dataset):
            return filled
        return filled[names[0]].rename(self._data.name)

    def _gaps(self, names: Sequence[Hashable]) -> xr.DataArray | None:
        """Return a mask of the cells that lack the first value, or None if it does not exist."""
        data = self._data if isinstance(self._data, xr.DataArray) else self._data.get(names[0])
        return None if data is None else data.isnull()

    def to_geotiff(self, path: str | os.PathLike[str]) -> None:
        """Write the grid as a north-up GeoTIFF (extra `io`), whatever its axes' order and unit.

        Each variable gets a band for each date or replicate, with a name such as
        `prediction, 2024-03-31`.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced only once the new one is complete.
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

    def _value(self, value: Names) -> Hashable:
        assert isinstance(self._data, xr.DataArray)
        if value is not None and value != self._data.name:
            raise GeostatError(f"A DataArray is its own value, so leave out {value!r}.")
        return value_name(self._data)


def _filled(original: xr.Variable, known: xr.Variable, prediction: xr.Variable) -> xr.Variable:
    """Return the known values with the predictions in their gaps, shaped like the original.

    Integers become floats, so the attributes that describe how values were stored are dropped.
    """
    values = known.fillna(prediction).set_dims(dict(original.sizes)).transpose(*original.dims)
    is_float = original.dtype.kind == "f"
    attrs = {key: item for key, item in original.attrs.items() if not describes_storage(key)}
    encoding = {k: v for k, v in original.encoding.items() if k == "grid_mapping"}
    data = values.data.astype(original.dtype if is_float else np.float64)
    return xr.Variable(original.dims, data, attrs, encoding | {"_FillValue": np.nan})
