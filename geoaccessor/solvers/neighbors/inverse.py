"""Products with the inverse covariance matrix of large data, from pooled kriging systems."""

from geoaccessor.common.typing import Array
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.neighbors.pooled import PooledNeighborhood
from geoaccessor.solvers.neighbors.trend import PooledWhitener
from geoaccessor.solvers.points import Points


class PooledInverse:
    """An `Inverse` that uses all the rows, with the far ones pooled.

    `whiten` is valid only for estimating the trend whose matrix is `design`.
    """

    def __init__(
        self,
        points: Points,
        kernel: Kernel,
        design: Array,
        has_skeletons: bool = True,
        refines: bool = True,
    ) -> None:
        self.system = PooledNeighborhood(points, kernel, has_skeletons, refines)
        self._variable = points.variable
        self._whitener = PooledWhitener(self.system.pools, design)

    @property
    def excess_mse(self) -> float:
        return self.system.excess_mse

    def whiten(self, columns: Array) -> Array:
        return self._whitener.whiten(columns)

    def solve_with_entries(self, columns: Array, i: Array, j: Array) -> tuple[Array, Array]:
        solved, within_rows = self.system.leave_out(columns)
        return solved, within_rows[i, self._variable[j]]
