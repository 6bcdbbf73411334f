"""Deciding which columns of a table to read, as what, and in which role."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from lss_dask.data.columns.cells import Spelling, conform, label_texts, whole_ids
from lss_dask.data.columns.combined import combine, parts_of
from lss_dask.data.columns.respelling import Examples, Points, match_labels
from lss_dask.data.columns.units import conform_with_unit
from lss_dask.data.levels.search import Vocabulary, with_points
from lss_dask.data.limits import MAX_COLUMNS
from lss_dask.data.names import Names
from lss_dask.data.options import flag
from lss_dask.data.request import Request, listed
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError

KEPT = "\x1f"  # prefix of a column that is carried along untouched
_PART = "\x1d"  # prefix of a column that is read only to be combined with another
_RESPELLED = b"lss-dask-respelled"
_UNUSABLE = {
    "date": "it holds dates or times (see --categorical and --hash)",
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

    def kind_as_target(self, name: str) -> str:
        return self.values.get(name) or self.kinds[name]


@dataclass(frozen=True)
class Plan:
    """The columns to read, under the schema's names. `sources` gives their names in the table.

    `parts` are the columns of each combination. Its own source is the first of them.
    """

    kinds: Mapping[str, str]
    sources: Mapping[str, str]
    features: tuple[str, ...]
    roles: Mapping[str, str] = field(default_factory=dict)
    spelling: Spelling = field(default_factory=Spelling)
    declared: frozenset[str] = frozenset()  # categorical, whatever they look like
    hashed: frozenset[str] = frozenset()
    known: Mapping[str, Vocabulary] = field(default_factory=dict)  # the levels that a model has
    any_label: bool = False  # a label that is not known is no error
    units: Mapping[str, str] = field(default_factory=dict)
    points: Mapping[str, Points] = field(default_factory=dict)
    merge_labels: bool = False
    parts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def for_table(self, names: Sequence[str], origin: str) -> Plan:
        """The plan for another file, whose names may differ in order, case or spacing."""
        table = Names(names, origin)
        asker = "the data set's first file has and so every file"
        return replace(self, sources={k: table.require(v, asker) for k, v in self.sources.items()})

    def only(self, names: Sequence[str]) -> Plan:
        wanted = {key for name in names for key in _keys(name, self.parts.get(name, ()))}
        return replace(
            self,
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
            else self._conform(name, columns[source])
            for name, source in self.sources.items()
            if not name.startswith(_PART)
        }
        examples = {name: found for name, (_, found) in done.items() if found}
        metadata = {_RESPELLED: json.dumps(examples)} if examples else None
        return pa.table({name: column for name, (column, _) in done.items()}, metadata=metadata)

    def conform_one(self, name: str, column: Any) -> Any:
        return self._conform(name, column)[0]

    def _combine(self, name: str, columns: Mapping[str, Any]) -> tuple[Any, Examples]:
        keys = _keys(name, self.parts[name])
        done = [self._conform(name, columns[self.sources[key]]) for key in keys]
        return combine([cells for cells, _ in done]), max((found for _, found in done), key=len)

    def _conform(self, name: str, column: Any) -> tuple[Any, Examples]:
        if name not in self.kinds:
            return column, {}
        if name in self.units:
            return conform_with_unit(column, self.units[name], name, self.spelling), {}
        if self._may_stay_whole(name) and (ids := whole_ids(column)) is not None:
            return ids, self.points.get(name, Points.KEEP).apply(_first_text(ids))[1]
        cells = conform(column, self.kinds[name], name, self.spelling)
        if not isinstance(cells, pa.DictionaryArray):
            return cells, {}
        levels, examples = self.points.get(name, Points.KEEP).apply(cells.dictionary)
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
            is_respelled or name in self.parts or name in self.roles.values()
        )


def _first_text(ids: pa.Array) -> pa.Array:
    return ids.drop_null()[:1].cast(pa.string())


def _keys(name: str, parts: Sequence[str]) -> list[str]:
    """Where `Plan.sources` has a column, or each part of a combination."""
    return [name, *(_PART + part for part in parts[1:])]


def respelled_in(table: pa.Table) -> dict[str, Examples]:
    """What `Plan.conform` made of the spellings in a table's columns."""
    stored = json.loads((table.schema.metadata or {}).get(_RESPELLED, "{}"))
    return {name: {k: tuple(pair) for k, pair in found.items()} for name, found in stored.items()}


def make_plan(header: Header, request: Request) -> Plan:
    if len(header.kinds) > MAX_COLUMNS:
        raise InputError(
            f"{header.origin} has {len(header.kinds):,} columns; the limit for a table is "
            f"{MAX_COLUMNS:,} (Zarr and LIBSVM hold more)"
        )
    names = Names(list(header.kinds), header.origin)
    if request.need_target and "target" not in request.roles():
        raise InputError(
            f"name the target with --target; the columns are {listed(names.names, 30)}"
        )
    if request.schema is None:
        plan = _plan_afresh(header, names, request)
    else:
        plan = _plan_for_schema(header, names, request, request.schema)
    kept = {KEPT + name: name for name in names.choose_all(request.keep, "--keep")}
    return replace(
        plan,
        sources={**plan.sources, **kept},
        spelling=spelling(request, header.is_text),
        any_label=request.any_label,
        units=_units(plan, header, request.schema),
        points=_points(plan, header, request.schema),
        merge_labels=_merges_labels(plan, request),
    )


