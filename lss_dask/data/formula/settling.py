"""From a formula and what the first read found of its variables, to its schema."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress

import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.columns.cells import level_texts
from lss_dask.data.columns.plan import ColumnPlan, RandomRecipe, Recipe
from lss_dask.data.columns.profile import ColumnProfile, TableProfile
from lss_dask.data.features import Factor, Formula, Input, check_interactions
from lss_dask.data.formula.calls import Call
from lss_dask.data.formula.coding import ABSENT, FULL, REDUCED, Coder
from lss_dask.data.formula.computed import is_among
from lss_dask.data.formula.design import FormulaDesign
from lss_dask.data.formula.expression import Expression
from lss_dask.data.formula.splines import make_basis, spans_constant
from lss_dask.data.levels.order import MISSING_LEVEL, sorted_levels
from lss_dask.data.limits import MAX_FORMULA_NUMBERS
from lss_dask.data.request import Request, listed
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError


def formula_schema(
    plain: Schema, plan: ColumnPlan, profile: TableProfile, request: Request
) -> Schema:
    """The formula's schema, from the `plain` one that has an input for each of its variables."""
    recipe = plan.recipe
    assert recipe is not None
    variables = {c.name: _variable(c, recipe, profile.columns[c.name]) for c in plain.inputs}
    for name in (*recipe.effects.values(), *(each.variable for each in recipe.random)):
        variables[name].check_single("absorbed, or be the group of a random term")
    terms = [term for term in recipe.terms if all(name in variables for _, name in term)]
    expand = partial(_products, variables=variables, profile=profile, request=request)
    has_constant = recipe.has_intercept or bool(recipe.effects)
    products = list(expand(terms, has_constant, list(recipe.effects.values())))
    _warn_of_centred_smooths(terms, recipe, variables, request)
    check_interactions([factors for _, factors in products])
    inputs = [
        Input.product(":".join(factor.name for factor in factors), term, factors)
        for term, factors in products
    ]
    for each in recipe.random:
        slopes = expand([term for term in each.effects if term], () in each.effects, ())
        effects = [list[Factor]()] * (() in each.effects) + [factors for _, factors in slopes]
        inputs += _random_inputs(each, effects, variables[each.variable])
    _check_random(inputs, terms, recipe)
    inputs += [
        replace(variables[read], name=name, parts=variables[read].parts if read == name else None)
        for name, read in recipe.effects.items()
    ]
    for name in (name for name, count in Counter(c.name for c in inputs).items() if count > 1):
        raise InputError(f"the formula has {name!r} twice, as a term and as an absorbed effect")
    used = dict.fromkeys(name for _, name in replace(recipe, terms=tuple(terms)).factors)
    used |= dict.fromkeys(each.variable for each in recipe.random)
    computed = (recipe.expressions.get(plan.roles.get(role, "")) for role in ("target", "offset"))
    formula = Formula(recipe.text, tuple(variables[name] for name in used), *computed)
    schema = replace(
        plain, inputs=tuple(inputs), formula=formula, target=plain.target or recipe.target
    )
    _check_size(schema)
    for computation in plan.computed.values():
        _warn_of_absent_levels(computation.expression, profile, request)
    return schema


def _random_inputs(
    term: RandomRecipe, effects: Sequence[Sequence[Factor]], group: Input
) -> list[Input]:
    """An input for each effect. The group comes first, so that its levels lie side by side."""
    texts = [":".join(factor.name for factor in factors) or "1" for factors in effects]
    block, inputs = f"({' + '.join(texts)} | {term.group})" * term.is_correlated, []
    for text, factors in zip(texts, effects, strict=True):
        name = f"({text} | {term.group})"
        column = Input.product(name, name, [Factor(term.group, group), *factors])
        inputs.append(replace(column, random=block))
    return inputs


