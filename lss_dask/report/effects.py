"""A plot of what each term adds to the linear prediction, with its band."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice, product

import numpy as np

from lss_dask.block import Array
from lss_dask.data.features import MISSING_NAME, Factor, Input, Term
from lss_dask.model.model import Model
from lss_dask.report.charts import Chart
from lss_dask.report.columns import MOST_LEVELS, Groups
from lss_dask.report.leading import largest_first, standardised_effects

HalfWidth = Callable[[Term, Array, int], Array]  # of the band of some contrasts, for one output

_MOST_TERMS, _MOST_LINES, _POINTS, _WIDEST = 24, 6, 81, 4096
_CENTRED = 1e-3  # of the deviation: no column of one sign and under 1e6 rows has so small a mean
_SCALES = {"log": "log of the mean", "logit": "log odds", "softmax": "log odds"}


@dataclass(frozen=True, eq=False)
class _Line:
    name: str
    values: Array
    half_width: Array


@dataclass(frozen=True, eq=False)
class Plot:
    """`legend` names the lines, in the order of their colours."""

    title: str
    chart: Chart
    legend: Sequence[str] = ()
    note: str = ""


def leading_terms(model: Model) -> list[Term]:
    """The terms with the largest effects, in the model's order."""
    terms = [term for term in model.schema.terms if term.features.stop > term.features.start]
    squares = (standardised_effects(model, model.coefficients) ** 2).sum(axis=1)
    sizes = np.add.reduceat(squares, [term.features.start for term in terms]) if terms else squares
    return [terms[place] for place in sorted(largest_first(sizes, _MOST_TERMS))] if terms else []


def effect_plot(
    model: Model, term: Term, half_width: HalfWidth, groups: Mapping[str, Groups]
) -> Plot | None:
    """`groups` give the numbers' ranges, where rows were read. None if there is nothing to draw."""
    if term.name in model.absorbed:
        return None
    if term.inputs[0].random is not None:
        return _random_levels(model, term)
    factors = [factor for column in term.inputs for factor in model.schema.factors_of(column)]
    kinds = {factor.variable.kind for factor in factors}
    is_narrow = term.features.stop - term.features.start <= _WIDEST
    if kinds <= {"number", "boolean", "category"} and "number" in kinds and is_narrow:
        return _curves(model, term, factors, half_width, groups)
    return _levels(model, term, half_width)


def _random_levels(model: Model, term: Term) -> Plot:
    """The predicted effects of the levels with the most rows, with their 95% intervals."""
    sizes = np.hypot(model.means, model.deviations)[term.features]
    chosen = term.features.start + np.sort(largest_first(sizes, MOST_LEVELS))
    group = f"{(term.inputs[0].factors or ())[0].name}="
    names = [model.schema.feature_names[j].removeprefix(group) for j in chosen.tolist()]
    errors = (
        np.full(len(chosen), np.nan) if model.effect_errors is None else model.effect_errors[chosen]
    )
    line = _Line("", model.coefficients[chosen, 0], 1.96 * errors)
    chart = _drawn(model, np.arange(len(names)), [line], term.name, names)
    return Plot(
        term.name, chart, note=f"{len(chosen)} of {len(sizes):,}" * (len(chosen) < len(sizes))
    )


def _levels(model: Model, term: Term, half_width: HalfWidth) -> Plot:
    """The commonest levels, against the base level or else their mean; or the largest elements."""
    shares, slopes = model.means[term.features], model.coefficients[term.features]
    sizes = np.abs(slopes).max(axis=1) * model.deviations[term.features]
    chosen = np.sort(largest_first(shares if term.is_categorical else sizes, MOST_LEVELS))
    names = [model.schema.feature_names[term.features.start + j] for j in chosen.tolist()]
    names = [name.removeprefix(f"{term.name}=") for name in names]
    if len(term.inputs) == 1 and term.inputs[0].kind == "category":
        names = [term.inputs[0].levels[j].as_py() or MISSING_NAME for j in chosen.tolist()]
    is_whole = term.is_categorical and abs(shares.sum() - 1) < 1e-9
    centre = shares * (is_whole and model.options["fit_intercept"])
    notes = ["against the mean over the rows"] * bool(centre.any())
    notes += [f"{len(chosen)} of {len(shares):,}"] * (len(chosen) < len(shares))
    base, lines = term.inputs[0].baseline if len(term.inputs) == 1 else None, []
    for output, name in _outputs(model):
        values = slopes[chosen, output] - centre @ slopes[:, output]
        half = np.full(len(chosen), np.nan)
        if len(shares) <= _WIDEST:
            half = half_width(term, (chosen[:, None] == np.arange(len(shares))) - centre, output)
        if base is not None:
            values, half = np.append(0.0, values), np.append(0.0, half)
        lines.append(_Line(name, values, half))
    names = [base or MISSING_NAME] * (base is not None) + names
    chart = _drawn(model, np.arange(len(names)), lines, term.name, names)
    return Plot(term.name, chart, [line.name for line in lines if line.name], "; ".join(notes))


