"""Cross-validation in which rows are predicted from as far away as the map's targets are.

The aim is that the distances from the tested rows to their nearest remaining sample have the same
distribution as those from the targets to their nearest sample. For small data this is the
nearest-neighbour distance matching (NNDM) of Milà et al. (2022), done row by row. For large data,
holes are cut in the samples, and rows inside them are chosen to match. Distances are measured as
the model measures them.
"""

from collections.abc import Hashable
from dataclasses import replace

import geopandas as gpd
import numpy as np
import scipy
import shapely
import xarray as xr

from geoaccessor.common.errors import DataError, held_back
from geoaccessor.common.typing import Array
from geoaccessor.data.crs import full_turn, longitude_span, wrap_longitudes
from geoaccessor.data.geometry import covers, is_line, is_polygon
from geoaccessor.data.raster import Raster
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.hooks import hooks
from geoaccessor.solvers.neighbors.metrics import Metric
from geoaccessor.solvers.points import Points
from geoaccessor.targets.layout import Places, Where, as_targets, lay_out
from geoaccessor.targets.reader import Outputs, Targets
from geoaccessor.validation.folds import Fold, InFolds, OneByOne, Plan

# The most targets that are used, and the number of quantiles of their distances that are matched
# row by row. More of either gives a closer match, and takes longer.
_MOST_TARGETS, _LEVELS = 40_000, 50
# In matching row by row, each row is predicted from at least this share of the others.
_LEAST_KEPT = 0.2
# Leaving out k rows together costs about k³ operations. If the sum over all rows exceeds this,
# which takes about ten seconds, holes are used instead.
_MOST_WORK = 1e12
# The number of folds of holes, the share of the rows that each fold aims to hide, and the largest
# share that one hole may hide. Each fold costs a kriging. Hiding more rows in a fold would thin out
# the samples from which its holes are predicted.
_FOLDS, _HIDDEN_SHARE, _LARGEST_HOLE = 4, 0.2, 0.4
# The number of different radii of holes, the most rows that are tested, and the number of rows for
# each one that may be tested. More radii match the targets' distances more closely. More tested
# rows give steadier scores, but a looser match.
_HOLE_SIZES, _MOST_TESTED, _ONE_TESTED_IN = 10, 6_000, 8


def plan_like(fitted: Fitted, targets: Points, rng: np.random.Generator) -> Plan:
    """Return a plan whose prediction distances resemble those of the targets.

    It matches them row by row if the data are few enough, and otherwise cuts holes.
    """
    places, target_places = (
        by_metric(fitted, points) for points in (fitted.problem.points, targets)
    )
    if fitted.settings.algebra.affords_extra_work and (
        plan := _row_by_row(fitted, places, target_places)
    ):
        return plan
    return holes_like(places, target_places, rng)


def by_metric(fitted: Fitted, points: Points) -> Array:
    """Return coordinates in which Euclidean distance equals or approximates the model's."""
    return Metric.of(fitted.kernel, fitted.kernel.terms).locate(points)


def read_targets(fitted: Fitted, like: Places) -> Points:
    """Return the targets that `like` describes, or a random subset if there are very many.

    `like` may be points, lines, polygons, a grid or a boolean raster. Lines give random points
    along them, polygons give the cells of a grid over them, and a boolean raster gives its true
    cells.
    """
    samples, structure, chunks = fitted.problem.samples, fitted.structure, []
    columns, at_hand = samples.sites.columns, _layer_names(like)
    of_distances = {n for d in structure.distances.values() for n in hooks(d).required_columns()}
    required = columns.keys() & set(structure.required_columns())
    needed = {name: columns[name] for name in required if name in (*of_distances, *at_hand)}
    samples = replace(samples, sites=replace(samples.sites, columns=needed))

    def collect(targets: Targets) -> Array:
        # Only the distances matter here, so any sample's values serve for a covariance's columns.
        stand_ins = {name: columns[name][:1].repeat(len(targets.sites)) for name in required}
        sites = replace(targets.sites, columns={**stand_ins, **targets.sites.columns})
        chunks.append(Points.locate(structure, sites))
        return np.zeros((1, 1, len(targets.sites)))

    with held_back():
        layout = lay_out(_as_where(like, fitted), samples, structure)
        layout.compute(collect, Outputs({"": {}}, {}, realizations=1))
    if not chunks or not (points := Points.join(chunks)).placed.any():
        raise DataError("like= holds no target that the model can reach. Check its CRS and extent.")
    placed = np.flatnonzero(points.placed)
    return points[np.random.default_rng(0).permutation(placed)[:_MOST_TARGETS]]


