"""A formula against a table's header: which columns to read, as what, and what to compute."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from lss_dask.data.columns.combined import JOIN, parts_of
from lss_dask.data.columns.plan import (
    UNUSABLE,
    ColumnPlan,
    Header,
    RandomRecipe,
    Recipe,
    leave_out,
    separated,
    source_keys,
)
from lss_dask.data.formula.calls import Call
from lss_dask.data.formula.column_types import typed
from lss_dask.data.formula.computed import Computed
from lss_dask.data.formula.expression import Expression
from lss_dask.data.formula.signatures import tokens_for
from lss_dask.data.formula.syntax import Outline, Product, parse
from lss_dask.data.levels.tokens import Tokens
from lss_dask.data.names import Names
from lss_dask.data.request import Request
from lss_dask.data.schema import apart
from lss_dask.errors import InputError, option

_ASKER = "the formula"
_OF_LEVELS = ("C", "words")


def with_computed(
    plan: ColumnPlan, computed: Mapping[str, Computed], locate: Callable[[str], str]
) -> ColumnPlan:
    """The plan, also reading the columns that `computed` needs. `locate` finds one in the table."""
    expressions = [own.expression for own in computed.values()]
    plan, expressions = with_columns_of(replace(plan, computed=computed), expressions, locate)
    pairs = zip(computed.items(), expressions, strict=True)
    return replace(plan, computed={k: replace(own, expression=e) for (k, own), e in pairs})


def with_columns_of(
    plan: ColumnPlan, expressions: Sequence[Expression], locate: Callable[[str], str]
) -> tuple[ColumnPlan, list[Expression]]:
    """The plan, also reading the expressions' columns; and the expressions in its names."""
    kinds, sources = dict(plan.kinds), dict(plan.sources)

    def read(leaf: Expression) -> Expression:
        name, wanted = leaf.value, (leaf.op, locate(leaf.value))
        while (
            any(name in taken for taken in (plan.computed, plan.parts, plan.tokens))
            or (kinds.setdefault(name, wanted[0]), sources.setdefault(name, wanted[1])) != wanted
        ):
            name += f" ({leaf.op})"
        return replace(leaf, value=name)

    renamed = [expression.with_leaves(read) for expression in expressions]
    return replace(plan, kinds=kinds, sources=sources), renamed


