"""Checks for plugin authors, which test a plugin's contract and look for invalid claims.

The checks raise `AssertionError`, so each makes a one-line test.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike

from geoaccessor.common.errors import GeostatError
from geoaccessor.common.typing import Array
from geoaccessor.data.samples import PointSource, Selection, read_samples
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.plugin.base import Covariance, Distance, Plugin
from geoaccessor.plugin.component import Component, assign, at_starts, slots
from geoaccessor.plugin.embeddability import centred, embeddability
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.registry import as_plugin, contract_fault
from geoaccessor.plugin.structure import Structure, learned
from geoaccessor.plugin.validity import DistanceValidity
from geoaccessor.plugin.working_parameters import WorkingScalar
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Pairs, Points
from geoaccessor.storage.codec import Encoder
from geoaccessor.validity.counterexample import NEGATIVE, counterexample, designs
from geoaccessor.validity.verdict import default_plugins

__all__ = ["check_covariance", "check_distance", "check_family"]

P = TypeVar("P", bound=Plugin)


def check_distance(
    plugin: Distance | type[Distance] | str, *, sites: gpd.GeoDataFrame | None = None, seed: int = 0
) -> None:
    """Test a distance on lattices and random sites, across the values of its free parameters.

    Parameters
    ----------
    plugin
        An instance, a class or a registered name.
    sites
        Points to use instead. A plugin that needs columns, lines or other particular places must
        have them. For any other, a second check on your own sites is still worthwhile.
    seed
        The seed of the random sites and parameter values.
    """
    distance = _well_formed(plugin, Distance)
    for name, design in _designs(distance, sites, seed):
        ready = _learned(distance, design, seed)
        coordinates = np.asarray(hooks(ready).coordinates(design), dtype=float)
        _require(
            coordinates.ndim == 2 and len(coordinates) == len(design),
            distance,
            "coordinates must return a row for each site",
        )
        placed = coordinates[~np.isnan(coordinates).any(axis=1)]
        for variant in _variants(ready, seed):
            few = hooks(variant).coordinates(design[3:8])
            message = "coordinates must depend neither on the other sites nor on a free parameter"
            _require(_close(np.nan_to_num(few), np.nan_to_num(coordinates[3:8])), variant, message)
            matrix = _checked_matrix(variant, placed)
            declared = variant.validity(design.coordinates.shape[1])
            for group in np.unique(np.isfinite(matrix), axis=0):
                if fault := _false_claim(matrix[np.ix_(group, group)], declared):
                    _require(
                        False, variant, f"it overstates its validity: at sites {name}, {fault}"
                    )


def check_covariance(
    plugin: Covariance | type[Covariance] | str,
    *,
    sites: gpd.GeoDataFrame | None = None,
    seed: int = 0,
) -> None:
    """Test a covariance with the most demanding distances that it declares itself valid with.

    The parameters are those of `check_distance`.
    """
    covariance = _well_formed(plugin, Covariance)
    timed = hooks(covariance).needs_time
    user_sites = None if sites is None else _read(sites, covariance)
    if user_sites is None and set(hooks(covariance).required_columns()) - {"x", "y"}:
        raise GeostatError(
            f"{covariance.name} reads columns. Pass points that have them as sites=."
        )
    first = user_sites or next(designs(2, False, timed, seed))[1]
    covariance = _learned(covariance, first, seed)
    for variant in _variants(covariance, seed):
        for distance, ndim in _adversaries(variant, user_sites):
            pair = Structure(distance=distance, covariance=variant, nugget=0.0, ndim=ndim)
            trials = (
                [("given", user_sites)]
                if user_sites
                else designs(ndim, not hooks(distance).planar, timed, seed)
            )
            for name, design in trials:
                _check_values(pair, design)
                if pair.proven and (failure := counterexample(pair, name, design)):
                    _require(False, variant, f"it overstates its validity: {failure}")


def check_family(
    plugin: Family | type[Family] | str,
    *,
    values: ArrayLike | None = None,
    columns: Mapping[Hashable, float] | None = None,
) -> None:
    """Test that a family's link and density agree with each other.

    The inverse link must increase, and the link must undo it. The density must sum to 1, and its
    mean must be the inverse link.

    Parameters
    ----------
    plugin
        An instance, a class or a registered name.
    values
        All the values that can be observed when the latent value is between -1 and 1: whole
        numbers, or a fine, even grid to integrate over. By default the counts up to 2,000.
    columns
        A number for each of the family's columns; by default 1.
    """
    family: Any = at_starts(_well_formed(plugin, Family))
    support = np.arange(2_001.0) if values is None else np.array(values, dtype=float)
    family_columns = {
        name: np.full(len(support), (columns or {}).get(name, 1.0))
        for name in hooks(family).required_columns()
    }
    Encoder()([getattr(family, field.name) for field in fields(family)])
    if (limits := hooks(family).limits(support, family_columns)) is not None:
        holds = (limits[0] <= support).all() and (support <= limits[1]).all()
        _require(holds, family, "each value must lie within its limits")
        return
    errors = np.sinh(np.linspace(-12, 12, 4_001))
    if (logs := hooks(family).log_error_density(errors)) is not None:
        total = np.exp(logs) @ np.gradient(errors)
        _require(abs(total - 1) < 1e-3, family, "the density of the errors must sum to 1")
        _require(_close(logs, logs[::-1]), family, "the density of the errors must be symmetric")
        return
    latent = np.linspace(-1, 1, 5)
    means = family.inverse_link(latent)
    _require((np.diff(means) > 0).all(), family, "inverse_link must rise")
    _require(_close(family.link(means), latent), family, "link must undo inverse_link")
    with np.errstate(all="ignore"):
        densities = np.exp(family.log_density(latent[:, None], support, family_columns))
    _require(np.shape(densities) == (5, len(support)), family, "log_density must broadcast")
    cumulative = hooks(family).cumulative(latent[:, None], support, family_columns)
    # A value at which the distribution jumps, such as a zero among amounts, has a probability.
    jumps = False if cumulative is None else (cumulative[1] > cumulative[0]).any(axis=0)
    weights = np.nan_to_num(densities) * np.where(jumps, 1.0, np.gradient(support))
    _require(np.allclose(weights.sum(axis=1), 1, atol=1e-3), family, "the density must sum to 1")
    mean_rates = weights @ hooks(family).rate(support, family_columns)
    _require(
        np.allclose(mean_rates, means, 1e-2, 1e-3), family, "the mean rate must be inverse_link"
    )
    if cumulative is not None:
        middle = np.nan_to_num(sum(cumulative) / 2, nan=1.0)
        holds = np.allclose(middle, weights.cumsum(axis=1) - weights / 2, atol=1e-2)
        _require(holds, family, "cumulative must be the sum of the density")


@dataclass(frozen=True, kw_only=True)
class _Norm(Distance):
    """The p-norm with `p = order`, as a distance that is only just valid for a covariance.

    `Σ |h_i|^p` is conditionally negative definite, and no higher power of the norm is.
    """

    name = "norm"
    order: float

    def validity(self, ndim: int) -> DistanceValidity:
        euclidean = self.order == 2
        return DistanceValidity(max_power=self.order, euclidean_dim=ndim if euclidean else None)

    def between(self, a: Array, b: Array) -> Array:
        return (np.abs(a - b) ** self.order).sum(axis=-1) ** (1 / self.order)


def _adversaries(
    covariance: Covariance, user_sites: Sites | None
) -> Iterator[tuple[Distance, int]]:
    """Yield the distances, each with a dimension, that test a covariance's claims hardest.

    They are the Euclidean distance in up to five dimensions, the p-norm that just meets its
    `needs_power`, and the registered distances on a sphere. The user's sites fix the dimension, and
    rule out the sphere.
    """
    declared = covariance.validity()
    largest = 5 if declared.needs_power else int(min(declared.max_dim or 2, 5))
    for ndim in (
        [user_sites.coordinates.shape[1]]
        if user_sites
        else sorted({min(2, largest), min(3, largest), largest})
    ):
        yield _Norm(order=2.0), ndim
        if declared.needs_power and declared.needs_power < 2:
            yield _Norm(order=max(declared.needs_power, 0.05)), ndim
    for distance in () if user_sites else default_plugins("distance"):
        if not hooks(distance).planar and distance.validity(2).sphere_radius:
            yield distance, 2


def _check_values(pair: Structure, design: Sites) -> None:
    """Check that a covariance is finite and symmetric, and treats each pair independently."""
    points, covariance = Points.locate(pair, design)[:30], pair.covariance
    kernel, (i, j) = Kernel(pair, points), np.indices((len(points),) * 2).reshape(2, -1)
    try:
        matrix, flat = kernel.matrix(points, points), kernel(Pairs(points, points, (i, j)))
    except (ValueError, TypeError, IndexError, NotImplementedError) as error:
        raise AssertionError(
            f"{covariance!r}: it must take read-only arrays of any shape ({error})."
        ) from error
    _require(np.isfinite(matrix).all(), covariance, "it must be finite at every lag, 0 included")
    _require(
        _close(flat, matrix.ravel()), covariance, "a pair's value must not depend on other pairs"
    )
    _require(_close(matrix, matrix.T), covariance, "it must be symmetric")
    if type(covariance).between is Covariance.between:
        _require(
            _close(covariance.correlation(np.zeros(1)), 1.0), covariance, "correlation(0) must be 1"
        )


def _checked_matrix(distance: Distance, coordinates: Array) -> Array:
    """Return a distance's matrix, after checking the basic properties of it and of its hooks."""
    coordinates.flags.writeable, size = False, len(coordinates)
    i, j = np.indices((size, size)).reshape(2, -1)
    try:
        matrix = distance.between(coordinates[:, None], coordinates[None])
        flat = distance.between(coordinates[i], coordinates[j])
    except (ValueError, TypeError, IndexError, NotImplementedError) as error:
        raise AssertionError(
            f"{distance!r}: between must broadcast read-only arrays ({error})."
        ) from error
    shaped = np.shape(matrix) == (size, size) and np.shape(flat) == (size**2,)
    _require(shaped and _close(flat, matrix.ravel()), distance, "between must broadcast")
    _require((matrix >= 0).all(), distance, "distances must not be negative or NaN")
    _require(_close(matrix, matrix.T), distance, "it must be symmetric")
    _require(
        _close(matrix - np.diag(np.diag(matrix)), matrix), distance, "a site must be 0 from itself"
    )
    _require(
        _close(hooks(distance).pairwise(coordinates, coordinates), matrix),
        distance,
        "pairwise must equal between",
    )
    searched = hooks(distance).search_coordinates(coordinates)
    _require(
        len(searched) == size and np.isfinite(searched).all(),
        distance,
        "search_coordinates must be finite",
    )
    return matrix


