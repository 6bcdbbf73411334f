"""SQL that reads a time and takes its parts, whatever the session's own time zone."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timezone

from lss_dask.data.formula.dates import ISO_TIME, zone_named
from lss_dask.errors import InputError
from lss_dask.export.dialects import SqlDialect
from lss_dask.export.expression import DatePart, Time
from lss_dask.export.sql_columns import ColumnReader, case

_ISO = ISO_TIME.replace(r"\d", "[0-9]").replace("\\.", "[.]")  # no backslash to escape


@dataclass(frozen=True)
class _TimeSyntax:
    """Templates that give seconds since 1970; and the `clock` of a zone at so many seconds."""

    of_zoned: str
    of_naive: str
    clock: str
    is_instant: str | None = None  # a type whose text may not tell its zone
    iso_weekday: str = "isodow"


_SYNTAX = {
    "duckdb": _TimeSyntax(
        "epoch(TRY_CAST({} AS TIMESTAMPTZ))",
        "epoch(TRY_CAST({} AS TIMESTAMP))",
        "timezone({1}, to_timestamp({0}))",
    ),
    "postgres": _TimeSyntax(
        "extract(epoch FROM {}::timestamptz)::float8",
        "extract(epoch FROM {}::timestamp)::float8",
        "(to_timestamp({0}) AT TIME ZONE {1})",
    ),
    "spark": _TimeSyntax(
        "(unix_micros(try_cast({} AS TIMESTAMP)) / 1e6D)",
        "(timestampdiff(MICROSECOND, TIMESTAMP_NTZ'1970-01-01', try_cast({} AS TIMESTAMP_NTZ)) "
        "/ 1e6D)",
        "convert_timezone('UTC', {1}, TIMESTAMP_NTZ'1970-01-01' + make_dt_interval(0, 0, 0, {0}))",
        "typeof({}) = 'timestamp'",
        "dow_iso",
    ),
}


def time_of(columns: ColumnReader, node: Time) -> str:
    dialect, syntax = columns.dialect, _syntax(columns.dialect, f"the time in {node.name!r}")
    column, matches = dialect.identifier(node.name), dialect.matches or ""

    def seconds(text: str) -> str:
        # Some databases read an offset only after seconds.
        full = case([(f"substr({text}, 17, 1) = ':'", text)], _with_seconds(text))
        branches = [
            (columns.among(text, node.words), dialect.number(node.fill)),
            (matches.format(text, ".{16,}(Z|[+-][0-9:]+)"), syntax.of_zoned.format(f"({full})")),
            (matches.format(text, _ISO), syntax.of_naive.format(text)),
        ]
        if syntax.is_instant:
            instant = syntax.is_instant.format(column), syntax.of_zoned.format(column)
            branches.insert(1, instant)
        return case(branches)

    text = f"coalesce({columns.trimmed(node.name)}, '')"
    return columns.let(f"replace(replace({text}, ' UTC', 'Z'), 'UTC', 'Z')", seconds)


def part_of(dialect: SqlDialect, node: DatePart, seconds: str) -> str:
    syntax, zone = _syntax(dialect, f"{node.part}()"), zone_named(node.zone)
    name, seconds = node.zone, f"floor({seconds})"
    if isinstance(zone, timezone):  # databases differ on the sign of a fixed offset
        name, seconds = "UTC", f"({seconds} + {int(zone.utcoffset(None).total_seconds())})"
    field = {"weekday": syntax.iso_weekday, "dayofyear": "doy"}.get(node.part, node.part)
    found = f"extract({field} FROM {syntax.clock.format(seconds, dialect.literal(name))})"
    return dialect.as_double.format(f"({found} - {int(node.part == 'weekday')})")


def _with_seconds(text: str) -> str:
    return f"substr({text}, 1, 16) || ':00' || substr({text}, 17)"


def _syntax(dialect: SqlDialect, what: str) -> _TimeSyntax:
    if dialect.name not in _SYNTAX:
        raise InputError(f"{what} needs time zones, and {dialect.name} has none")
    return _SYNTAX[dialect.name]
