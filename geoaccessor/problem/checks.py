"""Checks that refuse a model which is invalid, or which cannot be estimated from the data."""

import numpy as np

from geoaccessor.common.errors import (
    DataError,
    DataWarning,
    GeostatError,
    InvalidModelError,
    counted,
    some,
    warn,
)
from geoaccessor.data.sites import Sites
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.structure import NUGGET, Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.validity.verdict import judge, with_opt_out


def require_valid(structure: Structure, sites: Sites, validity: str) -> None:
    """Raise an error if the model is not proven valid, unless `validity` is `'numerical'`."""
    if validity == "proven" and not (verdict := judge(structure, sites)):
        raise InvalidModelError(with_opt_out(verdict).reason)


def shape_variances(structure: Structure, variables: int) -> Structure:
    """Return the structure with its fixed parameters checked and in the right shape.

    With several variables, the nugget and the sills that carry the data's variance must be
    `(variables, variables)` matrices, and a 0 is expanded to a matrix of zeros. Every other
    parameter must be a number. Each product of covariances is also left with only one free sill.
    """
    structure = structure.with_one_sill_per_product()
    matrices = {NUGGET, *(term.amplitude.path for term in structure.carriers if term.amplitude)}
    changes = {}
    for name, slot in structure.parameters.items():
        shape = (variables,) * 2 if variables > 1 and slot.path in matrices else ()
        if slot.free or np.shape(slot.value) == shape:
            continue
        if np.size(slot.value) != 1 or (shape and slot.value != 0):
            kind = f"a {variables} x {variables} matrix" if shape else "a number"
            raise InvalidModelError(
                f"For {counted(variables, 'variable')}, {name} must be {kind}, not "
                f"{np.asarray(slot.value).tolist()}. Give that, or in a fit leave it out."
            )
        changes[slot.path] = np.zeros(shape) if shape else float(np.ravel(slot.value)[0])
    return assign(structure, changes)


def require_enough(problem: Problem, structure: Structure) -> None:
    """Raise an error if the data cannot support this model and its trend.

    Also warn of duplicated rows, and of replicates that can be used only in part.
    """
    if structure.intrinsic and not problem.has_constant:
        raise GeostatError(
            "A variogram without a sill needs a constant in the trend. Leave out mean=, and any "
            "'0 +' or '- 1' in the formula."
        )
    samples, terms = problem.samples, problem.design.shape[1]
    for name, count in zip(samples.names, (~np.isnan(samples.values)).sum(axis=0), strict=True):
        if count < max(terms, 2):
            raise DataError(
                f"{name!r} has {counted(count, 'row')}, too few for a model with "
                f"{counted(terms, 'trend term')}. Add samples, or simplify the trend."
            )
    dof = sum(b.values.size - b.offset.size for b in problem.likelihood_batches)
    # A parameter with a prior can be estimated without any residual degrees of freedom.
    without_prior = [
        n for n, slot in structure.free.items() if not (slot.value.prior or slot.declared.prior)
    ]
    if dof < len(without_prior):
        raise DataError(
            f"There are too few rows: {len(samples)} leave {dof} after the trend, to estimate "
            f"{', '.join(without_prior)}. Add samples, or fix parameters by giving numbers."
        )
    nuggets = np.diag(np.atleast_2d(structure.nugget))
    if "nugget" not in structure.free and not nuggets.any() and len(rows := problem.repeated_rows):
        raise DataError(
            f"Rows {samples.sites.name_rows(rows)} are at repeated sites, which a model with "
            "nugget=0 cannot fit. Leave the nugget out so that it is estimated, or average the "
            "repeats. If they are separate surveys, give each its own label in a column, and name "
            "that with by=."
        )
    if problem.has_only_copies:
        warn(
            f"Rows {samples.sites.name_rows(problem.repeated_rows)} repeat both site and value. "
            "They count once in the likelihood, or the nugget would be driven to 0. If they are "
            "copies, as a join makes, call drop_duplicates.",
            DataWarning,
        )
    _warn_of_limited_replicates(problem)


def _warn_of_limited_replicates(problem: Problem) -> None:
    """Warn of replicates that say nothing of the covariance, or cannot estimate all the trend."""
    labels = problem.samples.replicate_labels
    if labels is None:
        return
    full_rank = [batch for batch in problem.batches if not batch.terms.unknown.size]
    idle = [code for batch in full_rank if not batch.informative for code in batch.replicates]
    deficient = np.setdiff1d(
        range(len(labels)), [code for batch in full_rank for code in batch.replicates]
    )
    name = problem.samples.selection.by
    if idle and problem.informative_batches and not problem.observation.handles_constant_replicates:
        warn(
            f"The replicates {some(labels[sorted(idle)])} of {name!r} are constant or have too few "
            "rows, so they say nothing about the covariance. They are mapped with the covariance "
            "that the other replicates give.",
            DataWarning,
        )
    if with_idle_terms := [batch for batch in problem.batches if batch.terms.idle.any()]:
        assert problem.trend is not None
        terms = np.tile(problem.trend.terms, problem.variables)[
            np.any([b.terms.idle for b in with_idle_terms], 0)
        ]
        codes = np.sort(np.concatenate([batch.replicates for batch in with_idle_terms]))
        warn(
            f"The trend term {some(dict.fromkeys(terms))} is constant, or nearly, at the samples "
            f"of the replicates {some(labels[codes])} of {name!r}, so those are mapped without it.",
            DataWarning,
        )
    if len(deficient):
        warn(
            f"The replicates {some(labels[deficient])} of {name!r} have too few rows, or lack a "
            "category or variable, for all of their trend. Predictions that need it are NaN.",
            DataWarning,
        )
