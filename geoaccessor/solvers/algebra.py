"""The algebra of a model: how its covariance matrices are factorised, and how it is kriged.

A fit chooses an `Algebra` once. The rest of the package then asks it for solvers and kriging
systems, and does not know which kind it has. Modules with compiled code are imported only where
they are used, so that small jobs never start the compiler.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from geoaccessor.common import thresholds
from geoaccessor.common.errors import GeostatError, require_count
from geoaccessor.common.memory import require_memory
from geoaccessor.common.threads import one_blas_thread
from geoaccessor.common.typing import Array, Neighbors
from geoaccessor.plugin.structure import Structure
from geoaccessor.solvers.exact import ExactSolver, ExactSystem
from geoaccessor.solvers.interface import FactorInverse, Inverse, KrigingSystem, Solver, Whitener
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.landmarks import Landmarks
from geoaccessor.solvers.low_rank import LowRankSolver, LowRankSystem
from geoaccessor.solvers.points import Points
from geoaccessor.solvers.tiled import skeleton
from geoaccessor.solvers.tiled.system import TiledSystem

# More neighbours bring Vecchia's likelihood nearer the exact one, but the cost grows with the cube
# of their number.
DEFAULT_NEIGHBORS = 30
# On matrices with up to this many rows, BLAS's threads cost more time than they save.
_THREADED_FROM = 800
# A pooled kriging system keeps about this many numbers for each row.
_POOLED_NUMBERS_PER_ROW = 200


class KrigingParts(NamedTuple):
    """The objects that an algebra supplies for kriging.

    Attributes
    ----------
    build_system
        A function that builds the kriging system, which weights the observations. A map of the
        trend alone does not call it.
    whitener
        The whitener with which to estimate the trend. If it is None, the fit's algebra is used.
    local_terms
        The number of trend terms that the weights reproduce by themselves: 1 with a local mean,
        and otherwise 0.
    """

    build_system: Callable[[], KrigingSystem]
    whitener: Whitener | None
    local_terms: int = 0


@dataclass(frozen=True)
class Algebra:
    """Exact algebra, and the base class of the approximations.

    The subclasses approximate on large data, and fall back on exact algebra on small data.
    """

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood is exact, apart from round-off."""
        return True

    @property
    def affords_extra_work(self) -> bool:
        """Whether the data are few enough for optional work, such as refits from other starts."""
        return self.is_exact

    def solver(self, points: Points, kernel: Kernel) -> Solver:
        """Return a solver for the likelihood. It serves any kernel of the same form as `kernel`."""
        return ExactSolver(points)

    def solver_for_iterations(self, points: Points, kernel: Kernel) -> Solver:
        """Return a solver for a likelihood that takes several factorisations per evaluation.

        The likelihood of a family, such as the Poisson, is of this kind. Because it costs so much,
        the low-rank solver is used even on small data if the rows lie at few distinct places.
        """
        return LowRankSolver.if_few_places(points, kernel) or self.solver(points, kernel)

    def search_rounds(self, structure: Structure) -> int:
        """Return how many times the parameter search runs, each time with new solvers: 1 or 2.

        Neighbours are chosen under the starting values. If the estimates can change which points
        are near each other, the search runs a second time with the neighbours that they give.
        """
        reorders = structure.has_free_distance or structure.needs_time
        return 2 if (reorders or len(structure.distances) > 1) and not self.is_exact else 1

    def kriging_parts(
        self, points: Points, kernel: Kernel, design: Array, local_mean: bool
    ) -> KrigingParts:
        """Return the system and the whitener for kriging from `points`.

        `design` is the trend matrix. With `local_mean`, a moving neighbourhood estimates a mean of
        its own.
        """
        factor = ExactSolver(points).factor(kernel)
        return KrigingParts(partial(ExactSystem, points, kernel, factor), factor)

    def sharper_inverse(self, points: Points, kernel: Kernel, design: Array) -> Inverse | None:
        """Return an inverse that is more accurate than the solver's factor, or None.

        Such an inverse has no determinant. It can estimate the trend and cross-validate, but cannot
        give a likelihood.
        """
        return None

    def improvements(self, rows: int, structure: Structure) -> list["Algebra"]:
        """Return the algebras that could replace a poor approximate likelihood, cheapest first."""
        return []

    def for_map(self, requested: Neighbors, rows: int, variables: int) -> "Algebra":
        """Return the algebra for `predict(neighbors=requested)` on a model fitted with this one.

        If `requested` is None, the map uses the algebra of the fit.
        """
        if requested is None:
            return self
        if is_automatic(requested):
            return Pooled(self.without_pools())
        return choose_algebra(requested, rows, variables)

    def without_pools(self) -> "Algebra":
        """Return the algebra that computes the likelihood, without any pooling for maps."""
        return self

    def without_skeletons(self) -> "Algebra":
        """Return this algebra without skeletons, so that no result depends on the other targets."""
        return self

    def unrefined(self) -> "Algebra":
        """Return this algebra, except that pooled kriging does not retry with finer pools."""
        return self

    def for_local_checks(self, rows: int, variables: int) -> "Algebra":
        """Return a cheap algebra for kriging quantities that depend only on the nearest samples."""
        return EXACT if self.is_exact else _as_requested(DEFAULT_NEIGHBORS, rows, variables)

    def blas_threads(self, rows: int) -> AbstractContextManager[None]:
        """Return a context that limits BLAS to one thread, except for large exact algebra."""
        return nullcontext() if self.is_exact and rows > _THREADED_FROM else one_blas_thread

    def numbers_kept(self, rows: int) -> int:
        """Return roughly how many numbers a kriging system of `rows` rows keeps in memory."""
        return rows**2

    def describe_likelihood(self, batches: Sequence[Points], kernel: Kernel) -> str:
        """Return the summary's phrase for how the likelihood is computed."""
        return "exact algebra"

    def describe_map(self, batches: Sequence[Points], kernel: Kernel) -> str | None:
        """Return the summary's line on how maps are made, or None if they need no separate line."""
        return None

    def saved(self) -> dict[str, Any]:
        """Return the fields that stand for this algebra in a model file; see `saved_algebra`."""
        return {"neighbors": None}


