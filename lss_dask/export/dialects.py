"""What the databases write differently. Templates take their arguments by position."""

from __future__ import annotations

import math
import string
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

from lss_dask.data.request import listed
from lss_dask.errors import InputError

# The encoder trims NUL and byte order marks, and then these.
SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))
SPACE_CLASS = r"[\p{Z}\t-\r\x1c-\x1f\x85]"  # the same, to RE2 and Java
_LONGEST_CHAIN = 50  # parsers limit an expression's depth, SQLite's and DuckDB's to 1,000
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def chained(parts: Sequence[str], joint: str, around: str = "({})") -> str:
    """The parts joined, in groups that keep the tree shallow."""
    while len(parts) > _LONGEST_CHAIN:
        groups = [parts[k : k + _LONGEST_CHAIN] for k in range(0, len(parts), _LONGEST_CHAIN)]
        parts = [chained(group, joint, around) for group in groups]
    return parts[0] if len(parts) == 1 else around.format(joint.join(parts))


def _quoted(text: str, mark: str = "'") -> str:
    return mark + text.replace(mark, 2 * mark) + mark


def _by_code_points(function: str) -> Callable[[str], str]:
    """Characters that cannot be seen are spelled out, since editors and drivers change them."""

    def literal(text: str) -> str:
        if text.isprintable():
            return _quoted(text)
        parts = []
        for is_plain, run in groupby(text, str.isprintable):
            piece = "".join(run)
            parts += [_quoted(piece)] if is_plain else [f"{function}({ord(c)})" for c in piece]
        return chained(parts, " || ")

    return literal


def _escaped(text: str, special: str) -> str:
    def escape(c: str) -> str:
        if c.isprintable() and c not in special:
            return c
        return f"\\u{ord(c):04x}" if ord(c) < 2**16 else f"\\U{ord(c):08x}"

    return "\\\\".join("".join(map(escape, part)) for part in text.split("\\"))


def _postgres_literal(text: str) -> str:
    """E'...' reads the same whatever standard_conforming_strings is."""
    if text.isprintable() and "\\" not in text:
        return _quoted(text)
    return "E" + _quoted(_escaped(text, ""))


def _spark_literal(text: str) -> str:
    """Spark replaces ${...} before it parses, and older releases drop a doubled quote."""
    return "'" + _escaped(text, "'$") + "'"


def _edges(marks: str, spaces: str, end: str = "$") -> str:
    return f"^{marks}*{spaces}*|{spaces}*{marks}*{end}"


@dataclass(frozen=True)
class SqlDialect:
    name: str
    literal: Callable[[str], str]
    double: str  # a literal, from digits with an exponent
    infinity: str
    as_text: str  # a column of any type, compared byte by byte
    as_double: str  # NULL, or an error, for text that is no number
    trim: str
    is_text: str
    is_float: str
    matches: str | None  # a text, and a regular expression for the whole of it
    let: str  # the body, a name and its value
    is_decimal: str | None = None
    normalize: str | None = None
    mapping: str | None = None  # pairs and a key, where CASE would compute the key for each pair
    pair: str = "{}, {}"
    among: str = "{} IN ({})"
    element: str | None = None  # of a list, from 1
    length: str = "cardinality({})"
    array: str | None = None  # with it, `let` binds several values as one list
    each: str = ""  # with `array`: a body, a name and a list, as the list of the body's values
    greatest: str = "greatest({})"
    quote: str = '"'
    fold: Callable[[str], str] = lambda name: name.translate(_ASCII_LOWER)
    has_booleans: bool = True
    most_nested: float = math.inf  # more `let`s in turn become a chain, of lists or of tables
    guard: str | None = None  # a column, an error's text, and a subquery that depends on the column
    is_strict: bool = False  # casts of words, overflow and underflow raise errors; no text has NUL
    lets_subqueries: bool = True  # whether `let` can bind a value that holds one
    aggregate: str = "{}"  # around the value in a subquery
    # For databases in whose subqueries the SQL_VALUE_FUNCTIONS hide a column, even if it is quoted:
    # the `value` of a `level` among some `rows`, which a subquery puts in `count` maps by `key`.
    by_maps: str | None = None

    def number(self, value: float) -> str:
        """A double that reads back exactly, and never as DECIMAL."""
        if not math.isfinite(value):
            return "NULL" if math.isnan(value) else "-" * (value < 0) + self.infinity
        digits = repr(float(value)).removesuffix(".0")
        needs_exponent = self.double == "{}" and "e" not in digits
        return self.double.format(digits + "e0" * needs_exponent)

    def identifier(self, name: str) -> str:
        if not name or "\0" in name or (self.name == "spark" and "${" in name):
            raise InputError(f"{self.name} cannot quote the name {name!r}: rename it")
        return _quoted(name, self.quote)

    def check_apart(self, names: Sequence[str]) -> None:
        first: dict[str, str] = {}
        for name in names:
            if (other := first.setdefault(self.fold(name), name)) != name:
                raise InputError(
                    f"{self.name} takes the columns {other!r} and {name!r} for one: rename either"
                )


SQL_VALUE_FUNCTIONS = frozenset(
    ["user", "session_user", "localtime", "localtimestamp"]
    + [f"current_{x}" for x in ("catalog", "date", "role", "schema", "time", "timestamp", "user")]
)
_MARKS = r"[\x00\x{feff}]"
_POSTGRES_SPACES = r"[\t-\r\x1c-\x20\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]"


