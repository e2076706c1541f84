"""The warnings that predictions and conditional simulations have in common."""

from functools import partial

import numpy as np

from geoaccessor.common.caching import Memo
from geoaccessor.common.errors import ApproximationWarning, GeostatWarning, PredictionWarning, warn
from geoaccessor.data.sites import Sites
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import listed
from geoaccessor.regression.kriging import Kriging
from geoaccessor.solvers.interface import excess_mse_note, jitter_note
from geoaccessor.solvers.points import Points

# Where a map has no variances of points, extrapolation is looked for at this many targets, and at
# those with the lowest and highest coordinates.
_PROBES = 8
BEYOND_THE_RIDGE = (
    "Some targets lie far beyond the samples. Their predictions and variances depend on a sill and "
    "a range that the data do not tell apart, because the two lie on a ridge of the likelihood. "
    "Under a logarithm, the worst of them are NaN. Mask those targets, or pass max_distance=."
)


class MapWarnings:
    """Issues each warning of a map once, however many chunks, batches and fits the map has."""

    def __init__(self) -> None:
        self._issued = Memo()

    def issue(
        self, message: str, category: type[GeostatWarning] = PredictionWarning, topic: str = ""
    ) -> None:
        """Warn once for each message, or once for each `topic` if the messages' figures vary."""
        self._issued.get(topic or message, partial(warn, message, category))

    def check_targets(self, fitted: Fitted, sites: Sites) -> None:
        """Issue the warnings that the plugins have about some targets."""
        for plugin in fitted.structure.plugins.values():
            for message in listed(hooks(plugin).target_warnings(sites)):
                self.issue(message)

    def check_system(self, fitted: Fitted, kriging: Kriging) -> None:
        """Warn if a kriging system needed jitter that the fit did not, or fell short of exact.

        A system knows these things only after it has kriged the targets.
        """
        system = kriging.system
        if system.jitter and not fitted.report.jitter:
            self.issue(jitter_note(system.jitter), ApproximationWarning, "jitter")
        if note := excess_mse_note(system.excess_mse):
            self.issue(note, ApproximationWarning, "excess")

    def check_extrapolation(self, fitted: Fitted, kriging: Kriging, targets: Points) -> None:
        """Warn if the fit lies on a ridge and the outermost targets are far beyond the samples.

        This is for results that do not compute the kriging variance at every target. Those that do
        can ask `Fitted.trusted` about all of them.
        """
        if np.isfinite(limit := fitted.largest_trusted_variance) and (
            kriging.signal_variances(targets.spread_sample(_PROBES)).max() > limit
        ):
            self.issue(BEYOND_THE_RIDGE)
