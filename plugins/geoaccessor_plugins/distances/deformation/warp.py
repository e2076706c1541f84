"""Fitting the warp: penalised weighted least squares on the dispersions."""

import dataclasses
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances.deformation.dispersions import Dispersions
from geoaccessor_plugins.distances.deformation.spline import AFFINE_TERMS, Basis

# From a plane that cannot bend down to one that hardly resists.
SMOOTHINGS = (np.inf, *np.geomspace(1e-1, 1e-5, 9).tolist())
# More folds choose the smoothing more steadily, and each is a path of fits.
_FOLDS = 5
_CURVE_BOUNDS = [(0.0, 2.0), (1e-3, 4.0), (0.2, 2.0)]


class Warp(NamedTuple):
    """Coefficients of the basis, and the `curve`: the nugget, sill and shape of the variogram."""

    coefficients: Array
    curve: Array


@dataclass(frozen=True, eq=False)
class WarpFit:
    """`reach` is the isotropic range. Holding it leaves the scale to the warp and its penalty.

    The variogram is a powered exponential, unless there is a `covariance` with its shape fixed.
    """

    basis: Basis
    design: Array
    pairs: Dispersions
    weights: Array
    reach: float
    isotropic: Warp
    covariance: ga.Covariance | None = None

    @classmethod
    def of(cls, stations: Array, pairs: Dispersions, ndim: int) -> Self:
        basis = Basis.on(stations)
        lengths = np.linalg.norm(stations[pairs.i] - stations[pairs.j], axis=1)
        weights, found = pairs.shared, np.array([0.1, 1.5, 1.0, 1.0])
        for _ in range(2):
            found = scipy.optimize.least_squares(
                lambda p, w=weights: np.sqrt(w) * (variogram(lengths / p[3], p[:3]) - pairs.values),
                found,
                bounds=np.transpose([*_CURVE_BOUNDS, (1e-2, 1e2)]),
            ).x
            # A sample correlation has the variance (1 - ρ²)² / n. The floor allows for misfit.
            correlation = 1 - variogram(lengths / found[3], found[:3]) / 2
            weights = pairs.shared / (np.square(1 - correlation**2) + 0.1)
        start = np.eye(len(basis.energy), ndim)
        start[AFFINE_TERMS:] = 0.0
        return cls(basis, basis.at(stations), pairs, weights, found[3], Warp(start, found[:3]))

    def only(self, keep: Array) -> Self:
        return replace(self, pairs=self.pairs.where(keep), weights=self.weights[keep])

    def lengths(self, warp: Warp) -> Array:
        mapped = self.design @ warp.coefficients
        return np.linalg.norm(mapped[self.pairs.i] - mapped[self.pairs.j], axis=1)

    def errors(self, warp: Warp) -> Array:
        return (
            variogram(self.lengths(warp) / self.reach, warp.curve, self.covariance)
            - self.pairs.values
        )

    def folded_share(self, warp: Warp, stations: Array) -> float:
        box = stations.min(axis=0), stations.max(axis=0)
        return self.basis.spline(warp.coefficients).folded_share(*box)

    def path(self, smoothings: tuple[float, ...], tolerance: float = 1e-9) -> list[Warp]:
        """A fit for each smoothing, each from the stiffer one before, which avoids poor optima."""
        warps = [self.isotropic]
        for smoothing in smoothings:
            warps.append(self._fit(smoothing, warps[-1], tolerance))
        return warps[1:]

    def under(self, covariance: ga.Covariance, smoothing: float, warp: Warp) -> tuple[Self, Warp]:
        """The warp fitted again with a covariance, whose free shapes are first fitted to it."""
        limits = {
            field.name: field.metadata["parameter"].search
            for field in dataclasses.fields(covariance)
            if isinstance(getattr(covariance, field.name), ga.Estimate)
            and field.name not in ("sill", "range")
        }
        lengths, roots = self.lengths(warp), np.sqrt(self.weights)

        def shaped(x: Array) -> ga.Covariance:
            return replace(
                covariance,
                sill=1.0,
                range=1.0,
                distance=None,
                **dict(zip(limits, x[3:], strict=True)),
            )

        found = scipy.optimize.least_squares(
            lambda x: (
                roots * (variogram(lengths / x[2], x[[0, 1, 1]], shaped(x)) - self.pairs.values)
            ),
            [*warp.curve[:2], self.reach, *(float(getattr(covariance, name)) for name in limits)],
            bounds=np.transpose([*_CURVE_BOUNDS[:2], (1e-4, 1e4), *limits.values()]),
        ).x
        problem = replace(self, reach=found[2], covariance=shaped(found))
        return problem, problem._fit(
            smoothing, Warp(warp.coefficients, np.append(found[:2], 1.0)), 1e-9
        )

    def freedom(self, smoothing: float, warp: Warp) -> float:
        """The trace of the smoother, `tr((H + penalty)⁻¹ H)`, for Gauss and Newton's `H`."""
        (i, j, observed, _), energy = self.pairs, self.basis.energy
        kept = energy == 0 if np.isinf(smoothing) else np.ones(len(energy), dtype=bool)
        steps, lengths = self.design[i] - self.design[j], self.lengths(warp).clip(1e-12)
        lags = lengths / self.reach
        slopes = (
            np.diff(variogram(np.outer([1, 1.001], lags), warp.curve, self.covariance), axis=0)[0]
            / 1e-3
        )
        roots = np.sqrt(self.weights / (self.weights @ np.square(observed) or 1.0))
        pulls = (roots * slopes / lengths**2)[:, None] * (steps @ warp.coefficients)
        jacobian = (steps[:, kept, None] * pulls[:, None, :]).reshape(len(i), -1)
        curvature = jacobian.T @ jacobian
        penalty = np.repeat(energy[kept] * np.nan_to_num(smoothing, posinf=0), pulls.shape[1])
        # A rotation changes nothing, and this leaves it out.
        penalty += 1e-9 * curvature.diagonal().max() + 1e-300
        return float(np.trace(np.linalg.solve(curvature + np.diag(penalty), curvature)))

    def cross_validated(self) -> int:
        """The place in `SMOOTHINGS` that best predicts the pairs of stations that are held out."""
        fold = np.random.default_rng(0).permutation(len(self.design)) % _FOLDS
        losses = np.zeros(len(SMOOTHINGS))
        for index in ga.progress(range(_FOLDS), "Choosing the smoothing"):
            held = (fold[self.pairs.i] == index) | (fold[self.pairs.j] == index)
            if held.any() and not held.all():
                test, warps = self.only(held), self.only(~held).path(SMOOTHINGS, 1e-6)
                losses += [test.weights @ np.square(test.errors(warp)) for warp in warps]
        return int(losses.argmin())

    def _fit(self, smoothing: float, start: Warp, tolerance: float) -> Warp:
        energy, (i, j, observed, _) = self.basis.energy, self.pairs
        penalty = np.zeros_like(energy) if np.isinf(smoothing) else smoothing * energy
        # Stiff bends take short steps, and under infinite smoothing none.
        steps = (energy == 0) * 1.0 if np.isinf(smoothing) else 1 / np.sqrt(1 + 10 * penalty)
        weights = self.weights / (self.weights @ np.square(observed) or 1.0)

        def loss(x: Array) -> tuple[float, Array]:
            (nugget, sill, shape), coefficients = (
                x[:3],
                x[3:].reshape(len(energy), -1) * steps[:, None],
            )
            mapped = (self.design @ coefficients).T
            offsets = mapped.take(i, axis=1) - mapped.take(j, axis=1)
            squared = np.maximum(np.square(offsets).sum(axis=0), 1e-30)
            log_lag = np.log(squared / self.reach**2) / 2
            lag = np.exp(shape * log_lag)
            if self.covariance is None:
                fall = (decay := np.exp(-lag)) * lag
            else:
                decay, further = self.covariance.correlation(np.outer([1, 1 + 1e-6], lag))
                fall = (decay - further) / 1e-6
            errors = nugget + sill * (1 - decay) - observed
            pull = 2 * weights * errors
            by_lag = pull * sill * fall
            forces = offsets * (by_lag * shape / squared)
            size = len(self.design)
            on_stations = [np.bincount(i, f, size) - np.bincount(j, f, size) for f in forces]
            slope = (on_stations @ self.design).T + 2 * penalty[:, None] * coefficients
            value = (pull * errors).sum() / 2 + penalty @ np.square(coefficients).sum(axis=1)
            of_curve = [pull.sum(), (pull * (1 - decay)).sum(), (by_lag * log_lag).sum()]
            return 1e3 * value, 1e3 * np.append(of_curve, slope * steps[:, None])

        first = _lifted(start.coefficients) / np.where(steps > 0, steps, np.inf)[:, None]
        x = scipy.optimize.minimize(
            loss,
            np.append(start.curve, first),
            jac=True,
            method="L-BFGS-B",
            bounds=[
                *_CURVE_BOUNDS[:2],
                _CURVE_BOUNDS[2] if self.covariance is None else (1, 1),
                *[(None, None)] * first.size,
            ],
            options={"ftol": tolerance, "maxiter": 1000},
        ).x
        return Warp(x[3:].reshape(first.shape) * steps[:, None], x[:3])


def variogram(lags: Array, curve: Array, covariance: ga.Covariance | None = None) -> Array:
    nugget, sill, shape = curve
    if covariance is not None:
        return nugget + sill * (1 - covariance.correlation(np.asarray(lags)))
    return nugget + sill * -np.expm1(-(lags**shape))


def _lifted(coefficients: Array) -> Array:
    """A flat map has no gradient out of its plane, so each further dimension gets a slight bend."""
    lifted = coefficients.copy()
    for axis in range(2, min(lifted.shape)):
        if np.abs(lifted[:, axis]).max() < 0.05:
            lifted[axis, axis] = 0.05
    return lifted