EXACT = Algebra()


@dataclass(frozen=True)
class Tiled(Algebra):
    """The default algebra for small data: an exact likelihood, and large maps made in tiles."""

    has_skeletons: bool = True

    def kriging_parts(
        self, points: Points, kernel: Kernel, design: Array, local_mean: bool
    ) -> KrigingParts:
        is_large = len(points) > thresholds.SMALL_UP_TO
        if is_large and (
            solver := LowRankSolver.if_few_places(points, kernel, thresholds.SMALL_UP_TO)
        ):
            return _low_rank_parts(solver, kernel)
        factor = ExactSolver(points).factor(kernel)
        system = TiledSystem if self.has_skeletons and skeleton.suits(kernel) else ExactSystem
        return KrigingParts(partial(system, points, kernel, factor), factor)

    def without_skeletons(self) -> Algebra:
        return replace(self, has_skeletons=False)

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"tiled": True}


TILED = Tiled()


@dataclass(frozen=True)
class NearestNeighbors(Algebra):
    """Vecchia's likelihood, and maps from a moving neighbourhood, with `count` neighbours.

    If `selective`, the likelihood takes the most informative of the near rows, not the nearest.
    """

    count: int
    selective: bool = False

    @property
    def is_exact(self) -> bool:
        return False

    def solver(self, points: Points, kernel: Kernel) -> Solver:
        if len(points) <= self.count:
            return EXACT.solver(points, kernel)
        from geoaccessor.solvers.neighbors.vecchia import VecchiaSolver

        return VecchiaSolver(points, kernel, self.count, self.selective)

    def solver_for_iterations(self, points: Points, kernel: Kernel) -> Solver:
        return self.solver(points, kernel)

    def kriging_parts(
        self, points: Points, kernel: Kernel, design: Array, local_mean: bool
    ) -> KrigingParts:
        if len(points) <= self.count:
            return EXACT.kriging_parts(points, kernel, design, local_mean)
        from geoaccessor.solvers.neighbors.moving import MovingNeighborhood

        build = partial(MovingNeighborhood, points, kernel, self.count, local_mean)
        return KrigingParts(build, None, local_terms=1 if local_mean else 0)

    def numbers_kept(self, rows: int) -> int:
        return rows * self.count

    def describe_likelihood(self, batches: Sequence[Points], kernel: Kernel) -> str:
        kind = "selected" if self.selective else "nearest"
        return f"{self.count} {kind} neighbours (Vecchia's approximation)"

    def saved(self) -> dict[str, Any]:
        return {"neighbors": self.count} | ({"selective": True} if self.selective else {})