def _false_claim(matrix: Array, declared: DistanceValidity) -> str | None:
    """Describe the first declared property that a distance matrix violates, or return None."""
    if declared.max_power and matrix.any():
        values = np.linalg.eigvalsh(-centred((matrix / matrix.max()) ** declared.max_power))
        if values[0] < -NEGATIVE * values[-1]:
            return f"d^{declared.max_power:g} is not conditionally negative definite"
    if declared.euclidean_dim is not None:
        values = embeddability((matrix + matrix.T) / 2).eigenvalues
        if np.abs(values[declared.euclidean_dim :]).max(initial=0.0) > NEGATIVE * values[0]:
            return f"it is not Euclidean in {declared.euclidean_dim} dimensions"
    if declared.sphere_radius is not None:
        values = np.linalg.eigvalsh(np.cos(matrix / declared.sphere_radius))
        flat = np.abs(values[:-3]).max(initial=0.0) <= NEGATIVE * values[-1]
        if not flat or matrix.max() > math.pi * declared.sphere_radius * (1 + NEGATIVE):
            return f"it is not the geodesic of a sphere of radius {declared.sphere_radius:g}"
    return None


def _variants(plugin: P, seed: int) -> Iterator[P]:
    """Yield copies of a plugin with its free parameters fixed at various values.

    They are the starts, each limit in turn, and random combinations. Variances and lengths, such as
    the sill and range, matter little for validity and stay at their starts.
    """
    free = [slot for slot in slots(plugin) if slot.free]
    plugin = at_starts(plugin)
    axes = [WorkingScalar.of(s) for s in free if s.declared.unit not in ("variance", "distance")]
    yield plugin
    spans = [
        axis.slot.declared.search if axis.slot.declared.periodic else axis.limits for axis in axes
    ]
    for axis, span in zip(axes, spans, strict=True):
        is_wide = axis.slot.declared.scale == "linear" and span[1] - span[0] >= 1e3
        spans[axes.index(axis)] = span = (
            (axis.starts[0] - 2, axis.starts[0] + 2) if is_wide else span
        )
        yield from (assign(plugin, {axis.slot.path: v}) for v in (*axis.starts[1:], *span))
    for shares in np.random.default_rng(seed).random((8 if axes else 0, len(axes))):
        values = {
            axis.slot.path: axis.to_natural(
                axis.to_working(low) + share * (axis.to_working(high) - axis.to_working(low))
            )
            for axis, (low, high), share in zip(axes, spans, shares, strict=True)
        }
        yield assign(plugin, values)


