"""A model's summary, as text and as HTML."""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common import thresholds
from geoaccessor.common.console import printable
from geoaccessor.common.errors import counted
from geoaccessor.data.times import NUMBERS
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.report import interval
from geoaccessor.plugin.component import Slot
from geoaccessor.plugin.hooks import hooks, overrides
from geoaccessor.plugin.priors import described
from geoaccessor.plugin.structure import Term, listed
from geoaccessor.plugin.validity import Verdict
from geoaccessor.results.intervals import (
    PRACTICAL_CORRELATION,
    practical_range,
    practical_range_intervals,
    without_intervals,
)
from geoaccessor.results.tables import effective_samples, parameter_values
from geoaccessor.solvers.lags import lag_at
from geoaccessor.solvers.points import extent

# Longer lines are wrapped.
_WIDTH = 100
# A summary lists this many coefficients of the trend, and refers to `Model.coefficients` for more.
_MOST_COEFFICIENTS = 12
# More priors than this are only counted.
_MOST_PRIORS = 6
# Large numbers are written without an exponent up to this size, which covers any length in metres.
_WRITTEN_OUT_BELOW = 1e9

_UNPROVEN = (
    "UNPROVEN: no theorem says that this covariance is valid with this distance. Its matrices "
    "were positive definite at the samples. At other places they may not be, and predictions and "
    "variances there would then be wrong."
)

_FEW_ROWS = (
    "The covariance is estimated from few rows, so it is uncertain. Maps ignore that, which makes "
    "their intervals too narrow. To allow for it, predict with parameter_uncertainty=True."
)

Table = list[tuple[str, ...]]


@dataclass(frozen=True)
class Summary:
    """A summary before it is laid out: labelled facts, tables with a header row, and notes."""

    title: str
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[str]


def summarise(fitted: Fitted, coefficients: pd.DataFrame, verdict: Verdict) -> Summary:
    structure, report = fitted.structure, fitted.report
    outcome = "converged" if report.converged else "DID NOT CONVERGE"
    outcome = (
        f"{outcome} in {counted(report.steps, 'step')}"
        if fitted.specified.free
        else "all parameters given"
    )
    restricted = " (restricted)" if fitted.settings.restricted else ""
    facts = [
        ("data", _data(fitted)),
        *fitted.observation.describe(fitted.settings.restricted),
        ("distance", repr(structure.distance)),
        *(("", line) for line in _distance_notes(fitted)),
        ("covariance", repr(structure.covariance)),
        *(
            ("", line)
            for term in structure.terms
            for line in listed(hooks(term.covariance).describe())
        ),
        *_priors(fitted),
        ("validity", verdict.reason if verdict.valid else _UNPROVEN),
        ("fit", f"{fitted.settings.method.upper()}, {_algebra(fitted)}, {outcome}"),
        ("log-likelihood", f"{fitted.loglik:.3f}{restricted}, AIC {fitted.aic:.2f}"),
        *_approximations(fitted),
        ("practical range", "; ".join(_practical_ranges(fitted)) or "none"),
    ]
    if (worth := effective_samples(fitted)) is not None:
        each = "" if fitted.problem.samples.replicates is None else ", in the largest replicate"
        text = f"the data are worth {_number(worth, 3)} independent samples{each}"
        facts.append(("effective size", f"for estimating the mean, {text}"))
    if not fitted.problem.design.shape[1]:
        facts.append(("known mean", ", ".join(_number(mean, 6) for mean in fitted.problem.mean)))
    tables = [_parameters(fitted), *([_coefficients(coefficients)] if len(coefficients) else [])]
    notes = list(report.notes)
    if has_few_rows(fitted) and not fitted.settings.parameter_uncertainty:
        notes.append(_FEW_ROWS)
    return Summary(f"Kriging model of {_subject(fitted)}", facts, tables, notes)


def has_few_rows(fitted: Fitted) -> bool:
    """Return whether the errors of the estimated parameters matter to a model's intervals."""
    return bool(fitted.specified.free) and len(fitted.problem.samples) <= thresholds.FEW_ROWS_UP_TO


def as_line(fitted: Fitted) -> str:
    """Return the one line that is a model's `repr`."""
    structure = fitted.structure
    return printable(
        f"<Model of {_subject(fitted)} at {counted(len(fitted.problem.samples), 'row')}: "
        f"{structure.covariance!r}, nugget={_number(structure.nugget)}, {structure.distance!r}>"
    )