@dataclass(frozen=True)
class Pooled(Algebra):
    """The default algebra for large data, which kriges from all the rows with the far ones pooled.

    `likelihood` is the algebra that computes the likelihood. If the rows lie at few distinct
    places, exact low-rank algebra replaces both the pools and an approximate likelihood. Replicates
    that are small enough for one factorisation are mapped as `Tiled` maps them.
    """

    likelihood: Algebra
    has_skeletons: bool = True
    refines: bool = True

    @property
    def is_exact(self) -> bool:
        return self.likelihood.is_exact

    def solver(self, points: Points, kernel: Kernel) -> Solver:
        low_rank = None if self.is_exact else LowRankSolver.if_few_places(points, kernel)
        return low_rank or self.likelihood.solver(points, kernel)

    def solver_for_iterations(self, points: Points, kernel: Kernel) -> Solver:
        return LowRankSolver.if_few_places(points, kernel) or self.likelihood.solver(points, kernel)

    def kriging_parts(
        self, points: Points, kernel: Kernel, design: Array, local_mean: bool
    ) -> KrigingParts:
        if _needs_no_pools(len(points), kernel):
            return Tiled(self.has_skeletons).kriging_parts(points, kernel, design, local_mean)
        if solver := LowRankSolver.if_few_places(points, kernel):
            return _low_rank_parts(solver, kernel)
        if landmarks := Landmarks.if_smooth(points, kernel):
            build = partial(LowRankSystem, [(kernel, landmarks.places)], kernel, landmarks)
            return KrigingParts(build, landmarks)
        from geoaccessor.solvers.neighbors.inverse import PooledInverse

        inverse = PooledInverse(points, kernel, design, self.has_skeletons, self.refines)
        return KrigingParts(lambda: inverse.system, inverse)

    def sharper_inverse(self, points: Points, kernel: Kernel, design: Array) -> Inverse | None:
        if self.is_exact or LowRankSolver.if_few_places(points, kernel):
            return None
        if _needs_no_pools(len(points), kernel):
            return FactorInverse(ExactSolver(points).factor(kernel))
        from geoaccessor.solvers.neighbors.inverse import PooledInverse

        return Landmarks.if_smooth(points, kernel) or PooledInverse(
            points, kernel, design, refines=self.refines
        )

    def improvements(self, rows: int, structure: Structure) -> list[Algebra]:
        if (better := better_than(self.likelihood, rows)) is None:
            return []
        has_several_axes = structure.needs_time or len(structure.distances) > 1
        if better.is_exact or not has_several_axes:
            return [Pooled(better)]
        return [Pooled(NearestNeighbors(DEFAULT_NEIGHBORS, selective=True)), Pooled(better)]

    def without_pools(self) -> Algebra:
        return self.likelihood

    def without_skeletons(self) -> Algebra:
        return replace(self, has_skeletons=False)

    def unrefined(self) -> Algebra:
        return replace(self, refines=False)

    def numbers_kept(self, rows: int) -> int:
        is_tiled = rows <= thresholds.EXACT_MAP_UP_TO
        return TILED.numbers_kept(rows) if is_tiled else rows * _POOLED_NUMBERS_PER_ROW

    def describe_likelihood(self, batches: Sequence[Points], kernel: Kernel) -> str:
        algebra = EXACT if self.is_exact or _have_few_places(batches, kernel) else self.likelihood
        return algebra.describe_likelihood(batches, kernel)

    def describe_map(self, batches: Sequence[Points], kernel: Kernel) -> str | None:
        is_tiled = _needs_no_pools(max(map(len, batches)), kernel)
        if is_tiled or _have_few_places(batches, kernel):
            return None
        if not self.refines:
            return "kriged from the near rows, with far ones pooled coarsely"
        return "kriged from all the rows, with far ones pooled in groups or by way of landmarks"

    def saved(self) -> dict[str, Any]:
        return (
            self.likelihood.saved()
            | {"pooled": True}
            | ({} if self.refines else {"unrefined": True})
        )


