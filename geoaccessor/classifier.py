"""A model of categories, made of one binomial model for each."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geoaccessor.common.errors import GeostatError, held_back
from geoaccessor.common.typing import Array
from geoaccessor.model import Model
from geoaccessor.storage import classifier_file
from geoaccessor.targets.layout import Places
from geoaccessor.targets.writing import CATEGORY, MOST_LIKELY
from geoaccessor.validation.folds import Folds

T = TypeVar("T")

_NOT_FOR_CATEGORIES = ("kind", "quantiles", "exceeds", "variance")


@dataclass(frozen=True, eq=False, repr=False)
class Classifier:
    """A fitted model of categories, which `geostat.classify` returns.

    Each category has a binomial model of whether it is present. The probabilities from these models
    are divided by their sum, so that they add up to 1. If there are only two categories, only the
    second has a model, and the first gets the remaining probability.
    """

    _categories: tuple[Hashable, ...]
    _models: dict[Hashable, Model]

    @property
    def categories(self) -> pd.Index:
        """The categories, in the order of the results."""
        return pd.Index(self._categories, name=CATEGORY)

    @property
    def models(self) -> Mapping[Hashable, Model]:
        """The binomial `Model` of each category. Of two categories, only the second has one."""
        return MappingProxyType(self._models)

    def predict(self, where: Places = None, **options: Any) -> Any:
        """Predict the probability of each category, and the most likely one.

        Parameters
        ----------
        where
            Points, lines, polygons or a raster, as for `Model.predict`. For a line or a polygon, a
            category's probability is the share of the shape that it is expected to cover.
        options
            The options of `Model.predict`, except `kind`, `quantiles`, `exceeds` and `variance`.

        Returns
        -------
        GeoDataFrame or Dataset
            Both have `most_likely`, which is the category with the highest probability. A Dataset
            also has `probability`, with a dimension `category`. A GeoDataFrame has a column
            `probability_<name>` for each category instead. The probabilities sum to 1.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> rain["day"] = (rain.rainfall > 150).map({True: "wet", False: "dry"})
        >>> rain.geostat.classify("day").predict(resolution=20).probability.dims
        ('category', 'y', 'x')
        """
        for option in set(options) & set(_NOT_FOR_CATEGORIES):
            raise GeostatError(f"Categories have only probabilities, so leave out {option}=.")
        results = self._of_each(lambda model: model.predict(where, variance=False, **options))
        if isinstance(first := results[0], gpd.GeoDataFrame):
            chances = self._shares([result["prediction"].to_numpy() for result in results])
            return self._with_columns(first.drop(columns="prediction"), np.array(chances))
        layers = self._shares([result["prediction"] for result in results])
        probability = xr.concat(layers, self.categories, coords="minimal", compat="override")
        most_likely = xr.apply_ufunc(
            self._most_likely,
            probability.chunk({CATEGORY: -1}) if probability.chunks else probability,
            input_core_dims=[[CATEGORY]],
            dask="parallelized",
            output_dtypes=[self._labels.dtype],
        )
        name, placed = self._name, first["prediction"].attrs
        probability.attrs = placed | {"long_name": f"probability of each {name}"}
        probability.encoding = dict(first["prediction"].encoding)
        most_likely.attrs = placed | {"long_name": f"most likely {name}"}
        result = first.drop_vars("prediction").assign(
            {"probability": probability, MOST_LIKELY: most_likely}
        )
        result.attrs = {key: first.attrs[key] for key in ("source", "value")}
        return result

    def cross_validate(self, folds: Folds = None, **options: Any) -> gpd.GeoDataFrame:
        """Predict the category of each sample from the others, without refitting the parameters.

        Parameters
        ----------
        folds, options
            As for `Model.cross_validate`. Every category gets the same folds.

        Returns
        -------
        GeoDataFrame
            `observed`, the columns of `predict`, and `log_score`, which is minus the logarithm of
            the observed category's probability. `ga.scores` summarises the table.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> rain["day"] = (rain.rainfall > 150).map({True: "wet", False: "dry"})
        >>> list(ga.scores(rain.geostat.classify("day").cross_validate()).index)
        ['accuracy', 'brier', 'log_score']
        """
        if options.get("seed", 0) is None:
            options["seed"] = int(np.random.default_rng().integers(2**32))
        tables = self._of_each(lambda model: model.cross_validate(folds, **options))
        chances, is_observed = (
            np.array(self._shares([table[name].to_numpy(float) for table in tables]))
            for name in ("prediction", "observed")
        )
        keys = tables[0].columns[: tables[0].columns.get_loc("observed")]
        table = tables[0][[*keys, "geometry"]].assign(observed=self._most_likely(is_observed.T))
        with np.errstate(divide="ignore"):
            log_score = -np.log((chances * is_observed).sum(axis=0))
        return self._with_columns(table, chances, log_score=log_score)

    def summary(self) -> str:
        """Describe the binomial model of each category."""
        parts = (f"Category {name!r}\n{model.summary()}" for name, model in self._models.items())
        return "\n\n".join(parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the classifier and its data to one file, which `ga.load` opens."""
        classifier_file.save(self._categories, [m._fitted for m in self._models.values()], path)

    def __repr__(self) -> str:
        return f"<Classifier of {self._name!r}: {', '.join(map(repr, self._categories))}>"

    @property
    def _name(self) -> Hashable:
        return next(iter(self._models.values()))._fitted.problem.samples.names[0]

    @property
    def _labels(self) -> Array:
        """The categories, followed by the label of a missing result.

        That label is NaN if the categories are numbers, and otherwise empty text. Booleans count as
        the numbers 0 and 1.
        """
        if self.categories.dtype.kind in "biuf":
            return np.array([*self._categories, np.nan], dtype=float)
        return np.array([*self._categories, ""], dtype=object)

    def _of_each(self, call: Callable[[Model], T]) -> list[T]:
        """Return the result of `call` for each model, and issue each distinct warning once."""
        with held_back() as warnings:
            results = [call(model) for model in self._models.values()]
        for warning in {warning.message: warning for warning in warnings}.values():
            warning.issue()
        return results

    def _shares(self, chances: list[Any]) -> list[Any]:
        """Return a probability for each category, from one for each model."""
        if len(chances) == 1:
            return [1 - chances[0], chances[0]]
        total = sum(chances)
        return [chance / total for chance in chances]

    def _most_likely(self, chances: Array) -> Array:
        """Return the label with the largest of the probabilities on the last axis."""
        return self._labels[np.where(np.isnan(chances).any(axis=-1), -1, chances.argmax(axis=-1))]

    def _with_columns(
        self, table: gpd.GeoDataFrame, chances: Array, **others: Array
    ) -> gpd.GeoDataFrame:
        columns = {
            f"probability_{name}": row for name, row in zip(self._categories, chances, strict=True)
        }
        most_likely = np.where(np.isnan(chances[0]), np.nan, self._most_likely(chances.T))
        table = table.assign(**{MOST_LIKELY: most_likely}, **columns, **others)
        return table[[*table.columns.drop(table.geometry.name), table.geometry.name]]


def classifier_of(categories: tuple[Hashable, ...], models: list[Model]) -> Classifier:
    """Return a classifier with a model for each category, or for only the second of two."""
    return Classifier(categories, dict(zip(categories[-len(models) :], models, strict=True)))