def _template(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


_DUCKDB = SqlDialect(
    "duckdb",
    _by_code_points("chr"),
    double="{}",
    infinity="CAST('inf' AS DOUBLE)",
    as_text="CAST({} AS VARCHAR) COLLATE C",
    as_double="TRY_CAST({} AS DOUBLE)",
    trim=f"regexp_replace({{}}, '{_template(_edges(_MARKS, SPACE_CLASS))}', '', 'g')",
    is_text="typeof({}) = 'VARCHAR'",
    is_float="typeof({}) IN ('DOUBLE', 'FLOAT')",
    is_decimal="starts_with(typeof({}), 'DECIMAL')",
    matches="regexp_full_match({}, '{}')",
    let="[{0} FOR {1} IN [{2}]][1]",
    normalize="nfc_normalize({})",
    mapping="MAP {{{}}}[{}]",
    pair="{}: {}",
    among="list_contains([{1}], {0})",  # a long IN becomes a join
    element="{}[{}]",
    length="len({})",
    array="[{}]",
    each="[{0} FOR {1} IN {2}]",
    most_nested=6,  # each doubles the time to bind a query
    # A subquery gives one answer for all the texts that their collation takes for equal.
    guard="CASE WHEN concat({0}, 'a') = concat({0}, 'A') OR concat({0}, 'a') = "
    "concat({0}, chr(225)) THEN error({1}) ELSE {2} END",
    by_maps="(SELECT map(list(b), list(m)) FROM (SELECT hash({key}) % {count} AS b, "
    "map(list({key}), list({value})) AS m FROM {rows} GROUP BY 1))"
    "[hash({level}) % {count}][{level}]",
)
_SQLITE = SqlDialect(
    "sqlite",
    _by_code_points("char"),
    double="{}",
    infinity="9e999",
    as_text="CAST({} AS TEXT)",  # trim drops the column's collation
    as_double="CASE WHEN CAST({0} AS NUMERIC) = {0} THEN CAST({0} AS REAL) END",
    trim=f"trim(trim({{}}, char(65279)), char({','.join(str(ord(c)) for c in SPACES)}))",
    is_text="typeof({}) = 'text'",
    is_float="typeof({}) = 'real'",
    matches=None,
    let="(SELECT {0} FROM (SELECT {2} AS {1}))",
    greatest="max({})",
    quote="`",  # in double quotes, the name of a column that is not there is a text
    has_booleans=False,
    most_nested=1,  # its parser's stack is small
)
_POSTGRES = SqlDialect(
    "postgres",
    _postgres_literal,
    double="{}::float8",
    infinity="'Infinity'::float8",
    as_text='{}::text COLLATE "default"',
    as_double="{}::float8",
    trim="regexp_replace({}, "
    + _postgres_literal(_edges(r"\ufeff", _POSTGRES_SPACES))
    + ", '', 'g')",
    is_text="pg_typeof({}) IN ('text'::regtype, 'varchar'::regtype, 'bpchar'::regtype)",
    is_float="pg_typeof({}) IN ('float8'::regtype, 'float4'::regtype)",
    is_decimal="pg_typeof({}) = 'numeric'::regtype",
    matches="{} ~ '^{}$'",
    let="(SELECT {0} FROM (SELECT {2} AS {1} OFFSET 0) AS {1})",  # OFFSET has it computed once
    normalize="normalize({})",
    element="{}[{}]",
    fold=lambda name: name.encode()[:63].decode(errors="ignore"),
    is_strict=True,
)
_SPARK = SqlDialect(
    "spark",
    _spark_literal,
    double="{}D",
    infinity="CAST('inf' AS DOUBLE)",
    as_text="CAST({} AS STRING)",
    as_double="try_cast({} AS DOUBLE)",
    trim="regexp_replace({}, "
    + _template(_spark_literal(_edges(_MARKS, SPACE_CLASS, r"\z")))
    + ", '')",
    is_text="startswith(typeof({}), 'string')",
    is_float="typeof({}) IN ('double', 'float')",
    is_decimal="startswith(typeof({}), 'decimal')",
    matches="{} RLIKE '^{}$'",
    let="transform(array({2}), {1} -> {0})[0]",
    mapping="try_element_at(map({}), {})",
    element="try_element_at({}, {})",
    array="array({})",
    each="transform({2}, {1} -> {0})",
    most_nested=3,  # each multiplies the time to analyse a query
    quote="`",
    fold=str.lower,
    lets_subqueries=False,
    aggregate="max({})",
    by_maps="try_element_at(try_element_at((SELECT map_from_entries(collect_list(struct(b, m))) "
    "FROM (SELECT pmod(hash({key}), {count}) AS b, map_from_entries(collect_list(struct({key}, "
    "{value}))) AS m FROM {rows} GROUP BY 1)), pmod(hash({level}), {count})), {level})",
)
DIALECTS = {dialect.name: dialect for dialect in (_DUCKDB, _SQLITE, _POSTGRES, _SPARK)}


def dialect_named(name: str) -> SqlDialect:
    dialect = DIALECTS.get(str(name).lower().replace("postgresql", "postgres"))
    if dialect is None:
        raise InputError(f"dialect must be one of {listed(DIALECTS)}, not {name!r}")
    return dialect
