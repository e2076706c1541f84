import numpy as np
import pyproj
import pytest
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests.support import coordinates, draw, points

RADIUS = 6_371_008.8


@pytest.mark.parametrize("alpha", [1, 1.5, 2, 7, np.inf])
def test_alpha_norm_and_power_against_scipy(samples, alpha):
    found = samples.geostat.distances(ga.distance("alpha_norm", alpha=alpha, power=0.5))
    xy = coordinates(samples)
    np.testing.assert_allclose(found**2, cdist(xy, xy, "minkowski", p=alpha))


def test_a_huge_alpha_does_not_overflow(samples):
    found, xy = (
        samples.geostat.distances(ga.distance("alpha_norm", alpha=1e6)),
        coordinates(samples),
    )
    np.testing.assert_allclose(found, cdist(xy, xy, "chebyshev"), rtol=1e-5)


def test_great_circle_and_chord_against_pyproj(rng):
    degrees = np.vstack(
        [rng.uniform([-180, -90], [380, 90], (20, 2)), [[10, 20], [-170, -20], [0, 90]]]
    )
    a, b = np.broadcast_arrays(degrees[:, None], degrees)
    arcs = pyproj.Geod(a=RADIUS, b=RADIUS).inv(a[..., 0], a[..., 1], b[..., 0], b[..., 1])[2]
    frame = points(degrees, 4326)
    np.testing.assert_allclose(frame.geostat.distances("great_circle"), arcs, atol=1e-6)
    chords = 2 * RADIUS * np.sin(arcs / RADIUS / 2)
    np.testing.assert_allclose(frame.geostat.distances(), chords, atol=1e-6)


@pytest.mark.parametrize("crs", [3857, 2263, 4807, "OGC:CRS84"])
def test_spherical_distances_do_not_depend_on_the_crs(crs):
    frame = points([[-74, 40.7], [-73.5, 41], [-73.9, 40.2]], 4326)
    expected = frame.geostat.distances("great_circle")
    np.testing.assert_allclose(
        frame.to_crs(crs).geostat.distances("great_circle"), expected, rtol=1e-4
    )


def test_a_spherical_distance_needs_a_crs():
    with pytest.raises(ga.DataError, match="set_crs"):
        points([[0, 0], [1, 1]], None).geostat.distances("chordal")


def test_distances_to_other_sites_are_labelled_and_converted(samples, targets):
    found = samples.set_axis([f"s{i}" for i in range(80)]).geostat.distances(
        other=targets.to_crs(4326)
    )
    assert found.dims == ("site", "other")
    assert found.sel(site="s3", other=4) == pytest.approx(
        samples.geometry[3].distance(targets.geometry[4])
    )


def test_a_distance_matrix_needs_its_parameters(samples):
    with pytest.raises(ga.InvalidModelError, match="needs a number for alpha"):
        samples.geostat.distances("alpha_norm")


def test_the_axes_of_anisotropy():
    root = np.sqrt(0.5)
    frame = points([[0, 0], [root, root], [root, -root]])
    stretched = frame.geostat.distances(ga.distance("anisotropic", azimuth=45, ratio=0.25))
    np.testing.assert_allclose(stretched[0], [0, 1, 4])
    along = frame.geostat.distances(ga.distance("axis", azimuth=45))
    np.testing.assert_allclose(along[0], [0, 1, 0], atol=1e-12)
    frame = points([[0, 0, 0], [root, 0, -root], [0, 1, 0], [root, 0, root]])
    dipping = ga.distance("anisotropic", azimuth=90, dip=45, ratio=0.5, vertical_ratio=0.1)
    np.testing.assert_allclose(frame.geostat.distances(dipping, use_z=True)[0], [0, 1, 2, 10])


@pytest.mark.parametrize("azimuth", [2, 60, 135])
def test_a_simulated_azimuth_and_ratio_are_recovered(rng, azimuth):
    xy, angle = rng.uniform(0, 100, (350, 2)), np.radians(azimuth)
    turned = xy @ np.array(
        [[np.sin(angle), np.cos(angle) / 0.3], [np.cos(angle), -np.sin(angle) / 0.3]]
    )
    frame = points(xy, z=draw(np.exp(-cdist(turned, turned) / 40), rng))
    found = frame.geostat.fit("z", distance="anisotropic", covariance="exponential").params
    assert abs((found["azimuth"] - azimuth + 90) % 180 - 90) < 8
    assert found["ratio"] == pytest.approx(0.3, abs=0.08)


def test_a_vertical_ratio_is_recovered(rng):
    xyz = rng.uniform(0, [100, 100, 10], (400, 3))
    frame = points(xyz, z=draw(np.exp(-cdist(xyz / [1, 1, 0.1], xyz / [1, 1, 0.1]) / 40), rng))
    model = frame.geostat.fit("z", distance="anisotropic", covariance="exponential", use_z=True)
    assert model.params["vertical_ratio"] == pytest.approx(0.1, rel=0.4)
    assert "z is used" in model.summary()


def test_a_zonal_model_has_different_sills_in_two_directions(samples):
    zonal = ga.covariance("spherical", sill=2, range=50).on(ga.distance("axis", azimuth=90))
    covariance = ga.covariance("spherical", sill=1, range=50) + zonal
    model = samples.geostat.fit("z", covariance=covariance, nugget=0)
    row = model.covariance_matrix(points([[0, 0], [0, 500], [500, 0]]))[0]
    np.testing.assert_allclose(row[0] - row[1:], [1, 3])


def test_the_covariate_distance_recovers_its_scale(rng):
    xy, height = rng.uniform(0, 1000, (350, 2)), rng.uniform(0, 0.05, 350)
    space = np.column_stack([xy, 8000 * height])
    frame = points(xy, z=draw(np.exp(-cdist(space, space) / 300), rng), height=height)
    given = ga.distance("covariate", columns=["height"], scales={"height": 8000})
    np.testing.assert_allclose(frame.geostat.distances(given), cdist(space, space))
    distance = ga.distance("covariate", columns=["height"])
    model = frame.geostat.fit("z", distance=distance, covariance="exponential")
    assert model.params["scales.height"] == pytest.approx(8000, rel=0.3)
    with pytest.raises(ga.DataError, match="'height'"):
        model.predict(resolution=100)
    assert not ga.check(ga.distance("covariate", columns=["a", "b"]), "spherical").valid


@pytest.mark.parametrize("radius", [np.int64(6371), np.float32(6371)])
def test_a_radius_may_be_a_numpy_number(radius):
    assert ga.distance("chordal", radius=radius) == ga.distance("chordal", radius=6371)
