"""Deciding which columns of a table to read, as what, and in which role."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from lss_dask.data.columns.carried import with_carried
from lss_dask.data.columns.cells import Spelling, label_texts
from lss_dask.data.columns.combined import parts_of
from lss_dask.data.columns.plan import (
    KEPT,
    ROWS,
    UNUSABLE,
    ColumnPlan,
    Header,
    choose_features,
    leave_out,
    separated,
    source_keys,
)
from lss_dask.data.columns.respelling import Points
from lss_dask.data.formula.binding import FormulaBinder, with_columns_of, with_computed
from lss_dask.data.formula.column_types import typed
from lss_dask.data.formula.computed import Computed
from lss_dask.data.formula.dates import PARTS
from lss_dask.data.formula.syntax import parse_condition
from lss_dask.data.levels.search import Vocabulary, with_points
from lss_dask.data.levels.tokens import Tokens
from lss_dask.data.limits import MAX_COLUMNS
from lss_dask.data.names import Names
from lss_dask.data.request import Request, listed
from lss_dask.data.schema import ROLES, Schema
from lss_dask.errors import InputError, option


def make_plan(header: Header, request: Request) -> ColumnPlan:
    if len(header.kinds) > MAX_COLUMNS:
        raise InputError(
            f"{header.origin} has {len(header.kinds):,} columns; the limit for a table is "
            f"{MAX_COLUMNS:,} (Zarr and LIBSVM hold more)"
        )
    names = Names(list(header.kinds), header.origin)
    if request.need_target and "target" not in request.roles() and not request.has_new_formula:
        raise InputError(
            f"name the target with {option('target')}; the columns are {listed(names.names, 30)}"
        )
    if request.has_new_formula:
        plan = FormulaBinder(header, names, request).plan()
    elif request.schema is None:
        plan = _plan_afresh(header, names, request)
    else:
        plan = _plan_for_schema(header, names, request, request.schema)
    plan = _with_filters(plan, header, names, request)
    plan = with_carried(plan, header, names, request)
    _warn_of_positions(header, names, request)
    kept = {KEPT + name: name for name in names.choose_all(request.keep, option("keep"))}
    if not plan.sources:  # a model of the intercept alone still needs to know how many rows
        plan = replace(plan, sources={ROWS: names.names[0]} if names.names else {})
    return replace(
        plan,
        sources={**plan.sources, **kept},
        spelling=spelling(request, header.is_text),
        finds_classes=request.classify and request.schema is None,
        any_label=request.any_label,
        units=_units(plan, header, request.schema),
        points=_points(plan, header, request.schema),
        merge_labels=_merges_labels(plan, request),
    )


def _with_filters(plan: ColumnPlan, header: Header, names: Names, request: Request) -> ColumnPlan:
    if request.is_weighted and request.missing == "drop":
        plan = replace(plan, complete=(*plan.features, *plan.roles.values()))
    if not (text := request.where):
        return plan
    where = typed(parse_condition(text).expression, text, header, names, request, option("where"))
    if not where.is_truth and header.kinds[where.value] != "unknown":
        raise InputError(f"{option('where')} must be a condition, and {text} is not true or false")
    plan, (where,) = with_columns_of(plan, [where], str)
    return replace(plan, where=where)


def _warn_of_naive_times(header: Header, plan: ColumnPlan, request: Request) -> None:
    """A fit may have taken its zone from a column that now has none."""
    written = request.schema.formula.text if request.schema and request.schema.formula else ""
    for node in (n for own in plan.computed.values() for n in own.expression.nodes()):
        if node.op in PARTS and node.value != "UTC" and node.value not in written:
            source = plan.sources[node.columns[0]]
            if header.kinds[source] == "date" and source not in header.zones:
                request.warn(
                    f"column {source!r} has no time zone, so its times are taken to be in UTC and "
                    f"converted to {node.value}, the zone that it had in the fit"
                )


def _warn_of_positions(header: Header, names: Names, request: Request) -> None:
    """A number gives a column's position here, but in Python and in an export it is a value."""
    for role in () if header.positional else ROLES[1:]:
        word = getattr(request.columns, role) or ""
        if word.lstrip("-").isdigit() and names.find(word) is None:
            request.warn(
                f"{option(role, word)} is the column at that position, "
                f"{names.choose(word, option(role))!r}"
                + f": for that value in every row, write {word}.0"
                * (request.schema is not None)
            )