def _designs(distance: Distance, frame: Any, seed: int) -> Iterator[tuple[str, Sites]]:
    """Yield the named sets of sites on which to test a distance.

    They are the user's points, or else random points in the distance's domain, or else the standard
    designs.
    """
    if frame is not None:
        yield "given", _read(frame, distance)
    elif (area := hooks(distance).footprint()) is not None:
        inside = area.sample_points(100, rng=seed)
        yield "in its domain", Sites(coordinates=shapely.get_coordinates(inside), crs=area.crs)
    elif hooks(distance).required_columns():
        raise GeostatError(f"{distance.name} reads columns. Pass points that have them as sites=.")
    else:
        # Most plugins are written for the plane; a third coordinate must not be mishandled.
        for ndim in (2, 3) if hooks(distance).planar else (2,):
            yield from designs(ndim, not hooks(distance).planar, hooks(distance).needs_time, seed)
        # Those designs are one unit wide. A length in a plugin's formula may be far larger.
        lattice = next(designs(2, False, hooks(distance).needs_time, seed))[1]
        for width in (1e2, 1e4, 1e6) if hooks(distance).planar else ():
            wide = replace(lattice, coordinates=width * lattice.coordinates)
            yield f"on a lattice {width:,.0f} wide", wide


def _read(frame: gpd.GeoDataFrame, plugin: Plugin) -> Sites:
    """Return up to 250 of the user's points as sites, with made-up times if they are needed."""
    selection = Selection(covariates=hooks(plugin).required_columns())
    sites = read_samples(PointSource(frame).table(selection), selection).sites[:250]
    return replace(sites, time=np.arange(len(sites)) % 4.0) if hooks(plugin).needs_time else sites


