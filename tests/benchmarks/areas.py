"""Areas as observations."""

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from tests.benchmarks.harness import measure, target
from tests.benchmarks.large import warm_up
from tests.benchmarks.tasks import waves


def fine_field(side, range_, seed=0):
    """An exponential field of sill 1 on cells of size 1."""
    axis, field = np.arange(side) + 0.5, waves(np.random.default_rng(seed), [range_, range_], 0.5)
    values = [field(np.column_stack([axis, np.full(side, y)])) for y in axis]
    return xr.DataArray(values, {"y": axis, "x": axis}, name="v")


def zones(field, count, seed=0):
    """Voronoi polygons with the field's means over them."""
    box, rng = shapely.box(0, 0, *field.shape), np.random.default_rng(seed)
    seeds = shapely.multipoints(rng.uniform(0, len(field), (count, 2)))
    shapes = gpd.GeoSeries(
        shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=box))
    ).intersection(box)
    cell, zone = shapes.sindex.query(
        shapely.points(*map(np.ravel, np.meshgrid(field.x, field.y))), "within"
    )
    sizes = np.bincount(zone, minlength=count)
    means = np.bincount(zone, field.values.ravel()[cell], count) / sizes.clip(1)
    return gpd.GeoDataFrame({"v": means}, geometry=shapes)[sizes > 0]


def downscaling():
    """fit and map 3,000 polygons; fit 100 x 100 cells and downscale them ten times"""
    for contender in (geoaccessor_polygons, geoaccessor_cells):
        target("seconds", measure(contender).seconds, most=60)


def geoaccessor_polygons(run):
    truth = fine_field(500, 40)
    _downscale(run, zones(truth, 3_000), truth[::2, ::2])


def geoaccessor_cells(run):
    truth = fine_field(1_000, 80)
    coarse = truth.coarsen(x=10, y=10).mean()
    found = _downscale(run, coarse.to_dataset(), truth)
    run.answers["miss of the averages"] = float((found.coarsen(x=10, y=10).mean() - coarse).std())


def _downscale(run, samples, truth):
    warm_up()
    with run.timed():
        model = samples.geostat.fit("v", support="area", covariance="exponential", nugget=0)
        with (mapping := type(run)()).timed():
            found = model.predict(truth).prediction
    run.answers |= {
        **model.params,
        "map seconds": mapping.seconds,
        "rmse": float((found - truth).std()),
    }
    return found
