"""The non-stationary process-convolution covariance."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._by_name import by_name
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.pieces import CompletelyMonotone, Stable
from geoaccessor_plugins.pieces._checks import require_pieces

# The fields that hold the coefficients of the formulas for the range and the standard deviation.
_EFFECTS = {"log_range": "range_effects", "log_sd": "sd_effects"}
# The two fields that hold the coefficients of the anisotropy formula.
_STRETCHES = ("axial_effects", "diagonal_effects")
# Log factors are clipped to this size. Larger ones would overflow when the factors are squared and
# multiplied.
_LARGEST_EFFECT = 30.0


@dataclass(frozen=True, kw_only=True)
class Convolution(ga.Covariance):
    """A process convolution, whose range `r` and standard deviation `σ` vary from site to site.

    With `m = (r₁² + r₂²) / 2`, the covariance is `σ₁ σ₂ (r₁ r₂ / m)^(d/2) spatial(distance² / m)`
    (Paciorek and Schervish 2006). The distance must be Euclidean, in `d` dimensions.

    Parameters
    ----------
    log_range, log_sd
        Formulas as for `trend=`, which give the logarithms of `r` and `σ`. Their terms are
        standardised over the samples, so `range` and `sill` apply where every term is at its mean.
    range_effects, sd_effects
        The coefficients of those formulas, as dicts by the name of the term. Each is the change in
        the logarithm per standard deviation of its term. They are estimated unless they are given.
    anisotropy
        A formula for the direction and ratio of a local anisotropy; `"1"` gives the same anisotropy
        everywhere. It needs the straight-line distance on a projected CRS. The local range is then
        described by an ellipse with the matrix `Σ = r² exp([[a, b], [b, -a]])`.
    axial_effects, diagonal_effects
        The coefficients of `a` and of `b`, which stretch along x and along the north-east diagonal.
    spatial
        A `CompletelyMonotone` function from `geoaccessor_plugins.pieces`, which gives the shape of
        the correlation. The default gives the exponential covariance.
    """

    name = "convolution"
    later_fields = ("anisotropy", *_STRETCHES)
    log_range: str = "1"
    log_sd: str = "1"
    range_effects: Any = ga.parameter(lower=-math.inf, start=0.0)
    sd_effects: Any = ga.parameter(lower=-math.inf, start=0.0)
    spatial: CompletelyMonotone = Stable(shape=0.5)  # noqa: RUF009 (pieces are immutable)
    anisotropy: str | None = None
    axial_effects: Any = ga.parameter(lower=-math.inf, start=0.0)
    diagonal_effects: Any = ga.parameter(lower=-math.inf, start=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_pieces(self, spatial=CompletelyMonotone)

    def validity(self) -> ga.CovarianceValidity:
        return ga.CovarianceValidity(max_dim=math.inf)

    def required_columns(self) -> tuple[Hashable, ...]:
        return tuple(
            name for formula in self._formulas.values() for name in ga.Formula.columns(formula)
        )

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        return _STRETCHES if self.anisotropy is None else ()

    def learn(self, observations: ga.Observations) -> Self:
        if self.state is not None:
            return self
        state: dict[str, Any] = {}
        effects: dict[str, Any] = {}
        for option, source in self._formulas.items():
            formula = ga.Formula(source, observations.sites)
            if formula.offset(observations.sites).any():
                raise ga.InvalidModelError(f"{option} takes no offset(), which belongs in trend=.")
            design = formula.checked_design()
            varying = np.flatnonzero(np.ptp(design, axis=0) > 0)
            centre, spread = design.mean(axis=0)[varying], design.std(axis=0)[varying]
            state[option] = (formula, varying, centre, spread)
            names = [formula.terms[i] for i in varying]
            for field in [_EFFECTS[option]] if option in _EFFECTS else _STRETCHES:
                effect_names = names if option in _EFFECTS else ["Intercept", *names]
                effects[field] = by_name(getattr(self, field), effect_names, field)
        return replace(self, state=state, **effects)

    def features(self, sites: ga.Sites) -> Array:
        assert self.state is not None
        parts = (self.state[option] for option in self._formulas)
        terms = [(f.design(sites)[:, kept] - mean) / sd for f, kept, mean, sd in parts]
        return np.hstack([*terms, *([] if self.anisotropy is None else [sites.coordinates])])

    def ellipses(self, points: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        """Return the local anisotropy ellipse at each point, in the samples' CRS.

        The columns are the longest `range`, its `azimuth`, and the `ratio` of the shortest range to
        the longest.
        """
        if self.state is None:
            raise ga.GeostatError("This covariance has not been fitted. Take model.covariance.")
        points = self._in_samples_crs(points)
        columns = {
            name: points[name].to_numpy() for name in self.required_columns() if name in points
        }
        features = self.features(
            ga.Sites(coordinates=points.get_coordinates().to_numpy(), columns=columns)
        )
        a, b = self._log_anisotropy(features)
        size, length = np.hypot(a, b), self.range * self._local_factors(features)[0]
        table = {"range": length * np.exp(size / 2), "ratio": np.exp(-size)}
        table["azimuth"] = (90 - np.degrees(np.arctan2(b, a)) / 2) % 180
        return gpd.GeoDataFrame(table, index=points.index, geometry=points.geometry.values)

    def plot_ellipses(self, points: gpd.GeoDataFrame, scale: float = 1.0, ax: Any = None) -> Any:
        """Draw the ellipse at each point, with the local ranges times `scale` as its half axes."""
        ax, angles = ga.plot.axes(ax), np.linspace(0, 2 * np.pi, 61)[:, None]
        ellipses = self.ellipses(points)
        azimuth = np.radians(ellipses["azimuth"].to_numpy())
        x, y = ellipses.get_coordinates().to_numpy().T
        along = scale * ellipses["range"].to_numpy() * np.cos(angles)
        across = scale * (ellipses["range"] * ellipses["ratio"]).to_numpy() * np.sin(angles)
        east, north = np.sin(azimuth), np.cos(azimuth)
        ax.plot(
            x + along * east + across * north,
            y + along * north - across * east,
            color="#0072B2",
            linewidth=0.8,
        )
        ax.set(xlabel="x", ylabel="y", aspect="equal")
        return ax

    def between(self, lags: ga.Lags) -> Array:
        (range_a, sd_a), (range_b, sd_b) = self._local_factors(lags.a), self._local_factors(lags.b)
        if self.anisotropy is not None:
            return self.sill * (sd_a * sd_b) * self._between_ellipses(lags, range_a, range_b)
        mean_square = (np.square(range_a) + np.square(range_b)) / 2
        overlap = (range_a * range_b / mean_square) ** (lags.ndim / 2)
        correlation = self.spatial(np.square(lags.distance / self.range) / mean_square)
        return self.sill * (sd_a * sd_b) * overlap * correlation

    @property
    def _formulas(self) -> dict[str, str]:
        """The formulas that are in use, by the name of their option."""
        options = (*_EFFECTS, "anisotropy")
        return {name: getattr(self, name) for name in options if getattr(self, name) is not None}

    def _in_samples_crs(self, points: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        assert self.state is not None
        crs = self.state["log_range"][0].sites.crs
        return points.to_crs(crs) if crs and points.crs else points

    def _between_ellipses(self, lags: ga.Lags, range_a: Array, range_b: Array) -> Array:
        """Return the correlation under local anisotropy.

        It is `|Σ₁|^¼ |Σ₂|^¼ |Σ|^(-½) spatial(h'Σ⁻¹h)`, where `Σ` is the mean of the two sites'
        matrices `Σ₁` and `Σ₂`.
        """
        assert lags.a is not None and lags.b is not None
        east, north = (lags.a[..., axis] - lags.b[..., axis] for axis in (-2, -1))
        lengths = np.hypot(east, north)
        if lags.ndim != 2 or not np.allclose(
            lengths, lags.distance * (lengths > 0), 1e-6, 1e-6 * self.range
        ):
            raise ga.InvalidModelError(
                "A convolution with anisotropy= takes the plain straight line on x and y. Leave "
                "out the distance, and project longitude and latitude with to_crs."
            )
        xx = yy = xy = np.zeros(())
        for features, length in ((lags.a, range_a), (lags.b, range_b)):
            a, b = self._log_anisotropy(features)
            size = np.hypot(a, b).clip(1e-8)
            mean, slope = length**2 * np.cosh(size) / 2, length**2 * np.sinh(size) / size / 2
            xx, yy, xy = xx + mean + slope * a, yy + mean - slope * a, xy + slope * b
        determinant = xx * yy - xy**2
        squares = (yy * east**2 - 2 * xy * east * north + xx * north**2) / determinant
        # A model summary asks for lags that have a length but no direction. For those, use the
        # geometric mean of the ellipse's two ranges.
        squares = np.where(lengths > 0, squares, np.square(lags.distance) / np.sqrt(determinant))
        return range_a * range_b / np.sqrt(determinant) * self.spatial(squares / self.range**2)

    def _log_anisotropy(self, features: Array) -> tuple[Array, Array]:
        """Return the entries `a` and `b` of the log anisotropy matrix at each site."""
        if self.anisotropy is None:
            return np.zeros(features.shape[:-1]), np.zeros(features.shape[:-1])
        terms = features[..., len(self.range_effects) + len(self.sd_effects) : -2]
        terms = np.concatenate([np.ones((*terms.shape[:-1], 1)), terms], axis=-1)
        a, b = (np.log(_factor(terms, getattr(self, field))).clip(-7, 7) for field in _STRETCHES)
        return a, b

    def _local_factors(self, features: Array | None) -> tuple[Array, Array]:
        """Return the factors that multiply the range and the standard deviation at each site."""
        assert features is not None
        of_range, of_sd = np.split(features, [len(self.range_effects)], axis=-1)
        return _factor(of_range, self.range_effects), _factor(of_sd, self.sd_effects)


def _factor(terms: Array, effects: Mapping[str, float]) -> Array:
    """Return `exp(terms @ effects)`, with the exponent clipped to avoid overflow."""
    total = np.zeros(terms.shape[:-1])
    for index, effect in enumerate(effects.values()):
        total += effect * terms[..., index]
    return np.exp(np.clip(total, -_LARGEST_EFFECT, _LARGEST_EFFECT))
