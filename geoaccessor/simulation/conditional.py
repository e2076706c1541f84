"""Random fields that agree with the samples, by Matheron's conditioning.

An unconditional field is drawn jointly at the samples and the targets. The differences between the
data and that field are then kriged to the targets, and added to it.
"""

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import xarray as xr

from geoaccessor.common.arguments import generator
from geoaccessor.common.errors import require_choice, require_count
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array, Neighbors, Seed
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.uncertainty.ensemble import Ensemble
from geoaccessor.prediction.mapping import provenance
from geoaccessor.prediction.predictor import Kind
from geoaccessor.prediction.target_points import TargetPoints, data_at, limits_at
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.kriging import Kriging
from geoaccessor.simulation.fields import draw_nugget, draw_signal, lone_variable
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.points import Points
from geoaccessor.targets.layout import Where, lay_out
from geoaccessor.targets.reader import Outputs, Targets


def simulate(
    ensemble: Ensemble, where: Where, kind: Kind, count: int, seed: Seed, neighbors: Neighbors
) -> xr.DataArray | xr.Dataset:
    """Draw `count` conditional fields at `where`. `Model.simulate` documents the options."""
    require_choice("kind", kind, get_args(Kind))
    fitted, samples = ensemble.fitted, ensemble.fitted.problem.samples
    count, rng = require_count("n", count), generator(seed)
    require_memory(
        48.0 * len(samples) * count, f"Drawing {count:,} fields", "Draw fewer at a time."
    )
    algebra = fitted.algebra_for_map(neighbors)
    # The members take turns in a random order, so that a few draws do not always get the same ones.
    order = rng.permutation(len(ensemble.members))

    def simulator(targets: Targets) -> Array:
        members = np.resize(order, count)
        draws = np.concatenate(
            [
                ConditionalSimulator(
                    fitted=ensemble.members[member],
                    kind=kind,
                    count=share,
                    rng=rng,
                    neighbors=neighbors,
                    algebra=algebra,
                )(targets)
                for member, share in zip(*np.unique(members, return_counts=True), strict=True)
            ],
            axis=1,
        )
        in_turns = draws[:, np.argsort(np.argsort(members, kind="stable"))]
        return in_turns.reshape(-1, *draws.shape[2:])

    variables = {str(n): {"long_name": f"conditional simulation of {n}"} for n in samples.names}
    outputs = Outputs(variables, provenance(ensemble, kind), realizations=count)
    layout = lay_out(where, samples, fitted.structure)
    fields = layout.to_dataset(layout.compute(simulator, outputs), outputs)
    return fields if len(variables) > 1 else lone_variable(fields)


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionalSimulator:
    """A callable that draws `count` conditional fields at given targets.

    `neighbors` chooses how the unconditional fields are drawn, and `algebra` how their differences
    from the data are kriged.
    """

    fitted: Fitted
    kind: Kind
    count: int
    rng: np.random.Generator
    neighbors: Neighbors
    algebra: Algebra

    def __call__(self, targets: Targets) -> Array:
        """Return the draws, as `(variables, realizations, replicates, targets)`."""
        problem, located = self.fitted.problem, TargetPoints.of(targets, self.fitted)
        shape = (located.replicate_count(problem), len(located.points))
        result = np.full((problem.variables, self.count, *shape), np.nan)
        for batch in problem.batches:
            if len(rows := located.served_by(batch)):
                located.store(result, batch, rows, self._of_batch(batch, located, rows))
        for variable, datum in enumerate(
            data_at(targets, self.fitted) if self.kind == "exact" else ()
        ):
            draws, at = result[variable], (slice(None), datum.replicates, datum.targets)
            data = datum.values + np.sqrt(datum.errors) * self.rng.standard_normal(draws[at].shape)
            draws[at] = np.where(
                datum.weights < 1, draws[at] + datum.weights * (data - draws[at]), data
            )
        result = problem.observation.transform.inverse(result)
        if (limits := limits_at(targets, [self.fitted], self.kind == "exact")) is not None:
            result = result.clip(*limits)
        return result

    def _of_batch(self, batch: Batch, located: TargetPoints, rows: Array) -> Array:
        """Return a batch's latent draws, as `(variables, realizations, replicates, rows)`."""
        problem, structure, sampled = self.fitted.problem, self.fitted.structure, batch.points
        entries = [located.entries(rows, v, problem) for v in range(problem.variables)]
        points = Points.join([sampled, *(points for points, _ in entries)])
        columns = self.count * len(batch.replicates)
        signal = draw_signal(structure, points, columns, self.rng, self.neighbors)
        simulated_data, fields = np.split(signal, [len(sampled)])
        nuggets = draw_nugget(structure, sampled.row.max() + 1, columns, self.rng)
        simulated_data += nuggets[sampled.variable, sampled.row]
        if sampled.error is not None:
            simulated_data += np.sqrt(sampled.error)[:, None] * self.rng.standard_normal(
                simulated_data.shape
            )
        spreads = np.tile(np.sqrt(self.fitted.scales(batch)), self.count)
        differences = replace(
            batch,
            values=np.tile(batch.values, self.count) - simulated_data * spreads,
            offset=np.tile(batch.offset, self.count),
            replicates=np.tile(batch.replicates, self.count),
        )
        kriging = Kriging(self.fitted, differences, self.algebra)
        means = np.array([kriging.means(*entry) for entry in entries])
        means += (fields.reshape(-1, len(rows), columns) * spreads).swapaxes(1, 2)
        means *= located.spreads[rows]
        means += problem.mean[:, None, None]
        if self.kind != "signal":  # Given the signal, a new observation varies only by its nugget.
            noise = draw_nugget(structure, len(rows), columns, self.rng).swapaxes(1, 2)
            factor = np.sqrt(problem.observation.noise_factor())
            means += factor * noise * spreads[:, None] * located.spreads[rows]
        return means.reshape(problem.variables, self.count, -1, len(rows))