def _check_random(
    inputs: Sequence[Input], terms: Sequence[Sequence[tuple[Call, str]]], recipe: Recipe
) -> None:
    for name, count in Counter(c.name for c in inputs if c.random is not None).items():
        if count > 1:
            raise InputError(
                f"the formula has the random effect {name} twice: for a slope without an "
                "intercept, write (0 + x | group)"
            )
    fixed = {*recipe.effects.values(), *(term[0][1] for term in terms if len(term) == 1)}
    for each in (each for each in recipe.random if () in each.effects and each.variable in fixed):
        raise InputError(
            f"{each.group!r} has both fixed and random effects, which the data cannot tell apart: "
            "leave one of them out"
        )


def _warn_of_centred_smooths(
    terms: Sequence[Sequence[tuple[Call, str]]],
    recipe: Recipe,
    variables: Mapping[str, Input],
    request: Request,
) -> None:
    levelled = {*recipe.effects.values(), *(each.variable for each in recipe.random)}
    levelled |= {term[0][1] for term in terms if len(term) == 1}
    for term in (term for term in terms if any(call.function == "s" for call, _ in term)):
        for call in (c for c, name in term if variables[name].is_text and name not in levelled):
            request.warn(
                f"the curves of {':'.join(call.text for call, _ in term)} all have the same mean: "
                f"add the term {call.text} to let the levels differ in height"
            )


def _products(
    terms: Sequence[Sequence[tuple[Call, str]]],
    has_constant: bool,
    absorbed: Sequence[str],
    variables: Mapping[str, Input],
    profile: TableProfile,
    request: Request,
) -> Iterator[tuple[str, list[Factor]]]:
    @cache
    def factor(call: Call, label: str, name: str, is_reduced: bool) -> Factor:
        variable = variables[name]
        if variable.is_set:
            if call.option("base") is not None:
                variable.check_single("measured against a base")
            return Factor(label, variable)
        if variable.is_text:
            base = _base(call, variable)
            return Factor(label, variable, base if is_reduced else None)
        if not call.function:
            return Factor(label, variable)
        seen = profile.columns[name].histogram
        assert seen is not None
        basis = make_basis(call, seen, variable.number_fill, request.warn)
        return Factor(label, variable, basis=basis.without_first() if is_reduced else basis)

    code, code_as_r = Coder(has_constant, absorbed), Coder(has_constant, absorbed)
    truths: list[str] = []
    for term in terms:
        # However a category is written, it is the same factor.
        own = {name if variables[name].is_text else call: (call, name) for call, name in term}
        spans = [variables[name].is_single or spans_constant(call) for call, name in own.values()]
        text, parts = ":".join(call.text for call, _ in term), code(list(own), spans)
        are_truths = [_is_truth(call, variables[name]) for call, name in own.values()]
        code_as_r(list(own), [a or b for a, b in zip(spans, are_truths, strict=True)])
        if code.taken != code_as_r.taken:
            truths += [call.text for call, _ in compress(own.values(), are_truths)]
        for place, (call, _) in enumerate(own.values()):
            if call.option("base") is not None and any(part[place] == FULL for part in parts):
                request.warn(_unused_base(text, call))
        if not parts:
            request.warn(f"the formula's {text} adds nothing to the other terms, and is left out")
        for part in parts:
            codings = zip(own.values(), part, strict=True)
            yield (
                text,
                [factor(c, c.label, name, k == REDUCED) for (c, name), k in codings if k != ABSENT],
            )
    if code.taken != code_as_r.taken:
        request.warn(
            f"the boolean {truths[0]} is taken as the number 1 or 0, so its False rows get no "
            f"coefficient of their own, as they would in R and patsy: for that, write "
            f"C({truths[0]})"
        )


def _is_truth(call: Call, variable: Input) -> bool:
    is_truth = variable.expression.is_truth if variable.expression else variable.kind == "boolean"
    return is_truth and not call.function


def _unused_base(term: str, call: Call) -> str:
    return (
        f"the formula's {term} keeps every level of {call.subject}, since no other term stands for "
        "the base level. To measure against the base, add the term without that factor, or the "
        "intercept"
    )


