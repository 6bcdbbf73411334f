"""From a profile to a schema, and to the counts that users are told."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.data.columns.cells import CellError, looks_like_number, loosely
from lss_dask.data.columns.plan import Header, Plan, leave_out
from lss_dask.data.columns.profile import ColumnProfile, Profile
from lss_dask.data.limits import MAX_FEATURES
from lss_dask.data.request import Request, counted, listed
from lss_dask.data.schema import MISSING_LEVEL, Input, Schema, sort_levels
from lss_dask.errors import InputError

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{{4}})"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?(\d\d)?)?"
_DATE = rf"(?i)^(({_DAY})([t ]{_TIME})?|{_TIME})$"
_DATE_NAME = re.compile(r"(?i)(^|[^a-z])(date|day|datum|month|timestamp)$|^date([^a-z]|$)")
_SERIAL_DATES = (25_569, 54_789)  # 1970 and 2050, as spreadsheets count days
_MANY_LEVELS = 1000
_FEWEST_IDS = 100


def settle_schema(header: Header, plan: Plan, profile: Profile, request: Request) -> Schema:
    """The schema to encode with: the model's if there is one, else what the profile shows."""
    if request.schema is None:
        schema = _new_schema(header, plan, profile, request)
    else:
        schema = (
            _extended(request.schema, plan, profile)
            if request.extend and profile.n_rows
            else request.schema
        )
    check_width(schema.n_features, header.origin)
    return schema


def check_width(n_features: int, origin: str) -> None:
    if n_features > MAX_FEATURES:
        raise InputError(f"{origin} gives {n_features:,} features; the limit is {MAX_FEATURES:,}")


def _new_schema(header: Header, plan: Plan, profile: Profile, request: Request) -> Schema:
    if profile.n_rows == 0:
        lacking = f" with a value for {plan.roles['target']!r}" if profile.n_dropped else ""
        raise InputError(f"{header.origin} has no rows{lacking}")
    inputs = []
    for name in plan.features:
        if reason := unusable(name, profile.columns[name], plan):
            leave_out(name, reason, request)
        else:
            inputs.append(make_input(name, profile.columns[name], plan, request))
    if not inputs:
        reasons = [f"{name}: {why}" for name, why in request.counts.get("left_out", {}).items()]
        raise InputError(
            f"{header.origin} has no column to use as a feature"
            + (f" ({listed(reasons, 4)})" if reasons else "")
        )
    classes: list | None = None
    if request.classify and "target" in plan.roles:
        target = profile.columns[plan.roles["target"]]
        if target.kind == "text":
            classes = sorted({*target.levels.to_pylist(), *map(str, request.classes)})
            _warn_of_lookalikes(plan.roles["target"], classes, request)
        elif target.kind == "boolean":
            classes = [False, True]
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
    )
    return schema.with_roles(plan.roles)


def unusable(name: str, column: ColumnProfile, plan: Plan) -> str | None:
    """Why a column makes no feature, if it makes none."""
    if not np.any(column.count):
        return "it is empty"
    if column.kind != "text" or name in plan.declared or name in plan.hashed:
        return None
    advice = "(see --categorical and --hash)"
    if column.levels is None:
        return f"it has over {column.limit:,} different texts, like an id {advice}"
    if pc.mean(pc.match_substring_regex(column.levels, _DATE)).as_py() > 0.9:
        return f"it holds dates or times {advice}"
    if len(column.levels) > max(_FEWEST_IDS, column.count / 2):
        share = f"{len(column.levels):,} different texts in {column.count:,} rows"
        return f"it has {share}, like an id {advice}"
    return None