def _layer_names(like: Places) -> list[Hashable]:
    """Return the names of the columns or rasters that `like` has."""
    if isinstance(like, xr.DataArray):
        return [like.name, *like.coords]
    if isinstance(like, xr.Dataset):
        return list(like.variables)
    return list(like.columns) if isinstance(like, gpd.GeoDataFrame) else []


def among_the_samples(fitted: Fitted, count: int) -> tuple[Points, Array]:
    """Return up to `count` random targets in the samples' convex hull, and the nearest rows.

    The targets also lie within the footprints of the distances. Each target takes its height, time
    and covariates from its nearest row.
    """
    sites, rng = fitted.problem.samples.sites, np.random.default_rng(0)
    order = fitted.problem.order
    xy = sites.coordinates[order, :2]
    if sites.crs is not None and sites.crs.is_geographic:
        centre = sum(longitude_span(xy[:, 0], full_turn(sites.crs))) / 2
        xy[:, 0] = wrap_longitudes(xy[:, 0], centre, full_turn(sites.crs))
    drawn = rng.uniform(xy.min(axis=0), xy.max(axis=0), (20 * count, 2))
    hull = shapely.convex_hull(shapely.linestrings(xy))
    for area in (gpd.GeoSeries([hull]), *fitted.structure.footprints()):
        drawn = drawn[covers(area, drawn, sites.crs)]
    drawn, choices = drawn[:count], min(len(xy), 30)
    # Among equally near rows, such as those down a borehole, one is chosen at random to supply the
    # height and time.
    distances, neighbors = scipy.spatial.KDTree(xy).query(drawn, range(1, choices + 1))
    picks = (rng.random(len(drawn)) * (distances == distances[:, :1]).sum(axis=1)).astype(int)
    rows = order[neighbors[np.arange(len(drawn)), picks]]
    if not len(rows):
        return fitted.problem.points[rows], rows
    nearest = sites[rows]
    with held_back():
        moved = replace(nearest, coordinates=np.hstack([drawn, nearest.coordinates[:, 2:]]))
        points = Points.locate(fitted.structure, moved)
    return points[points.placed], rows[points.placed]