def _curves(
    model: Model, term: Term, factors: list[Factor], band: HalfWidth, groups: Mapping[str, Groups]
) -> Plot | None:
    """Plot the term along one number, with a line for some values of its other variables."""
    numbers = [factor for factor in factors if factor.variable.kind == "number"]
    along = next((factor for factor in numbers if factor.basis), numbers[0])
    others = {f.variable.name: f for f in factors if f.variable.name != along.variable.name}
    span = _span(model, along, groups)
    choices = [_choices(model, factor, groups) for factor in others.values()]
    if span is None or not all(choices):
        return None
    xs, outputs, lines = np.linspace(*span, _POINTS), _outputs(model), []
    for chosen in islice(product(*choices), max(_MOST_LINES // len(outputs), 1)):
        at = dict(zip(others, chosen, strict=True))
        where = [f"{name} = {_text(value)}" for name, value in at.items()]
        rows = _features(model, term, at | {along.variable.name: np.append(xs, xs.mean())})
        contrasts = rows[:-1] - (rows[-1] if others else model.means[term.features])
        for output, name in outputs:
            values = contrasts @ model.coefficients[term.features, output]
            label = ", ".join(filter(None, [name, *where]))
            lines.append(_Line(label, values, band(term, contrasts, output)))
    note = "against the middle of the axis" if others else "against the mean over the rows"
    chart = _drawn(model, xs, lines, along.variable.name)
    return Plot(term.name, chart, [line.name for line in lines if line.name], note)


def _outputs(model: Model) -> list[tuple[int, str]]:
    if model.coefficients.shape[1] == 1:
        return [(0, "")]
    return [(k, f"class {label}") for k, label in enumerate((model.classes or [])[:_MOST_LINES])]


def _text(value: str | float) -> str:
    return (value or MISSING_NAME) if isinstance(value, str) else f"{value:.4g}"


def _span(model: Model, factor: Factor, groups: Mapping[str, Groups]) -> tuple[float, float] | None:
    """The rows' middle 99%; without rows, a spline's knots, or two deviations about the mean."""
    name, basis = factor.variable.name, factor.basis
    if name in groups:
        return groups[name].span
    if basis is not None and len(basis.breaks) > 1:
        return basis.breaks[0], basis.breaks[-1]
    if basis is not None:
        return _around(basis.origins[0], basis.scale, basis.scale)
    own = next((term.features.start for term in model.schema.terms if term.name == name), None)
    if own is None or not model.deviations[own]:
        return None
    return _around(model.means[own], model.deviations[own], 2 * model.deviations[own])


def _around(mean: float, deviation: float, half_width: float) -> tuple[float, float]:
    """An interval about the mean that does not cross 0 or, for what may be a share, 1.

    A model does not hold its columns' extremes, and many columns end at those values.
    """
    low, high = (0.0, np.inf) if mean > 0 else (-np.inf, 0.0)
    if abs(mean) < _CENTRED * deviation:
        low, high = -np.inf, np.inf
    elif deviation**2 <= 1.001 * mean * (1 - mean):
        high = 1.0
    return max(mean - half_width, low), min(mean + half_width, high)


def _choices(model: Model, factor: Factor, groups: Mapping[str, Groups]) -> list[str | float]:
    if factor.is_category:
        return factor.levels[:_MOST_LINES].to_pylist()
    if factor.variable.kind == "boolean":
        return [1.0]
    span = _span(model, factor, groups)
    return [] if span is None else np.linspace(*span, 5)[1:-1].tolist()


def _features(model: Model, term: Term, at: Mapping[str, Array | str | float]) -> Array:
    """The term's features, of shape (_POINTS + 1, width), at values of its variables."""

    def values(factor: Factor) -> Array:
        value = at[factor.variable.name]
        if factor.is_category:
            is_level = [level == value for level in factor.levels.to_pylist()]
            return np.tile(np.array(is_level, float), (_POINTS + 1, 1))
        x = np.broadcast_to(value, _POINTS + 1)
        return factor.basis(x) if factor.basis else x[:, None]

    def times(first: Array, second: Array) -> Array:
        return (second[:, :, None] * first[:, None]).reshape(len(first), -1)

    def of(column: Input) -> Array:
        return reduce(times, map(values, model.schema.factors_of(column)))

    return np.hstack([of(column) for column in term.inputs])


def _drawn(
    model: Model, xs: Array, lines: list[_Line], x_title: str, names: Sequence[str] = ()
) -> Chart:
    values = np.concatenate([[0.0], *(line.values for line in lines)])
    widths = np.concatenate([line.half_width for line in lines])
    ends = np.append(values[1:] - widths, values[1:] + widths)
    ends, widths = ends[np.isfinite(ends)], widths[widths > 0]
    # One very wide interval must not flatten the rest, so it is cut at the frame.
    room = np.ptp(values) / 2 + (2 * np.median(widths) if len(widths) else 0)
    heights = np.append(values, np.clip(ends, values.min() - room, values.max() + room))
    is_ratio = model.link == "log" and np.abs(heights).max() < 3

    def scaled(y: Array) -> Array:
        return np.exp(np.minimum(y, 10)) if is_ratio else y

    title = "relativity" if is_ratio else f"added to the {_SCALES.get(model.link, 'prediction')}"
    chart = Chart(xs, scaled(heights), x_title, title, names=names)
    chart.line([-1, len(names)] if names else xs[[0, -1]], scaled(np.zeros(2)), "guide")
    for place, line in enumerate(lines):
        y, known = scaled(line.values), np.isfinite(line.half_width)
        lows, highs = (scaled(line.values + side * line.half_width)[known] for side in (-1, 1))
        if names:
            own = xs + 0.6 * ((place + 0.5) / len(lines) - 0.5)
            for x, low, high in zip(own[known], lows, highs, strict=True):
                chart.line([x, x], [low, high], f"whisker s{place}")
            chart.dots(own, y, f"s{place}")
            continue
        if known.all():
            chart.band(xs, lows, highs, f"band s{place}")
        chart.line(xs, y, f"line s{place}")
    return chart
