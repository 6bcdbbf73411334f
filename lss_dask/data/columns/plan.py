"""A table's header, and the plan by which its columns are read."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from lss_dask.data.columns.cells import Spelling, conform, is_list, whole_ids
from lss_dask.data.columns.combined import combine
from lss_dask.data.columns.respelling import Examples, Points, match_labels, spelled_as
from lss_dask.data.columns.sets import conform_set
from lss_dask.data.columns.timestamps import conform_time
from lss_dask.data.columns.units import conform_with_unit
from lss_dask.data.formula.calls import Call
from lss_dask.data.formula.computed import Computed
from lss_dask.data.formula.expression import Expression
from lss_dask.data.levels.search import Vocabulary
from lss_dask.data.levels.tokens import Tokens
from lss_dask.data.names import Names
from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.errors import InputError, option

KEPT = "\x1f"  # prefix of a column that is carried along untouched
ROWS = "\x1c"  # a column that is read only to count the rows
_PART = "\x1d"  # prefix of a column that is read only to be combined with another
_RESPELLED = b"lss-dask-respelled"
SEE_CATEGORICAL = f"(see {option('categorical')} and {option('hashed')})"
UNUSABLE = {
    "date": f"it holds dates or times {SEE_CATEGORICAL}",
    "list": f"it holds lists {SEE_CATEGORICAL}",
    "other": "its type is not supported",
}


@dataclass(frozen=True)
class Header:
    """A table's columns with their kinds, in order. `unused` gives reasons to skip some."""

    origin: str
    kinds: Mapping[str, str]
    positional: bool = False
    unused: Mapping[str, str] = field(default_factory=dict)
    is_text: bool = False
    marks: tuple[str | None, str | None] = (None, None)  # the delimiter and the decimal mark
    declared: frozenset[str] = frozenset()  # categorical by their type
    values: Mapping[str, str] = field(default_factory=dict)  # kinds as a target, where they differ
    units: Mapping[str, str] = field(default_factory=dict)
    printed: frozenset[str] = frozenset()  # texts that were numbers, in which 3.0 is the level 3
    ordered: frozenset[str] = frozenset()  # categories whose type gives their levels an order
    single: frozenset[str] = frozenset()  # of type float32
    labels: tuple[str, ...] = ()  # a frame's own column labels, if the names were made up
    zones: Mapping[str, str] = field(default_factory=dict)  # of the times whose type has one

    def may_hold_lists(self, name: str) -> bool:
        return self.kinds[name] in ("list", "vector", "unknown")

    def kind_as_target(self, name: str) -> str:
        return self.values.get(name) or self.kinds[name]

    def target_kind(self, name: str, declared: str | None, classify: bool) -> str:
        kind = declared or self.kind_as_target(name)
        if kind in ("vector", "list", "date", "other"):
            raise InputError(f"the target {name!r} must hold numbers or labels, one for each row")
        if kind == "text" and not classify:
            raise InputError(
                f"the target {name!r} of {self.origin} holds text, and this loss needs numbers: "
                f"for classes, use {option('classify', True)}; for numbers stored as text, "
                f"{option('numeric')}"
            )
        return "number" if kind == "unknown" and not classify else kind


@dataclass(frozen=True)
class RandomRecipe:
    """A random term: its `effects`, as in `Recipe.terms`, and its `group`'s name and variable."""

    effects: tuple[tuple[tuple[Call, str], ...], ...]
    group: str
    variable: str
    is_correlated: bool


@dataclass(frozen=True)
class Recipe:
    """The part of a plan that turns a formula into features, once the data has been scanned.

    Each factor in `terms` is a call and the plan's name for its variable. `effects` has the
    variable of each absorbed input, and `expressions` defines the computed variables. The
    `optional` variables came from a `.`, and are left out if they cannot be features. `target` is
    the column on the left of ~.
    """

    text: str
    terms: tuple[tuple[tuple[Call, str], ...], ...]
    effects: Mapping[str, str]
    expressions: Mapping[str, Expression]
    has_intercept: bool
    optional: frozenset[str]
    target: str | None
    random: tuple[RandomRecipe, ...] = ()

    @property
    def factors(self) -> list[tuple[Call, str]]:
        """Those of all the terms, and of the random terms' effects."""
        random = (term for each in self.random for term in each.effects)
        return [factor for term in (*self.terms, *random) for factor in term]