def _units(plan: ColumnPlan, header: Header, schema: Schema | None) -> dict[str, str]:
    numbers = [name for name, kind in plan.kinds.items() if kind == "number"]
    known = header.units if schema is None else dict(schema.units)
    return {name: known[name] for name in numbers if name in known}


def _points(plan: ColumnPlan, header: Header, schema: Schema | None) -> dict[str, Points]:
    def choose(name: str) -> Points:
        if name == plan.roles.get("target") or (schema and not schema.exact_text):
            return Points.TRIM_ALL
        if name in plan.parts:
            return Points.TRIM
        if name in plan.known:
            return _points_for(plan.known[name])
        return Points.TRIM if name in plan.hashed or name in header.printed else Points.KEEP

    texts = (name for name, kind in plan.kinds.items() if kind in ("text", "unknown"))
    return {name: choose(name) for name in texts if plan.tokens.get(name, Tokens()).is_list}


def _points_for(known: Vocabulary) -> Points:
    if known.baseline is None or not ("." in known.baseline or len(with_points(known.levels))):
        return Points.for_levels(known.levels)
    return Points.for_levels(pa.concat_arrays([known.levels, pa.array([known.baseline])]))


def _merges_labels(plan: ColumnPlan, request: Request) -> bool:
    is_numbers = plan.kinds.get(plan.roles.get("target", "")) == "number"
    if request.options.merge_labels and is_numbers and not request.skip_idle_options:
        raise InputError(
            f"{option('merge_labels')} is for a target of text, and this one holds numbers"
        )
    return request.options.merge_labels


def spelling(request: Request, is_text: bool) -> Spelling:
    options, schema = request.options, request.schema
    return Spelling(
        na_values=tuple(dict.fromkeys((schema.na_values if schema else ()) + options.na_values)),
        default_na_text=options.default_na and (schema.default_na if schema else is_text),
        default_na_numbers=options.default_na,
    )


def _plan_afresh(header: Header, names: Names, request: Request) -> ColumnPlan:
    columns = request.columns
    roles = {role: names.choose(word, option(role)) for role, word in request.roles().items()}
    parts = {word: found for word in columns.categorical if (found := parts_of(word, names))}
    for word in (word for word in request.absorbed if word not in parts):
        names.require(word, option("absorb"))
    plain = [word for word in columns.categorical if word not in parts]
    declared = frozenset(names.choose_all(plain, option("categorical")))
    hashed = frozenset(names.choose_all(columns.hashed, option("hashed")))
    split = separated(names, columns)
    declared |= split.keys() - hashed
    candidates = choose_features(names, roles, request, parts)
    if not request.need_target and columns.target is not None:
        target = names.choose(columns.target, option("target"))
        candidates = [name for name in candidates if name != target]
    for name in sorted((declared - {roles.get("target")} | hashed).difference(candidates)):
        raise InputError(
            f"{name!r} is in {option('categorical')} or {option('hashed')}, but is not a feature"
        )
    for name in sorted(declared & hashed):
        raise InputError(
            f"{name!r} cannot be in both {option('categorical')} and {option('hashed')}"
        )
    numeric = dict.fromkeys(names.choose_all(request.options.numeric, option("numeric")), "number")
    for name in sorted((declared | hashed) & numeric.keys()):
        raise InputError(
            f"{name!r} cannot be in {option('numeric')} and in {option('categorical')} or "
            f"{option('hashed')}"
        )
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
        if unused or kind in UNUSABLE:
            leave_out(name, unused or UNUSABLE[kind], request)
        else:
            kinds[name] = kind
    kinds |= dict.fromkeys(parts, "text")
    features = tuple(kinds)
    kinds |= dict.fromkeys(roles.values(), "number")
    if "target" in roles:
        target = roles["target"]
        kinds[target] = header.target_kind(target, chosen.get(target), request.classify)
    declared |= header.declared.intersection(features).difference(chosen).union(parts)
    sources = {name: name for name in kinds}
    for name, found in parts.items():
        sources.update(zip(source_keys(name, found), found, strict=True))
    buckets = dict.fromkeys(sorted(hashed), columns.hash_buckets)
    plan = ColumnPlan(kinds, sources, features, roles, Spelling(), declared, buckets, parts=parts)
    levelled = (name for name in features if chosen.get(name) == "text")
    tokens = {name: Tokens() for name in levelled if header.may_hold_lists(name)}
    return replace(plan, tokens=tokens | split)


