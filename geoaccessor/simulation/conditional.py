"""Random fields that agree with the samples, by Matheron's conditioning.

An unconditional field is drawn jointly at the samples and the targets. The differences between the
data and that field are then kriged to the targets, and added to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import get_args

import numpy as np
import xarray as xr

from geoaccessor.common.arguments import generator
from geoaccessor.common.errors import require_choice, require_count
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array, Neighbors, Seed
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.uncertainty.ensemble import Ensemble
from geoaccessor.prediction.map_warnings import MapWarnings
from geoaccessor.prediction.mapping import provenance
from geoaccessor.prediction.predictor import Kind
from geoaccessor.prediction.target_points import TargetPoints, data_at, limits_at
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.kriging import Kriging
from geoaccessor.simulation.fields import draw_nugget, draw_signal
from geoaccessor.simulation.noise import Noise
from geoaccessor.simulation.realizations import Simulator, realized
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.points import Points
from geoaccessor.targets.grid_layout import Chunks
from geoaccessor.targets.layout import Where, lay_out
from geoaccessor.targets.reader import Outputs, Targets


def simulate(
    ensemble: Ensemble,
    where: Where,
    kind: Kind,
    count: int,
    seed: Seed,
    neighbors: Neighbors,
    chunks: Chunks = None,
) -> xr.DataArray | xr.Dataset:
    """Draw `count` conditional fields at `where`. `Model.simulate` documents the options."""
    require_choice("kind", kind, [choice for choice in get_args(Kind) if choice != "trend"])
    fitted, samples = ensemble.fitted, ensemble.fitted.problem.samples
    count, rng = require_count("n", count), generator(seed)
    # A skeleton depends on all the columns that it kriges, and so would the draws.
    algebra = fitted.algebra_for_map(neighbors).without_skeletons()
    warnings = MapWarnings()
    simulators = [
        ConditionalSimulator(
            fitted=member, kind=kind, neighbors=neighbors, algebra=algebra, warnings=warnings
        )
        for member in ensemble.members
    ]
    simulator = simulators[0] if len(simulators) == 1 else partial(_in_turns, simulators)
    variables = {
        str(name): {"long_name": f"conditional simulation of {title}"}
        for name, title in zip(samples.names, fitted.observation.titles, strict=True)
    }
    outputs = Outputs(variables, provenance(ensemble, kind), realizations=count)
    layout = lay_out(where, samples, fitted.structure, fitted.problem.trend_columns)
    return realized(simulator, layout, outputs, rng, chunks)


def _in_turns(simulators: Sequence[Simulator], targets: Targets, noise: Noise) -> Array:
    """Share the realisations among an ensemble's members in turn, and return them in order.

    Each member draws from a separately seeded generator.
    """
    count, wanted, parts = len(simulators), noise.wanted, []
    # The order is random, so that a few draws do not always get the same members.
    order, seeds = noise.rng.permutation(count), noise.rng.integers(2**63, size=count)
    for turn, (member, seed) in enumerate(zip(order, seeds, strict=True)):
        total, start, stop = (
            len(range(turn, n, count)) for n in (noise.total, wanted.start, wanted.stop)
        )
        if stop > start:
            draws = simulators[member](targets, Noise(generator(seed), total, range(start, stop)))
            parts.append(draws.reshape(-1, stop - start, *draws.shape[1:]))
    draws = np.concatenate(parts, axis=1)
    in_order = np.argsort(np.argsort(np.array(wanted) % count, kind="stable"))
    return draws[:, in_order].reshape(-1, *draws.shape[2:])


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionalSimulator:
    """A callable that draws conditional fields at given targets.

    `neighbors` chooses how the unconditional fields are drawn, and `algebra` how their differences
    from the data are kriged. The members of an ensemble share their `warnings`.
    """

    fitted: Fitted
    kind: Kind
    neighbors: Neighbors
    algebra: Algebra
    warnings: MapWarnings

    def __call__(self, targets: Targets, noise: Noise) -> Array:
        """Return the draws, as `(variables × realizations, replicates, targets)`."""
        problem, located = self.fitted.problem, TargetPoints.of(targets, self.fitted)
        self.warnings.check_targets(self.fitted, targets.sites)
        count = len(noise.wanted)
        require_memory(
            48.0 * len(problem.samples) * count,
            f"Drawing {count:,} fields",
            "Draw fewer at a time.",
        )
        shape = (located.replicate_count(problem), len(located.points))
        result = np.full((problem.variables, count, *shape), np.nan)
        for batch in problem.batches:
            if len(rows := located.served_by(batch)):
                located.store(result, batch, rows, self._of_batch(batch, located, rows, noise))
        for variable, datum in enumerate(
            data_at(targets, self.fitted) if self.kind == "exact" else ()
        ):
            draws, at = result[variable], (slice(None), datum.replicates, datum.targets)
            errors = noise.of_width(len(datum.targets))().reshape(draws[at].shape)
            data = datum.values + np.sqrt(datum.errors) * errors
            draws[at] = np.where(
                datum.weights < 1, draws[at] + datum.weights * (data - draws[at]), data
            )
        result = problem.observation.transform.inverse(result)
        if (limits := limits_at(targets, [self.fitted], self.kind == "exact")) is not None:
            result = result.clip(*limits)
        return result.reshape(-1, *shape)

    def _of_batch(self, batch: Batch, located: TargetPoints, rows: Array, noise: Noise) -> Array:
        """Return a batch's latent draws, as `(variables, realizations, replicates, rows)`."""
        problem, structure, sampled = self.fitted.problem, self.fitted.structure, batch.points
        entries = [located.entries(rows, v, problem) for v in range(problem.variables)]
        points = Points.join([sampled, *(points for points, _ in entries)])
        count, noise = len(noise.wanted), noise.of_width(len(batch.replicates))
        signal = draw_signal(structure, points, noise, self.neighbors)
        simulated_data, fields = np.split(signal, [len(sampled)])
        nuggets = draw_nugget(structure, sampled.row.max() + 1, noise)
        simulated_data += nuggets[sampled.variable, sampled.row]
        if sampled.error is not None:
            simulated_data += np.sqrt(sampled.error)[:, None] * noise(len(sampled))
        spreads = np.tile(np.sqrt(self.fitted.scales(batch)), count)
        differences = replace(
            batch,
            values=np.tile(batch.values, count) - simulated_data * spreads,
            offset=np.tile(batch.offset, count),
            replicates=np.tile(batch.replicates, count),
        )
        kriging = Kriging(self.fitted, differences, self.algebra)
        means = np.array([kriging.means(*entry) for entry in entries])
        self.warnings.check_extrapolation(self.fitted, kriging, located.points[rows])
        self.warnings.check_system(self.fitted, kriging)
        means += (fields.reshape(-1, len(rows), noise.columns) * spreads).swapaxes(1, 2)
        means *= located.spreads[rows]
        means += problem.mean[:, None, None] + located.offsets[rows]
        if self.kind != "signal":  # Given the signal, a new observation varies only by its nugget.
            nuggets = draw_nugget(structure, len(rows), noise).swapaxes(1, 2)
            factor = np.sqrt(problem.observation.noise_factor())
            means += factor * nuggets * spreads[:, None] * located.spreads[rows]
        return means.reshape(problem.variables, count, -1, len(rows))