@dataclass(frozen=True)
class ColumnPlan:
    """The columns to read, under the schema's names. `sources` gives their names in the table.

    `parts` are the columns of each combination. Its own source is the first of them. A formula's
    `computed` features and roles are not read, but made from columns that are. The first read finds
    the distributions of the `sketched` ones, and counts the values outside their `ranges`.

    `tokens` says how a cell gives several levels. Where it expects lists, the column may turn out
    to hold single levels. A row is kept if it meets `where`, and has a target and a value in each
    of the `complete` columns.
    """

    kinds: Mapping[str, str]
    sources: Mapping[str, str]
    features: tuple[str, ...]
    roles: Mapping[str, str] = field(default_factory=dict)
    spelling: Spelling = field(default_factory=Spelling)
    declared: frozenset[str] = frozenset()  # categorical, whatever they look like
    hashed: Mapping[str, int] = field(default_factory=dict)  # with their numbers of buckets
    known: Mapping[str, Vocabulary] = field(default_factory=dict)  # the levels that a model has
    finds_classes: bool = False  # the target's values become the classes of a new model
    any_label: bool = False  # a label that is not known is no error
    units: Mapping[str, str] = field(default_factory=dict)
    points: Mapping[str, Points] = field(default_factory=dict)
    merge_labels: bool = False
    parts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    recipe: Recipe | None = None
    computed: Mapping[str, Computed] = field(default_factory=dict)
    sketched: frozenset[str] = frozenset()
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    ordered: frozenset[str] = frozenset()
    tokens: Mapping[str, Tokens] = field(default_factory=dict)
    where: Expression | None = None
    complete: tuple[str, ...] = ()
    carried: Mapping[str, str] = field(default_factory=dict)  # with kinds, for `carried_values`

    @property
    def required(self) -> list[str]:
        """The columns without whose value a row is dropped."""
        target = [self.roles["target"]] if "target" in self.roles else []
        return sorted(self.columns_for([*target, *self.complete]))

    @property
    def deciding(self) -> list[str]:
        """The columns that decide whether a row is kept."""
        return [*self.required, *(self.where.columns if self.where else ())]

    @property
    def profiled(self) -> list[str]:
        return [*self.kinds, *self.computed]

    @property
    def watched(self) -> set[str]:
        """The columns of which a formula or a filter must see every value."""
        if self.recipe or self.where or self.complete:
            return set(self.kinds)
        return self.columns_for([*self.computed, *self.ranges])

    def columns_for(self, names: Iterable[str]) -> set[str]:
        """What is read to have these."""
        made = self.computed
        return {c for n in names for c in (made[n].expression.columns if n in made else (n,))}

    def for_table(self, names: Sequence[str], origin: str) -> ColumnPlan:
        """The plan for another file, whose names may differ in order, case or spacing."""
        table = Names(names, origin)
        asker = "the data set's first file has and so every file"
        return replace(self, sources={k: table.require(v, asker) for k, v in self.sources.items()})

    def only(self, names: Sequence[str]) -> ColumnPlan:
        read = self.columns_for(names)
        computed = {k: v for k, v in self.computed.items() if read >= self.columns_for([k])}
        wanted = {key for name in read for key in source_keys(name, self.parts.get(name, ()))}
        wanted.update(computed)
        return replace(
            self,
            computed=computed,
            kinds={name: kind for name, kind in self.kinds.items() if name in wanted},
            sources={name: source for name, source in self.sources.items() if name in wanted},
            features=tuple(name for name in self.features if name in wanted),
            roles={role: name for role, name in self.roles.items() if name in wanted},
        )

    def conform(self, columns: Mapping[str, Any]) -> pa.Table:
        """The planned columns of a raw table, renamed and in their standard forms.

        A category of whole numbers stays int64, since making texts of ids is slow.
        """
        done = {
            name: self._combine(name, columns)
            if name in self.parts
            else self.conform_column(name, columns[source])
            for name, source in self.sources.items()
            if not name.startswith(_PART)
        }
        examples = {name: found for name, (_, found) in done.items() if found}
        metadata = {_RESPELLED: json.dumps(examples)} if examples else None
        return pa.table({name: column for name, (column, _) in done.items()}, metadata=metadata)

    def _combine(self, name: str, columns: Mapping[str, Any]) -> tuple[Any, Examples]:
        keys = source_keys(name, self.parts[name])
        done = [self.conform_column(name, columns[self.sources[key]]) for key in keys]
        if len(done) == 1 and name in self.tokens:
            return done[0]
        cells = combine([cells for cells, _ in done])
        if name in self.known:
            levels = spelled_as(cells.dictionary, self.known[name])
            cells = pa.DictionaryArray.from_arrays(cells.indices, levels, safe=False)
        return cells, max((found for _, found in done), key=len)

    def conform_column(self, name: str, column: Any) -> tuple[Any, Examples]:
        if name not in self.kinds:
            return column, {}
        if name in self.units:
            return conform_with_unit(column, self.units[name], name, self.spelling), {}
        if self.kinds[name] == "time":
            return conform_time(column, name, self.spelling), {}
        if (tokens := self.tokens.get(name)) and (is_list(column.type) or not tokens.is_list):
            return conform_set(column, tokens, name, self.spelling), {}
        if self._may_stay_whole(name) and (ids := whole_ids(column)) is not None:
            example = ids.drop_null()[:1].cast(pa.string())
            return ids, self.points.get(name, Points.KEEP).apply(example)[1]
        cells = conform(column, self.kinds[name], name, self.spelling)
        if not isinstance(cells, pa.DictionaryArray):
            return cells, {}
        levels, examples = self.points.get(name, Points.KEEP).apply(cells.dictionary)
        if name in self.known and name not in self.parts:
            levels = spelled_as(levels, self.known[name], pa.types.is_decimal(column.type))
        is_closed = name in self.known and name not in self.declared  # no class can be added
        if name == self.roles.get("target") and (is_closed or self.merge_labels):
            classes = self.known[name].levels.to_pylist() if name in self.known else []
            levels, matched = match_labels(levels, classes, self.merge_labels)
            examples = {**examples, **matched}
        return pa.DictionaryArray.from_arrays(cells.indices, levels, safe=False), examples

    def _may_stay_whole(self, name: str) -> bool:
        is_category = self.kinds[name] == "text" and name not in self.hashed
        is_respelled = self.spelling.na_values or self.points.get(name) is Points.ADD
        return is_category and not (
            is_respelled or name in self.parts or name in self.tokens or name in self.roles.values()
        )


