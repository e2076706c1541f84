"""Small data sets for trying the library."""

from importlib import resources

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

__all__ = ["simulated_estuary", "swiss_rainfall"]


def swiss_rainfall() -> gpd.GeoDataFrame:
    """Rainfall on 8 May 1986 at 467 Swiss stations, in tenths of a millimetre.

    The columns are `station`, `rainfall` and `train`, which marks the 100 stations that the Spatial
    Interpolation Comparison 97 gave its entrants. Coordinates are kilometres, without a CRS.
    The data are in the public domain, by courtesy of the European Joint Research Centre.
    """
    with resources.files(__name__).joinpath("sic97.csv").open() as file:
        table = pd.read_csv(file).astype({"train": bool})
    return gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(table.pop("x_km"), table.pop("y_km"))
    )


def simulated_estuary(n: int = 90, seed: int = 0) -> tuple[gpd.GeoDataFrame, gpd.GeoSeries]:
    """An invented estuary: `n` samples of simulated `salinity`, and the polygon of its water.

    A river winds down to a bay, so that reaches of very different salinity lie side by side with a
    neck of land between them. The column `truth` is the salinity without measurement noise.
    """
    along = np.linspace(0.0, 1.0, 400)
    x = 13_000 * along + 950 * np.sin(9 * np.pi * along)
    y = 3_300 * np.sin(4.5 * np.pi * along) * (1 - 0.25 * along)
    centre = np.column_stack([x + 500_000, y + 4_200_000])
    width = 330 + 330 * (1 - along) ** 2 + 1_500 * np.exp(-np.square(along / 0.035))
    river = shapely.union_all(shapely.buffer(shapely.points(centre), width)).buffer(60).buffer(-60)
    water = river.difference(shapely.Point(centre[0] - [500, 450]).buffer(420)).simplify(8)

    rng = np.random.default_rng(seed)
    candidates = rng.uniform(water.bounds[:2], water.bounds[2:], (20 * n + 100, 2))
    sites = candidates[shapely.contains_xy(water, *candidates.T)][:n]
    upstream = shapely.line_locate_point(shapely.LineString(centre), shapely.points(sites), True)
    truth = 33 / (1 + np.exp(6.5 * (upstream - 0.5))) + 1.2 * np.sin(25 * upstream) * upstream + 1
    columns = {"salinity": truth + rng.normal(0, 0.4, len(sites)), "truth": truth}
    samples = gpd.GeoDataFrame(columns, geometry=shapely.points(sites), crs="EPSG:32610")
    return samples, gpd.GeoSeries([water], crs=samples.crs)
