"""Fitting the warp to the dispersions by penalised weighted least squares."""

import dataclasses
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances.deformation.dispersions import Dispersions
from geoaccessor_plugins.distances.deformation.spline import AFFINE_TERMS, Basis

# The smoothings to try, from an affine map that cannot bend down to one that bends almost freely.
SMOOTHINGS = (np.inf, *np.geomspace(1e-1, 1e-5, 9).tolist())
# The number of cross-validation folds. More give a steadier choice of smoothing, but each one needs
# a fit at every smoothing.
_FOLDS = 5
# The bounds of the variogram's nugget, sill and shape.
_CURVE_BOUNDS = [(0.0, 2.0), (1e-3, 4.0), (0.2, 2.0)]


class Warp(NamedTuple):
    """A fitted warp: its `coefficients` in the basis, and the `curve` of its variogram.

    The curve is an array of the nugget, the sill and the shape. `z_length` is the distance in the
    warped space that is equivalent to one standard deviation of the stations' heights.
    """

    coefficients: Array
    curve: Array
    z_length: float = 0.0


@dataclass(frozen=True, eq=False)
class WarpFit:
    """The least-squares problem of fitting a warp to the dispersions.

    Attributes
    ----------
    design
        The basis functions, evaluated at the stations.
    heights
        The stations' z in standard deviations, or zeros if they have none.
    weights
        The weight of each of the `pairs` in the sum of squares.
    reach
        The range of the isotropic variogram. It is held fixed while the warp is fitted, so that the
        warp and its penalty determine the scale.
    isotropic
        The identity warp, with the variogram that was fitted to the unwarped distances.
    covariance
        A covariance with fixed shape parameters that gives the variogram's form. If it is None, the
        variogram is a powered exponential.
    """

    basis: Basis
    design: Array
    heights: Array
    pairs: Dispersions
    weights: Array
    reach: float
    isotropic: Warp
    covariance: ga.Covariance | None = None

    @classmethod
    def of(cls, stations: Array, z: Array, pairs: Dispersions, ndim: int) -> Self:
        """Set up the problem, by fitting an isotropic variogram with reweighted least squares."""
        basis, places = Basis.on(np.unique(stations, axis=0)), np.column_stack([stations, z])
        lengths = np.linalg.norm(places[pairs.i] - places[pairs.j], axis=1)
        weights, parameters = pairs.shared, np.array([0.1, 1.5, 1.0, 1.0])
        for _ in range(2):
            parameters = scipy.optimize.least_squares(
                lambda p, w=weights: np.sqrt(w) * (variogram(lengths / p[3], p[:3]) - pairs.values),
                parameters,
                bounds=np.transpose([*_CURVE_BOUNDS, (1e-2, 1e2)]),
            ).x
            # A sample correlation has the variance (1 - ρ²)² / n. Adding 0.1 allows for lack of
            # fit.
            correlation = 1 - variogram(lengths / parameters[3], parameters[:3]) / 2
            weights = pairs.shared / (np.square(1 - correlation**2) + 0.1)
        start = np.eye(len(basis.energy), ndim)
        start[AFFINE_TERMS:] = 0.0
        isotropic, heights = Warp(start, parameters[:3], z.std()), z / (z.std() or 1.0)
        return cls(basis, basis.at(stations), heights, pairs, weights, parameters[3], isotropic)

    def only(self, keep: Array) -> Self:
        """Return the same problem, restricted to the pairs that `keep` selects."""
        return replace(self, pairs=self.pairs.where(keep), weights=self.weights[keep])

    def lengths(self, warp: Warp) -> Array:
        """Return the distance between each pair of stations after the warp."""
        mapped = np.column_stack([self.design @ warp.coefficients, warp.z_length * self.heights])
        return np.linalg.norm(mapped[self.pairs.i] - mapped[self.pairs.j], axis=1)

    def errors(self, warp: Warp) -> Array:
        """Return the modelled minus the observed dispersion of each pair."""
        return (
            variogram(self.lengths(warp) / self.reach, warp.curve, self.covariance)
            - self.pairs.values
        )

    def folded_share(self, warp: Warp, stations: Array) -> float:
        """Return the fraction of the stations' bounding box in which the warp folds."""
        box = stations.min(axis=0), stations.max(axis=0)
        return self.basis.spline(warp.coefficients).folded_share(*box)

    def path(self, smoothings: tuple[float, ...], tolerance: float = 1e-9) -> list[Warp]:
        """Return a fitted warp for each of the decreasing `smoothings`.

        Each fit starts from the stiffer one before it, which avoids poor local optima.
        """
        warps = [self.isotropic]
        for smoothing in smoothings:
            warps.append(self._fit(smoothing, warps[-1], tolerance))
        return warps[1:]

    def refitted_with(
        self, covariance: ga.Covariance, smoothing: float, warp: Warp
    ) -> tuple[Self, Warp]:
        """Refit the warp with the variogram of `covariance`, and return the new problem and warp.

        The covariance's free shape parameters are first fitted to the dispersions under the given
        warp, and are then held fixed.
        """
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

        parameters = scipy.optimize.least_squares(
            lambda x: (
                roots * (variogram(lengths / x[2], x[[0, 1, 1]], shaped(x)) - self.pairs.values)
            ),
            [*warp.curve[:2], self.reach, *(float(getattr(covariance, name)) for name in limits)],
            bounds=np.transpose([*_CURVE_BOUNDS[:2], (1e-4, 1e4), *limits.values()]),
        ).x
        problem = replace(self, reach=parameters[2], covariance=shaped(parameters))
        return problem, problem._fit(
            smoothing, warp._replace(curve=np.append(parameters[:2], 1.0)), 1e-9
        )

    def effective_dof(self, smoothing: float, warp: Warp) -> float:
        """Return the warp's effective degrees of freedom.

        They are the trace of the smoother, `tr((H + penalty)⁻¹ H)`, where `H` is the Gauss-Newton
        approximation to the Hessian.
        """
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
        # Rotating the warp changes no distance, so the Hessian is singular. A tiny ridge leaves
        # rotations out of the count.
        penalty += 1e-9 * curvature.diagonal().max() + 1e-300
        of_bends = np.trace(np.linalg.solve(curvature + np.diag(penalty), curvature))
        return float(of_bends + self.heights.any())

    def cross_validated(self) -> int:
        """Return the index in `SMOOTHINGS` that best predicts held-out stations' dispersions."""
        fold = np.random.default_rng(0).permutation(len(self.design)) % _FOLDS
        losses = np.zeros(len(SMOOTHINGS))
        for index in ga.progress(range(_FOLDS), "Choosing the smoothing"):
            held = (fold[self.pairs.i] == index) | (fold[self.pairs.j] == index)
            if held.any() and not held.all():
                test, warps = self.only(held), self.only(~held).path(SMOOTHINGS, 1e-6)
                losses += [test.weights @ np.square(test.errors(warp)) for warp in warps]
        return int(losses.argmin())

    def _fit(self, smoothing: float, start: Warp, tolerance: float) -> Warp:
        """Fit the warp and its variogram at one smoothing, by L-BFGS-B from `start`."""
        energy, (i, j, observed, _) = self.basis.energy, self.pairs
        penalty = np.zeros_like(energy) if np.isinf(smoothing) else smoothing * energy
        # Scale the variables so that heavily penalised bends take short steps. Under infinite
        # smoothing the bends stay at zero.
        steps = (energy == 0) * 1.0 if np.isinf(smoothing) else 1 / np.sqrt(1 + 10 * penalty)
        weights = self.weights / (self.weights @ np.square(observed) or 1.0)
        rises = np.square(self.heights[i] - self.heights[j])

        def loss(x: Array) -> tuple[float, Array]:
            nugget, sill, shape, squared_z_length = x[:4]
            coefficients = x[4:].reshape(len(energy), -1) * steps[:, None]
            mapped = (self.design @ coefficients).T
            offsets = mapped.take(i, axis=1) - mapped.take(j, axis=1)
            squared = np.maximum(np.square(offsets).sum(axis=0) + squared_z_length * rises, 1e-30)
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
            of_z_length = (by_lag * shape / squared) @ rises / 2
            return 1e3 * value, 1e3 * np.append([*of_curve, of_z_length], slope * steps[:, None])

        first = _lifted(start.coefficients) / np.where(steps > 0, steps, np.inf)[:, None]
        x = scipy.optimize.minimize(
            loss,
            np.append([*start.curve, np.clip(start.z_length**2, 1e-4, 1e4)], first),
            jac=True,
            method="L-BFGS-B",
            bounds=[
                *_CURVE_BOUNDS[:2],
                _CURVE_BOUNDS[2] if self.covariance is None else (1, 1),
                (1e-12, None),
                *[(None, None)] * first.size,
            ],
            options={"ftol": tolerance, "maxiter": 1000},
        ).x
        return Warp(x[4:].reshape(first.shape) * steps[:, None], x[:3], np.sqrt(x[3]))


def variogram(lags: Array, curve: Array, covariance: ga.Covariance | None = None) -> Array:
    """Return the modelled dispersion at `lags`, which are distances divided by the range.

    `curve` holds the nugget, the sill and the shape of a powered exponential. If a `covariance` is
    given, its correlation is used instead, and the shape is ignored.
    """
    nugget, sill, shape = curve
    if covariance is not None:
        return nugget + sill * (1 - covariance.correlation(np.asarray(lags)))
    return nugget + sill * -np.expm1(-(lags**shape))


def _lifted(coefficients: Array) -> Array:
    """Return starting coefficients with a slight bend in each flat dimension beyond the second.

    At a flat map the loss has no gradient out of the plane, so the optimiser would never leave it.
    """
    lifted = coefficients.copy()
    for axis in range(2, min(lifted.shape)):
        if np.abs(lifted[:, axis]).max() < 0.05:
            lifted[axis, axis] = 0.05
    return lifted
