"""Local anisotropy, known warps, ranges by axis, spectra and covariograms."""

import numpy as np
import pytest
import scipy
from scipy.spatial.distance import cdist

import geoaccessor as ga
from geoaccessor_plugins import pieces
from tests.support import assert_same_map, coordinates, draw, points


def paciorek(xy, kernels):
    mean, steps = (kernels[:, None] + kernels) / 2, xy[:, None] - xy
    squares = np.einsum("ija,ijab,ijb->ij", steps, np.linalg.inv(mean), steps)
    sizes = np.linalg.det(kernels) ** 0.25
    return np.outer(sizes, sizes) / np.sqrt(np.linalg.det(mean)) * np.exp(-np.sqrt(squares))


def test_an_anisotropy_that_turns_equals_its_formula_and_is_recovered(rng, tmp_path):
    xy = rng.uniform(0, 1000, (60, 2))
    east = (xy[:, 0] - xy[:, 0].mean()) / xy[:, 0].std()
    kernels = np.array(
        [200**2 * scipy.linalg.expm([[0.8, 0.6 * e], [0.6 * e, -0.8]]) for e in east]
    )
    matrix = paciorek(xy, kernels)
    rows = points(
        np.tile(xy, (60, 1)), z=draw(matrix, rng, 60).T.ravel(), day=np.repeat(range(60), 60)
    )
    effects = {
        "axial_effects": {"Intercept": 0.8, "x": 0},
        "diagonal_effects": {"Intercept": 0, "x": 0.6},
    }
    known = ga.covariance("convolution", sill=1, range=200, anisotropy="x", **effects)
    np.testing.assert_allclose(
        rows[:60].geostat.fit("z", covariance=known, nugget=0).covariance_matrix(), matrix
    )
    rows.geostat.fit(
        "z", by="day", covariance=ga.covariance("convolution", anisotropy="x"), nugget=0
    ).save(tmp_path / "m")
    fitted = ga.load(tmp_path / "m").covariance
    values, vectors = np.linalg.eigh(kernels)
    found = fitted.ellipses(rows[:60].to_crs(4326))
    np.testing.assert_allclose(found.ratio, np.sqrt(values[:, 0] / values[:, 1]), atol=0.06)
    np.testing.assert_allclose(
        found.azimuth, np.degrees(np.arctan2(*vectors[:, :, 1].T)) % 180, atol=5
    )
    assert len(fitted.plot_ellipses(rows[:9]).lines) == 9
    with pytest.raises(ga.InvalidModelError, match="plain straight line"):
        rows[:60].geostat.fit(
            "z",
            covariance=known,
            nugget=0,
            distance=ga.distance("anisotropic", azimuth=9, ratio=0.5),
        )


def test_a_known_warp_is_scipys_spline_through_its_control_points(
    samples, targets, given, rng, tmp_path
):
    places = rng.uniform(0, 1000, (12, 2))
    moved = places + 60 * np.sin(places[:, ::-1] / 300)
    warp = scipy.interpolate.RBFInterpolator(places, moved)
    samples.geostat.fit(
        "z", distance=ga.distance("deformation", control=(places, moved)), **given
    ).save(tmp_path / "m")
    model = ga.load(tmp_path / "m")
    expected = points(warp(coordinates(samples)), z=samples.z.values).geostat.krige(
        "z", points(warp(coordinates(targets))), **given
    )
    assert_same_map(model.predict(targets), expected)
    assert "12 control points" in model.summary()
    in_degrees = [points(xy).geometry.to_crs(4326) for xy in (places, moved)]
    distance = ga.distance("deformation", control=in_degrees)
    assert_same_map(samples.geostat.krige("z", targets, distance=distance, **given), expected)


def test_a_warp_is_fitted_with_the_covariance_asked_for(rng):
    xy = rng.uniform(0, 100, (25, 2))
    lags = np.minimum(cdist(xy * (1, 2), xy * (1, 2)) / 90, 1)
    rows = points(
        np.tile(xy, (300, 1)),
        z=draw(1 - 1.5 * lags + lags**3 / 2, rng, 300).T.ravel(),
        day=np.repeat(range(300), 25),
    )
    distance = rows.geostat.fit(
        "z", by="day", distance="deformation", covariance="spherical"
    ).distance
    far = distance.dispersions.distance_after.max() * np.array([0.8, 1, 9])
    np.testing.assert_allclose(distance.dispersion_at(far), 2, atol=0.1)
    assert np.ptp(distance.dispersion_at(far)) == 0


