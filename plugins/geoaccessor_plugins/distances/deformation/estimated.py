"""A warp of the map whose coefficients are estimated in the fit, which needs no replicates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyproj
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import flat_crs
from geoaccessor_plugins.distances._straight import StraightLine
from geoaccessor_plugins.distances.deformation import pictures
from geoaccessor_plugins.distances.deformation.spline import AFFINE_TERMS, Basis, Spline

# The warp has one bend for every 15 distinct sites, and at most 20. Each bend adds two parameters.
_SAMPLES_PER_BEND, _MOST_BENDS = 15, 20
# The default weight of the bending energy. With less, a warp follows sharper changes, but more
# often folds the map or follows noise.
_SMOOTHING = 1.0
# The prior standard deviation of the two affine terms, which stretch and shear the map.
_AFFINE_SPREAD = 0.3


@dataclass(frozen=True, kw_only=True)
class EstimatedWarp(StraightLine):
    """The distance that a fit without replicates makes of `deformation`.

    The warp is a stretch and a shear, plus a sum of thin-plate basis functions, which are called
    bends. The `warp` parameters are the coefficients of all these, in units of their prior standard
    deviations.
    """

    name = "estimated_warp"
    _gives_way = True
    planar = False
    warp: Any = ga.parameter(lower=-np.inf, start=0.0, prior=lambda: scipy.stats.norm())
    vertical_ratio: float = ga.parameter(start=(1.0, 0.1, 10.0), search=(1e-6, 1e6))

    @classmethod
    def of(cls, sites: ga.Sites, smoothing: float | None, power: float) -> Self:
        """Return the warp, not yet estimated, with as many bends as the sites can support."""
        crs = flat_crs(sites)
        places = np.unique(sites.to_crs(crs).coordinates[:, :2], axis=0)
        centre, size = places.mean(axis=0), float(np.linalg.norm(places.std(axis=0)))
        if not size or np.linalg.matrix_rank(unit := (places - centre) / size, tol=1e-6) < 2:
            raise ga.DataError("The samples lie on one line, so no map can be warped to them.")
        basis = Basis.on(unit)
        count = 0 if smoothing == np.inf else min(len(places) // _SAMPLES_PER_BEND, _MOST_BENDS)
        bends = slice(AFFINE_TERMS, AFFINE_TERMS + count)
        # This makes the prior's penalty `smoothing` times the bending energy.
        spreads = 1 / np.sqrt(2 * basis.energy[bends] * (smoothing or _SMOOTHING))
        spline = basis.knots, basis.linear[:, bends] * spreads, basis.weights[:, bends] * spreads
        names = ["stretch", "shear", *(f"{a}{k + 1}" for k in range(len(spreads)) for a in "xy")]
        state = {"crs": crs, "centre": centre, "size": size, "bends": spline}
        state["stations"] = centre + size * basis.knots
        return cls(warp=dict.fromkeys(names), power=power, state=state)

    @cached_property
    def folded(self) -> bool:
        """Whether the map folds within the samples' bounds, so that distant places seem near."""
        knots, linear, weights = self._state["bends"]
        affine, bends = np.vsplit(self._coefficients, [2])
        spline = Spline(knots, affine + linear @ bends, weights @ bends)
        return spline.folded_share(knots.min(axis=0), knots.max(axis=0)) > 0

    def __repr__(self) -> str:
        return "deformation()"

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        return ("vertical_ratio",) if ndim < 3 else ()

    def parameter_sizes(self, sites: ga.Sites) -> dict[str, float]:
        return {
            "vertical_ratio": float(sites.coordinates[:, -1].std()) / self._state["size"] or 1.0
        }

    def coordinates(self, sites: ga.Sites) -> Array:
        """Return columns of the centred x and y, the value of each bend, and any z."""
        state = self._state
        xy, z = np.hsplit(sites.to_crs(state["crs"]).coordinates, [2])
        bends = Spline(*state["bends"])((xy - state["centre"]) / state["size"])
        return np.hstack([xy - state["centre"], state["size"] * bends, z])

    def search_coordinates(self, coordinates: Array) -> Array:
        terms, z = np.split(coordinates, [len(self._coefficients)], axis=-1)
        moved = np.einsum("...k,kd->...d", terms, self._coefficients) + self._state["centre"]
        return np.concatenate([moved, z / self.vertical_ratio], axis=-1)

    def unit(self, crs: pyproj.CRS | None) -> str:
        return super().unit(self._state["crs"])

    def target_warnings(self, sites: ga.Sites) -> list[str]:
        folds = (
            "The estimated warp folds the map, so some distant places count as near. Fit again "
            "with a larger smoothing, as in ga.distance('deformation', smoothing=10)."
        )
        return [folds] if self.folded else []

    def describe(self) -> list[str]:
        bends = len(self._coefficients) - AFFINE_TERMS
        return [f"warped in the fit, by {bends} bends" + ("; THE MAP FOLDS" if self.folded else "")]

    def plot_grid(self, ax: Any = None) -> Any:
        """Draw some of the samples and a square grid as the warp moves them."""
        return pictures.grid(self, self._state["stations"], self.unit(None), ga.plot.axes(ax))

    def plot_dispersions(self, ax: Any = None) -> Any:
        raise ga.GeostatError(
            "Dispersions are measured over replicates. Fit with by= to have them."
        )

    @property
    def _state(self) -> Any:
        return self.state

    @cached_property
    def _coefficients(self) -> Array:
        """The matrix that maps x, y and the bends to the warped x and y."""
        values = np.reshape([*map(float, self.warp.values())], (-1, 2))
        stretch, shear = _AFFINE_SPREAD * values[0]
        return np.vstack(
            [scipy.linalg.expm(np.array([[stretch, shear], [shear, -stretch]])), values[1:]]
        )
