"""Empirical variograms: plain, directional, cross, space-time, and as a map."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from geoaccessor.common import thresholds
from geoaccessor.common.arguments import as_number, as_numbers
from geoaccessor.common.errors import (
    ApproximationWarning,
    DataError,
    GeostatError,
    require_choice,
    require_count,
    warn,
)
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array, Numbers
from geoaccessor.data.crs import length_unit
from geoaccessor.data.directions import bearings, offsets
from geoaccessor.data.raster import cell_edges
from geoaccessor.data.times import NUMBERS
from geoaccessor.plugin.base import Distance
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.variogram.tally import Bins, Measure, tally, tiles_within

# More bins show more of the variogram's shape, but each bin is noisier.
DEFAULT_BINS = 15
DEFAULT_TIME_LAGS = 6
# By default, lags reach this share of the data's extent. Longer lags occur only between opposite
# edges of the data, and are misleading.
DEFAULT_SHARE_OF_EXTENT = 1 / 3
# This internal value of `estimator` applies Matheron's estimator to the sums of pairs instead of
# their differences. `covariogram` needs that.
OF_SUMS: Any = object()

Estimator: TypeAlias = Literal["matheron", "cressie"]


@dataclass(frozen=True, kw_only=True)
class Binning:
    """The options of `variogram` that sort pairs into bins and choose the estimator."""

    bins: Any = DEFAULT_BINS
    max_lag: float | None = None
    estimator: Estimator = "matheron"
    azimuth: Numbers | None = None
    dip: float | None = None
    tolerance: float = 22.5
    time_lags: int | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.estimator is not OF_SUMS:
            require_choice("estimator", self.estimator, get_args(Estimator))
        if self.max_lag is not None and not 0 < as_number("max_lag", self.max_lag) < np.inf:
            raise GeostatError(f"max_lag must be a positive distance, not {self.max_lag!r}.")
        if self.dip is not None and not 0 <= as_number("dip", self.dip) <= 90:
            raise GeostatError(f"dip must be from 0 (level) to 90 (vertical), not {self.dip!r}.")
        if not 0 < as_number("tolerance", self.tolerance) <= 90:
            raise GeostatError(f"tolerance must be above 0 and at most 90, not {self.tolerance!r}.")

    def inclined(self, steps: Array) -> Array:
        """Return a mask of the (x, y, z) steps within the tolerance of the dip, up or down."""
        angles = np.degrees(
            np.arctan2(np.abs(steps[..., 2]), np.hypot(steps[..., 0], steps[..., 1]))
        )
        return np.abs(angles - (self.dip or 0.0)) <= self.tolerance

    def aligned(self, pair_bearings: Array, azimuth: float) -> Array:
        """Return a mask of the bearings within the tolerance of `azimuth` or of its opposite."""
        return np.abs((pair_bearings - azimuth + 90) % 180 - 90) <= self.tolerance

    def edges(self, extent: float) -> Array:
        """Return the edges of the lag bins. `extent` is the largest distance in the data."""
        if not np.ndim(self.bins):
            reach = self.max_lag or DEFAULT_SHARE_OF_EXTENT * extent or 1.0
            _require_room(count := require_count("bins", self.bins))
            return np.linspace(0, reach, count + 1)
        edges = _increasing_numbers("bins", self.bins, 2)
        if self.max_lag is not None and self.max_lag < edges[-1]:
            raise GeostatError("The edges in bins reach beyond max_lag. Give one of the two.")
        return edges


def variogram(problem: Problem, structure: Structure, path: Path, binning: Binning) -> xr.Dataset:
    """Return the empirical variogram of a problem's residuals.

    The lags are measured by the structure's distance at `path`. Besides `lag`, the result has
    dimensions for variables, azimuths and time lags where there are several.
    """
    samples, names, distance = problem.samples, problem.samples.names, structure.distances[path]
    edges = binning.edges(_extent(problem, path, distance, binning))
    if binning.estimator == "cressie" and len(names) > 1:
        raise GeostatError("estimator='cressie' has no cross-variogram. Use 'matheron'.")
    time_lags = _time_lags(samples.sites.time, binning.time_lags)
    time_edges = None if time_lags is None else cell_edges(time_lags)
    azimuths = [None] if binning.azimuth is None else as_numbers("azimuth", binning.azimuth)
    bins = Bins(
        edges,
        1 if time_lags is None else len(time_lags),
        binning.estimator == "cressie",
        binning.estimator is OF_SUMS,
    )
    _require_room(len(edges) * bins.layers * len(azimuths) * len(names) ** 2)
    totals = np.zeros((3, len(names), len(names), len(azimuths), bins.layers, len(edges) - 1))
    for a, b in itertools.combinations_with_replacement(range(len(names)), 2):
        used, tiles, u, v = _rows_to_pair(problem, a, b, time_edges)
        for index, azimuth in enumerate(azimuths):
            measure = _measure(used, path, distance, time_edges, azimuth, binning)
            totals[:, a, b, index] = totals[:, b, a, index] = tally(tiles, measure, u, v, bins)
    counts, lags, sums = totals
    with np.errstate(invalid="ignore", divide="ignore"):
        mean_lags = lags.sum(axis=(0, 1, 2, 3)) / counts.sum(axis=(0, 1, 2, 3))
    dims = ("variable", "other", "azimuth", "time_lag", "lag")
    unit = structure.unit_of(path, samples.sites.crs, samples.time_unit)
    unit += f"^{distance.power:g}" if unit and distance.power != 1 else ""
    lag = np.where(np.isnan(mean_lags), (edges[1:] + edges[:-1]) / 2, mean_lags)
    coords: dict[str, Any] = {"lag": ("lag", lag, {"units": unit} if unit else {})}
    if len(names) > 1:
        coords |= {"variable": list(names), "other": list(names)}
    if binning.azimuth is not None and np.ndim(binning.azimuth):
        coords["azimuth"] = ("azimuth", azimuths, {"units": "degrees"})
    if time_lags is not None:
        coords["time_lag"] = (
            "time_lag",
            time_lags,
            {} if samples.clock == NUMBERS else {"long_name": "time lag in days"},
        )
    result = _dataset(counts, sums, dims, coords, binning.estimator)
    result.attrs |= {"distance": repr(distance), "edges": edges}
    return result.squeeze([dim for dim in dims if dim not in coords])


def covariogram(of_differences: xr.Dataset, of_sums: xr.Dataset) -> xr.Dataset:
    """Return the empirical covariance and correlation, from variograms of differences and of sums.

    This uses the identities `4uv = (u + v)² - (u - v)²` and `2 (u² + v²) = (u + v)² + (u - v)²`.
    """
    sums, differences = of_sums["semivariance"], of_differences["semivariance"]
    covariance, squares = (sums - differences) / 2, (sums + differences) / 2
    if "variable" in squares.dims:
        diagonal = squares.where(squares["variable"] == squares["other"])
        squares = (diagonal.max("other") * diagonal.max("variable")) ** 0.5
    result = of_differences.assign(covariance=covariance, correlation=covariance / squares)
    del result.attrs["estimator"]
    return result[["covariance", "correlation", "pairs"]]


def variogram_map(problem: Problem, binning: Binning) -> xr.Dataset:
    """Return the semivariance on a square grid of lag vectors, which shows any anisotropy."""
    used, tiles, u, v = _rows_to_pair(problem, 0, 0, None)
    xy, crs = used.samples.sites.coordinates, used.samples.sites.crs
    spread = offsets(xy, xy[0], crs)
    reach = binning.edges(float(np.hypot(*map(np.ptp, spread))))[-1]
    count = require_count("bins", binning.bins)
    _require_room((2 * count + 1) ** 2)
    centres = np.linspace(-reach, reach, 2 * count + 1)
    edges = cell_edges(centres)

    def measure(first: slice, second: slice) -> tuple[Array, Array]:
        east, north = offsets(xy[first, None], xy[None, second], crs)
        return east, np.where(np.abs(north) < edges[-1], np.searchsorted(edges, north) - 1, -1)

    totals = tally(tiles, measure, u, v, Bins(edges, len(centres), binning.estimator == "cressie"))
    counts, _, sums = totals + totals[:, ::-1, ::-1]
    counts[count, count] /= 2
    sums[count, count] /= 2
    attrs = {"units": length_unit(crs)} if crs else {}
    coords = {name: (name, centres, attrs) for name in ("lag_y", "lag_x")}
    return _dataset(counts, sums, tuple(coords), coords, binning.estimator)


def _extent(problem: Problem, path: Path, distance: Distance, binning: Binning) -> float:
    """Return the largest distance in the data, from which the default bins are scaled.

    For a steep dip, it is limited to the longest lag that the vertical extent of the data allows.
    """
    across = float(problem.extent_sample.pairs.distance(path, distance)[0].max())
    if binning.dip is None:
        return across
    places = problem.points.places[path]
    if problem.samples.sites.coordinates.shape[1] < 3 or places.shape[1] != 3:
        raise GeostatError(
            "dip needs use_z=True, and a distance on x, y and z. Pass those to geostat.variogram, "
            "or to the fit of the model that you plot."
        )
    if binning.dip <= binning.tolerance:
        return across
    depth = distance.between(np.zeros((1, 3)), np.array([[0, 0, np.ptp(places[:, 2])]]))[0]
    return min(across, float(depth / np.sin(np.radians(binning.dip))) ** distance.power)


def _rows_to_pair(
    problem: Problem, a: int, b: int, time_edges: Array | None
) -> tuple[Problem, list[tuple[slice, slice]], Array, Array]:
    """Select the rows that have both of the variables `a` and `b`, and plan their pairs.

    Return the problem on those rows, the tiles that cover their pairs, and the residuals of each
    variable. If there would be too many pairs, a random subset of the rows is used, with a warning.
    """
    informative = [batch for batch in problem.batches if batch.informative]
    residuals = problem.residuals_of(informative or problem.batches)
    rows = problem.order[~np.isnan(residuals[problem.order][:, [a, b]]).any(axis=1)]
    samples = problem.samples
    groups = np.zeros(len(samples), dtype=int) if samples.replicates is None else samples.replicates
    time, share, reach = samples.sites.time, 1.0, np.inf if time_edges is None else time_edges[-1]
    if time is not None:
        rows = rows[np.lexsort([time[rows], groups[rows]])]
        share = min(2 * reach / (np.ptp(time) or 1.0), 1.0)
    pairs = share * np.square(np.bincount(groups[rows]), dtype=float).sum() / 2
    if pairs > thresholds.VARIOGRAM_PAIRS_UP_TO:
        count = int(len(rows) * np.sqrt(thresholds.VARIOGRAM_PAIRS_UP_TO / pairs))
        warn(
            f"There are {pairs:.2g} pairs, so the variogram uses {count:,} rows chosen at random.",
            ApproximationWarning,
        )
        rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))]
    tiles = tiles_within(groups[rows], None if time is None else time[rows], reach)
    return problem[rows], tiles, residuals[rows, a], residuals[rows, b]


def _measure(
    used: Problem,
    path: Path,
    distance: Distance,
    time_edges: Array | None,
    azimuth: float | None,
    binning: Binning,
) -> Measure:
    """Return the function that gives `tally` the lag and the layer of each pair in a tile.

    The layer is the pair's bin of time lag. It is -1 for a pair beyond the last such bin, or
    outside the tolerance of the azimuth or dip.
    """
    places, sites = used.points.places[path], used.samples.sites

    def measure(first: slice, second: slice) -> tuple[Array, Array | None]:
        lags, layers = hooks(distance).pairwise(places[first], places[second]), None
        if time_edges is not None and sites.time is not None:
            layers = np.searchsorted(
                time_edges, np.abs(sites.time[first, None] - sites.time[second])
            )
            layers = np.where(layers < len(time_edges), layers - 1, -1)
        if azimuth is not None:
            pair_bearings = bearings(
                sites.coordinates[first, None], sites.coordinates[second], sites.crs
            )
            aligned = binning.aligned(pair_bearings, azimuth) | (lags == 0)
            layers = np.where(aligned, 0 if layers is None else layers, -1)
        if binning.dip is not None:
            inclined = binning.inclined(places[first, None] - places[second]) | (lags == 0)
            layers = np.where(inclined, 0 if layers is None else layers, -1)
        return lags if distance.power == 1 else lags**distance.power, layers

    return measure


def _dataset(counts: Array, sums: Array, dims: Any, coords: Any, estimator: str) -> xr.Dataset:
    """Convert the totals of each bin to a Dataset of semivariances and numbers of pairs.

    Matheron's estimator is `mean(Δ²) / 2`. Cressie and Hawkins's robust estimator from `N` pairs is
    `mean(|Δ|^½)⁴ / (2 (0.457 + 0.494 / N))`.
    """
    if not counts.any():
        raise DataError(
            "No pair of sites falls in any bin. Widen max_lag, or the tolerance if you gave a "
            "direction. With by=, only rows of the same replicate are paired."
        )
    pairs = np.where(counts > 0, counts, np.nan)
    semivariance = sums / pairs / 2
    if estimator == "cressie":
        semivariance = (sums / pairs) ** 4 / (2 * (0.457 + 0.494 / pairs))
    variables = {"semivariance": (dims, semivariance), "pairs": (dims, counts.astype(np.int64))}
    return xr.Dataset(variables, coords, {"estimator": estimator})


def _time_lags(time: Array | None, requested: Any) -> Array | None:
    """Return the centres of the bins of time lag, or None if the samples have no times.

    `requested` is the option `time_lags`: the lags themselves, their number, or None for the
    default.
    """
    if time is None:
        if requested is not None:
            raise GeostatError(
                "time_lags needs time=. Pass that to geostat.variogram, or to the fit of the model "
                "that you plot."
            )
        return None
    if np.ndim(requested):
        return _increasing_numbers("time_lags", requested, 2)
    count = DEFAULT_TIME_LAGS if requested is None else require_count("time_lags", requested, 2)
    _require_room(count)
    steps = np.diff(np.unique(time))
    step = float(np.median(steps)) if len(steps) else 1.0
    # If most rows have a time of their own, bins as narrow as the median step hold too few pairs.
    scattered = len(steps) > len(time) / 2
    return np.arange(count) * (
        np.ptp(time) * DEFAULT_SHARE_OF_EXTENT / count if scattered else step
    )


def _require_room(cells: int) -> None:
    """Raise an error if the totals of this many bins would not fit in memory.

    The estimate is generous, because each parallel task keeps totals of its own.
    """
    require_memory(2_000.0 * cells, f"A variogram of {cells:,} bins", "Ask for fewer.")


def _increasing_numbers(option: str, value: Any, least: int) -> Array:
    """Return an option as at least `least` finite, increasing numbers from 0 up, or raise."""
    values = as_numbers(option, value)
    if (
        values.ndim != 1
        or len(values) < least
        or not ((np.diff(values) > 0).all() and values[0] >= 0 and values[-1] < np.inf)
    ):
        raise GeostatError(f"{option} must be a count, or rising numbers from 0 up, not {value!r}.")
    return values