def as_text(summary: Summary) -> str:
    lines = [summary.title]
    for label, text in summary.facts:
        lines += textwrap.wrap(
            text, _WIDTH, initial_indent=f"  {label:17}", subsequent_indent=" " * 19
        )
    for rows in summary.tables:
        table = [tuple(map(printable, row)) for row in rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["", *(("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in table)]
    if summary.notes:
        lines.append("")
    for note in summary.notes:
        lines += textwrap.wrap(note, _WIDTH, initial_indent="  Note: ", subsequent_indent=" " * 8)
    return printable("\n".join(lines))


def as_html(summary: Summary) -> str:
    def row(cells: Any, tag: str = "td") -> str:
        inner = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    parts = [f"<strong>{html.escape(summary.title)}</strong>"]
    parts.append(f"<table>{''.join(map(row, summary.facts))}</table>")
    parts += [f"<table>{row(t[0], 'th')}{''.join(map(row, t[1:]))}</table>" for t in summary.tables]
    parts += [f"<p>Note: {html.escape(note)}</p>" for note in summary.notes]
    return f"<div>{''.join(parts)}</div>"


def parameter_unit(slot: Slot, fitted: Fitted) -> str:
    """Return the unit of a parameter for display, or an empty string if it has no plain one."""
    unit, terms = slot.declared.unit, fitted.structure.terms
    owner = next((term for term in terms if term.reads(slot.path)), None)
    if unit == "variance":
        plain = owner is None or (owner in fitted.structure.carriers and not owner.intrinsic)
        return f"{fitted.observation.labels[0]}²" if plain and fitted.problem.variables == 1 else ""
    if unit == "distance" and owner is not None:
        length, power = _length_unit(owner, fitted), owner.distance.power
        return f"{length}^{power:.4g}" if length and power != 1 else length
    if unit == "speed" and owner is not None:
        samples = fitted.problem.samples
        step = f"unit of {samples.selection.time}" if samples.clock == NUMBERS else "day"
        return f"{_length_unit(owner, fitted)} per {step}".strip()
    return fitted.problem.samples.time_unit if unit == "time" else unit


def _distance_notes(fitted: Fitted) -> Iterator[str]:
    """Yield each distance's lines for the summary, from `describe` and from `describe_at`.

    `describe_at` is given the median distance from a sampled place to its nearest neighbour.
    """
    for path, distance in fitted.structure.distances.items():
        yield from listed(hooks(distance).describe())
        if not overrides(distance, "describe_at"):
            continue
        places = np.unique(
            hooks(distance).search_coordinates(fitted.problem.points.places[path]), axis=0
        )
        gaps = scipy.spatial.KDTree(places).query(places[:: len(places) // 2_000 + 1], [2])[0]
        if 0 < (spacing := float(np.median(gaps))) < np.inf:
            yield from listed(hooks(distance).describe_at(spacing))


def _priors(fitted: Fitted) -> Iterator[tuple[str, str]]:
    priors = {
        n: slot.value.prior or slot.declared.prior for n, slot in fitted.specified.free.items()
    }
    if texts := [f"{name} ~ {described(prior)}" for name, prior in priors.items() if prior]:
        yield (
            "priors",
            "; ".join(texts) if len(texts) <= _MOST_PRIORS else f"on {len(texts)} parameters",
        )


def _algebra(fitted: Fitted) -> str:
    points = [batch.points for batch in fitted.problem.likelihood_batches]
    return fitted.settings.algebra.describe_likelihood(points, fitted.kernel)


def _approximations(fitted: Fitted) -> Iterator[tuple[str, str]]:
    if fitted.vecchia_kl:
        gap = max(round(fitted.vecchia_kl), 1)
        yield "", f"this log-likelihood is approximate, and about {gap} under the exact one"
    points = [batch.points for batch in fitted.problem.batches]
    if text := fitted.settings.algebra.describe_map(points, fitted.kernel):
        yield "maps", text


def _subject(fitted: Fitted) -> str:
    return ", ".join(fitted.observation.labels)


def _data(fitted: Fitted) -> str:
    samples, selection = fitted.problem.samples, fitted.problem.samples.selection
    parts = [counted(len(samples), "row")]
    if samples.dropped:
        parts.append(f"{len(samples.dropped):,} more dropped as incomplete")
    if selection.by is not None:
        parts.append(f"{counted(samples.replicate_count, 'replicate')} by {selection.by}")
    if selection.time is not None:
        parts.append(f"times from {selection.time}")
    if samples.supports is not None:
        nodes = counted(len(samples.supports.of_field.weights), "point")
        parts.append(f"as averages over their shapes (represented by {nodes} in all)")
    if samples.axis is not None:
        parts.append(
            f"along {samples.axis.name}{'' if samples.axis.clock == NUMBERS else ' in days'}"
        )
    else:
        parts.append(samples.sites.crs.name if samples.sites.crs else "no CRS")
    if selection.use_z or samples.ignores_z:
        parts.append("z is used" if selection.use_z else "z is ignored (use_z=True uses it)")
    return ", ".join(parts)


def _parameters(fitted: Fitted) -> Table:
    table: Table = [("parameter", "value", "std error", "95% interval", "unit")]
    names, withheld = fitted.problem.samples.names, without_intervals(fitted)
    for name, value in parameter_values(fitted).items():
        slot, error = fitted.structure.parameters.get(name), fitted.report.std_errors.get(name)
        if slot and slot.declared.unit == "distance" and _is_without_lags(slot, fitted):
            continue
        status = "fixed" if slot and name not in fitted.specified.free else ""
        if np.ndim(value):
            for a, b in zip(*np.triu_indices(len(value)), strict=True):
                spread = status if error is None else _number(np.asarray(error)[a, b], 3)
                table.append(
                    (f"{name}[{names[a]}, {names[b]}]", _number(value[a, b]), spread, "", "")
                )
            continue
        span = ""
        if slot and isinstance(error, float):
            status, span = _number(error, 3), _span(*interval(slot, error))
            span = "" if name in withheld else span
        table.append(
            (name, _number(value), status, span, parameter_unit(slot, fitted) if slot else "")
        )
    return table


def _is_without_lags(slot: Slot, fitted: Fitted) -> bool:
    """Return whether a parameter belongs to a term whose distances are all 0 or infinite."""
    terms = (term for term in fitted.structure.terms if term.reads(slot.path))
    return slot.path[0] != "family" and not any(
        extent(t, fitted.problem.extent_sample) for t in terms
    )


def _coefficients(coefficients: pd.DataFrame) -> Table:
    """Return the table of the trend, with intervals if `coefficients` has their ends."""
    table: Table = [("trend", "estimate", "std error", "95% interval" * ("lower" in coefficients))]
    for label, estimate, error, *ends in coefficients.head(_MOST_COEFFICIENTS).itertuples():
        name = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        span = _span(*ends) if ends and np.isfinite(ends).all() else ""
        table.append((name, _number(estimate), _number(error, 3), span))
    if len(coefficients) > _MOST_COEFFICIENTS:
        table.append(
            (f"... {len(coefficients) - _MOST_COEFFICIENTS} more in .coefficients", "", "", "")
        )
    return table


def _practical_ranges(fitted: Fitted) -> Iterator[str]:
    """Yield the distance at which the correlation nearly vanishes, for each term that has one."""
    extent_sample = fitted.problem.extent_sample
    for term, span in zip(fitted.structure.terms, practical_range_intervals(fitted), strict=True):
        if term.intrinsic:
            yield "none, because the variogram rises without limit"
            continue
        reach = practical_range(term, extent_sample)
        if not hooks(term.covariance).needs_time and (
            reach == np.inf or not extent(term, extent_sample)
        ):
            continue
        text = f"{_number(reach, 4)} {_length_unit(term, fitted)}".strip()
        if span is not None:
            text += f" (95% interval {_span(*span)})"
        if hooks(term.covariance).needs_time:
            duration = lag_at(PRACTICAL_CORRELATION, term, extent_sample, "time")
            text += f" and {_number(duration, 4)} {fitted.problem.samples.time_unit}"
        yield f"{text}, where the correlation falls to {PRACTICAL_CORRELATION}"


def _length_unit(term: Term, fitted: Fitted) -> str:
    samples = fitted.problem.samples
    return fitted.structure.unit_of(term.distance_path, samples.sites.crs, samples.time_unit)


def _span(low: float, high: float) -> str:
    return f"{_number(low, 4)} to {_number(high, 4)}"


def _number(value: Any, digits: int = 5) -> str:
    """Format a number or an array to some significant digits, with 152500 for 1.525e+05."""
    if np.ndim(value):
        return "[" + ", ".join(_number(item, min(digits, 3)) for item in value) + "]"
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if 1 <= abs(value) < _WRITTEN_OUT_BELOW and "e" in text else text
