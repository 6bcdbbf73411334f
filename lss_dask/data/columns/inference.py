"""From a profile to a schema, and to the counts that users are told."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.columns.cells import CellError, looks_like_number
from lss_dask.data.columns.plan import SEE_CATEGORICAL, ColumnPlan, Header, leave_out
from lss_dask.data.columns.profile import ColumnProfile, TableProfile
from lss_dask.data.columns.respelling import LABEL, are_mixed_truths, first_lookalikes
from lss_dask.data.columns.times import DATE_OR_TIME, are_times
from lss_dask.data.features import Input
from lss_dask.data.formula.differences import rounded_columns
from lss_dask.data.formula.settling import formula_schema
from lss_dask.data.levels.order import sorted_levels
from lss_dask.data.limits import MAX_FEATURES, MAX_LEVELS
from lss_dask.data.names import fold
from lss_dask.data.request import Request, counted, listed
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, option

_DATE_NAME = re.compile(
    r"(?i:(^|[^a-z])(date|datum|fecha|day|month|time(stamp)?|dob|since|until)([^a-z]|$)"
    r"|(date|datum|birthday|[_ ](at|on|dt)|created|updated|joined|opened|closed)$)|[a-z]Date"
)
_ID_NAME = re.compile(
    r"(?i:(^|[_ .-])(id|uid|key|zip|zip_?code|post(al)?_?code)$|^id[_ .-]|^(index|unnamed: \d+)$"
    r"|^(user|item|customer|product|order|account|session|row)id$)|[a-z]I[dD]$|^ID[a-z]"
)
_TOTAL = re.compile(r"(?i)((?:grand |sub[ -]?)totals?:?)|(.+) (?:sub)?total|(?:sub)?total:? (.+)")
# Up to 2050: as spreadsheets count days, as 20240131, in seconds and in milliseconds.
_DATES_AS_NUMBERS = ((18_264, 54_789), (19_500_101, 20_500_101), (3e8, 2.6e9), (3e11, 2.6e12))
_MANY_LEVELS = 1000
_FEWEST_IDS = 100


def settle_schema(
    header: Header, plan: ColumnPlan, profile: TableProfile, request: Request
) -> Schema:
    """The schema to encode with: the model's if there is one, else what the profile shows."""
    if request.schema is None:
        schema = _new_schema(header, plan, profile, request)
        schema = formula_schema(schema, plan, profile, request) if plan.recipe else schema
    elif request.extend and profile.n_rows:
        schema = request.schema.with_plain(_extended(request.schema.plain, plan, profile, request))
    else:
        schema = request.schema
    n_levels = sum(column.width for column in schema.inputs if column.kind == "category")
    if n_levels > MAX_LEVELS:
        raise InputError(
            f"{header.origin} has {n_levels:,} levels; the limit is {MAX_LEVELS:,}: use "
            f"{option('hashed')}"
        )
    check_width(schema.n_features - n_levels, header.origin)
    return schema


def check_width(n_features: int, origin: str) -> None:
    if n_features > MAX_FEATURES:
        raise InputError(f"{origin} gives {n_features:,} features; the limit is {MAX_FEATURES:,}")


