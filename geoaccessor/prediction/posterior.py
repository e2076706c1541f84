"""The posterior of a model's parameters, and predictions that carry their uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoaccessor.common.calls import public_call
from geoaccessor.common.errors import ApproximationWarning, require_count, require_known, warn
from geoaccessor.common.typing import Seed
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.uncertainty.ensemble import Ensemble
from geoaccessor.estimation.uncertainty.mixing import effective_size, r_hat
from geoaccessor.estimation.uncertainty.posterior import sample
from geoaccessor.plugin.component import assign
from geoaccessor.prediction import mapping
from geoaccessor.targets.layout import Places, Where

# A smaller effective sample size or a higher R-hat than these gives a warning. Stricter limits
# would give one for most short runs.
_ENOUGH_EFFECTIVE_DRAWS = 100
_HIGHEST_R_HAT = 1.1


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from the posterior of a model's estimated parameters, made by `Model.posterior`."""

    _fitted: Fitted
    _draws: xr.Dataset

    @property
    def draws(self) -> xr.Dataset:
        """The draws, as a Dataset with a variable for each parameter.

        Its dimensions are `chain` and `draw`, which is the layout that ArviZ reads.
        """
        return self._draws.copy(deep=True)

    @property
    def ess(self) -> pd.Series:
        """The effective sample size of each parameter, which is ArviZ's bulk ESS."""
        sizes = {name: effective_size(draws.values) for name, draws in self._draws.items()}
        return pd.Series(sizes, name="ess")

    def summary(self) -> pd.DataFrame:
        """Summarise the posterior of each parameter, and how well its chains have mixed.

        Returns
        -------
        DataFrame
            One row for each parameter. The columns are the `median`, the `lower` and `upper` ends
            of the central 95% credible interval, the effective sample size `ess`, and the
            convergence diagnostic `r_hat`, which should be near 1.
        """
        rows = {
            name: [
                *np.quantile(draws, [0.5, 0.025, 0.975]),
                effective_size(draws.values),
                r_hat(draws.values),
            ]
            for name, draws in self._draws.items()
        }
        return pd.DataFrame.from_dict(
            rows, "index", columns=["median", "lower", "upper", "ess", "r_hat"]
        )

    def predict(
        self,
        where: Places = None,
        *,
        draws: int = 100,
        progress: bool | None = None,
        **options: Any,
    ) -> Any:
        """Krige with the uncertainty of the covariance parameters included.

        The targets are kriged once for each of several posterior draws, and the predictive
        distributions are mixed with equal weights.

        Parameters
        ----------
        where
            The points, lines, polygons or grid to predict at, as in `Model.predict`.
        draws
            How many draws to use, at most. They are evenly spaced through the chains, and each
            costs one kriging.
        progress
            Force progress bars on or off.
        **options
            Any other options of `Model.predict`, such as `resolution` or `quantiles`.

        Returns
        -------
        GeoDataFrame or Dataset
            The same layers as `Model.predict` gives, computed from the mixture.
        """
        pooled = {name: values.values.ravel() for name, values in self._draws.items()}
        size = self._draws.sizes["chain"] * self._draws.sizes["draw"]
        picks = np.linspace(0, size - 1, min(require_count("draws", draws), size)).astype(int)
        fitted, slots = self._fitted, self._fitted.structure.parameters
        values = [{slots[str(n)].path: float(v[pick]) for n, v in pooled.items()} for pick in picks]
        fits = [fitted.at(assign(fitted.structure, drawn)) for drawn in values]
        ensemble = Ensemble(fitted, fits, {"posterior_draws": len(fits)} if len(fits) > 1 else {})
        options.pop("parameter_uncertainty", None)  # The draws already allow for it.
        kriging_options = mapping.take_kriging_options(options)
        require_known(
            options, {field.name for field in fields(Where)} - {"targets", "only", "may_average"}
        )
        with public_call(progress):
            return mapping.predict(ensemble, Where(targets=where, **options), **kriging_options)

    def __repr__(self) -> str:
        sizes = self._draws.sizes
        return f"Posterior of {sizes['chain']} chains of {sizes['draw']} draws\n{self.summary()}"


def sample_posterior(
    fitted: Fitted, draws: int, priors: Mapping[str, Any], seed: Seed
) -> Posterior:
    """Sample the posterior of the estimated parameters, and warn if the chains mix poorly."""
    with fitted.blas_threads():
        chains = sample(fitted, require_count("draws", draws, 4), priors, seed)
    space, shape = chains.space, chains.coordinates.shape[:2]
    values = [space.values(point) for point in chains.coordinates.reshape(-1, len(space))]
    names = {slot.path: name for name, slot in fitted.specified.free.items()}
    paths = [path for path in names if path not in space.confined]
    variables = {
        names[p]: (("chain", "draw"), np.reshape([v[p] for v in values], shape)) for p in paths
    }
    coords = {"chain": range(shape[0]), "draw": range(shape[1])}
    posterior = Posterior(fitted, xr.Dataset(variables, coords))
    table = posterior.summary()
    poor = table[(table["ess"] < _ENOUGH_EFFECTIVE_DRAWS) | ~(table["r_hat"] < _HIGHEST_R_HAT)]
    if len(poor):
        warn(
            f"The chains may not have converged for {', '.join(poor.index)}: the effective sample "
            f"size is down to {poor['ess'].min():.0f} and R-hat up to {poor['r_hat'].max():.2f}. "
            "Ask for more draws, or give tighter priors.",
            ApproximationWarning,
        )
    return posterior
