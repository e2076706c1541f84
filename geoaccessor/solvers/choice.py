"""Choosing between exact and nearest-neighbour algebra."""

from contextlib import AbstractContextManager, nullcontext

from geoaccessor.common.errors import GeostatError, require_count
from geoaccessor.common.memory import require_memory
from geoaccessor.common.threads import one_blas_thread
from geoaccessor.common.typing import Neighbors
from geoaccessor.solvers.exact import ExactSolver
from geoaccessor.solvers.interface import KrigingSystem, Solver
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points

# An exact fit costs the cube of the rows, and takes a few seconds here.
EXACT_UP_TO = 3_000
# One matrix of this many rows takes 13 GB, and a fit holds five.
MAX_EXACT_ROWS = 40_000
# More neighbours bring Vecchia's likelihood nearer the exact one, at the cube of their number.
DEFAULT_NEIGHBORS = 30
# On smaller matrices BLAS's threads cost more than they gain.
_THREADED_FROM = 800


def resolve_neighbors(requested: Neighbors, rows: int, variables: int = 1) -> int | None:
    """How many neighbours of each variable to use among `rows` entries; None is exact algebra."""
    if requested is None:
        requested = "all" if rows <= EXACT_UP_TO else DEFAULT_NEIGHBORS
    if isinstance(requested, str) and requested != "all":
        raise GeostatError(f"neighbors must be a whole number, 'all' or None, not {requested!r}.")
    count = rows if requested == "all" else require_count("neighbors", requested)
    if count < rows:
        size = rows * ((count * variables) ** 2 * (1.0 if count < 360 else 2.0) + 60.0 * count)
        require_memory(size, f"Using {count} neighbours of {rows:,} rows", "Ask for fewer.")
        return count
    mend = f"Pass neighbors={DEFAULT_NEIGHBORS}, or leave it out."
    if rows > MAX_EXACT_ROWS:
        raise GeostatError(
            f"Exact algebra on {rows:,} rows needs {8e-9 * rows**2:,.0f} GB for each matrix, and "
            f"the limit is {MAX_EXACT_ROWS:,} rows. {mend}"
        )
    require_memory(40.0 * rows**2, f"Exact algebra on {rows:,} rows", mend)
    return None


def blas_threads(rows: int, neighbors: int | None) -> AbstractContextManager[None]:
    """Leave BLAS its threads only for work on large matrices."""
    return nullcontext() if neighbors is None and rows > _THREADED_FROM else one_blas_thread


def make_solver(points: Points, kernel: Kernel, neighbors: int | None) -> Solver:
    """`kernel` decides which points are near; the solver then serves any kernel of its form."""
    if neighbors is None or not is_local(points, neighbors):
        return ExactSolver(points)
    from geoaccessor.solvers.neighbors.vecchia import VecchiaSolver  # imports numba

    return VecchiaSolver(points, kernel, neighbors)


def is_local(points: Points, neighbors: int | None) -> bool:
    return neighbors is not None and len(points) > neighbors


def moving_neighborhood(
    points: Points, kernel: Kernel, neighbors: int, local_mean: bool
) -> KrigingSystem:
    from geoaccessor.solvers.neighbors.moving import MovingNeighborhood  # imports numba

    return MovingNeighborhood(points, kernel, neighbors, local_mean)