def choose_algebra(
    requested: Neighbors, rows: int, variables: int = 1, costly_pairs: bool = False
) -> Algebra:
    """Return the algebra for the option `neighbors=`, or raise if it would not fit in memory.

    `rows` counts the values of the largest replicate. `costly_pairs` says that each covariance is
    expensive, as it is between areas. The default likelihood then switches from exact to
    approximate at fewer rows.
    """
    if not is_automatic(requested):
        return _as_requested(requested, rows, variables)
    exact_up_to = (
        thresholds.EXACT_FIT_OF_AREAS_UP_TO if costly_pairs else thresholds.EXACT_FIT_UP_TO
    )
    likelihood = _as_requested("all" if rows <= exact_up_to else DEFAULT_NEIGHBORS, rows, variables)
    return TILED if likelihood.is_exact else Pooled(likelihood)


def saved_algebra(
    rows: int,
    variables: int,
    *,
    neighbors: int | None,
    pooled: bool = False,
    tiled: bool = False,
    selective: bool = False,
    unrefined: bool = False,
) -> Algebra:
    """Rebuild an algebra from the fields that `Algebra.saved` wrote to a model file."""
    if not (isinstance(pooled, bool) and (neighbors is None or type(neighbors) is int)):
        raise ValueError("something is wrong with the settings")
    likelihood = TILED if tiled is True else EXACT
    if neighbors is not None:
        _as_requested(neighbors, rows, variables)  # This raises if there is too little memory.
        likelihood = NearestNeighbors(neighbors, selective is True)
    return Pooled(likelihood, refines=unrefined is not True) if pooled else likelihood


def is_automatic(requested: Neighbors) -> bool:
    """Return whether the option `neighbors=` leaves the choice of algebra to the package."""
    return requested is None or (isinstance(requested, str) and requested == "pooled")


def better_than(poor: Algebra, rows: int) -> Algebra | None:
    """Return the algebra to try when the default number of neighbours has proved too small.

    That is exact algebra if the rows are few enough, and otherwise twice the default number of
    neighbours. The result is None if `poor` is exact or already that algebra, or if there are too
    many rows to afford it.
    """
    better: Algebra = NearestNeighbors(2 * DEFAULT_NEIGHBORS)
    if rows <= thresholds.EXACT_MAP_UP_TO:  # The map factorises a matrix of this size anyway.
        better = EXACT
    is_affordable = rows <= thresholds.MORE_NEIGHBORS_IF_NEEDED_UP_TO
    return better if is_affordable and not poor.is_exact and better != poor else None


def _as_requested(requested: Neighbors, rows: int, variables: int) -> Algebra:
    """Return the algebra for `"all"` or a number of neighbours, after checking its memory needs.

    A number that is at least `rows` gives exact algebra.
    """
    if isinstance(requested, str) and requested != "all":
        raise GeostatError(
            f"neighbors must be a whole number, 'all', 'pooled' or None, not {requested!r}."
        )
    count = rows if isinstance(requested, str) else require_count("neighbors", requested)
    if count < rows:
        size = rows * ((count * variables) ** 2 * (1.0 if count < 360 else 2.0) + 60.0 * count)
        require_memory(size, f"Using {count} neighbours of {rows:,} rows", "Ask for fewer.")
        return NearestNeighbors(count)
    mend = f"Pass neighbors={DEFAULT_NEIGHBORS}, or leave it out."
    if rows > thresholds.EXACT_POSSIBLE_UP_TO:
        raise GeostatError(
            f"Exact algebra on {rows:,} rows needs {8e-9 * rows**2:,.0f} GB for each matrix, and "
            f"the limit is {thresholds.EXACT_POSSIBLE_UP_TO:,} rows. {mend}"
        )
    require_memory(40.0 * rows**2, f"Exact algebra on {rows:,} rows", mend)
    return EXACT


def _needs_no_pools(rows: int, kernel: Kernel) -> bool:
    """Return whether the rows are few enough for the default map to use them without pooling.

    The limit is higher if the kernel allows skeletons, which make a large map much quicker.
    """
    return rows <= (
        thresholds.EXACT_MAP_UP_TO if skeleton.suits(kernel) else thresholds.EXACT_FIT_UP_TO
    )


def _low_rank_parts(solver: LowRankSolver, kernel: Kernel) -> KrigingParts:
    factor = solver.factor(kernel)
    return KrigingParts(partial(LowRankSystem, solver.parts(kernel), kernel, factor), factor)


def _have_few_places(batches: Sequence[Points], kernel: Kernel) -> bool:
    """Return whether every batch has few enough distinct places for the low-rank solver."""
    return all(LowRankSolver.if_few_places(points, kernel) for points in batches)