def _units(plan: Plan, header: Header, schema: Schema | None) -> dict[str, str]:
    numbers = [name for name, kind in plan.kinds.items() if kind == "number"]
    known = header.units if schema is None else dict(schema.units)
    return {name: known[name] for name in numbers if name in known}


def _points(plan: Plan, header: Header, schema: Schema | None) -> dict[str, Points]:
    def choose(name: str) -> Points:
        if name == plan.roles.get("target") or (schema and not schema.exact_text):
            return Points.TRIM_ALL
        if name in plan.parts:
            return Points.TRIM
        if name in plan.known:
            return _points_for(plan.known[name])
        return Points.TRIM if name in plan.hashed or name in header.printed else Points.KEEP

    return {name: choose(name) for name, kind in plan.kinds.items() if kind in ("text", "unknown")}


def _points_for(known: Vocabulary) -> Points:
    if known.baseline is None or not ("." in known.baseline or len(with_points(known.levels))):
        return Points.for_levels(known.levels)
    return Points.for_levels(pa.concat_arrays([known.levels, pa.array([known.baseline])]))


def _merges_labels(plan: Plan, request: Request) -> bool:
    is_numbers = plan.kinds.get(plan.roles.get("target", "")) == "number"
    if request.options.merge_labels and is_numbers and not request.skip_idle_options:
        raise InputError("--merge-labels is for a target of text, and this one holds numbers")
    return request.options.merge_labels


def spelling(request: Request, is_text: bool) -> Spelling:
    options, schema = request.options, request.schema
    return Spelling(
        na_values=tuple(dict.fromkeys((schema.na_values if schema else ()) + options.na_values)),
        default_na_text=options.default_na and (schema.default_na if schema else is_text),
        default_na_numbers=options.default_na,
    )


def choose_features(
    names: Names, roles: Mapping[str, str], request: Request, combined: Collection[str] = ()
) -> list[str]:
    """The columns that --features and --drop leave, without those that have another role."""
    words = request.columns.features
    chosen = names.choose_all((word for word in words if word not in combined), "--features")
    dropped = set(names.choose_all(request.columns.drop, "--drop"))
    if roles.get("target") in chosen:
        raise InputError(f"the target {roles['target']!r} cannot be one of --features")
    for role, name in roles.items():
        if role != "target" and name == roles.get("target"):
            raise InputError(f"{name!r} cannot be both --target and {flag(role)}")
    others = [name for name in names.names if name not in roles.values()]
    return [name for name in (chosen if words else others) if name not in dropped]


def leave_out(name: str, reason: str, request: Request) -> None:
    """Tell of a column that cannot be a feature; that is an error if it was asked for."""
    if request.columns.features:
        raise InputError(f"column {name!r} cannot be a feature: {reason}")
    request.counts.setdefault("left_out", {})[name] = reason
    request.warn(f"column {name!r} is left out: {reason}")


def _plan_afresh(header: Header, names: Names, request: Request) -> Plan:
    columns = request.columns
    roles = {role: names.choose(word, flag(role)) for role, word in request.roles().items()}
    parts = {word: found for word in columns.categorical if (found := parts_of(word, names))}
    for word in (word for word in request.absorbed if word not in parts):
        names.require(word, "--absorb")
    plain = [word for word in columns.categorical if word not in parts]
    declared = frozenset(names.choose_all(plain, "--categorical"))
    hashed = frozenset(names.choose_all(columns.hashed, "--hash"))
    candidates = choose_features(names, roles, request, parts)
    if not request.need_target and columns.target is not None:
        target = names.choose(columns.target, "--target")
        candidates = [name for name in candidates if name != target]
    for name in sorted((declared - {roles.get("target")} | hashed).difference(candidates)):
        raise InputError(f"{name!r} is in --categorical or --hash, but is not a feature")
    for name in sorted(declared & hashed):
        raise InputError(f"{name!r} cannot be in both --categorical and --hash")
    numeric = dict.fromkeys(names.choose_all(request.options.numeric, "--numeric"), "number")
    for name in sorted((declared | hashed) & numeric.keys()):
        raise InputError(f"{name!r} cannot be in --numeric and in --categorical or --hash")
    chosen = numeric | dict.fromkeys(declared | hashed, "text")
    used = {part: word for word, found in parts.items() for part in found}
    for name in used.keys() & {roles.get("target")}:
        raise InputError(f"the target {name!r} cannot be a part of {used[name]!r}")
    kinds = {}
    for name in candidates:
        if name in used and not (columns.features or name in chosen):
            request.note(f"column {name!r} is used only as a part of {used[name]!r}")
            continue
        kind = chosen.get(name) or header.kinds[name]
        unused = None if columns.features or name in chosen else header.unused.get(name)
        if unused or kind in _UNUSABLE:
            leave_out(name, unused or _UNUSABLE[kind], request)
        else:
            kinds[name] = kind
    kinds |= dict.fromkeys(parts, "text")
    features = tuple(kinds)
    kinds |= dict.fromkeys(roles.values(), "number")
    if "target" in roles:
        target = roles["target"]
        kinds[target] = _target_kind(target, chosen.get(target), header, request)
    declared |= header.declared.intersection(features).difference(chosen).union(parts)
    sources = {name: name for name in kinds}
    for name, found in parts.items():
        sources.update(zip(_keys(name, found), found, strict=True))
    return Plan(kinds, sources, features, roles, Spelling(), declared, hashed, parts=parts)