class FormulaBinder:
    """Builds the column plan for a formula, by looking its names up in a table's header."""

    def __init__(self, header: Header, names: Names, request: Request) -> None:
        self.header, self.names, self.request = header, names, request
        self.text = request.columns.formula or ""
        # An absorbed column has been added to the categorical ones, but only as an effect.
        words = Counter(request.columns.categorical) - Counter(request.absorbed)
        self.categorical = names.choose_all(words, option("categorical"))
        self.separated = separated(names, request.columns)
        self.categorical = [*self.categorical, *self.separated]
        self.numeric = names.choose_all(request.options.numeric, option("numeric"))
        self.roles = {role: names.choose(w, option(role)) for role, w in request.roles().items()}
        self.kinds: dict[str, str] = {}
        self.sources: dict[str, str] = {}
        self.parts: dict[str, tuple[str, ...]] = {}
        self.computed: dict[str, Computed] = {}
        self.tokens: dict[str, Tokens] = {}
        self.hashed: dict[str, int] = {}
        self.variables: dict[tuple[Expression, bool], str] = {}

    def plan(self) -> ColumnPlan:
        outline = parse(self.text)
        for name in (name for call in outline.removed for name in call.expression.columns):
            self.names.require(name, _ASKER)
        targets = self._add_response(outline.response)
        self._add_offset(outline)
        effects = {
            word: parts_of(word, self.names) or (self.names.require(word, option("absorb")),)
            for word in self.request.absorbed
        }
        absorbed = {part for parts in effects.values() for part in parts}
        groups = {
            each.groups: [self._bound(replace(call, function="C")) for call in each.groups]
            for each in outline.random
        }
        grouping = {name for own in groups.values() for c in own for name in c.expression.columns}
        others = self._others({*targets, *absorbed, *grouping, *self.roles.values()}, outline)
        terms, random = parse(self.text, others).terms, parse(self.text, others).random
        every = [*terms, *(term for each in random for term in each.effects)]
        calls = {call: self._bound(call) for term in every for call in term}
        used = absorbed.union(grouping, *(call.expression.columns for call in calls.values()))
        for name in sorted(used.intersection(targets)):
            raise InputError(f"{name!r} is the target, so it cannot be on the right of ~ as well")
        for name in sorted(set(self.categorical) - used - set(targets)):
            raise InputError(f"{name!r} is in {option('categorical')}, but is not in the formula")
        # Numbers go first, and so keep their columns' names.
        named = {call: self._variable(call) for call in sorted(calls.values(), key=self._is_text)}
        inputs = {parts[0] if len(parts) == 1 else word: parts for word, parts in effects.items()}

        def bound(terms: Sequence[Product]) -> tuple[tuple[tuple[Call, str], ...], ...]:
            return tuple(tuple((calls[call], named[calls[call]]) for call in t) for t in terms)

        by = {written: self._group(own) for written, own in groups.items()}
        recipe = Recipe(
            self.text,
            bound(terms),
            {name: self._effect(name, parts) for name, parts in inputs.items()},
            {name: computed.expression for name, computed in self.computed.items()},
            outline.has_intercept and self.request.fit_intercept,
            frozenset(others).difference(*(call.expression.columns for call in outline.calls)),
            targets[0] if outline.response and outline.response.column and targets else None,
            tuple(RandomRecipe(bound(r.effects), *by[r.groups], r.is_correlated) for r in random),
        )
        return self._plan_of(recipe, named)

    def _plan_of(self, recipe: Recipe, named: Mapping[Call, str]) -> ColumnPlan:
        groups = [*recipe.effects.values(), *(each.variable for each in recipe.random)]
        features = tuple(dict.fromkeys([*named.values(), *groups]))
        if not (features or recipe.has_intercept):
            raise InputError("the formula needs a term or an intercept on the right of ~")
        declared = {name for call, name in named.items() if call.function in _OF_LEVELS}
        declared |= {name for name in self.tokens if self.header.kinds.get(name) == "list"}
        declared |= {*groups, *self.categorical, *self.header.declared}
        plan = ColumnPlan(
            self.kinds,
            self.sources,
            features,
            self.roles,
            declared=frozenset(declared),
            hashed=self.hashed,
            tokens=self.tokens,
            parts=self.parts,
            recipe=recipe,
            sketched=frozenset(
                n for call, n in named.items() if call.function not in ("", *_OF_LEVELS)
            ),
            ordered=frozenset(k for k, v in self.sources.items() if v in self.header.ordered),
        )
        return with_computed(plan, self.computed, str)

    def _add_response(self, response: Call | None) -> tuple[str, ...]:
        """Add the target to the plan, and return the columns that it is made of."""
        request, roles = self.request, self.roles
        self.kinds |= dict.fromkeys(roles.values(), "number")
        self.sources |= {name: name for name in roles.values()}
        is_given = "target" in request.given
        if response and not response.column:
            if is_given or "target" in roles:
                raise InputError(
                    f"the formula computes {response.text}, so leave {option('target')} out"
                )
            expression = self._typed(response.expression, response)
            roles["target"] = self._compute(response.subject, expression)
            return expression.columns
        if response and is_given:
            request.note(f"the values of y stand for the formula's {response.text}")
            return tuple(filter(None, [self.names.find(response.subject)]))
        if response:
            name = self.names.require(response.subject, _ASKER)
            if roles.setdefault("target", name) != name:
                raise InputError(
                    f"the formula's target is {name!r}, and {option('target')} is another"
                )
        elif is_given:
            return tuple(
                filter(None, [request.target_name and self.names.find(request.target_name)])
            )
        elif "target" not in roles:
            raise InputError(
                f"name the target on the left of ~ in the formula, or with {option('target')}"
            )
        name = roles["target"]
        for role in (role for role in roles if role != "target" and roles[role] == name):
            raise InputError(f"{name!r} cannot be both the target and {option(role)}")
        self.kinds[name] = self.header.target_kind(name, self._chosen(name), request.classify)
        self.sources[name] = name
        return (name,)

    def _add_offset(self, outline: Outline) -> None:
        if not outline.offsets:
            return
        for role in {"offset", "exposure"} & (self.roles.keys() | self.request.given):
            raise InputError(f"the formula has an offset(), so leave {option(role)} out")
        total, *others = (self._typed(call.expression, call) for call in outline.offsets)
        for other in others:
            total = Expression("+", (total, other))
        role, column = ("exposure", total.args[0]) if total.op == "log" else ("offset", total)
        if column.op == "number" and column.value != self.roles.get("target"):
            self.roles[role] = self.sources[column.value] = column.value
            self.kinds[column.value] = "number"
        else:
            label = " + ".join(call.text for call in outline.offsets)
            self.roles["offset"] = self._compute(label, total)

    def _others(self, taken: Collection[str], outline: Outline) -> tuple[str, ...]:
        """The columns that a full stop stands for."""
        request, header = self.request, self.header
        skipped = {*taken, *self.names.choose_all(request.columns.drop, option("drop"))}
        skipped.update(*(computed.expression.columns for computed in self.computed.values()))
        spelled = {self.names.find(c.text): c.text for c in (*outline.calls, *outline.removed)}
        others = []
        for name in (name for name in header.kinds if outline.has_dot and name not in skipped):
            reason = header.unused.get(name) or UNUSABLE.get(header.kinds[name])
            if not reason or self._chosen(name):
                others.append(spelled.get(name, name))  # so that `. - ID` takes out the column id
            elif name not in spelled:
                leave_out(name, reason, request)
        return tuple(others)

    def _chosen(self, column: str) -> str | None:
        return (
            "text" if column in self.categorical else "number" if column in self.numeric else None
        )

    def _bound(self, call: Call) -> Call:
        """The call, with its columns spelled as the table spells them."""
        if call.column is None or call.function not in ("", *_OF_LEVELS):
            found = self._typed(call.expression, call)
            return replace(call, expression=replace(found, op="number") if call.column else found)
        name = self.names.require(call.column, _ASKER)
        kind = self._chosen(name) or self.header.kinds[name]
        if kind == "other" or (kind == "date" and not call.function):
            uses = f"take a part such as weekday({name}), or C({name}) makes a category of it"
            advice = uses if kind == "date" else "leave it out"
            raise InputError(f"the formula cannot use {name!r}, a column of kind {kind}: {advice}")
        text = name if call.text == call.column else call.text
        return replace(call, text=text, expression=Expression("number", value=name))

    def _typed(self, expression: Expression, call: Call) -> Expression:
        return typed(expression, call.text, self.header, self.names, self.request)

    def _is_text(self, call: Call) -> bool:
        if call.function or call.column is None:
            return call.function in _OF_LEVELS
        return (self._chosen(call.column) or self.header.kinds[call.column]) in ("text", "list")

    def _variable(self, call: Call) -> str:
        key, column = (call.expression, is_text := self._is_text(call)), call.column
        if column is None:
            if key not in self.variables:
                self.variables[key] = self._compute(call.subject, call.expression, is_text)
            return self.variables[key]
        if tokens := tokens_for(call.function, dict(call.options)):
            self.tokens[name := self._category(call.text, (column,))] = tokens
            self.hashed |= {name: buckets} if (buckets := call.option("buckets")) else {}
            return name
        if is_text:
            name = self._category(column, (column,))
            if column in self.separated or self.header.may_hold_lists(column):
                self.tokens[name] = self.separated.get(column, Tokens())
            return name
        kind = self._chosen(column) or self.header.kinds[column]
        if call.function and kind != "boolean":
            kind = "number"
        if self.kinds.get(column, "unknown") == "unknown":
            self.kinds[column], self.sources[column] = kind, column
        return column

    def _group(self, calls: Sequence[Call]) -> tuple[str, str]:
        """The name of a random term's group, and its variable."""
        if len(calls) == 1:
            return calls[0].column or calls[0].subject, self._variable(calls[0])
        parts = tuple(str(call.column) for call in calls)
        return ":".join(parts), self._category(JOIN.join(parts), parts)

    def _effect(self, name: str, parts: tuple[str, ...]) -> str:
        if name in self.roles.values():
            raise InputError(f"{name!r} is the weight, offset or exposure, and cannot be absorbed")
        return self._category(name, parts)

    def _category(self, name: str, parts: tuple[str, ...]) -> str:
        name = name if self.kinds.get(name, "text") == "text" else apart(name)
        self.kinds[name] = "text"
        self.sources.update(zip(source_keys(name, parts), parts, strict=True))
        if parts != (name,):
            self.parts[name] = parts
        return name

    def _compute(self, name: str, expression: Expression, is_text: bool = False) -> str:
        while name in self.computed or name in self.header.kinds:
            name = apart(name) if is_text else f"I({name})"
        self.computed[name] = Computed(expression, is_text)
        return name