def holes_like(
    places: Array, targets: Array, rng: np.random.Generator, folds: int = _FOLDS
) -> InFolds:
    """Return folds of holes, whose tested rows are as far from the samples as the targets are.

    `places` and `targets` are coordinates from `by_metric`. Each fold hides the rows in holes of
    several radii. The depth of a hidden row is its distance to the nearest row that is not hidden.
    The tested rows are chosen so that their depths match the quantiles of the targets' distances to
    the nearest sample.
    """
    tree = scipy.spatial.KDTree(places)
    target_distances = tree.query(targets)[0]
    count = min(_MOST_TESTED, max(len(places) // _ONE_TESTED_IN, 1))
    radii = 1.1 * np.quantile(target_distances, np.linspace(0.98, 0.1, _HOLE_SIZES))
    hidden = [
        _cut_holes(tree, radii, count // (folds * _HOLE_SIZES) + 1, rng) for _ in range(folds)
    ]
    depths = np.concatenate(
        [scipy.spatial.KDTree(np.delete(places, rows, 0)).query(places[rows])[0] for rows in hidden]
    )
    rows, fold = np.concatenate(hidden), np.repeat(range(folds), list(map(len, hidden)))
    # A row is tested at most once, in the fold where it lies deepest. Rows of equal depth are put
    # in random order.
    deepest = np.argsort(-depths, kind="stable")
    order = rng.permutation(deepest[np.unique(rows[deepest], return_index=True)[1]])
    order = order[np.argsort(depths[order].astype(np.float32), kind="stable")]
    steps = np.arange(count)
    picks = np.searchsorted(
        depths[order], np.quantile(target_distances, (steps + 0.5) / count) * (1 - 1e-6)
    )
    # The picks are made strictly increasing, so that quantiles do not share a row.
    picks = order[
        np.unique((np.maximum.accumulate(picks - steps) + steps).clip(max=len(order) - 1))
    ]
    all_folds = [Fold(np.sort(rows[picks[fold[picks] == k]]), hidden[k]) for k in range(folds)]
    return InFolds([candidate for candidate in all_folds if len(candidate.tested)])


def _cut_holes(
    tree: scipy.spatial.KDTree, radii: Array, most: int, rng: np.random.Generator
) -> Array:
    """Return the rows that one fold hides, in holes centred on random rows.

    Each radius hides about the same share of the rows, in at most `2 * most` holes.
    """
    hidden, share = np.zeros(tree.n, dtype=bool), _HIDDEN_SHARE * tree.n / len(radii)
    for radius in radii:
        taken = 0
        for centre in rng.choice(tree.n, min(2 * most, tree.n), replace=False):
            rows = tree.query_ball_point(tree.data[centre], radius)
            if len(rows) > _LARGEST_HOLE * tree.n:
                rows = tree.query(tree.data[centre], range(1, int(_LARGEST_HOLE * tree.n) + 2))[1]
            if taken >= share or hidden.sum() + len(rows) > 0.6 * tree.n:
                break
            hidden[rows], taken = True, taken + len(rows)
    return np.flatnonzero(hidden)


def _row_by_row(fitted: Fitted, places: Array, targets: Array) -> OneByOne | None:
    """Return the NNDM plan, which gives each row a radius within which rows are left out.

    Return None if cross-validating with that plan would take too long.
    """
    radii, work = np.zeros(len(places)), 0.0
    for batch in fitted.problem.batches:
        batch_places = places[batch.rows[:, 0]]
        distances = np.sort(scipy.spatial.distance.cdist(batch_places, batch_places), axis=1)[:, 1:]
        if distances.shape[1]:
            counts = _counts_to_leave_out(
                distances, scipy.spatial.KDTree(batch_places).query(targets)[0]
            )
            radii[batch.rows] = (1 - 1e-9) * distances[np.arange(len(batch_places)), counts, None]
            work += float(np.power(counts, 3.0).sum())
    return OneByOne(places, radii) if work <= _MOST_WORK else None


def _counts_to_leave_out(distances: Array, target_distances: Array) -> Array:
    """Return how many of its nearest neighbours to leave out with each row.

    `distances` holds each row's sorted distances to the other rows, and `target_distances` each
    target's distance to its nearest sample. The quantiles of the latter are taken in rising order,
    and each is given to the remaining rows that can match it best. Short distances go first because
    only rows with a close neighbour can match them.
    """
    size = len(distances)
    counts, rows, done = np.zeros(size, dtype=int), np.arange(size), 0
    for part in np.array_split(np.arange(size), min(size, _LEVELS)):
        level = np.quantile(target_distances, (done + len(part) / 2) / size)
        omitted = np.minimum(
            (distances[rows] < level).sum(axis=1), int((1 - _LEAST_KEPT) * (size - 2))
        )
        # Leave out one fewer if the distance then falls short of the level by a smaller factor than
        # it now exceeds it.
        omitted -= (omitted > 0) & (
            distances[rows, omitted] * distances[rows, omitted - 1] > level**2
        )
        best = np.argsort(np.abs(distances[rows, omitted] - level), kind="stable")[: len(part)]
        counts[rows[best]] = omitted[best]
        rows, done = np.delete(rows, best), done + len(part)
    return counts


def _as_where(like: Places, fitted: Fitted) -> Where:
    """Return `like` as a `Where`, thinning a large grid and replacing lines by points on them."""
    samples = fitted.problem.samples
    if samples.axis is not None:
        return Where(targets=like)
    targets = as_targets(like, crs=samples.sites.crs)
    if isinstance(targets, Raster):
        assert isinstance(like, xr.DataArray | xr.Dataset)
        sizes = [like.sizes[dim] for dim in targets.place_dims]
        stride = max(
            int((np.prod(sizes, dtype=float) / (5 * _MOST_TARGETS)) ** (1 / len(sizes))), 1
        )
        like = like.isel(dict.fromkeys(targets.place_dims, slice(None, None, stride)))
        is_mask = isinstance(like, xr.DataArray) and like.dtype == bool
        return Where(
            targets=like, mask=like if isinstance(like, xr.DataArray) and is_mask else None
        )
    if targets is not None and len(targets) and is_line(targets.geometry).all():
        lines = targets.explode()
        lengths = shapely.length(lines.geometry.to_numpy())
        rng = np.random.default_rng(0)
        lines = lines.iloc[rng.choice(len(lines), _MOST_TARGETS // 10, p=lengths / lengths.sum())]
        shares = rng.random(len(lines))
        at = shapely.line_interpolate_point(lines.geometry.to_numpy(), shares, normalized=True)
        return Where(targets=lines.set_geometry(gpd.array.from_shapely(at, crs=lines.crs)))
    if targets is not None and is_polygon(targets.geometry).any():
        return Where(mask=targets)
    return Where(targets=targets)
