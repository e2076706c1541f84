"""The manual's pictures of real data that the project may not ship. `tests.manual` draws them."""

import re
import warnings

import geopandas as gpd
import matplotlib.pyplot as plt
import pandas as pd
import shapely

import geoaccessor as ga
from tests.support import ROOT, points, read_points, shared


def cancer_rates():
    counties, towns = (
        gpd.read_file(shared("data/ne_cancer.gpkg"), layer=name)
        for name in ("counties", "population")
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ga.FitWarning)  # The guide tells of this.
        warnings.filterwarnings(
            "ignore", "weights= has no positive weight"
        )  # one county has no town
        model = counties.geostat.fit(
            "rate", support="area", weights=towns[["POP10", "geometry"]], nugget=0
        )
    grid = model.predict(mask=counties)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    counties.plot("rate", ax=left, vmin=grid.prediction.min(), vmax=grid.prediction.max())
    towns.plot(ax=left, color="white", markersize=towns.POP10 / 6_000)
    ga.plot.prediction(grid, ax=right)
    counties.boundary.plot(ax=right, color="white", linewidth=0.3)
    for axes in (left, right):
        axes.set_axis_off()
    return figure


def aquifer_flow():
    table = pd.read_csv(shared("data/wolfcamp.csv"))
    wells = points(table[["x_km", "y_km"]], None, head=table.head_m)
    smooth = ga.covariance("matern", smoothness=1.5)
    model = wells.geostat.fit("head", trend="x + y", covariance=smooth)
    figure, axes = plt.subplots(figsize=(8, 5.2), layout="constrained")
    ga.plot.prediction(model.predict(), samples=wells, ax=axes)
    slopes = model.gradient(resolution=20)
    axes.quiver(slopes.x, slopes.y, -slopes.dx, -slopes.dy, color="white")
    return figure


def cod_index():
    """Runs the lines that the guide shows."""
    tows = read_points("data/pcod.csv", 4326).to_crs(32609)
    land = gpd.read_file(shared("data/bc_land.gpkg")).to_crs(tows.crs).make_valid()
    names = {"tows": tows, "land": land, "shapely": shapely}
    guide = (ROOT / "docs" / "guides" / "families.md").read_text()
    exec(re.search(r"<!-- cod -->\n```py\n(.*?)```", guide, re.DOTALL)[1], names)
    years, (index, low, high) = names["tonnes"].index, names["tonnes"].to_numpy().T
    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    axes.errorbar(years, index, [index - low, high - index], fmt="o", capsize=3, label="model")
    plain = tows.groupby("year").density.mean() * names["area"].area / 1e9
    axes.plot(plain, "x", color="black", label="mean density of the tows × area")
    axes.legend(loc="upper left", bbox_to_anchor=(0.2, 1), frameon=False)
    axes.set(ylim=0, ylabel="biomass of cod (tonnes)", xticks=years)
    return figure


PICTURES = {"cancer-rates": cancer_rates, "aquifer-flow": aquifer_flow, "cod-index": cod_index}