def _plan_for_schema(header: Header, names: Names, request: Request, schema: Schema) -> ColumnPlan:
    roles, sources = {}, {}
    by_position = _match_by_position(header, names, request, schema)

    def locate(name: str, asker: str = "the model") -> str:
        return by_position.get(name) or names.require(name, asker)

    computed, ranges, schema = _computed_for(schema, request), schema.ranges, schema.plain
    for role, word in request.roles().items():
        if getattr(schema, role) in computed:
            roles[role] = getattr(schema, role)
            continue
        if getattr(request.columns, role) is not None:
            name = getattr(schema, role) or f"({role})"
            sources[name] = names.choose(word, option(role))
        else:
            name = word
            is_absent = name not in by_position and names.find(name) is None
            if role == "weight" and is_absent and not request.need_target:
                request.lacks_weights(name)  # scikit-learn's own tools pass X and y alone
                continue
            sources[name] = locate(name, f"the model's {role}")
        roles[role] = name
    kinds, inputs = dict.fromkeys(sources, "number"), schema.named().inputs
    read = [column for column in inputs if column.name not in computed]
    for column in read:
        kinds[column.name] = "text" if column.is_text else column.kind
        wanted = column.parts or (column.name,)
        sources.update(zip(source_keys(column.name, wanted), map(locate, wanted), strict=True))
    parts = {column.name: column.parts for column in read if column.parts}
    texts = {sources[column.name] for column in read if column.is_text and not column.parts}
    for name in sorted(texts & {names.find(word) for word in request.options.numeric}):
        raise InputError(f"{name!r} cannot be in {option('numeric')}: the model has it as text")
    known = {c.name: Vocabulary.of(c.levels, c.baseline) for c in inputs if c.kind == "category"}
    if (target := roles.get("target")) and target not in computed:
        is_boolean = [repr(label) for label in schema.classes or ()] == ["False", "True"]
        if schema.classes is not None and not is_boolean:
            kinds[target], known[target] = "text", Vocabulary.of(label_texts(schema.classes))
        elif schema.classes is not None or header.kind_as_target(sources[target]) == "boolean":
            kinds[target] = "boolean"
    features = tuple(column.name for column in inputs)
    hashed = {column.name: column.width for column in inputs if column.kind == "hashed"}
    declared = frozenset(known) if request.extend else frozenset()
    plan = ColumnPlan(kinds, sources, features, roles, Spelling(), declared, hashed, known)
    tokens = {column.name: column.tokens for column in inputs if column.tokens}
    plan = with_computed(replace(plan, parts=parts, ranges=ranges, tokens=tokens), computed, locate)
    _warn_of_naive_times(header, plan, request)
    return plan


def _computed_for(schema: Schema, request: Request) -> dict[str, Computed]:
    """What the model's formula computes, of the features and the roles that are wanted."""
    if (formula := schema.formula) is None:
        return {}
    found = {v.name: Computed(v.expression, v.is_text) for v in formula.variables if v.expression}
    if formula.offset and "offset" in request.roles() and request.columns.offset is None:
        found[str(schema.offset)] = Computed(formula.offset)
    if formula.response and request.has_target:
        if "target" in request.given or request.columns.target is not None:
            raise InputError(
                f"the model's formula computes {schema.target}, so leave {option('target')} out"
            )
        found[str(schema.target)] = Computed(formula.response)
    return found


def _match_by_position(
    header: Header, names: Names, request: Request, schema: Schema
) -> dict[str, str]:
    """Model names to table names, where one side has no names to match by."""
    nameless = schema.positional or schema.is_array
    # Names that only a part of the model's are among were meant as names, and one is missing.
    has_names = all if header.is_text else any
    if not header.positional and (not nameless or has_names(map(names.find, schema.source_names))):
        return {}
    extra = set(names.choose_all(request.keep, option("keep")))
    for role, word in request.roles().items():
        if getattr(request.columns, role) is not None:
            extra.add(names.choose(word, option(role)))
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