def _variable(column: Input, recipe: Recipe, seen: ColumnProfile) -> Input:
    if expression := recipe.expressions.get(column.name):
        column = replace(column, expression=expression, parts=expression.columns)
    calls = [call for call, name in recipe.factors if name == column.name]
    is_group = any(each.variable == column.name for each in recipe.random)
    if column.kind != "category" or not (calls or is_group):
        return column
    lists = {call.option("levels") for call in calls} - {None}
    if len(lists) > 1:
        raise InputError(f"the formula gives {column.name!r} two different lists of levels")
    order = expression.value.labels if expression and expression.op == "cut" else ()
    if lists:
        levels = _listed_order(column, lists.pop())
    else:
        levels = _in_order(column.levels, order) if order else _own_order(column.levels, seen.order)
    return replace(column, levels=levels, width=len(levels))


def _listed_order(column: Input, wanted: Sequence[str]) -> pa.Array:
    levels = [_find(level, column.levels) or level for level in wanted]
    others = column.levels.filter(pc.invert(pc.is_in(column.levels, pa.array(levels))))
    if unlisted := list(filter(None, others[:14].to_pylist())):
        raise InputError(
            f"{column.name!r} has values that the formula's levels lack: {listed(unlisted)}"
        )
    return pa.concat_arrays([pa.array(list(dict.fromkeys(levels))), others])


def _in_order(levels: pa.Array, order: Sequence[str]) -> pa.Array:
    return levels.take(pc.sort_indices(pc.index_in(levels, pa.array(order, pa.string()))))


def _own_order(levels: pa.Array, order: Sequence[str]) -> pa.Array:
    """Sorted levels in the order of the column's type, or else by value if all are numbers."""
    own = pa.array(order, pa.string())
    if list(order) != sorted(order) and not own.equals(sorted_levels(own)):
        return _in_order(levels, order)
    texts = pc.if_else(pc.equal(levels, MISSING_LEVEL), None, levels)
    if pc.all(pc.match_substring_regex(texts, r"^-?\d+(\.\d+)?(e[+-]?\d+)?$")).as_py():
        return levels.take(pc.sort_indices(texts.cast(pa.float64())))
    return levels


def _find(level: str, levels: pa.Array) -> str | None:
    """The level with this text, allowing for a file that writes 3 as 3.0, or a date as a time."""
    place = pc.index(levels, level).as_py()
    if place < 0:
        place = pc.index(is_among(level_texts(levels), pa.array([level])), True).as_py()
    return levels[place].as_py() if place >= 0 else None


def _base(call: Call, variable: Input) -> str:
    if (wanted := call.option("base")) is None:
        return variable.levels[0].as_py()
    if (found := _find(wanted, variable.levels)) is None:
        raise InputError(
            f"the base of {call.text} is not a level of {call.subject}, which has "
            f"{listed(map(repr, variable.levels[:13].to_pylist()))}"
        )
    return found


def _check_size(schema: Schema) -> None:
    if schema.inputs and not schema.n_features:
        raise InputError("the formula gives no feature: its categories have one level each")
    own = sum(variable.width for variable in schema.plain.inputs if not variable.is_text)
    if (count := FormulaDesign.of(schema).row_values) > max(MAX_FORMULA_NUMBERS, 2 * own):
        raise InputError(
            f"the formula expands to {schema.n_features:,} features, with {count:,} numbers in "
            f"each row; the limit is {MAX_FORMULA_NUMBERS:,}"
        )


def _warn_of_absent_levels(expression: Expression, profile: TableProfile, request: Request) -> None:
    for argument in expression.args:
        _warn_of_absent_levels(argument, profile, request)
    if expression.op == "in":
        seen = profile.columns[name := expression.args[0].value].levels
        for level in () if seen is None else expression.value:
            if not is_among(seen, pa.array([level])).true_count:
                request.warn(f"the formula compares {name!r} with {level!r}, which no row has")
