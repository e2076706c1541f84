"""The covariance behind `predictors=`, which learns the effects of many covariates at once."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

import geoaccessor as ga
from geoaccessor_plugins._by_name import by_name
from geoaccessor_plugins._features import dot
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.covariances.effects.encoding import Categories, Numbers
from geoaccessor_plugins.distances._labels import read_labels, some
from geoaccessor_plugins.distances.chordal import cartesian

# Distances here are between the values of the predictors. A target is unlike the samples if its
# distance to the nearest one is over this many times the largest distance from a sample to its
# nearest neighbour. About this many targets and samples are compared.
_UNLIKE, _COMPARED = 1.5, 1_000


def _lognormal(mode: float, spread: float, unit: str = "") -> Any:
    """Declare a parameter with a lognormal prior that peaks at `exp(mode)`.

    `spread` is the standard deviation of the parameter's logarithm.
    """
    start = math.exp(mode)
    return ga.parameter(
        start=start,
        search=(start * 1e-6, start * 1e6),
        unit=unit,
        prior=lambda: scipy.stats.lognorm(spread, scale=start * math.exp(spread**2)),
    )


@dataclass(frozen=True, kw_only=True)
class Predictors(ga.Covariance):
    """The effects of some predictors, and a spatial field. `fit(predictors=...)` sets it up.

    With `d` the distance, the covariance is `sill` times the sum of

        spatial · exp(-d / range)                          a spatial field
        plane · p(s)'p(t)                                  a slope across the map
        linear · L                                         straight effects
        curved · Σ r b(s)'b(t)                             smooth effects
        varying · L exp(-d / varying_range)                slopes that vary in space
        joint · (1 + h) exp(-h - d / joint_range)          interactions

    Here `s` and `t` are two sites, and `p` is a site's standardised position. Also,
    `L = Σ r z(s) z(t)` and `h² = Σ r (u(s) - u(t))² / joint_scale²`. Each `Σ` is a sum over the
    predictors. For one predictor, `z` is its standardised value, `u` is its rank `Φ(z / 1.5)` after
    standardising, and `b` holds cosines of that rank. `r` is its `weight` divided by the number of
    predictors. All the parameters are estimated, and all but `sill` have priors.

    Parameters
    ----------
    columns
        The predictors. Text is categorical, and so is a numeric column that is written `"C(name)"`.
    has_field
        Whether to include the first two terms, the spatial field and the slope across the map.
    is_local
        Whether the effects may vary in space. If both this and `has_field` are false, the
        covariance does not depend on the distance, and so is valid with any.
    """

    name = "predictors"
    _gives_way = True
    columns: Sequence[Hashable] = ()
    has_field: bool = True
    is_local: bool = True
    range: float = _lognormal(-2.8, 1.5, "distance")
    spatial: float = _lognormal(-2, 2)
    plane: float = _lognormal(-3, 1)
    linear: float = _lognormal(-1.5, 2)
    curved: float = _lognormal(-3, 2)
    varying: float = _lognormal(-2, 1)
    varying_range: float = _lognormal(-2.1, 1.5, "distance")
    joint: float = _lognormal(-2, 2)
    joint_range: float = _lognormal(-1.6, 1.5, "distance")
    joint_scale: float = _lognormal(0.5, 1)
    weight: Any = _lognormal(0, 1.5)  # noqa: RUF009 (it declares a field)

    def __post_init__(self) -> None:
        is_listed = isinstance(self.columns, list | tuple)
        object.__setattr__(self, "columns", tuple(self.columns) if is_listed else (self.columns,))
        if not (names := self.required_columns()) or len(set(names)) < len(names):
            raise ga.InvalidModelError("Name at least one predictor, and none of them twice.")
        object.__setattr__(self, "weight", by_name(self.weight, names, "weight"))
        super().__post_init__()

    def __repr__(self) -> str:
        own = "" if self.distance is None else f".on({self.distance!r})"
        return f"predictors(columns={list(self.columns)!r}){own}"

    def validity(self) -> ga.CovarianceValidity:
        # Each term is an exponential of the distance, times a covariance of the features.
        if self.has_field or self.is_local:
            return ga.CovarianceValidity(needs_power=1.0, max_dim=math.inf)
        return ga.CovarianceValidity(ignores_distance=True)

    def required_columns(self) -> tuple[Hashable, ...]:
        return tuple(_unwrapped(column) for column in self.columns)

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        of_field = () if self.has_field else ("range", "spatial", "plane")
        return of_field + (() if self.is_local else ("varying", "varying_range", "joint_range"))

    def learn(self, observations: ga.Observations) -> Self:
        if self.state is not None:
            return self
        sites, samples = observations.sites, []
        for column, name in zip(self.columns, self.required_columns(), strict=True):
            is_numeric = column == name and _holds_numbers(sites.column(name))
            samples.append(sites.numbers(name) if is_numeric else _labels(sites, name).tolist())
        places = cartesian(sites)
        state = {
            "samples": samples,
            "box": np.array([places.min(axis=0), places.mean(axis=0), places.max(axis=0)]),
            "spread": float(np.sqrt(places.var(axis=0).sum())) or 1.0,
        }
        # The numbers of each predictor's straight and of its curved features.
        encoded = replace(self, state=state)._encoded(sites[:1])
        widths = np.array([[each.straight.shape[1], each.curved.shape[1]] for each in encoded]).T
        return replace(self, state=state | {"widths": widths})

    def features(self, sites: ga.Sites) -> Array:
        """Return the `u` of all the predictors, then their `z`, their `b`, and last `p`."""
        if self.state is None:
            return self.learn(ga.Observations.at(sites)).features(sites)
        straight, ranked, curved = zip(*self._encoded(sites), strict=True)
        low, centre, high = self.state["box"]
        places = (cartesian(sites).clip(low, high) - centre) / self.state["spread"]
        return np.hstack([*ranked, *straight, *curved, places])

    def between(self, lags: ga.Lags) -> Array:
        assert lags.a is not None and lags.b is not None
        weights, of_curves = self._weights
        a, b, width, distance = lags.a, lags.b, len(weights), lags.distance
        ranks_a, ranks_b = (x[..., :width] * (np.sqrt(weights) / self.joint_scale) for x in (a, b))
        # A fit calls this once for each parameter at each step, so the arrays are reused in place.
        h = np.asarray(dot(-2 * ranks_a, ranks_b) + dot(ranks_a, ranks_a))
        h += dot(ranks_b, ranks_b)
        np.sqrt(np.abs(h, out=h), out=h)
        slopes: Any = self.linear
        if self.is_local:
            total = _decay(distance, self.joint_range, math.log(self.joint) - h)
            slopes = _decay(distance, self.varying_range, math.log(self.varying)) + slopes
        else:
            total = _decay(0 * distance, 1.0, math.log(self.joint) - h)
        total *= h + 1
        total += slopes * dot(a[..., width : 2 * width] * weights, b[..., width : 2 * width])
        total += dot(a[..., 2 * width :] * of_curves, b[..., 2 * width :])
        if self.has_field:
            total += _decay(distance, self.range, math.log(self.spatial))
        total *= self.sill
        return total

    def target_warnings(self, sites: ga.Sites) -> list[str]:
        if self.state is None or not len(sites):
            return []
        messages, names, at_samples, at_targets = [], [], [], []
        for name, encoding, known in self._predictors:
            if isinstance(encoding, Categories):
                if new := sorted({*read_labels(sites.column(name))[1]} - {*encoding.shares.index}):
                    messages.append(
                        f"The predictor {name!r} has categories that no sample has: {some(new)}. "
                        "They get the average effect, and a larger variance."
                    )
                continue
            weight = math.sqrt(self.weight[name])
            names.append(name)
            at_samples.append(weight * encoding.standardised(known))
            at_targets.append(weight * encoding.standardised(sites.numbers(name)))
        if names and (worst := _most_unlike(np.array(at_samples).T, np.array(at_targets).T)) >= 0:
            messages.append(
                f"Some targets are unlike any sample, above all in the predictor {names[worst]!r}. "
                "Effects level off beyond the samples' range, so the map is a guess there, and its "
                "variance may be too small. Check the unit, or mask those targets."
            )
        return messages

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """The weights of the features `u` or `z`, and those of the features `b` and `p`."""
        assert self.state is not None
        shares = np.array([*self.weight.values()]) / len(self.weight)
        straight, curved = (shares.repeat(widths) for widths in self.state["widths"])
        of_plane = np.full(self.state["box"].shape[1], self.plane * self.has_field)
        return straight, np.append(self.curved * curved, of_plane)

    @cached_property
    def _predictors(self) -> list[tuple[Hashable, Numbers | Categories, Any]]:
        """Each predictor's name, its encoding, and its values at the samples."""
        assert self.state is not None
        return [
            (name, (Numbers if isinstance(known, np.ndarray) else Categories).of(known), known)
            for name, known in zip(self.required_columns(), self.state["samples"], strict=True)
        ]

    def _encoded(self, sites: ga.Sites) -> list[Any]:
        return [
            encoding(sites.numbers(name) if isinstance(encoding, Numbers) else _labels(sites, name))
            for name, encoding, _ in self._predictors
        ]


