"""One self-contained HTML page about a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from lss_dask import __version__
from lss_dask.block import Array
from lss_dask.data.schema import Schema
from lss_dask.inference.table import REASONS, records_of
from lss_dask.model.change import feature_positions, in_schema
from lss_dask.model.components import components_frame, notes_on_variances
from lss_dask.model.model import Model
from lss_dask.model.notes import modelled_class
from lss_dask.report.charts import Chart
from lss_dask.report.effects import effect_plot, leading_terms
from lss_dask.report.examine import ReportData
from lss_dask.report.leading import largest, own_effects, standardised_effects

_LARGEST, _MOVED, _LISTED = 12, 8, 2000
_MANY_LEVELS = 100
_HEADROOM = 3.0


def render_report(
    model: Model,
    title: str,
    findings: ReportData,
    record: Mapping[str, Any] | None = None,
    previous: tuple[str, Model] | None = None,
) -> str:
    """The page. `record` is a registry's, and `previous` is a named model to compare with."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    template = resources.files("lss_dask.report").joinpath("report.html").read_text("utf-8")
    coefficients = _largest(model, own_effects(model), _LISTED)
    terms, groups = leading_terms(model), {own.column: own for own in findings.groups}
    band = partial(findings.half_width, model)
    plots = (effect_plot(model, term, band, groups) for term in terms)
    return environment.from_string(template).render(
        title=title,
        release=__version__,
        model=model,
        modelled_class=modelled_class(model),
        record=record,
        findings=findings,
        convergence=_convergence(model),
        fit=_fit_chart(model, findings.diagnostics),
        lift=_lift_chart(findings.diagnostics),
        lorenz=_lorenz_curve(findings.diagnostics),
        histogram=_histogram(findings.diagnostics),
        largest=coefficients[:_LARGEST],
        listed=coefficients,
        errors=_errors(findings.inference or model.details),
        plots=list(filter(None, plots)),
        n_terms=(len(terms), len(model.schema.terms)),
        variances=records_of(components_frame(model)) if model.covariances else [],
        variance_notes=notes_on_variances(model),
        many_levels=_many_levels(model),
        n_coefficients=model.coefficients[:-1].size,
        n_nonzero=int(np.count_nonzero(model.coefficients[:-1])),
        intercepts=model.coefficients[-1].tolist(),
        partitions=_partitions((record or {}).get("partitions", ())),
        change=previous and _change(model, *previous),
    )