def test_purely_spatial_families_with_a_range_for_each_axis(samples, tmp_path):
    east, north = np.abs(coordinates(samples)[:, None] - coordinates(samples)).T / [[[300]], [[90]]]
    sizes = {"sill": 1, "range": 300, "ranges": {"y": 90}}
    total, root = east + north + 1e-300, pieces.Stable(shape=0.5)
    for covariance, expected in (
        (
            ga.covariance("bernstein", temporal=None, shape=1, axes=("x", "y"), **sizes),
            -np.expm1(-total) / total,
        ),
        (
            ga.covariance(
                "porcu",
                components=("x", "y", None, None),
                laplace=pieces.Independent(first=root, second=root),
                **sizes,
            ),
            np.exp(-total),
        ),
    ):
        samples.geostat.fit("z", covariance=covariance, nugget=0).save(tmp_path / "m")
        np.testing.assert_allclose(ga.load(tmp_path / "m").covariance_matrix(), expected, rtol=1e-7)
    free = ga.covariance("bernstein", temporal=None, shape=1, axes=("x", "y"), ranges={"y": None})
    assert set(samples.geostat.fit("z", covariance=free).params) == {
        "sill",
        "range",
        "ranges.y",
        "spatial.0.shape",
        "spatial.1.shape",
        "shape",
        "nugget",
    }


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_spectral_densities_equal_their_closed_forms(ndim):
    k, gamma = np.array([0, 0.001, 0.02, 0.1, 0.3]), scipy.special.gamma
    matern = 2 * gamma(1.3 + ndim / 2) / gamma(1.3) * (20**2 / np.pi) ** (ndim / 2)
    matern /= (1 + (20 * k) ** 2) ** (1.3 + ndim / 2)
    gaussian = (9 / (2 * np.sqrt(np.pi))) ** ndim * np.exp(-((9 * k) ** 2) / 4)
    both = ga.covariance("matern", sill=2, range=20, smoothness=1.3) + ga.covariance(
        "gaussian", sill=1, range=9
    )
    np.testing.assert_allclose(both.spectral_density(k, ndim), matern + gaussian, rtol=1e-3)


def test_a_compact_and_a_heavy_tailed_spectrum():
    k = np.array([0.5, 2, 7])
    spherical = ga.covariance("spherical", sill=1, range=1).spectral_density(k, 3)
    np.testing.assert_allclose(
        spherical, 3 / (4 * np.pi**2 * k**2) * scipy.special.spherical_jn(1, k / 2) ** 2, rtol=1e-3
    )
    heavy = ga.covariance("rational_quadratic", sill=1, range=1).spectral_density(k)
    np.testing.assert_allclose(heavy, scipy.special.k0(k) / (2 * np.pi), rtol=1e-3)
    for name in ("wave", "power", "gneiting"):
        with pytest.raises(ga.InvalidModelError):
            ga.covariance(
                name, **({"sill": 1, "range": 1} if name == "wave" else {})
            ).spectral_density(k)


def test_the_covariogram_equals_its_formula(samples):
    found = samples.geostat.covariogram("z", bins=[0, 100, 250])
    lags, residuals = cdist(*[coordinates(samples)] * 2), (samples.z - samples.z.mean()).to_numpy()
    i, j = np.nonzero((lags > 100) & (lags <= 250))
    assert float(found.covariance[1]) == pytest.approx(np.mean(residuals[i] * residuals[j]))
    assert float(found.correlation[1]) == pytest.approx(
        float(found.covariance[1]) / np.mean(residuals[i] ** 2)
    )
    assert abs(samples.geostat.covariogram(["z", "depth"]).correlation).max() <= 1


def test_the_summary_gives_the_effective_number_of_samples(samples, given):
    model = samples.geostat.fit("z", trend="depth", **given)
    expected = 1.05 * np.linalg.inv(model.covariance_matrix()).sum()
    assert f"worth {expected:.3g} independent samples" in model.summary()