def _new_schema(
    header: Header, plan: ColumnPlan, profile: TableProfile, request: Request
) -> Schema:
    if profile.n_rows == 0:
        lacking = f" with a value for {listed(map(repr, profile.lacking))}" * bool(profile.lacking)
        lacking += f" that meet {option('where')}" * bool(plan.where)
        raise InputError(f"{header.origin} has no rows{lacking}")
    inputs = []
    for name in plan.features:
        if reason := unusable(name, profile.columns[name], plan):
            if plan.recipe and name not in plan.recipe.optional:
                problem, has_advice, _ = reason.partition(" (see ")
                advice = problem + f"; C({name}) makes a category of it" * bool(has_advice)
                raise InputError(f"the formula cannot use {name!r}: {advice}")
            if name in profile.lacking:
                raise InputError(
                    f"{option('missing', 'drop')} would drop rows for {name!r}, which is no "
                    f"feature since {reason}: name it in {option('drop')}"
                )
            leave_out(name, reason, request)
        else:
            inputs.append(make_input(name, profile.columns[name], plan, request))
    if not inputs and (plan.features or not plan.recipe):  # a formula may have the intercept alone
        reasons = [f"{name}: {why}" for name, why in request.counts.get("left_out", {}).items()]
        raise InputError(
            f"{header.origin} has no column to use as a feature"
            + (f" ({listed(reasons, 4)}) {SEE_CATEGORICAL}" if reasons else "")
        )
    classes: list | None = None
    if request.classify and "target" in plan.roles:
        target = profile.columns[plan.roles["target"]]
        if target.kind == "text":
            classes = sorted({*target.levels.to_pylist(), *map(str, request.classes)})
            _check_classes(classes, plan, request)
        elif target.kind == "boolean":
            classes = [False, True]
    used = {column.name for column in inputs}
    labels = zip(header.kinds, header.labels, strict=False)
    schema = Schema(
        tuple(inputs),
        classes=classes,
        missing=request.columns.missing or "fill",
        na_values=plan.spelling.na_values,
        default_na=plan.spelling.default_na_text,
        layout=tuple(header.kinds),
        delimiter=header.marks[0],
        decimal=header.marks[1],
        positional=header.positional,
        labels=tuple(label for name, label in labels if name in used),
        units=tuple(plan.units.items()),
        exact_text=True,
        where=request.where,
    )
    return schema.with_roles(plan.roles)


def unusable(name: str, column: ColumnProfile, plan: ColumnPlan) -> str | None:
    """Why a column makes no feature, if it makes none."""
    if not np.any(column.count):
        return "it is empty"
    if column.kind != "text" or name in plan.declared or name in plan.hashed:
        return None
    advice = SEE_CATEGORICAL
    if column.levels is not None and all(map(looks_like_number, column.levels.to_pylist())):
        advice = f"(see {option('numeric')}, {option('categorical')} and {option('hashed')})"
    if column.levels is None:
        return f"it has over {column.limit:,} different texts, like an id {advice}"
    if pc.mean(pc.match_substring_regex(column.levels, DATE_OR_TIME)).as_py() > 0.9:
        return f"it holds dates or times {advice}"
    if len(column.levels) > max(_FEWEST_IDS, column.count / 2):
        share = f"{len(column.levels):,} different texts in {column.count:,} rows"
        return f"it has {share}, like an id {advice}"
    return None


def make_input(name: str, column: ColumnProfile, plan: ColumnPlan, request: Request) -> Input:
    tokens, parts = plan.tokens.get(name) if column.is_set else None, plan.parts.get(name)
    if name in plan.hashed:
        return Input(name, "hashed", plan.hashed[name], parts=parts, tokens=tokens)
    if column.kind != "text":
        mean = column.total / np.maximum(column.count, 1)
        if column.kind == "vector":
            return Input(name, "vector", len(mean), fill=tuple(mean.tolist()))
        is_doubtful = _DATE_NAME.search(name) and _is_plain(name, plan, request)
        if is_doubtful and any(low < mean < high for low, high in _DATES_AS_NUMBERS):
            request.warn(
                f"column {name!r} is used as a number, but may hold spreadsheet dates or "
                f"timestamps: name it in {option('drop')}, or in {option('numeric')} if it is "
                "meant so"
            )
        elif _ID_NAME.search(name) and column.kind == "number" and _is_plain(name, plan, request):
            request.warn(
                f"column {name!r} is used as a number, but is named like an id, on which a slope "
                f"means nothing: name it in {option('drop')} or {option('categorical')}, or in "
                f"{option('numeric')} if it is meant so"
            )
        return Input(name, column.kind, fill=float(mean))
    category = Input.category(name, sorted_levels(column.levels_seen))
    if tokens and tokens.words:
        return replace(category, parts=parts, tokens=tokens)
    if name not in plan.declared:
        levels = category.levels.to_pylist()
        if len(levels) > _MANY_LEVELS:
            request.warn(
                f"column {name!r} gives {len(levels):,} one-hot features (see {option('hashed')})"
            )
        elif 2 * sum(map(looks_like_number, levels)) > len(levels):
            request.warn(
                f"column {name!r} is one-hot encoded as text, though it has numbers (see "
                f"{option('numeric')})"
            )
    _warn_of_lookalikes(name, category.levels, request)
    if total := _first_total(category.levels):
        request.warn(
            f"column {name!r} has the level {total!r}: if such rows are totals of others, remove "
            "them, since they are fitted as data"
        )
    category = replace(category, parts=parts, tokens=tokens)
    has_baseline = request.columns.drop_first and fold(name) not in map(fold, request.absorbed)
    has_baseline &= not tokens  # a set's levels do not sum to 1
    return category.without_first_level() if has_baseline and not plan.recipe else category