def source_keys(name: str, parts: Sequence[str]) -> list[str]:
    """Where `ColumnPlan.sources` has a column, or each part of a combination."""
    return [name, *(_PART + part for part in parts[1:])]


def respelled_in(table: pa.Table) -> dict[str, Examples]:
    """What `ColumnPlan.conform` made of the spellings in a table's columns."""
    stored = json.loads((table.schema.metadata or {}).get(_RESPELLED, "{}"))
    return {name: {k: tuple(pair) for k, pair in found.items()} for name, found in stored.items()}


def choose_features(
    names: Names, roles: Mapping[str, str], request: Request, combined: Collection[str] = ()
) -> list[str]:
    """The columns that `features` and `drop` leave, without those that have another role."""
    words = request.columns.features
    chosen = names.choose_all((word for word in words if word not in combined), option("features"))
    dropped = set(names.choose_all(request.columns.drop, option("drop")))
    if roles.get("target") in chosen:
        raise InputError(f"the target {roles['target']!r} cannot be one of {option('features')}")
    for role, name in roles.items():
        if role != "target" and name == roles.get("target"):
            raise InputError(f"{name!r} cannot be both {option('target')} and {option(role)}")
    others = [name for name in names.names if name not in roles.values()]
    return [name for name in (chosen if words else others) if name not in dropped]


def separated(names: Names, columns: Columns) -> dict[str, Tokens]:
    """The columns that `separators` makes sets of."""
    pairs = (columns.separators or {}).items()
    return {names.choose(word, option("separators")): Tokens(mark) for word, mark in pairs}


def leave_out(name: str, reason: str, request: Request) -> None:
    """Tell of a column that cannot be a feature; that is an error if it was asked for."""
    if request.columns.features:
        raise InputError(f"column {name!r} cannot be a feature: {reason}")
    # The counts are stored with the model, so they have the reason without its advice.
    request.counts.setdefault("left_out", {})[name] = reason.partition(" (see ")[0]
    request.warn(f"column {name!r} is left out: {reason}")
