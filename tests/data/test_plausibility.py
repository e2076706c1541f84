import geopandas as gpd
import numpy as np
import pytest
import shapely

import geoaccessor as ga
from tests.support import coordinates, points

pytestmark = pytest.mark.filterwarnings("error::geoaccessor.GeostatWarning")


def in_degrees(samples, west, south, side):
    return points([west, south] + coordinates(samples) * side / 1000, 4326, z=samples.z.values)


@pytest.mark.parametrize("crs", [3857, 3395, 4087])
def test_a_projection_that_stretches(samples, given, crs):
    arctic = in_degrees(samples, 18, 69, 0.02)
    with pytest.warns(ga.GeostatWarning, match="2.8 times their true size.*estimate_utm_crs"):
        arctic.to_crs(crs).geostat.fit("z", **given)
    arctic.to_crs(32634).geostat.fit("z", **given)
    arctic.to_crs(crs).geostat.fit("z", distance="chordal", **given)


def test_a_resolution_in_the_wrong_unit(samples, given):
    with pytest.raises(ga.GeostatError, match="5 degrees is wider than all of the data"):
        in_degrees(samples, 138, -34, 0.008).geostat.krige("z", resolution=5, **given)
    with pytest.warns(ga.GeostatWarning, match="only a cell or two"):
        samples.geostat.krige("z", resolution=5_000, **given)


def test_swapped_axes(samples, given):
    outline = gpd.GeoSeries([shapely.box(6, 47, 14, 55)], crs=4326)
    with pytest.warns(ga.GeostatWarning, match="x and y swapped"):
        in_degrees(samples, 47, 6, 8).geostat.krige("z", mask=outline, resolution=1, **given)


@pytest.mark.parametrize(
    ("crs", "corner", "side"), [(4326, (10, 50), 0.01), (32631, (5e5, 5.5e6), 1e3)]
)
def test_a_stray_site_at_the_origin(samples, given, crs, corner, side):
    places = corner + coordinates(samples) * side / 1000
    places[7] = 0
    with pytest.warns(ga.GeostatWarning, match=r"Rows 7 lie far from all the others.*\(0, 0\)"):
        points(places, crs, z=samples.z.values).geostat.fit("z", **given)


def test_a_remote_station_of_a_real_network_is_not_stray(samples, given):
    places = np.vstack([coordinates(samples)[1:], [6_000, 500]])
    assert points(places, z=samples.z.values).geostat.fit("z", **given).converged


def test_a_crs_that_is_not_tied_to_the_earth(samples, given):
    local = points([[1, 1]], 'LOCAL_CS["mine",UNIT["metre",1]]')
    with pytest.raises(ga.DataError, match="no conversion from the CRS 'mine'"):
        samples.geostat.krige("z", local, **given)
