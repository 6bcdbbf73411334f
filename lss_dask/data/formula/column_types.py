"""An expression against a table's header: each column's own name, and how it is read."""

from __future__ import annotations

from dataclasses import replace
from datetime import UTC, datetime

from lss_dask.data.columns.plan import Header
from lss_dask.data.formula.dates import PARTS, seconds_of, zone_named
from lss_dask.data.formula.differences import differences_in_meaning, in_single_precision
from lss_dask.data.formula.expression import COMPARISONS, Expression
from lss_dask.data.names import Names
from lss_dask.data.request import Request
from lss_dask.errors import InputError, option


def typed(
    expression: Expression,
    text: str,
    header: Header,
    names: Names,
    request: Request,
    owner: str = "the formula",
) -> Expression:
    """The expression that was written as `text`, ready to be evaluated on this table."""
    numeric = {*names.choose_all(request.options.numeric, option("numeric"))}
    numeric |= request.digit_folders

    def typed_leaf(leaf: Expression) -> Expression:
        name = names.require(leaf.value, owner)
        kind = "number" if name in numeric else header.kind_as_target(name)
        if leaf.op == "time" and kind not in ("date", "text", "unknown"):
            advice = ": for seconds since 1970, write hour(from_unixtime(x))" * (kind == "number")
            raise InputError(
                f"{owner}'s {text} needs dates or times, and {name!r} is a column of kind "
                f"{kind}{advice}"
            )
        if leaf.op in ("text", "time"):
            return replace(leaf, value=name)
        if kind not in ("number", "boolean", "unknown"):
            raise InputError(
                f"{owner}'s {text} needs numbers, and {name!r} is a column of kind {kind} (see "
                f"{option('numeric')})"
            )
        return Expression("boolean" if kind == "boolean" else "number", value=name)

    expression = _with_zones(expression.with_leaves(typed_leaf), header)
    for warning in differences_in_meaning(expression, text):
        request.warn(warning.replace("the formula", owner, 1))
    return in_single_precision(expression, header.single)


def _with_zones(node: Expression, header: Header) -> Expression:
    """Date parts and written times that name no zone get that of their column, or UTC."""
    node = replace(node, args=tuple(_with_zones(argument, header) for argument in node.args))
    own = (header.zones.get(argument.value) for argument in node.args if argument.op == "time")
    zone = next(own, None) or "UTC"
    if node.op in PARTS:
        zone_named(node.value or zone)
        return replace(node, value=node.value or zone)
    if node.op not in COMPARISONS or node.value is None:
        return node

    def in_zone(argument: Expression) -> Expression:
        if argument.op != "constant":
            return argument
        clock = datetime.fromtimestamp(argument.value, UTC).replace(tzinfo=None)
        return replace(argument, value=seconds_of(clock, zone_named(zone)))

    return Expression(node.op, tuple(map(in_zone, node.args)))