def _figure(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "-" if value is None else str(value)


def _largest(model: Model, effects: Array, count: int) -> list[dict[str, Any]]:
    rows = largest(model, effects, count)
    top = max((abs(row["effect"]) for row in rows), default=0.0) or 1.0
    return [row | {"width": round(50 * abs(row["effect"]) / top, 1)} for row in rows]


def _errors(details: Mapping[str, Any]) -> dict[str, Any] | None:
    """The stored tables, each with those of its columns that are worth a page's width."""
    if not (rows := details.get("coefficient_table")):
        return None
    tests, kind = details.get("term_tests", []), "cluster_" * ("cluster_std_error" in rows[0])
    errors = ["std_error", "robust_std_error", "cluster_std_error", f"{kind}p_value"]
    wanted = ["feature", "class", "coef", *errors, "lower", "upper", "exp_coef", "note"]
    tested = ["term", "df", "edf", f"{kind}chi2", f"{kind}p_value", "note"]
    notes = dict.fromkeys(row.get("note") for row in (*rows, *tests))
    return {
        "columns": [name for name in wanted if name in rows[0]],
        "rows": rows,
        "test_columns": [name for name in tested if tests and name in tests[0]],
        "tests": tests,
        "reasons": {note: REASONS[note] for note in notes if note in REASONS},
        "level": details.get("level", 0.95),
        "note": details.get("inference_note"),
        "warnings": details.get("inference_warnings", []),
        "statistics": details.get("fit_statistics"),
    }


def _many_levels(model: Model) -> list[dict[str, Any]]:
    """A row for each column of many levels, which may matter together though none does alone."""
    rows: list[dict[str, Any]] = []
    for column, own in model.schema.spans:
        if column.kind == "category" and column.width > _MANY_LEVELS:
            values, shares = model.coefficients[own], model.means[own]
            variance = (shares @ values**2 - (shares @ values) ** 2).max()
            row = {"name": column.name, "levels": column.width}
            extremes = {"lowest": float(values.min()), "highest": float(values.max())}
            rows.append(row | extremes | {"effect": math.sqrt(max(variance, 0.0))})
    return sorted(rows, key=lambda row: -row["effect"])


def _only_in(schema: Schema, other: Schema) -> dict[str, Any]:
    lone = np.flatnonzero(feature_positions(schema, other) < 0)
    return {"count": len(lone), "names": sorted(schema.feature_names[j] for j in lone[:_LISTED])}


def _change(model: Model, name: str, previous: Model) -> dict[str, Any]:
    now, then = model.schema, previous.schema
    change: dict[str, Any] = {"name": name, "model": previous, "moved": None}
    change |= {"added": _only_in(now, then), "removed": _only_in(then, now)}
    if (previous.link, previous.classes) != (model.link, model.classes):
        return change
    before = in_schema(previous, model.schema).coefficients
    moved = _largest(model, standardised_effects(model, model.coefficients - before), _MOVED)
    rows = [{**row, "before": float(before[row["at"]])} for row in moved if row["effect"]]
    return {**change, "moved": rows}


def _convergence(model: Model) -> Chart | None:
    """The estimated gap, or for a solver that gives none the objective."""
    gaps = {e["pass"]: math.log10(max(e["gap"], 1e-16)) for e in model.history if e["gap"]}
    values = gaps or {e["pass"]: e["objective"] for e in model.history if e["objective"]}
    if not values or len(model.history) < 2:
        return None
    passes, heights, span = list(values), list(values.values()), [1, max(values)]
    tol = [math.log10(model.options["tol"])] * 2 if gaps else []
    title = "estimated (F - F*) / F" if gaps else "objective"
    chart = Chart(span, heights + tol, "pass", title, log=bool(gaps))
    if tol:
        chart.line(span, tol, "guide")
    chart.line(passes, heights)
    chart.dots(passes, heights)
    return chart


def _fit_chart(model: Model, found: Mapping[str, Any]) -> Chart | None:
    if not found:
        return None
    xs, ys = found["predicted"], found["observed"]
    if model.classes is None:
        ys = np.subtract(ys, xs).tolist()
        lows, highs = np.subtract(ys, found["deviation"]), np.add(ys, found["deviation"])
        chart = Chart(xs, [*lows, *highs, 0.0], "prediction", "target - prediction")
        chart.line([min(xs), max(xs)], [0, 0], "guide")
        for x, low, high in zip(xs, lows, highs, strict=True):
            chart.line([x, x], [low, high], "whisker")
    else:
        outcome = "share in the second class" if len(model.classes) == 2 else "share right"
        if model.has_probabilities:
            span = [min(xs + ys), max(xs + ys)]
            chart = Chart(span, span, "predicted probability", outcome)
            chart.line(span, span, "guide")
        else:
            chart = Chart(xs, ys, "margin", outcome)
        chart.line(xs, ys)
    chart.dots(xs, ys)
    return chart


def _lift_chart(found: Mapping[str, Any]) -> Chart | None:
    if not {"lift_actual", "lift_expected"} <= found.keys():
        return None
    actual, expected = found["lift_actual"], found["lift_expected"]
    xs = list(range(len(actual)))
    names = [str(x + 1) for x in xs]
    chart = Chart(xs, [*actual, *expected], "group", "actual and expected", names=names)
    chart.line(xs, expected, "line s1")
    for x in xs:
        chart.mark(x, actual[x], f"actual {actual[x]:.4g}, expected {expected[x]:.4g}", "")
    return chart


def _lorenz_curve(found: Mapping[str, Any]) -> Chart | None:
    if "lorenz" not in found:
        return None
    ends, shares = [0.0, 1.0], [0.0, *found["lorenz"]]
    chart = Chart(ends, ends, "share of weight or exposure, by prediction", "share of actual total")
    chart.line(ends, ends, "guide")
    chart.line(np.linspace(0, 1, len(shares)), shares)
    return chart


def _partitions(entries: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """A chart of each series' losses, with its newest at the right, and the bad partitions."""
    if not entries:
        return None
    series: dict[str, list[Mapping[str, Any]]] = {}
    for entry in entries:
        series.setdefault(entry["series"], []).append(entry)
    lines = []
    for own in series.values():
        losses = ((x, entry["figures"]["loss"], entry) for x, entry in enumerate(own, 1 - len(own)))
        lines.append([(x, loss[0], entry) for x, loss, entry in losses if loss])
    points, chart = [point for line in lines for point in line], None
    if points:
        # One wild loss must not flatten the others, so it is drawn at the top.
        sound = [loss for _, loss, entry in points if not entry["faults"]]
        top = _HEADROOM * max(sound, default=0.0) or math.inf
        xs, ys = [x for x, _, _ in points], [min(loss, top) for _, loss, _ in points]
        chart = Chart(xs, ys, "partition, from the newest at 0", "loss on arrival")
        for line in lines:
            kept = [(x, loss) for x, loss, entry in line if not entry["faults"]]
            chart.line([x for x, _ in kept], [loss for _, loss in kept])
        for x, y, (_, loss, entry) in zip(xs, ys, points, strict=True):
            style = "fault" if entry["faults"] else ""
            chart.mark(x, y, f"{entry['name']}: {_figure(loss)}", style)
    flagged = [entry for entry in entries if entry["faults"]]
    return {"chart": chart, "flagged": flagged, "ends": (entries[0]["name"], entries[-1]["name"])}


def _histogram(found: Mapping[str, Any]) -> Chart | None:
    if "edges" not in found:
        return None
    chart = Chart(found["edges"], [0.0, *found["shares"]], "target - prediction", "share of rows")
    chart.bars(found["edges"], found["shares"])
    return chart
