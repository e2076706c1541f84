"""The demo: two small analyses, from samples to maps on disk."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import geoaccessor as ga
from geoaccessor.common.errors import optional


def run(folder: Path) -> None:
    optional("netCDF4", "io")
    figures = optional("matplotlib.figure", "plot")
    folder.mkdir(parents=True, exist_ok=True)
    for analysis, size in ((_rainfall, (11, 3.6)), (_estuary, (11, 3.2))):
        figure = figures.Figure(figsize=size, layout="constrained")
        name, grid = analysis(figure)
        grid.to_netcdf(folder / f"{name}.nc")
        figure.savefig(folder / f"{name}.png", dpi=130)
        print(f"\nWrote {folder / name}.nc and {folder / name}.png\n")


def _rainfall(figure: Any) -> tuple[str, Any]:
    stations = ga.datasets.swiss_rainfall()
    given, held_out = stations[stations["train"]], stations[~stations["train"]]
    # The square root of an α-norm is valid with any Matérn; the α-norm itself is not.
    distances = {"Euclidean": "euclidean", "α-norm": ga.distance("alpha_norm", power=0.5)}
    covariance = ga.covariance("matern", smoothness=2)
    models, errors = {}, {}
    for name, distance in distances.items():
        models[name] = model = given.geostat.fit(
            "rainfall", distance=distance, covariance=covariance, transform="sqrt"
        )
        print(f"== Swiss rainfall, {name} distance ==\n{model.summary()}\n")
        errors[name] = ga.scores(model.predict(held_out).assign(observed=held_out["rainfall"]))
    print(f"Errors at the {len(held_out)} held-out stations, in 0.1 mm:")
    print(pd.DataFrame(errors).loc[["rmse", "mae"]].T.round(1).to_string())

    best = min(models, key=lambda name: models[name].aic)
    country = stations.geometry.union_all().buffer(16).buffer(-10)
    grid = models[best].predict(resolution=1, mask=country)
    for draw, ax in zip(
        (ga.plot.prediction, ga.plot.uncertainty), figure.subplots(1, 2), strict=True
    ):
        draw(grid, samples=given, ax=ax).set(xlabel="x (km)", ylabel="y (km)")
    figure.suptitle(f"Swiss rainfall on 8 May 1986 in 0.1 mm, {best} distance (the lower AIC)")
    return "swiss_rainfall", grid


def _estuary(figure: Any) -> tuple[str, Any]:
    samples, water = ga.datasets.simulated_estuary()
    distances = {
        "Straight line": "euclidean",
        "Through the water": ga.distance("water", domain=water),
    }
    covariance = ga.covariance("matern", smoothness=1.5)
    limits = np.round([samples["salinity"].min(), samples["salinity"].max()])
    print("== A simulated estuary: salinity, each sample predicted from the others ==")
    for (name, distance), ax in zip(distances.items(), figure.subplots(1, 2), strict=True):
        model = samples.geostat.fit("salinity", distance=distance, covariance=covariance)
        error = ga.scores(model.cross_validate())["rmse"]
        print(f"{name:18} RMSE {error:.2f}, log-likelihood {model.loglik:.1f}")
        grid = model.predict(resolution=25, mask=water)
        ga.plot.prediction(
            grid, samples=samples, shoreline=water, ax=ax, vmin=limits[0], vmax=limits[1]
        )
        ax.set_title(f"{name}: cross-validated RMSE {error:.2f}")
    figure.suptitle("Salinity in a simulated estuary")
    return "simulated_estuary", grid
