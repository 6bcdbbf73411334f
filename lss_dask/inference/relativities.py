"""Relativities: what each term multiplies the prediction by, against its base level or value."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np
import pandas as pd
import scipy.sparse

from lss_dask.block import Array, Block, Features, Place, row_weights
from lss_dask.data.features import MISSING_NAME, Input, Term
from lss_dask.data.formula.expression import Expression
from lss_dask.data.schema import Schema
from lss_dask.engine.dataset import Summaries
from lss_dask.errors import InputError
from lss_dask.inference.cells import CellSums
from lss_dask.inference.covariance import Covariance
from lss_dask.inference.variables import (
    VariableReader,
    auxiliary,
    input_features,
    is_number,
    label_of,
    one_hot,
    with_variables,
)
from lss_dask.matrix.absent import present
from lss_dask.model.effects import is_fixed
from lss_dask.model.model import Model

OTHER = "(other)"
FIGURES = ["relativity", "lower", "upper", "rows", "exposure"]
_MOST_NUMBERS = 64  # each costs about as much to count as a Hessian of so many columns
_MOST_ROWS = 1_000_000  # of one term's table, which a sheet can hold


@dataclass(frozen=True)
class _Axis:
    """What a table is looked up by: the variable that is `read`, of which `variables` follow."""

    name: str
    read: Input
    variables: tuple[Input, ...]


def _axes(schema: Schema, term: Term) -> list[_Axis]:
    """A function of one column of numbers is looked up by that column."""
    axes: dict[str, _Axis] = {}
    for variable in (f.variable for column in term.inputs for f in schema.factors_of(column)):
        name, read, expression = label_of(variable), variable, variable.expression
        if is_number(variable) and expression and len(leaves := set(expression.leaves())) == 1:
            (leaf,) = leaves
            if leaf.op == "number":
                name, read = leaf.value, auxiliary(f"{leaf.value} (raw)", leaf)
        elif variable.kind == "number" and not expression and schema.formula:
            read = auxiliary(f"{name} (raw)", Expression("number", (), name))
        known = axes.get(read.name, _Axis(name, read, ()))
        if variable not in known.variables:
            axes[read.name] = replace(known, variables=(*known.variables, variable))
    return list(axes.values())


def _terms(model: Model) -> list[Term]:
    return [term for term in model.schema.terms if term.features.stop > term.features.start]


def why_no_relativities(model: Model) -> str | None:
    if model.link not in ("log", "logit"):
        return (
            "relativities multiply a mean or the odds, so they need a log or logit link and at "
            f"most two classes, and this model has the {model.options['loss']} loss"
            + " with more"
            * (model.link == "softmax")
        )
    variables = model.schema.plain.named().inputs
    for variable in variables:
        if variable.is_set or variable.kind in ("hashed", "vector"):
            return f"{label_of(variable)!r} is a set, a vector or hashed, so it has no relativities"
    if sum(map(is_number, variables)) > _MOST_NUMBERS:
        return f"relativities are limited to {_MOST_NUMBERS} numeric columns: see exp_coef"
    return None


@dataclass(frozen=True, eq=False)
class CountCells:
    """Block function: for each term, the rows and the exposure in each cell of its table."""

    schema: Schema
    held: dict[str, int]
    axes: Sequence[Sequence[str]]
    has_rates: bool
    reader: VariableReader = field(default_factory=lambda: VariableReader({}))

    @staticmethod
    def of(model: Model, schema: Schema) -> CountCells:
        """Its own `schema` is the given one, followed by the variables that it needs."""
        axes = [[axis.read for axis in _axes(model.schema, term)] for term in _terms(model)]
        wide, held = with_variables(schema, (read for own in axes for read in own))
        return CountCells(wide, held, [[v.name for v in own] for own in axes], model.link == "log")

    def for_opened(self, opened: Schema) -> CountCells:
        return replace(self, schema=Schema(()), reader=VariableReader.of(opened, self.held))

    def __call__(self, block: Block, place: Place) -> Summaries:
        block = present(block, place)[0]
        sums = np.column_stack([np.ones(len(block)), row_weights(block)])
        if self.has_rates and block.offset is not None:
            sums[:, 1] *= np.exp(block.offset)
        parts = []
        for names in self.axes:
            found = [self.reader(block.X, name) for name in names]
            codes = [v if v.ndim == 1 else v @ np.arange(1.0, v.shape[1] + 1) - 1 for v in found]
            parts.append(
                CellSums.of(np.column_stack(codes), sums, tuple(v.ndim == 1 for v in found))
            )
        return Summaries(tuple(parts))


@dataclass(frozen=True, eq=False)
class _Points:
    """An axis's `values` with their `labels`, each cell's place among them, and that of the base.

    Without a `base`, effects are against 0. Unless `is_exact`, the values are a grid.
    """

    values: Array
    labels: list[object]
    places: Array
    base: int | None
    is_exact: bool = True


@dataclass(frozen=True, eq=False)
class TermTable:
    """A term's `frame`, with a column for each of its `axes` and then the FIGURES.

    `base` has the term's features at its base. The axes that are `grids` lack some values.
    """

    term: Term
    axes: list[str]
    frame: pd.DataFrame
    base: Features
    grids: list[str]


@dataclass(frozen=True, eq=False)
class Relativities:
    """A number gets a row for each of up to `most_values` distinct values, and else a grid.

    Tables that are `complete` also have rows for missing values and for levels that are not known.
    """

    model: Model
    found: Covariance
    cells: Sequence[CellSums]
    level: float
    most_values: int = 100
    complete: bool = False

    def __post_init__(self) -> None:
        if reason := why_no_relativities(self.model):
            raise InputError(reason)

    def tables(self) -> Iterator[TermTable]:
        return map(self._table, _terms(self.model), self.cells)

    def frame(self) -> pd.DataFrame:
        """All the tables, by term and level. A product's levels are joined by colons."""
        parts = [pd.DataFrame(columns=["term", "level", *FIGURES], dtype=float)]
        for table in self.tables():
            keys = table.frame.iloc[:, : len(table.axes)]
            level = (
                keys.iloc[:, 0]
                if len(table.axes) == 1
                else keys.map(label_text).agg(":".join, axis=1)
            )
            figures = table.frame.iloc[:, len(table.axes) :]
            parts.append(figures.assign(term=table.term.name, level=level.astype(object)))
        return pd.concat(parts[1:] or parts).set_index(["term", "level"])

    def base_rate(self, tables: Sequence[TermTable]) -> float:
        """The prediction, or the odds, where every relativity is 1."""
        slopes = self.model.coefficients[:, 0]
        return float(
            np.exp(slopes[-1] + sum((t.base @ slopes[t.term.features])[0] for t in tables))
        )

    def _table(self, term: Term, cells: CellSums) -> TermTable:
        model, axes = self.model, _axes(self.model.schema, term)
        is_covered = bool(is_fixed(model)[term.features].all())
        has_base = is_covered or term.name in model.absorbed
        points = [self._points(axis, cells, k, has_base) for k, axis in enumerate(axes)]
        shape = [len(own.values) for own in points]
        if prod(shape) > _MOST_ROWS:
            raise InputError(
                f"{term.name} has {prod(shape):,} cells, and a table holds {_MOST_ROWS:,}"
            )
        every = np.indices(shape).reshape(len(shape), -1)
        features = self._features(
            term, axes, [p.values[k] for p, k in zip(points, every, strict=True)]
        )
        base = scipy.sparse.csr_array((1, features.shape[1]))
        if has_base:
            base = features[[np.ravel_multi_index([own.base or 0 for own in points], shape)]]
        contrasts = features - base[np.zeros(prod(shape), int)]
        effects = contrasts @ model.coefficients[term.features, 0]
        half = self.found.quantile(self.found.kind, self.level) * self._errors(
            term, contrasts, is_covered
        )
        homes = np.ravel_multi_index([own.places for own in points], shape)
        rows, exposure = (np.bincount(homes, sums, prod(shape)) for sums in cells.sums.T)
        with np.errstate(over="ignore"):
            figures = np.exp([effects, effects - half, effects + half])
        labels = [np.array(p.labels, object)[k] for p, k in zip(points, every, strict=True)]
        frame = pd.DataFrame(dict(enumerate([*labels, *figures, rows.astype(int), exposure])))
        names = [axis.name for axis in axes]
        grids = [name for name, own in zip(names, points, strict=True) if not own.is_exact]
        return TermTable(term, names, frame.set_axis([*names, *FIGURES], axis=1), base, grids)

    def _errors(self, term: Term, contrasts: Features, is_covered: bool) -> Array:
        """A random effect has its error as a prediction, and an absorbed one has none."""
        if is_covered:
            places = self.found.places(np.r_[term.features])
            return self.found.errors_of(contrasts, places)
        errors = self.model.effect_errors
        if errors is None or np.diff(contrasts.indptr).max(initial=0) > 1:
            return np.full(contrasts.shape[0], np.nan)
        return abs(contrasts) @ errors[term.features]

    def _features(self, term: Term, axes: Sequence[_Axis], at: Sequence[Array]) -> Features:
        values = {}
        for axis, x in zip(axes, at, strict=True):
            for variable in axis.variables:
                if variable.is_text:
                    values[variable.name] = one_hot(x.astype(int), variable.width)
                    continue
                own = x
                if variable.expression and variable != axis.read:
                    with np.errstate(all="ignore"):
                        own = variable.expression.evaluate(lambda _, x=x: x)  # type: ignore[misc]
                values[variable.name] = np.where(np.isnan(x), variable.number_fill, own)
        parts = [input_features(self.model.schema.factors_of(c), values) for c in term.inputs]
        return scipy.sparse.hstack(parts, format="csr")

    def _points(self, axis: _Axis, cells: CellSums, k: int, has_base: bool) -> _Points:
        seen, exposure, read = cells.values[:, k], cells.sums[:, 1], axis.read
        if read.is_text:
            return self._levels(read, seen.astype(int), exposure, has_base)
        is_known = ~np.isnan(seen)
        values, places = np.unique(seen[is_known], return_inverse=True)
        shares = np.cumsum(np.bincount(places, exposure[is_known])) / exposure[is_known].sum()
        middle, is_exact = values[np.searchsorted(shares, [0.5])], True
        if read.kind == "boolean":
            values, middle = np.union1d(values, [0.0, 1.0]), np.zeros(1)
        elif cells.shift or len(values) > self.most_values:
            steps, is_exact = np.linspace(0, 1, min(self.most_values // 2, 1000)), False
            even = np.searchsorted(values, values[0] + steps * (values[-1] - values[0]))
            chosen = np.append(even, np.searchsorted(shares, steps)).clip(max=len(values) - 1)
            values = np.union1d(values[chosen], middle)
        places = np.searchsorted((values[1:] + values[:-1]) / 2, seen)
        places[~is_known], labels = len(values), list[object](values.tolist())
        base = int(np.searchsorted(values, middle[0]))
        if not is_known.all() or (self.complete and read.fill is not None):
            values, labels = np.append(values, np.nan), [*labels, MISSING_NAME]
        return _Points(values, labels, places, base, is_exact)

    def _levels(self, variable: Input, codes: Array, exposure: Array, has_base: bool) -> _Points:
        """The base is the model's base level, or else the level with the most exposure."""
        schema, levels = self.model.schema, variable.levels.to_pylist()
        factors = (factor for column in schema.inputs for factor in schema.factors_of(column))
        bases = [
            f.baseline
            for f in factors
            if f.variable.name == variable.name and f.baseline is not None
        ]
        values, labels = list(range(len(levels))), [level or MISSING_NAME for level in levels]
        if variable.baseline is not None:
            values, labels, codes = (
                [-1, *values],
                [variable.baseline or MISSING_NAME, *labels],
                codes + 1,
            )
        if self.complete or codes.min(initial=0) < 0:
            codes = np.where(codes < 0, len(values), codes)
            values, labels = [*values, -1], [*labels, OTHER]
        base = levels.index(bases[0]) if bases else int(np.bincount(codes, exposure).argmax())
        base = 0 if variable.baseline is not None else base
        return _Points(np.array(values), labels, codes, base if has_base else None)


def label_text(label: object) -> str:
    return f"{label:.10g}" if isinstance(label, float) else str(label)
