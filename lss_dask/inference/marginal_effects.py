"""Average marginal effects: how the mean prediction moves with each raw column.

Every effect is a difference between two counterfactuals, in each of which all rows' features are
changed: to one level and to the base level, or a little up and down along their derivative.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Features, Place, row_weights
from lss_dask.data.features import MISSING_NAME, Factor, Input
from lss_dask.data.formula.derivative import derivative
from lss_dask.data.formula.expression import Expression
from lss_dask.data.schema import Schema
from lss_dask.engine.opening import OpenRows
from lss_dask.errors import InputError
from lss_dask.inference.covariance import Covariance
from lss_dask.inference.extra_columns import FirstFeatures
from lss_dask.inference.means import check_means, means_and_slopes
from lss_dask.inference.variables import (
    VariableReader,
    auxiliary,
    factor_features,
    input_features,
    is_number,
    label_of,
    one_hot,
    row_products,
    with_variables,
)
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import affine_transpose
from lss_dask.model.effects import is_fixed
from lss_dask.model.model import Model

MOST_LEVELS = 500  # each costs a counterfactual of every row
_STEP = 1e-4  # of the margins; a central difference is then off by 1e-9
_SHARED = "other terms of the same column are held fixed"
_WITH_EFFECTS = "it depends on absorbed or random effects, so it has no error"
_Change = list[tuple[int, Features]]  # what is added to the features, from each position on


@dataclass(frozen=True)
class _Slope:
    """A number moves. By variable, `chain` names what holds its derivative, or None for 1."""

    name: str
    columns: tuple[str, ...]
    chain: Mapping[str, str | None]
    element: int = 0  # of a vector

    @property
    def names(self) -> list[str]:
        return [self.name]


@dataclass(frozen=True)
class _Switch:
    """A `variable` is set to each of some `levels`, against the `base`. A number is set to them."""

    names: list[str]
    columns: tuple[str, ...]
    variable: Input
    levels: Sequence[int]
    base: int


@dataclass(frozen=True, eq=False)
class EffectSums(Additive):
    """Weighted sums of each effect (E, C), and of its gradient (E, C, the covariance's side).

    `outside` is above 0 for an effect that depends on a coefficient which the covariance lacks.
    """

    weight: float
    effects: Array
    gradients: Array
    outside: Array


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """Says what to read, sums it over the blocks, and makes the table. Cost O(n d) an effect.

    `skipped` has the reason for each variable that gets no effect.
    """

    model: Model
    features: Array
    moves: Sequence[_Slope | _Switch]
    skipped: Mapping[str, str]
    schema: Schema
    held: Mapping[str, int]
    reader: VariableReader = field(default_factory=lambda: VariableReader({}))

    @staticmethod
    def of(model: Model, found: Covariance) -> MarginalEffects:
        check_means(model, "marginal effects")
        if len(found.features) < len(model.coefficients) and model.link != "identity":
            raise InputError(
                "marginal effects beside absorbed or random effects need a loss without a link, "
                "such as squared: read the relativities instead"
            )
        schema, fixed = model.schema.named(), is_fixed(model)
        every = {f.variable.name: f.variable for c in schema.inputs for f in schema.factors_of(c)}
        factors = [f for c, own in schema.spans if fixed[own].all() for f in schema.factors_of(c)]
        bases = {f.variable.name: f.baseline for f in factors if f.baseline is not None}
        moves, skipped, extras = dict[str, _Slope | _Switch](), dict[str, str](), list[Input]()
        for variable in {factor.variable.name: factor.variable for factor in factors}.values():
            label = label_of(variable)
            if variable.is_set or variable.kind == "hashed":
                skipped[label] = "a set or a hashed column has no one value to change"
            elif variable.is_text and variable.width > MOST_LEVELS:
                skipped[label] = f"it has over {MOST_LEVELS} levels"
            elif variable.is_text:
                moves[f"{label}="] = _levels(variable, bases.get(variable.name))
            else:
                _add_slopes(variable, moves, extras)
        wide, held = with_variables(model.reading_schema, [*every.values(), *extras])
        return MarginalEffects(model, found.features, list(moves.values()), skipped, wide, held)

    def for_opened(self, opened: Schema) -> MarginalEffects:
        """The block function, for rows that were opened with `schema`."""
        return replace(self, reader=VariableReader.of(opened, self.held))

    def __call__(self, block: Block, place: Place) -> EffectSums:
        block, place = present(block, place)
        own = FirstFeatures(len(self.model.means))(block)
        means = partial(self._summed_means, own, self.model.margins(own, place))
        read, found = cache(partial(self.reader, block.X)), list[tuple[Array, Array]]()
        for move in self.moves:
            if isinstance(move, _Slope):
                found.append(self._along(self._derivative(move, read), means))
                continue
            changes = (self._switched(move.variable, k, read) for k in (move.base, *move.levels))
            base = means(next(changes))
            found += [(value - base[0], slopes - base[1]) for value, slopes in map(means, changes)]
        K = self.model.coefficients.shape[1]
        effects = np.reshape([value for value, _ in found], (len(found), K))
        inside = np.reshape(
            [g[:, self.features] for _, g in found], (len(found), K, len(self.features) * K)
        )
        outside = np.array([np.delete(g, self.features, axis=1).any() for _, g in found], float)
        return EffectSums(block.total_weight, effects, inside, outside)

    def table(self, sums: EffectSums, found: Covariance, level: float) -> pd.DataFrame:
        if not sums.weight:
            raise InputError("there are no rows with any weight to average over")
        K, places = sums.effects.shape[1], np.arange(len(found.values))
        effects = sums.effects.ravel() / sums.weight
        errors = found.errors_of(sums.gradients.reshape(-1, len(places)) / sums.weight, places)
        errors[np.repeat(sums.outside > 0, K)] = np.nan
        uses = Counter(column for move in self.moves for column in move.columns)
        names = [name for move in self.moves for name in move.names]
        notes = [_SHARED * any(uses[c] > 1 for c in m.columns) for m in self.moves for _ in m.names]
        notes = [
            _WITH_EFFECTS if more else note for note, more in zip(notes, sums.outside, strict=True)
        ]
        texts = np.repeat([*notes, *self.skipped.values()], K).astype(object)
        effects, errors = (
            np.append(v, [np.nan] * K * len(self.skipped)) for v in (effects, errors)
        )
        texts[np.isnan(errors) & np.isin(texts, ["", _SHARED])] = "the data does not give its error"
        index = pd.Index([*names, *self.skipped], name="column")
        if K > 1:
            index = pd.MultiIndex.from_product(
                [index, self.model.classes], names=["column", "class"]
            )
        half = found.quantile(found.kind, level) * errors
        columns = {"effect": effects, "std_error": errors, "lower": effects - half}
        table = pd.DataFrame(columns | {"upper": effects + half}, index)
        return table.assign(note=texts) if texts.any() else table

    def _inputs_of(self, names: Mapping[str, object]) -> Iterator[tuple[tuple[Factor, ...], int]]:
        """The factors and the first feature of each input that has any of these variables."""
        schema = self.model.schema.named()
        for column, own in schema.spans:
            if any(f.variable.name in names for f in schema.factors_of(column)) and column.width:
                yield schema.factors_of(column), own.start

    def _switched(self, variable: Input, level: int, read: Callable[[str], Features]) -> _Change:
        levels = np.full(read(variable.name).shape[0], level)
        new = {variable.name: one_hot(levels, variable.width) if variable.is_text else 1.0 * levels}
        change = []
        for factors, start in self._inputs_of(new):
            old = {factor.variable.name: read(factor.variable.name) for factor in factors}
            change.append(
                (start, input_features(factors, old | new) - input_features(factors, old))
            )
        return change

    def _derivative(self, move: _Slope, read: Callable[[str], Features]) -> _Change:
        """Of the features, by the product rule. A computed value that is missing does not move."""
        change = []
        for factors, start in self._inputs_of(move.chain):
            values = [read(factor.variable.name) for factor in factors]
            parts = list(map(factor_features, factors, values))
            for k, (factor, x) in enumerate(zip(factors, values, strict=True)):
                if (name := factor.variable.name) not in move.chain:
                    continue
                own = one_hot(np.full(x.shape[0], move.element), factor.variable.width)
                if factor.basis:
                    own = factor_features(replace(factor, basis=factor.basis.derivative()), x)
                if inner := move.chain[name]:
                    own = own.multiply(np.nan_to_num(read(inner))[:, None]).tocsr()
                change.append((start, row_products([*parts[:k], own, *parts[k + 1 :]])))
        return change

    def _along(
        self, slopes: _Change, means: Callable[[_Change], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        step = _STEP / (np.abs(self._margins_of(slopes)).max(initial=0) or 1.0)
        up, down = (means([(at, size * own) for at, own in slopes]) for size in (step, -step))
        return (up[0] - down[0]) / (2 * step), (up[1] - down[1]) / (2 * step)

    def _margins_of(self, change: _Change) -> Array:
        slopes = self.model.coefficients
        return np.sum([own @ slopes[at : at + own.shape[1]] for at, own in change], axis=0)

    def _summed_means(self, block: Block, margins: Array, change: _Change) -> tuple[Array, Array]:
        """The summed expected values (C,) after a change, and their gradient (C, d + 1, K).

        Without a link, what is the same after any change is left out, which saves its digits.
        """
        model, weight = self.model, row_weights(block)
        is_linear = not (model.has_probabilities or model.link == "log")
        moved = margins * (not is_linear) + self._margins_of(change)
        means, slopes = means_and_slopes(model, moved)
        slopes = weight[:, None] * slopes.reshape(len(block), means.shape[1] ** 2)
        gradient = np.zeros((len(model.coefficients), slopes.shape[1]))
        if not is_linear:
            gradient += affine_transpose(block.X, slopes)
        for at, own in change:
            gradient[at : at + own.shape[1]] += own.T @ slopes
        return weight @ means, gradient.reshape(len(gradient), means.shape[1], -1).swapaxes(0, 1)


def marginal_effects(
    model: Model, found: Covariance, level: float, open_rows: OpenRows
) -> pd.DataFrame:
    """The table, from one pass."""
    effects = MarginalEffects.of(model, found)
    with open_rows(schema=effects.schema, need_target=False, need_weight=True) as rows:
        sums = rows.data.reduce(effects.for_opened(rows.schema), large=True)
    return effects.table(sums, found, level)


def _levels(variable: Input, baseline: str | None) -> _Switch:
    levels = variable.levels.to_pylist()
    base = (
        -1 if variable.baseline is not None else 0 if baseline is None else levels.index(baseline)
    )
    others = [k for k in range(len(levels)) if k != base]
    names = [f"{label_of(variable)}={levels[k] or MISSING_NAME}" for k in others]
    return _Switch(names, variable.sources, variable, others, base)


def _add_slopes(variable: Input, moves: dict[str, _Slope | _Switch], extras: list[Input]) -> None:
    """Enter what a numeric variable moves with. One that only steps is a column of its own."""
    label, expression = label_of(variable), variable.expression
    inner: dict[str, str | None] = {}
    for column in expression.columns if expression else ():
        if expression and (slope := derivative(expression, column)):
            # Adding 0 times the variable makes the derivative missing wherever that is.
            zero = Expression("*", (Expression("constant", (), 0.0), expression))
            extras.append(
                auxiliary(f"derivative of {label} by {column}", Expression("+", (slope, zero)))
            )
            inner[column] = extras[-1].name
    if not is_number(variable):
        for k, name in enumerate(variable.feature_names()):
            moves[name] = _Slope(name, (), {variable.name: None}, k)
    elif not inner and (variable.kind == "boolean" or (expression and expression.is_truth)):
        moves[f"{label}="] = _Switch([label], variable.sources, variable, [1], 0)
    else:
        for name, held in (inner or {label: None}).items():
            known = moves.get(name)
            chain = {**(known.chain if isinstance(known, _Slope) else {}), variable.name: held}
            moves[name] = _Slope(name, (name,) if inner else variable.sources, chain)