def _first_total(levels: pa.Array) -> str | None:
    """A level such as "Subtotal", or "North Total" beside "North"."""
    few = levels.to_pylist() if len(levels) <= _MANY_LEVELS else []
    matches = filter(None, map(_TOTAL.fullmatch, few))
    return next((m[0] for m in matches if m[1] or (m[2] or m[3]) in few), None)


def _is_plain(name: str, plan: ColumnPlan, request: Request) -> bool:
    """Whether a feature is a column of the table that the user has not called numeric."""
    return name not in plan.computed and fold(name) not in map(fold, request.options.numeric)


def _check_classes(classes: Sequence[str], plan: ColumnPlan, request: Request) -> None:
    name = plan.roles["target"]
    if not are_mixed_truths(classes):
        advice = f" ({option('merge_labels')} joins them)"
        _warn_of_lookalikes(name, pa.array(classes, pa.string()), request, advice)
        return
    problem = (
        f"the target {name!r} spells true and false in several ways ({listed(classes)}): "
        f"{option('merge_labels')} makes two classes of them"
    )
    if name not in plan.declared:
        raise InputError(f"{problem}, and {option('categorical')} keeps them apart")
    request.warn(problem)


def _warn_of_lookalikes(name: str, levels: pa.Array, request: Request, advice: str = "") -> None:
    if pair := first_lookalikes(levels):
        request.warn(
            f"column {name!r} has values that differ only in spelling, such as {pair[0]!r} and "
            f"{pair[1]!r}; they are kept apart{advice}"
        )


def _extended(schema: Schema, plan: ColumnPlan, profile: TableProfile, request: Request) -> Schema:
    inputs = tuple(
        column.with_levels(profile.columns[column.name].levels_seen)
        if column.kind == "category" and (profile.columns[column.name].found or not request.vetted)
        else column
        for column in schema.inputs
    )
    for before, column in zip(schema.inputs, inputs, strict=True):
        if column.kind == "category" and not before.width:  # such as a cluster column, new here
            _warn_of_lookalikes(column.name, column.levels, request)
    classes = schema.classes
    if classes is not None and plan.roles.get("target") in plan.known and not request.vetted:
        classes = sorted({*classes, *profile.columns[plan.roles["target"]].levels.to_pylist()})
        if len(classes) > len(schema.classes or ()):
            _check_classes(classes, plan, request)
    return replace(schema, inputs=inputs, classes=classes)


def check_profile(
    schema: Schema,
    plan: ColumnPlan,
    profile: TableProfile,
    request: Request,
    place: Callable[[CellError], Exception],
) -> None:
    """Refuse what cannot be encoded. `place` puts the file's name to an error."""
    policy = request.columns.missing or schema.missing
    advice = f"({option('missing', 'fill')} allows that)"
    if policy == "error" and profile.first_dropped is not None:
        problem = f"the target is missing {advice}"
        raise place(CellError(profile.first_dropped, plan.roles["target"], problem))
    for column in schema.plain.named().inputs:
        seen = profile.columns[column.name]
        if seen.kind == "vector" and len(seen.total) != column.width:
            problem = f"lists of length {len(seen.total)}, where the model has {column.width}"
            raise place(CellError(0, column.name, problem))
        if seen.first_missing is None:
            continue
        if column.fill is None and not column.is_text:
            advice = f"(NaN), and no mean is known to fill it with: fit with {option('full_scan')}"
        elif policy != "error":
            continue
        raise place(CellError(seen.first_missing, column.name, f"the value is missing {advice}"))