def _target_kind(name: str, declared: str | None, header: Header, request: Request) -> str:
    kind = declared or header.kind_as_target(name)
    if kind in ("vector", "date", "other"):
        raise InputError(f"the target {name!r} must hold numbers or labels, one for each row")
    if kind == "text" and not request.classify:
        raise InputError(
            f"the target {name!r} of {header.origin} holds text, and this loss needs numbers: "
            "for classes, use --loss logistic; for numbers stored as text, --numeric"
        )
    return "number" if kind == "unknown" and not request.classify else kind


def _plan_for_schema(header: Header, names: Names, request: Request, schema: Schema) -> Plan:
    roles, sources = {}, {}
    by_position = _match_by_position(header, names, request, schema)
    for role, word in request.roles().items():
        if getattr(request.columns, role) is not None:
            name = getattr(schema, role) or f"({role})"
            sources[name] = names.choose(word, flag(role))
        else:
            name = word
            is_absent = name not in by_position and names.find(name) is None
            if role == "weight" and is_absent and not request.need_target:
                request.lacks_weights(name)  # scikit-learn's own tools pass X and y alone
                continue
            sources[name] = by_position.get(name) or names.require(name, f"the model's {role}")
        roles[role] = name
    kinds = dict.fromkeys(roles.values(), "number")
    inputs = schema.named().inputs
    for column in inputs:
        kinds[column.name] = "text" if column.is_text else column.kind
        wanted = column.parts or (column.name,)
        for key, name in zip(_keys(column.name, wanted), wanted, strict=True):
            sources[key] = by_position.get(name) or names.require(name, "the model")
    parts = {column.name: column.parts for column in inputs if column.parts}
    texts = {sources[column.name] for column in inputs if column.is_text and not column.parts}
    for name in sorted(texts & {names.find(word) for word in request.options.numeric}):
        raise InputError(f"{name!r} cannot be in --numeric: the model has it as text")
    known = {c.name: Vocabulary.of(c.levels, c.baseline) for c in inputs if c.kind == "category"}
    if target := roles.get("target"):
        if schema.classes is not None and not has_boolean_classes(schema):
            kinds[target], known[target] = "text", Vocabulary.of(label_texts(schema.classes))
        elif schema.classes is not None or header.kind_as_target(sources[target]) == "boolean":
            kinds[target] = "boolean"
    features = tuple(column.name for column in inputs)
    hashed = frozenset(column.name for column in inputs if column.kind == "hashed")
    declared = frozenset(known) if request.extend else frozenset()
    return Plan(kinds, sources, features, roles, Spelling(), declared, hashed, known, parts=parts)


def has_boolean_classes(schema: Schema) -> bool:
    return [repr(label) for label in schema.classes or ()] == ["False", "True"]


def _match_by_position(
    header: Header, names: Names, request: Request, schema: Schema
) -> dict[str, str]:
    """Model names to table names, where one side has no names to match by."""
    nameless = schema.positional or schema.is_array
    # Names that only a part of the model's are among were meant as names, and one is missing.
    has_names = all if header.is_text else any
    if not header.positional and (not nameless or has_names(map(names.find, schema.source_names))):
        return {}
    extra = set(names.choose_all(request.keep, "--keep"))
    for role, word in request.roles().items():
        if getattr(request.columns, role) is not None:
            extra.add(names.choose(word, flag(role)))
        elif not schema.layout and (found := names.find(word)):
            extra.add(found)
    layout = list(schema.layout or schema.input_names)
    unlabelled = [name for name in layout if name != schema.target]
    for wanted in (layout, unlabelled, *[list(schema.source_names)] * (not header.is_text)):
        for offered in (list(names.names), [name for name in names.names if name not in extra]):
            if len(wanted) == len(offered):
                request.note("columns are matched to the model's by position")
                return dict(zip(wanted, offered, strict=True))
    raise InputError(
        f"{header.origin} has {len(names.names)} columns and the model's data had {len(layout)}; "
        "one of them has no column names, so they must agree in number and order"
    )