def _learned(plugin: P, sites: Sites, seed: int) -> P:
    """Let a plugin learn from made-up values, check that it can be saved, and return it."""
    values = np.random.default_rng(seed).uniform(1, 2, (len(sites), 1))
    try:
        if plugin.state is None:
            plugin = learned(plugin, Observations(sites=sites, values=values))
        Encoder()([getattr(plugin, field.name) for field in fields(plugin)])
    except GeostatError as error:
        raise AssertionError(
            f"{plugin!r}: {error} If the plugin needs particular places, pass them as sites=."
        ) from error
    return plugin


def _well_formed(plugin: Any, base: type[Component]) -> Any:
    """Return a plugin as an instance, after checking that its class keeps the contract."""
    if not isinstance(plugin, str):
        fault = contract_fault(plugin if isinstance(plugin, type) else type(plugin), base)
        _require(fault is None, plugin, str(fault))
    return as_plugin(plugin, base)


def _close(a: Any, b: Any) -> bool:
    """Return whether two arrays agree up to round-off, relative to the size of `b`."""
    size = np.abs(np.where(np.isfinite(b), b, 0.0)).max()
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-9 * size))


def _require(holds: Any, plugin: Component, message: str) -> None:
    if not holds:
        raise AssertionError(f"{plugin!r}: {message}.")
