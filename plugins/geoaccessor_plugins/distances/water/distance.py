"""The shortest-path distance through water."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

import geoaccessor as ga
from geoaccessor_plugins.distances._cells import polygons_of
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.domain import Domain
from geoaccessor_plugins.distances._embedding.plane import (
    Plane,
    is_wide,
    read_shapes,
    warn_if_cut,
    without_seam,
)
from geoaccessor_plugins.distances._projection import full_turn
from geoaccessor_plugins.distances.water.meshed import Meshed, require_few_vertices
from geoaccessor_plugins.distances.water.sea import sea_around
from geoaccessor_plugins.distances.water.windows import in_crs_of, repeated, window_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Water(Meshed):
    """The length of the shortest path through water, round islands and peninsulas.

    Such lengths are not Euclidean, and no covariance is proven valid with them. So all of the water
    is embedded in a Euclidean space, in which straight lines match the path lengths as closely as
    possible. `stress`, `errors()` and `plot_shepard()` show how closely. The embedding is computed
    once for this object, and with `domain` it does not depend on the samples. Sites in separate
    bodies of water are uncorrelated.

    Lengths are in the unit of the samples' CRS, or in metres if that is geographic. Water that is
    given in degrees may cover the whole ocean.

    Parameters
    ----------
    domain
        The water, as polygons or as a mask. Polygons may be a GeoDataFrame or GeoSeries in any CRS,
        or Shapely geometry in the samples' CRS. They are repaired and merged, and may have up to a
        million vertices. A mask is a boolean DataArray, whose grid may be curvilinear. Its cells do
        not connect where they touch only at a corner.
    land
        The land, given instead of `domain`. The water is then the sea round the samples. If the
        land was clipped from a larger coastline, the sea stops at the edges of the clip.
    bounds
        `(xmin, ymin, xmax, ymax)` in the samples' CRS: the part of the water to use.
    embed
        False gives the path lengths themselves, which need `validity="numerical"`.
    ndim
        The dimension of the embedding. By default it is raised, up to 12, for as long as that
        lowers the stress noticeably. The spherical, Wendland and wave covariances need 3 or fewer.
    snap
        How far a site on land may be moved to the shore. By default it is 2% of the square root
        of the water's area. Farther inland, a sample is an error and a target gets NaN.

    Examples
    --------
    >>> import geopandas as gpd, shapely, geoaccessor as ga
    >>> lake = shapely.box(0, 0, 9, 9) - shapely.box(4, 0, 5, 5)
    >>> sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy([1, 8], [1, 1]))
    >>> float(sites.geostat.distances(ga.distance("water", domain=lake, embed=False))[0, 1])
    11.0
    """

    name = "water"
    _medium = "the water"
    domain: Any = None
    land: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.domain is None) == (self.land is None):
            raise ga.InvalidModelError(
                "The water distance needs either domain= (polygons of the water) or land=, as in "
                'ga.distance("water", domain=estuary). If you have both, pass their difference.'
            )
        if self.state is None:
            require_few_vertices(self._shapes, self._option)

    def footprint(self) -> gpd.GeoSeries:
        return self._current_state["water"]

    def describe(self) -> list[str]:
        count = int(self._mesh.parts.max()) + 1
        separate = (
            [f"{count:,} separate waters, with no covariance between them"] if count > 1 else []
        )
        return (super().describe() or ["shortest paths through the water, not embedded"]) + separate

    @property
    def _option(self) -> str:
        """The name of the option that holds the geometry."""
        return "domain" if self.land is None else "land"

    @property
    def _depends_on_samples(self) -> bool:
        return self.land is not None

    @cached_property
    def _shapes(self) -> gpd.GeoSeries:
        given = getattr(self, self._option)
        return (polygons_of if isinstance(given, xr.DataArray) else read_shapes)(
            given, self._option
        )

    def _geometry_crs(self) -> pyproj.CRS | None:
        return self._shapes.crs

    def _prepare(
        self, crs: pyproj.CRS | None, sites: ga.Sites | None
    ) -> tuple[State, Domain | None]:
        shapes = self._shapes
        whole = without_seam(shapes, crs, self._option)
        area = ga.merge_polygons(
            shapes.set_crs(shapes.crs or crs) if whole is None else whole, self._option
        )
        water, shown = self._water_in_use(area, crs, sites)
        flat = without_seam(water, crs, self._option)
        in_degrees = bool(full_turn(water.crs) and full_turn(crs))
        if flat is None or (in_degrees and is_wide(flat)):
            water = water.to_crs(4326) if full_turn(water.crs) != 360 else water
            plane = Plane.of_globe(water, crs)
            polygons = shapely.transform(water.to_numpy(), lambda xy: xy - plane.origin)
        else:
            warn_if_cut(flat)
            polygons = (plane := Plane.around(flat, crs)).shapes(flat)
        state, domain = self._meshed(shapely.get_parts(polygons), plane)
        return {"water": shown, **state}, domain

    def _water_in_use(
        self, area: gpd.GeoSeries, crs: pyproj.CRS | None, sites: ga.Sites | None
    ) -> tuple[gpd.GeoSeries, gpd.GeoSeries]:
        """Return the water in which paths run, and the part of that water to show on maps.

        `area` is the merged geometry of `domain` or `land`.
        """
        shape, turn = area.iloc[0], full_turn(area.crs)
        window = None if self.bounds is None else window_of(self.bounds, crs, area)
        if self.land is None and window is None:
            return area, area
        if self.land is None:
            water = shown = repeated(shape, turn, window) & window
        else:
            xy = np.empty((0, 2)) if sites is None else in_crs_of(area, sites.coordinates, crs)
            centre = (xy[:, 0].min() + xy[:, 0].max()) / 2 if len(xy) else shape.centroid.x
            globe = shapely.box(centre - turn / 2, -turn / 4, centre + turn / 2, turn / 4)
            water, shown = sea_around(repeated(shape, turn, globe), xy, window)
            water, shown = (water & globe, shown & globe) if turn else (water, shown)
        if not water.area:
            raise ga.DataError(
                f"There is no water {'round the samples' if window is None else 'within bounds'}. "
                f"Check the CRS of {self._option}, and that bounds are in the samples' CRS."
            )
        for_paths, for_maps = (
            ga.merge_polygons(gpd.GeoSeries([s], crs=area.crs)) for s in (water, shown)
        )
        return for_paths, for_maps

    def _snap_advice(self) -> str:
        framed = self.land is not None or self.bounds is not None
        advice = super()._snap_advice()
        if self.land is None:
            advice += " If domain= holds the land and not the water, pass it as land= instead."
        return advice + (" If they lie beyond the sea in use, widen bounds." if framed else "")
