"""What each public call returns: its type, and its dimensions, variables, columns or keys.

`python -m tests.released_returns` writes the list of a new release, without the calls that it does
not have. That of a version that has been released is never written again.
"""

import contextlib
import json
import tempfile
import warnings
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.figure import Figure

import geoaccessor as ga
from tests.support import ROOT, field, points

FOLDER = ROOT / "tests" / "fixtures" / "returns"
GIVEN = {"covariance": ga.covariance("exponential", sill=1, range=200), "nugget": 0.05}
# Each is evaluated with the attributes of `Data` as its names.
CALLS = """
frame.geostat.fit("z", **GIVEN)
frame.geostat.krige("z", **GIVEN)
frame.geostat.krige("z", frame, **GIVEN)
frame.geostat.variogram("z")
frame.geostat.variogram(["z", "w"], azimuth=[0, 90])
frame.geostat.covariogram("z")
frame.geostat.variogram_map("z")
frame.geostat.distances()
frame.geostat.intensity(square, resolution=250, covariance=GIVEN["covariance"])
raster.geostat.fit(**GIVEN)
raster.geostat.krige(frame, **GIVEN)
raster.geostat.fill(**GIVEN)
raster.geostat.decoded()
raster.chunk().geostat.fill(**GIVEN)
raster.to_dataset().geostat.fill(**GIVEN)
model.params
model.std_errors
model.coefficients
model.coefficient_intervals
model.random_effects
model.relevance
ga.plot.effect(frame.geostat.fit("z", trend="w", **GIVEN), "w")
frame.assign(k=frame.day).geostat.classify("k", **GIVEN)
frame.assign(k=frame.day).geostat.classify("k", **GIVEN).predict(frame)
frame.assign(k=frame.day).geostat.classify("k", **GIVEN).predict(raster)
frame.assign(k=frame.day).geostat.classify("k", **GIVEN).cross_validate()
model.loglik
model.aic
model.converged
model.distance
model.covariance
model.candidates
model.verdict
model.summary()
model.predict()
model.predict(frame, quantiles=0.1)
model.predict(frame, exceeds=10)
model.predict(frame, parameter_uncertainty=True)
model.predict(frame.geometry)
model.predict(frame[:2].buffer(9))
model.predict(raster)
model.predict(raster, chunks=2)
model.predict(crs=4326, resolution=0.005)
model.predict(raster).geostat.to_geotiff(path)
model.predict(resolution=500, block=True)
model.total(frame[:2].buffer(9), quantiles=0.1)
model.gradient(frame)
model.gradient(raster)
model.simulate(frame)
model.simulate(raster)
model.cross_validate()
model.cross_validate(3)
model.outliers()
model.profile("range", [100, 200])
model.covariance_matrix()
model.plot(axes)
model.save(path)
posterior
posterior.draws
posterior.ess
posterior.summary()
posterior.predict(frame, draws=2)
by_day.predict(raster)
by_day.predict(frame.geometry)
by_day.coefficients
cokriging.predict(raster)
cokriging.simulate(raster)
cokriging.cross_validate()
network.predict()
network.predict(resolution=50)
ga.load(ROOT / "tests/fixtures/format-1/network-tree.geostat").predict()
frame.geostat.krige("z", distance=ga.distance("water", domain=square), **GIVEN)
frame.geostat.fit("count", family="poisson", **GIVEN).cross_validate()
frame.geostat.fit("z", transform="log", **GIVEN).cross_validate()
ga.check("euclidean", "gaussian")
ga.compare({"model": model})
ga.covariance("exponential")
ga.distance("euclidean")
ga.family("poisson")
ga.transform("log").name
ga.embeddability([[0, 1], [1, 0]])
ga.merge_polygons(square)
ga.plugins()
ga.valid_pairs().loc[["exponential"], ["euclidean"]]
ga.scores(model.cross_validate())
ga.simulate(frame, **GIVEN)
ga.simulate(raster, **GIVEN)
ga.datasets.swiss_rainfall()
ga.datasets.swiss_elevation()
ga.datasets.swiss_border()
ga.datasets.simulated_estuary()
ga.plot.axes(axes)
ga.plot.axis_label("x", "m")
ga.plot.prediction(model.predict(raster), ax=axes)
ga.plot.uncertainty(model.predict(raster), ax=axes)
ga.plot.exceedance(model.predict(raster, exceeds=10), ax=axes)
ga.plot.variogram(model, ax=axes)
ga.plot.variogram_map(frame.geostat.variogram_map("z"), ax=axes)
ga.plot.cross_validation(model.cross_validate(), ax=axes)
ga.plot.profile(model, "range", [100, 200], ax=axes)
ga.plot.distance_contours("euclidean", (9, 9), raster, ax=axes)
""".strip().splitlines()


