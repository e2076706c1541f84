"""The deformation distance, which is Euclidean on a warped map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyproj
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import flat_crs
from geoaccessor_plugins.distances._straight import StraightLine
from geoaccessor_plugins.distances.deformation import pictures
from geoaccessor_plugins.distances.deformation.control import checked_control, state_of_control
from geoaccessor_plugins.distances.deformation.dispersions import measure
from geoaccessor_plugins.distances.deformation.estimated import EstimatedWarp
from geoaccessor_plugins.distances.deformation.frame import pinned
from geoaccessor_plugins.distances.deformation.spline import Spline
from geoaccessor_plugins.distances.deformation.warp import SMOOTHINGS, Warp, WarpFit, variogram


@dataclass(frozen=True, kw_only=True)
class Deformation(StraightLine):
    """The Euclidean distance on a map that is warped until the correlation is isotropic.

    The warp is a thin-plate spline. With `by=`, it is learned from the dispersions between the
    stations, which are `2 (1 - correlation)` over the replicates (Sampson and Guttorp 1992).
    Without replicates, its coefficients are estimated in the fit, under a prior that penalises
    bending. Such a warp can fold the map, and `predict` then warns.

    A distance taken from a fitted model keeps its warp. With `use_z`, x and y are warped, and z is
    scaled by a learned factor.

    Parameters
    ----------
    ndim
        The dimension of the warped space. A third dimension helps where a flat map would fold.
    smoothing
        The weight of the penalty on the bending energy. `math.inf` allows only an affine map. With
        replicates, the default is chosen by cross-validation over the stations, and then raised
        until the map does not fold. Without replicates, the penalty is subtracted from the
        log-likelihood, and the default weight is 1.
    pinned
        Two points `(x, y)` in the samples' CRS that the warp does not move. They fix the position,
        rotation and scale of the warped map. By default they are the two stations that are farthest
        apart.
    control
        A known warp, to use in place of a learned one. It is a pair `(places, moved)` of the
        control points and of the positions to which the warp moves them. Each is a GeoSeries, or
        rows `(x, y)` in the samples' CRS. No replicates are needed.
    prewhiten
        The order of an autoregression that is fitted to each station's series. The dispersions are
        then computed from its residuals. Without this, stations whose series differ in persistence
        seem farther apart than they are. The replicates are taken in the sorted order of their
        labels, as consecutive and equal steps of time. So label them with dates or numbers: as
        text, "day 10" sorts before "day 2".
    """

    name = "deformation"
    planar = False
    later_fields = ("control", "prewhiten")
    ndim: int = 2
    smoothing: float | None = None
    pinned: Sequence[Sequence[float]] | None = None
    control: Any = field(default=None, repr=False)
    prewhiten: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.ndim, int | np.integer) or self.ndim < 2:
            raise ga.InvalidModelError(f"ndim must be a whole number from 2 up, not {self.ndim!r}.")
        if isinstance(self.smoothing, ga.Estimate):
            object.__setattr__(self, "smoothing", None)
        if self.smoothing is not None and not (np.isreal(self.smoothing) and self.smoothing >= 0):
            raise ga.InvalidModelError(f"smoothing must not be negative, as {self.smoothing!r} is.")
        if self.pinned is not None and (
            np.shape(self.pinned) != (2, 2) or not np.ptp(self.pinned, axis=0).any()
        ):
            raise ga.InvalidModelError(f"pinned must be two different points, not {self.pinned!r}.")
        if not isinstance(self.prewhiten, int | np.integer) or self.prewhiten < 0:
            raise ga.InvalidModelError(
                f"prewhiten is the order of an autoregression, such as 1, not {self.prewhiten!r}."
            )
        if self.control is not None:
            if self.prewhiten:
                raise ga.InvalidModelError("A known warp is not learned, so leave out prewhiten.")
            object.__setattr__(self, "control", checked_control(self.control))
            moved = self.control[1]
            object.__setattr__(self, "ndim", moved.shape[1] if moved.ndim > 1 else 2)

    @property
    def folded(self) -> bool:
        """Whether the map folds within the stations' bounds, so that distant places seem near."""
        return self._learned["folded"] > 0

    @property
    def dispersions(self) -> pd.DataFrame:
        """A table with a row for each pair of stations.

        `observed` is the pair's dispersion. `distance_before`, `fitted_before`, `distance_after`
        and `fitted_after` are its distance and its modelled dispersion, before and after the warp.
        """
        if self.control is not None:
            raise ga.GeostatError(
                "A known warp has no dispersions. Leave out control= to learn one."
            )
        return self._learned["pairs"].copy()

    def dispersion_at(self, distances: Any) -> Any:
        """Return the modelled dispersion at the given distances in the warped space."""
        if self.control is not None:
            raise ga.GeostatError(
                "A warp from control= has no modelled dispersion. Use the model's covariance."
            )
        state = self._learned
        lags = np.divide(distances, state["reach"])
        return variogram(lags, state["curve"], state.get("covariance"))

    def validity(self, ndim: int) -> ga.DistanceValidity:
        return super().validity(self.ndim + (ndim > 2))

    def learn(self, observations: ga.Observations) -> Any:
        sites = observations.sites
        if self.state is not None:
            if self._was_learned_from(observations):
                return self
            # A warp from other data does not count towards the parameters fitted to these.
            return replace(self, state={**self.state, "parameters": 0.0})
        crs, entries = flat_crs(sites), {"has_z": sites.coordinates.shape[1] > 2}
        if self.control is not None:
            return replace(self, state=state_of_control(self.control, sites.crs, crs) | entries)
        if observations.replicates is None and observations.values.size:
            if self.ndim != 2 or self.pinned is not None or self.prewhiten or self.smoothing == 0:
                raise ga.InvalidModelError(
                    "ndim, pinned, prewhiten and smoothing=0 need replicates. Fit with by=, or "
                    "leave them out."
                )
            return EstimatedWarp.of(sites, self.smoothing, self.power)
        state = self._learn_warp(observations, crs) | entries
        return replace(self, state=state | {"seen": _checksum(observations)})

    def learned_parameters(self) -> float:
        return float((self.state or {}).get("parameters", 0.0))

    def relearn(self, observations: ga.Observations) -> Self:
        """Learn the warp again with the same smoothing.

        The new warp is scaled to the size of the old one, so that the fitted range still applies.
        """
        observations = replace(observations, covariance=self._learned.get("covariance"))
        relearned = replace(self, state=None, smoothing=self._learned["smoothing"]).learn(
            observations
        )
        before, after = (distance.coordinates(observations.sites) for distance in (self, relearned))
        factor = np.sqrt(before.var(axis=0).sum() / after.var(axis=0).sum())
        knots, linear, weights = relearned._learned["spline"]
        spline = knots, factor * linear, factor * weights
        scaled = {"spline": spline, "z_scale": factor * relearned._learned["z_scale"]}
        return replace(relearned, state={**relearned._learned, **scaled})

    def coordinates(self, sites: ga.Sites) -> Array:
        """Return the sites' positions in the warped space."""
        state = self._learned
        xy, z = np.hsplit(sites.to_crs(state["crs"]).coordinates, [2])
        mapped = Spline(*state["spline"])((xy - state["centre"]) / state["size"]) + state["shift"]
        mapped = state["size"] * mapped + np.pad(state["centre"], (0, self.ndim - 2))
        return np.hstack([mapped, state.get("z_scale", 1.0) * z])

    def unit(self, crs: pyproj.CRS | None) -> str:
        return super().unit(self.state["crs"] if self.state else crs)

    def describe(self) -> list[str]:
        if self.control is not None:
            return [
                f"warped by {len(self.control[0])} control points"
                + ("; THE MAP FOLDS" if self.folded else "")
            ]
        state, pairs = self._learned, self.dispersions
        before, after = (
            np.sqrt(np.square(pairs[f"fitted_{when}"] - pairs["observed"]).mean())
            for when in ("before", "after")
        )
        return [
            f"warped to {len(state['stations'])} stations with smoothing {state['smoothing']:.3g}; "
            f"error of the dispersions {before:.3g} before and {after:.3g} after"
            + (f"; z counts {state['z_scale']:.3g} times" if state.get("has_z") else "")
            + ("; THE MAP FOLDS" if self.folded else "")
        ]

    def plot_grid(self, ax: Any = None) -> Any:
        """Draw the stations and a square grid as the warp moves them, on its first two axes."""
        return pictures.grid(self, self._learned["stations"], self.unit(None), ga.plot.axes(ax))

    def plot_dispersions(self, ax: Any = None) -> Any:
        """Draw the dispersions against distance before and after the warp."""
        return pictures.dispersions(self.dispersions, self.unit(None), ga.plot.axes(ax))

    def _lowest_format(self) -> int:
        has_z = (self.state or {}).get("has_z")
        return 3 if self.prewhiten or has_z else super()._lowest_format()

    @property
    def _learned(self) -> Mapping[str, Any]:
        if self.state is None:
            raise ga.GeostatError("This deformation has not been learned. Fit it first.")
        return self.state

    def _was_learned_from(self, observations: ga.Observations) -> bool:
        """Return whether the state's checksum is that of these data, or the state has none."""
        seen = self._learned.get("seen")
        # A model that was saved by version 0.2.0 has the plain sum of the values as its checksum.
        checksums = _checksum(observations), np.nansum(observations.values)
        return seen is None or any(math.isclose(seen, checksum) for checksum in checksums)

    def _learn_warp(self, observations: ga.Observations, crs: pyproj.CRS | None) -> dict[str, Any]:
        """Learn a warp from the dispersions, in the planar `crs`, and return its state."""
        sites = observations.sites
        places, pairs = measure(sites.to_crs(crs).coordinates, observations, self.prewhiten)
        stations, z = places[:, :2], places[:, 2] if places.shape[1] > 2 else 0 * places[:, 0]
        centre, size = stations.mean(axis=0), float(np.linalg.norm(stations.std(axis=0)))
        if np.linalg.matrix_rank(unit := (stations - centre) / size, tol=1e-6) < 2:
            raise ga.DataError("The stations lie on one line, so no map can be warped to them.")
        problem = initial = WarpFit.of(unit, z / size, pairs, self.ndim)
        smoothing, warp, folded = self._choose_smoothing(problem, unit)
        covariance = observations.covariance
        # If the model's covariance is a function of the distance alone, refit the warp with its
        # variogram, and keep the result unless more of the map then folds.
        if covariance is not None and type(covariance).between is ga.Covariance.between:
            refit, rewarped = problem.refitted_with(covariance, smoothing, warp)
            if (refolded := refit.folded_share(rewarped, unit)) <= folded:
                problem, warp, folded = refit, rewarped, refolded

        if self.pinned is None:
            apart = scipy.spatial.distance.cdist(unit, unit)
            anchors = unit[list(np.unravel_index(apart.argmax(), apart.shape))]
        else:
            pinned_sites = ga.Sites(coordinates=np.array(self.pinned, dtype=float), crs=sites.crs)
            anchors = (pinned_sites.to_crs(crs).coordinates - centre) / size
        spline, shift, stretch = pinned(problem.basis.spline(warp.coefficients), unit, anchors)
        table = {
            "observed": pairs.values,
            "distance_before": size * initial.lengths(initial.isotropic),
            "fitted_before": pairs.values + initial.errors(initial.isotropic),
            "distance_after": size * stretch * problem.lengths(warp),
            "fitted_after": pairs.values + problem.errors(warp),
        }
        return {
            "crs": crs,
            "centre": centre,
            "size": size,
            "stations": stations,
            "spline": tuple(spline),
            "shift": shift,
            "z_scale": float(size * stretch * warp.z_length / z.std()) if z.std() else 1.0,
            "pairs": pd.DataFrame(table),
            "curve": warp.curve,
            "covariance": problem.covariance,
            "reach": size * stretch * problem.reach,
            # Subtract 1 for the warp's overall scale. It is equivalent to the range, which the fit
            # already counts.
            "parameters": max(problem.effective_dof(smoothing, warp) - 1, 1.0),
            "smoothing": smoothing,
            "folded": folded,
        }

    def _choose_smoothing(self, problem: WarpFit, stations: Array) -> tuple[float, Warp, float]:
        """Choose the smoothing, and return it with its warp and the folded fraction of the map.

        Unless the user fixed it, the smoothing is cross-validated and then raised until the map
        does not fold.
        """
        if self.smoothing is None:
            smoothings = SMOOTHINGS[: problem.cross_validated() + 1]
        else:
            smoothings = (*(s for s in SMOOTHINGS if s > self.smoothing), float(self.smoothing))
        for smoothing, warp in reversed([*zip(smoothings, problem.path(smoothings), strict=True)]):
            folded = problem.folded_share(warp, stations)
            if not folded or self.smoothing is not None or np.isinf(smoothing):
                break
        if folded:
            ga.warn(
                f"The deformation folds over {folded:.1%} of the map, so some distant places count "
                "as near. Raise smoothing or leave it out, or pass ndim=3.",
                ga.FitWarning,
            )
        return smoothing, warp, folded


def _checksum(observations: ga.Observations) -> float:
    """Return a number that identifies the values, in whatever order their rows come.

    Absolute values are summed, because the sum of anomalies is only round-off. They are weighted by
    the number of their replicate, because all sets of normal scores of one size have the same sum.
    """
    weights = 1 if observations.replicates is None else 1 + observations.replicates[:, None]
    return float(np.nansum(np.abs(observations.values) * weights))