def _decay(distance: Array, reach: float, log_factor: Array | float) -> Array:
    """Return `factor · exp(-distance / reach)`."""
    exponent = np.asarray(distance * (-1 / reach) + log_factor)
    return np.exp(exponent, out=exponent)


def _unwrapped(column: Hashable) -> Hashable:
    """Return the name in `"C(name)"`, or any other column as it is."""
    match = isinstance(column, str) and re.fullmatch(r"C\((.+)\)", column)
    return match[1] if match else column


def _holds_numbers(column: Array) -> bool:
    """Return whether a column is numeric, or is text that is mostly numbers, such as "1.5"."""
    if column.dtype.kind in "biuf":
        return True
    texts = pd.Series([value if isinstance(value, str) else "" for value in column], dtype=object)
    return bool(pd.to_numeric(texts.str.replace(",", "."), errors="coerce").notna().mean() > 0.5)


def _labels(sites: ga.Sites, name: Hashable) -> Array:
    positions, labels = read_labels(sites.column(name))
    return np.array([*labels, None], dtype=object)[positions]


def _most_unlike(samples: Array, targets: Array) -> int:
    """Find the target that is least like the samples, and return the column that differs most.

    Return -1 if no target is unlike the samples. If there are many samples or targets, only some
    are compared, and those include the extremes of each column.
    """

    def compared(rows: Array) -> Array:
        spaced = np.arange(0, len(rows), len(rows) // _COMPARED + 1)
        return np.unique(rows[np.r_[spaced, rows.argmin(axis=0), rows.argmax(axis=0)]], axis=0)

    if not len(targets := targets[~np.isnan(targets).any(axis=1)]):
        return -1
    samples, targets = compared(samples), compared(targets)
    gaps, among = (scipy.spatial.distance.cdist(rows, samples) for rows in (targets, samples))
    np.fill_diagonal(among, np.inf)
    target = gaps.min(axis=1).argmax()
    # Even where the samples are dense, a target may lie half a standard deviation away.
    usual = max(among.min(axis=1).max(), 0.5 * np.linalg.norm(samples.std(axis=0)))
    if gaps[target].min() <= _UNLIKE * usual:
        return -1
    return int(np.abs(targets[target] - samples[gaps[target].argmin()]).argmax())