class Data:
    """The names that the calls use, each made when it is first needed."""

    def __init__(self, folder):
        self.path, self.square = f"{folder}/model", shapely.box(0, 0, 1000, 1000)
        frame = field(30)
        self.frame = frame.assign(w=frame.z[::-1].values, day=frame.index % 2, count=frame.index)
        axis = np.arange(100, 1000, 200.0)
        values = np.where(np.eye(5), np.nan, frame.z.values[:25].reshape(5, 5))
        self.raster = xr.DataArray(values, {"y": axis, "x": axis}, name="z")
        self.model = frame.geostat.fit("z", covariance="exponential")
        self.by_day = self.frame.geostat.fit("z", by="day", **GIVEN)

    def __getitem__(self, name):
        return getattr(self, name) if hasattr(self, name) else globals()[name]

    @property
    def axes(self):
        return Figure().subplots()

    @cached_property
    def posterior(self):
        covariance = ga.covariance("exponential", range=200)
        return self.frame[:9].geostat.fit("z", covariance=covariance, nugget=0.1).posterior(4)

    @cached_property
    def cokriging(self):
        covariance = ga.covariance("exponential", sill=np.eye(2), range=200)
        return self.frame.geostat.fit(["z", "w"], covariance=covariance, nugget=0)

    @cached_property
    def network(self):
        along = points(np.column_stack([np.arange(30) * 30.0, np.zeros(30)]), z=self.frame.z)
        distance = ga.distance("network", lines=shapely.LineString([(0, 0), (1000, 0)]))
        return along.geostat.fit("z", distance=distance, **GIVEN)


def form(result):
    """The `type` and `dims` of a result must stay as they are; its `parts` may grow."""
    kinds = (ga.Distance, ga.Covariance, bool, float, tuple)
    kind = next((kind for kind in kinds if isinstance(result, kind)), type(result))
    description = {"type": kind.__name__}
    if isinstance(result, xr.Dataset | xr.DataArray):
        arrays = result.values() if isinstance(result, xr.Dataset) else [result]
        description["dims"] = sorted({" ".join(array.dims) for array in arrays})
        description["lazy"] = bool(result.chunks)
        description["parts"] = [*getattr(result, "data_vars", ()), *result.coords]
    elif isinstance(result, pd.DataFrame | pd.Series | Mapping):
        description["parts"] = list(result.keys())
    elif isinstance(result, tuple):
        description["parts"] = [f"{i}: {type(item).__name__}" for i, item in enumerate(result)]
    if isinstance(result, Mapping) and not isinstance(result, xr.Dataset):
        description["type"] = "Mapping"
    return description


if __name__ == "__main__":
    warnings.simplefilter("ignore", ga.GeostatWarning)
    FOLDER.mkdir(exist_ok=True)
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        data = Data(folder)
        for call in CALLS:
            with contextlib.suppress(AttributeError, TypeError):
                lines.append(f"{json.dumps(call)}: {json.dumps(form(eval(call, {}, data)))}")
    with (FOLDER / f"{ga.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