def make_input(name: str, column: ColumnProfile, plan: Plan, request: Request) -> Input:
    if name in plan.hashed:
        return Input(name, "hashed", request.columns.hash_buckets)
    if column.kind != "text":
        mean = column.total / np.maximum(column.count, 1)
        if column.kind == "vector":
            return Input(name, "vector", len(mean), fill=tuple(mean.tolist()))
        if _SERIAL_DATES[0] < mean < _SERIAL_DATES[1] and _DATE_NAME.search(name):
            request.warn(f"column {name!r} is used as a number, but may hold spreadsheet dates")
        return Input(name, column.kind, fill=float(mean))
    levels = sort_levels(_levels_seen(column).to_pylist())
    if name not in plan.declared:
        if len(levels) > _MANY_LEVELS:
            request.warn(f"column {name!r} gives {len(levels):,} one-hot features (see --hash)")
        elif 2 * sum(map(looks_like_number, levels)) > len(levels):
            request.warn(f"column {name!r} is one-hot encoded as text, though it has numbers")
        _warn_of_lookalikes(name, levels, request)
    if request.columns.drop_first:
        return Input.category(name, levels[1:], baseline=levels[0])
    return Input.category(name, levels)


def _warn_of_lookalikes(name: str, levels: Sequence[str], request: Request) -> None:
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(loosely(level), level)) != level:
            request.warn(
                f"column {name!r} has values that differ only in spelling, such as {other!r} and "
                f"{level!r}; they are kept apart"
            )
            return


def _levels_seen(column: ColumnProfile) -> pa.Array:
    missing = pa.array([MISSING_LEVEL] * (column.missing > 0), pa.string())
    return pa.concat_arrays([column.levels, missing])


def _extended(schema: Schema, plan: Plan, profile: Profile) -> Schema:
    inputs = tuple(
        column.with_levels(_levels_seen(profile.columns[column.name]))
        if column.kind == "category"
        else column
        for column in schema.inputs
    )
    classes = schema.classes
    if classes is not None and plan.roles.get("target") in plan.known:
        classes = sorted({*classes, *profile.columns[plan.roles["target"]].levels.to_pylist()})
    return replace(schema, inputs=inputs, classes=classes)


def check_profile(
    schema: Schema,
    plan: Plan,
    profile: Profile,
    policy: str,
    place: Callable[[CellError], Exception],
) -> None:
    """Refuse what cannot be encoded. `place` puts the file's name to an error."""
    advice = "(--missing fill allows that)"
    if policy == "error" and profile.first_dropped is not None:
        problem = f"the target is missing {advice}"
        raise place(CellError(profile.first_dropped, plan.roles["target"], problem))
    for column in schema.named().inputs:
        seen = profile.columns[column.name]
        if seen.kind == "vector" and len(seen.total) != column.width:
            problem = f"lists of length {len(seen.total)}, where the model has {column.width}"
            raise place(CellError(0, column.name, problem))
        if seen.first_missing is None:
            continue
        if column.fill is None and not column.is_text:
            advice = "(NaN), and no mean is known to fill it with: fit with --full-scan"
        elif policy != "error":
            continue
        raise place(CellError(seen.first_missing, column.name, f"the value is missing {advice}"))


def report_profile(schema: Schema, plan: Plan, profile: Profile, request: Request) -> None:
    inputs = schema.named().inputs
    seen = {column.name: profile.columns[column.name] for column in inputs}
    filled = {name: column.missing for name, column in seen.items() if column.missing}
    unseen = {name: column.unseen for name, column in seen.items() if column.unseen}
    request.counts |= {"dropped_rows": profile.n_dropped, "filled": filled}
    request.counts["unseen"] = {} if request.extend else unseen
    if request.schema is None:
        encoded = [f"{c.name} ({c.width:,})" for c in inputs if c.kind == "category"]
        if encoded:
            request.note(f"one-hot columns, with their widths: {listed(encoded)}")
    if profile.n_dropped:
        rows = counted(profile.n_dropped, "row")
        request.change(f"dropped {rows} with no value for the target {plan.roles['target']!r}")
    texts = {column.name for column in inputs if column.is_text}
    messages = {
        "missing numbers are filled with the column's training mean": filled.keys() - texts,
        "missing text counts as a level of its own": filled.keys() & texts,
    }
    for message, names in messages.items():
        if names:
            request.change(f"{message}: {_tally({n: k for n, k in filled.items() if n in names})}")
    if unseen and request.extend:
        request.note(f"rows with new levels: {_tally(unseen)}")
    elif unseen:
        request.warn(
            f"rows with a level that the model lacks, which adds nothing: {_tally(unseen)}"
        )


def _tally(counts: dict[str, int]) -> str:
    return listed(f"{name} ({count:,})" for name, count in counts.items())
