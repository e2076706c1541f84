"""Drawing the realisations of a simulation: all at once, or lazily in chunks."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from geoaccessor.common.errors import GeostatError, optional, require_count
from geoaccessor.common.progress import bars
from geoaccessor.common.typing import Array
from geoaccessor.simulation.noise import Noise
from geoaccessor.targets.frame_layout import FrameLayout
from geoaccessor.targets.grid_layout import Chunks, GridLayout
from geoaccessor.targets.reader import Outputs, Targets

# A function that returns fields at targets, as `(variables × realizations, replicates, targets)`.
Simulator: TypeAlias = Callable[[Targets, Noise], Array]

# With `chunks="auto"`, a task draws at least this many values. Each task factorises the covariance
# matrix anew, so it should draw many fields.
_VALUES_PER_TASK = 2**24


def realized(
    simulator: Simulator,
    layout: FrameLayout | GridLayout,
    outputs: Outputs,
    rng: np.random.Generator,
    chunks: Chunks,
) -> xr.DataArray | xr.Dataset:
    """Return the realisations that `outputs` describes, as a DataArray if there is one variable."""
    assert outputs.realizations is not None
    job, everything = _Job(simulator, layout, outputs), range(outputs.realizations)
    if chunks is None:
        values = job.draw(rng, everything)
    else:
        array, dask = optional("dask.array", "dask"), optional("dask", "dask")
        size = _realizations_per_task(chunks, int(np.prod(layout.shape)))
        # The job is a single key in the graph, so that the model is sent to each worker once.
        lazy_job, start, pieces = dask.delayed(job, traverse=False), copy.deepcopy(rng), []
        for wanted in (everything[first : first + size] for first in everything[::size]):
            shape = (len(outputs.variables), len(wanted), *layout.shape)
            pieces.append(array.from_delayed(lazy_job.chunk(start, wanted), shape, float))
        values = array.concatenate(list(array.concatenate(pieces, axis=1)))
        # The caller's generator must move on, as it would have done by drawing.
        rng.bit_generator.state = type(rng.bit_generator)(rng.integers(2**63)).state
    fields = layout.to_dataset(values, outputs)
    if len(fields.data_vars) > 1:
        return fields
    (field,) = fields.data_vars.values()
    return field.assign_attrs(fields.attrs)


@dataclass(frozen=True, eq=False)
class _Job:
    """Everything that is needed to draw any range of a simulation's realisations."""

    simulator: Simulator
    layout: FrameLayout | GridLayout
    outputs: Outputs

    def draw(self, rng: np.random.Generator, wanted: range) -> Array:
        noise = Noise(rng, self.outputs.realizations or 1, wanted)
        outputs = replace(self.outputs, realizations=len(wanted))
        return self.layout.compute(lambda targets: self.simulator(targets, noise), outputs)

    def chunk(self, start: np.random.Generator, wanted: range) -> Array:
        """Return the draws by variable. `start` is copied, because every chunk begins from it."""
        with bars(False):
            return self.draw(copy.deepcopy(start), wanted).reshape(
                -1, len(wanted), *self.layout.shape
            )


def _realizations_per_task(chunks: Chunks, cells: int) -> int:
    size = chunks.get("realization") if isinstance(chunks, dict) and len(chunks) == 1 else chunks
    if isinstance(size, str) and size == "auto":
        return -(-_VALUES_PER_TASK // max(cells, 1))
    if not isinstance(size, int | np.integer):
        raise GeostatError(
            f"Each field is drawn whole, so chunks= counts realisations, which {chunks!r} does "
            "not. Give a number, 'auto', or {'realization': a number}."
        )
    return require_count("chunks", size)
