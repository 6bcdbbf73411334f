"""SQL that finds the levels of a list, a delimited text or a text's words, as the encoder does."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from lss_dask.data.levels.tokens import character_ranges, lower_case
from lss_dask.errors import InputError
from lss_dask.export.expression import SetSum
from lss_dask.export.sql_columns import ColumnReader, case

_WORD = r"[\p{L}\p{N}_][\p{L}\p{M}\p{N}_]*"
_DOTTED_I, _FINAL_SIGMA, _SIGMA = "\u0130", "\u03c2", "\u03c3"
_ONES = 2**32 - 1
_CRC_TABLE = ",".join(str(zlib.crc32(bytes([byte]), _ONES) ^ _ONES) for byte in range(256))


@dataclass(frozen=True)
class _ListSyntax:
    """Templates. {v} and {w} are unused names, and {0} is the list or text that one works on."""

    each: str  # {1} of each element {v}
    rows: str  # a table whose column {v} has the elements
    distinct: str
    total: str
    split: str
    words: str
    with_pairs: str
    crc32: str
    knows_unicode: bool = True  # whatever the database's locale


_SYNTAX = {
    "duckdb": _ListSyntax(
        each="[{1} FOR {v} IN {0}]",
        rows="unnest({0}) AS {v}({v})",
        distinct="list_distinct({0})",
        total="list_sum({0})",
        split="string_split({0}, {1})",
        words="regexp_extract_all({0}, {1})",
        with_pairs="list_concat({0}, [{0}[{v}] || ' ' || {0}[{v} + 1] "
        "FOR {v} IN range(1, len({0}))])",
        crc32=f"xor({_ONES}, list_reduce([('0x' || {{v}})::BIGINT FOR {{v}} IN "
        f"regexp_extract_all(hex({{0}}), '..')], lambda {{v}}, {{w}}: "
        f"xor([{_CRC_TABLE}][(xor({{v}}, {{w}}) & 255) + 1], {{v}} >> 8), {_ONES}))",
    ),
    "postgres": _ListSyntax(
        each="ARRAY(SELECT {1} FROM unnest({0}) AS {v}({v}))",
        rows="unnest({0}) AS {v}({v})",
        distinct="ARRAY(SELECT DISTINCT unnest({0}))",
        total="(SELECT sum({v}) FROM unnest({0}) AS {v}({v}))",
        split="string_to_array({0}, {1})",
        words="ARRAY(SELECT (regexp_matches({0}, {1}, 'g'))[1])",
        with_pairs="({0} || ARRAY(SELECT {0}[{v}] || ' ' || {0}[{v} + 1] "
        "FROM generate_series(1, cardinality({0}) - 1) AS {v}({v})))",
        crc32=f"(WITH RECURSIVE {{v}}({{v}}, {{w}}) AS (SELECT {_ONES}::int8, convert_to({{0}}, "
        f"'UTF8') UNION ALL SELECT (ARRAY[{_CRC_TABLE}])[(({{v}} # get_byte({{w}}, 0)) & 255) + 1] "
        "# ({v} >> 8), substr({w}, 2) FROM {v} WHERE length({w}) > 0) "
        f"SELECT {{v}} # {_ONES} FROM {{v}} WHERE length({{w}}) = 0)",
        knows_unicode=False,
    ),
    "spark": _ListSyntax(
        each="transform({0}, {v} -> {1})",
        rows="explode({0}) AS {v}({v})",
        distinct="array_distinct({0})",
        total="aggregate({0}, 0D, ({v}, {w}) -> {v} + {w})",
        split="split({0}, {1})",
        words="regexp_extract_all({0}, {1}, 0)",
        with_pairs="concat({0}, zip_with({0}, slice({0}, 2, size({0})), "
        "({v}, {w}) -> {v} || ' ' || {w}))",
        crc32="crc32({0})",
    ),
}


class SetReader:
    """Writes the parts of a `SetSum`."""

    def __init__(self, columns: ColumnReader, node: SetSum) -> None:
        self.columns, self.node, self.dialect = columns, node, columns.dialect
        if self.dialect.name not in _SYNTAX:
            raise InputError(
                f"{node.term} is a set of levels, and {self.dialect.name} has no lists"
            )
        self.syntax = _SYNTAX[self.dialect.name]

    @property
    def is_missing(self) -> str:
        if self.node.tokens.is_list:
            return f"{self.dialect.identifier(self.node.element.name)} IS NULL"
        text = f"coalesce({self.columns.trimmed(self.node.element.name)}, '')"
        return self.columns.among(text, self.node.missing_texts)

    def keys(self) -> str:
        """The list of a row's levels, or of their buckets. Empty and NULL ones match no key."""
        node, syntax = self.node, self.syntax
        found = self._words() if node.tokens.words else self._each(self._elements(), self._cleaned)
        found = found if node.tokens.counts else syntax.distinct.format(found)
        return self._each(found, self._bucket) if node.buckets else found

    def total(self, value: Callable[[str], str]) -> str:
        """The sum of `value` of each key."""
        found = self._filled(self.syntax.total, self._each(self.keys(), value))
        return f"coalesce({found}, {self.dialect.number(0)})"

    def as_rows(self) -> tuple[str, str]:
        """A table with a row for each key, and the name of its column."""
        name = self.columns.new_name()
        return self.syntax.rows.format(self.keys(), v=name), name

    def _text(self) -> str:
        text = self.dialect.as_text.format(self.dialect.identifier(self.node.element.name))
        return case([(self.is_missing, "''")], text) if self.node.missing_texts[1:] else text

    def _elements(self) -> str:
        if not (mark := self.node.tokens.separator):
            return self.dialect.identifier(self.node.element.name)
        if self.dialect.name == "spark":  # which splits at a regular expression
            mark = re.sub(r"[^\w\s]", lambda sign: f"\\x{{{ord(sign[0]):x}}}", mark)
        return self.syntax.split.format(self._text(), self.dialect.literal(mark))

    def _cleaned(self, name: str) -> str:
        return self.columns.level(self.node.element, name)

    def _words(self) -> str:
        dialect, text, pattern = self.dialect, self._text(), _WORD
        text = (dialect.normalize or "{}").format(text)
        if self.syntax.knows_unicode:
            text = f"lower(replace({text}, '{_DOTTED_I}', 'i'))"
            text = f"replace({text}, '{_FINAL_SIGMA}', '{_SIGMA}')"
        else:
            pattern = f"[{character_ranges('LN')}_][{character_ranges('LMN')}_]*"
            text = f"translate({text}, {', '.join(map(dialect.literal, self._cases()))})"
        found = self.syntax.words.format(text, dialect.literal(pattern))
        if not self.node.tokens.pairs:
            return found
        return self.columns.let(found, lambda words: self._filled(self.syntax.with_pairs, words))

    def _cases(self) -> tuple[str, str]:
        """The letters whose lower case some word has, and those lower cases."""
        used = set("".join(self.node.keys.to_pylist()))
        pairs = {k: v for k, v in _lower_cases().items() if self.node.buckets or v in used}
        return "".join(pairs), "".join(pairs.values())

    def _bucket(self, name: str) -> str:
        bucket = f"({self._filled(self.syntax.crc32, name)} % {self.node.buckets})"
        return case([(f"{name} <> ''", self.dialect.as_text.format(bucket))], "''")

    def _each(self, values: str, body: Callable[[str], str]) -> str:
        name = self.columns.new_name()
        return self.syntax.each.format(values, body(name), v=name)

    def _filled(self, template: str, subject: str) -> str:
        return template.format(subject, v=self.columns.new_name(), w=self.columns.new_name())


@cache
def _lower_cases() -> dict[str, str]:
    letters = map(chr, range(0x20000))
    return {letter: lower for letter in letters if (lower := lower_case(letter)) != letter}
