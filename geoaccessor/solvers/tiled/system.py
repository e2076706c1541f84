"""The default kriging system: exact algebra, with large maps made in tiles from skeletons."""

import scipy

from geoaccessor.common.caching import Memo
from geoaccessor.common.typing import Array
from geoaccessor.solvers._blas import gram
from geoaccessor.solvers.exact import ExactFactor, ExactSystem
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points
from geoaccessor.solvers.tiled import skeleton


class TiledSystem(ExactSystem):
    """A `KrigingSystem` that is within a hundredth of a standard error of `ExactSystem`."""

    def __init__(self, points: Points, kernel: Kernel, factor: ExactFactor) -> None:
        super().__init__(points, kernel, factor)
        self._memo = Memo()

    def apply(self, targets: Points, prepared: Array, variance: bool = True) -> tuple[Array, Array]:
        if not skeleton.pays(len(self._points), len(targets), variance):
            return super().apply(targets, prepared, variance)

        def direct(some: Points) -> skeleton.SumsAndForms:
            sums, variances = ExactSystem.apply(self, some, prepared)
            return skeleton.SumsAndForms(sums, (self._kernel.variances(some) - variances)[:, None])

        duals = scipy.linalg.blas.dtrmm(1.0, self._inverse, prepared)
        precision = self._memo.get("precision", lambda: gram(self._inverse.T.copy()))
        sources = skeleton.Sources(Points.join([self._points]), duals, precision[None])
        prior_variances = self._kernel.variances(targets)
        sums, explained = skeleton.krige_in_tiles(
            sources, self._kernel, targets, prior_variances, direct
        )
        return sums, prior_variances - explained[:, 0]
