"""One self-contained HTML page about a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from lss_dask import __version__
from lss_dask.block import Array
from lss_dask.data.schema import Schema
from lss_dask.model.change import feature_positions, in_schema
from lss_dask.model.model import Model
from lss_dask.report.charts import Chart
from lss_dask.report.diagnostics import largest_first

_LARGEST, _MOVED, _LISTED = 12, 8, 2000
_MANY_LEVELS = 100
_HEADROOM = 3.0


@dataclass(frozen=True, eq=False)
class Findings:
    """What rows have told about a model. `origin` says which rows they were."""

    origin: str = ""
    metrics: Mapping[str, Any] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    influential: Sequence[Mapping[str, Any]] = ()


def render_report(
    model: Model,
    title: str,
    findings: Findings,
    record: Mapping[str, Any] | None = None,
    previous: tuple[str, Model] | None = None,
) -> str:
    """The page. `record` is a registry's, and `previous` is a named model to compare with."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    template = resources.files("lss_dask.report").joinpath("report.html").read_text("utf-8")
    coefficients = _largest(model, _effects(model, model.coefficients), _LISTED)
    return environment.from_string(template).render(
        title=title,
        release=__version__,
        model=model,
        record=record,
        findings=findings,
        convergence=_convergence(model),
        fit=_fit_chart(model, findings.diagnostics),
        histogram=_histogram(findings.diagnostics),
        largest=coefficients[:_LARGEST],
        listed=coefficients,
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


def _effects(model: Model, coefficients: Array) -> Array:
    """What one standard deviation of each feature adds to the linear prediction."""
    return coefficients[:-1] * model.deviations[:, None]


def _largest(model: Model, effects: Array, count: int) -> list[dict[str, Any]]:
    order = largest_first(np.abs(effects).ravel(), count)
    top, rows = float(np.abs(effects).max()) or 1.0, []
    for at in zip(*np.unravel_index(order, effects.shape), strict=True):
        name, effect = model.schema.feature_names[at[0]], float(effects[at])
        if model.classes and effects.shape[1] > 1:
            name = f"{name} (class {model.classes[at[1]]})"
        value, width = float(model.coefficients[at]), round(50 * abs(effect) / top, 1)
        rows.append({"name": name, "at": at, "value": value, "effect": effect, "width": width})
    return rows


def _many_levels(model: Model) -> list[dict[str, Any]]:
    """No one level of such a column has much effect, but together they may."""
    rows, start = list[dict[str, Any]](), 0
    for column in model.schema.inputs:
        own, start = slice(start, start + column.width), start + column.width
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
    moved = _largest(model, _effects(model, model.coefficients - before), _MOVED)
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


def _partitions(entries: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """Each series' losses, ending at the right with its newest; and the partitions with faults."""
    if not entries:
        return None
    series: dict[str, list[Mapping[str, Any]]] = {}
    for entry in entries:
        series.setdefault(entry["series"], []).append(entry)
    lines = [
        [
            (i + 1 - len(own), e["figures"]["loss"][0], e)
            for i, e in enumerate(own)
            if e["figures"]["loss"]
        ]
        for own in series.values()
    ]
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
            chart.mark(
                x, y, f"{entry['name']}: {_figure(loss)}", "fault" if entry["faults"] else ""
            )
    flagged = [entry for entry in entries if entry["faults"]]
    return {"chart": chart, "flagged": flagged, "ends": (entries[0]["name"], entries[-1]["name"])}


def _histogram(found: Mapping[str, Any]) -> Chart | None:
    if "edges" not in found:
        return None
    chart = Chart(found["edges"], [0.0, *found["shares"]], "target - prediction", "share of rows")
    chart.bars(found["edges"], found["shares"])
    return chart