def report_profile(
    schema: Schema, plan: ColumnPlan, profile: TableProfile, request: Request
) -> None:
    inputs = tuple(c for c in schema.plain.named().inputs if c.fill == c.fill)  # NaN is no fill
    seen = {column.name: profile.columns[column.name] for column in inputs}
    filled = {name: column.missing for name, column in seen.items() if column.missing}
    unseen = {name: column.unseen for name, column in seen.items() if column.unseen}
    sets = {column.name: column.tokens for column in inputs if column.tokens}
    if new := {n: unseen.pop(n) for n, own in sets.items() if own.words and n in unseen}:
        request.note(f"rows with words that the model lacks: {_tally(new)}")
    if empty := {name: count for name, count in filled.items() if name in sets}:
        request.note(f"missing lists and texts count as empty: {_tally(empty)}")
    if outside := {name: unseen.pop(name) for name in plan.ranges if name in unseen}:
        tell = request.note if request.extend else request.warn
        tell(f"rows outside a spline's boundary knots, where it is extrapolated: {_tally(outside)}")
    request.counts |= {"dropped_rows": profile.n_dropped - profile.n_filtered, "filled": filled}
    request.counts["unseen"] = {} if request.extend else unseen
    if request.schema is None:
        encoded = [f"{c.name} ({c.width:,})" for c in schema.inputs if c.kind == "category"]
        if encoded:
            request.note(f"one-hot columns, with their widths: {listed(encoded)}")
    _report_dropped(plan, profile, request)
    texts = {column.name for column in inputs if column.is_text}
    messages = {
        "missing numbers are filled with the column's training mean": filled.keys() - texts,
        "missing text counts as a level of its own": filled.keys() & texts - sets.keys(),
    }
    for message, names in messages.items():
        if names:
            request.change(f"{message}: {_tally({n: k for n, k in filled.items() if n in names})}")
    single = [name for name, c in profile.columns.items() if c.kind == "number" and c.single]
    huge = [name for name, column in profile.columns.items() if column.is_huge]
    for computed in plan.computed.values():
        for warning in rounded_columns(computed.expression, computed.is_text, single, huge):
            request.warn(warning)
    if schema.exact_text or request.schema is None:
        _report_spellings(plan, profile, request)
    target = profile.columns.get(plan.roles.get("target", ""), ColumnProfile())
    if example := target.respelled.get(LABEL):
        request.change(
            "labels are matched to the classes that they spell, such as {!r} to {!r}".format(
                *example
            )
        )
    if unseen and request.extend:
        request.note(f"rows with new levels: {_tally(unseen)}")
    elif unseen:
        times = (c for c in inputs if c.name in unseen and are_times(c.levels))
        hints = (f"; its times of {c.name!r} are like {c.levels[-1].as_py()!r}" for c in times)
        request.warn(
            f"rows with a level that the model lacks, which adds nothing: {_tally(unseen)}"
            + next(hints, "")
        )


def _report_dropped(plan: ColumnPlan, profile: TableProfile, request: Request) -> None:
    counts = request.counts
    if plan.where is not None:
        counts["filtered_rows"] = n_rows = profile.n_filtered + counts.get("skipped_rows", 0)
        n_files = counts.get("skipped_files", 0)
        unread = f", and {counted(n_files, 'file')} that it did not read" * bool(n_files)
        tell = request.change if n_rows or n_files else request.note
        tell(f"{option('where')} left out {counted(n_rows, 'row')}{unread}")
    if counts["dropped_rows"]:
        rows = counted(counts["dropped_rows"], "row")
        if plan.complete:
            request.change(f"dropped {rows} with missing values: {_tally(dict(profile.lacking))}")
        else:
            request.change(f"dropped {rows} with no value for the target {plan.roles['target']!r}")


def _report_spellings(plan: ColumnPlan, profile: TableProfile, request: Request) -> None:
    for name in filter(profile.columns.__contains__, plan.points):
        found = profile.columns[name].respelled
        if len(texts := sorted(found[form][0] for form in found if form != LABEL)) > 1:
            request.warn(
                f"column {name!r} writes whole numbers in several ways, such as {texts[0]!r} and "
                f"{texts[1]!r}; equal numbers count as one level"
            )


def _tally(counts: dict[str, int]) -> str:
    return listed(f"{name} ({count:,})" for name, count in counts.items())
