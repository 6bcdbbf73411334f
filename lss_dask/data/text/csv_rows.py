"""Parsing one chunk of delimited text into a checked table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lss_dask.data.columns.cells import CellError
from lss_dask.data.columns.plan import KEPT, ColumnPlan
from lss_dask.data.columns.profile import profile_table
from lss_dask.data.columns.tables import columns_of
from lss_dask.data.text.dialect import Dialect
from lss_dask.data.text.headings import Record, records
from lss_dask.data.text.parsing import ParsedChunk
from lss_dask.data.text.text import Chunk, count_lines
from lss_dask.data.text.totals import TOTAL_ROWS, judge_last_row, label_of_totals
from lss_dask.errors import option
from lss_dask.matrix.parts import has_pool

EMPTY_ROWS, REPAIRED = "empty_rows", "cp1252_chunks"


@dataclass(frozen=True)
class CsvParser:
    """Parses the chunks of one file. `constants` are columns that come from the file's path.

    Without `skips_sums`, a last row of sums stays unless a word such as "total" labels it.
    """

    dialect: Dialect
    plan: ColumnPlan
    constants: Mapping[str, str] = field(default_factory=dict)
    skips_sums: bool = True

    def __call__(self, chunk: Chunk) -> ParsedChunk:
        events = Counter({REPAIRED: int(chunk.repaired)})
        skipped = self.dialect.skip_lines if chunk.first else 0
        data = chunk.data[_line_start(chunk.data, skipped) :]
        if chunk.last:
            data = self._without_footer(data, events)
            if (opened := self.dialect.quoting.left_open(data, len(data))) is not None:
                row = sum(1 for _ in self._records(data[: opened + 1] + b"x", 0)) - 1
                line = skipped + count_lines(data[:opened])
                raise CellError(
                    row, None, f"a quote mark is never closed (see {option('quote')})", line
                )
        try:
            table = self._conform(self._read(self._unpadded(data), events))
            if chunk.last and self.dialect.skip_footer is None and not events[TOTAL_ROWS]:
                verdict = judge_last_row(table, self.plan, is_whole=chunk.first and self.skips_sums)
                events.update([verdict] if verdict else [])
                table = table.slice(0, len(table) - events[TOTAL_ROWS])
            table, profile = profile_table(table, self.plan)
        except CellError as error:
            record = next(islice(self._records(data, skipped), error.row, None), None)
            raise CellError(
                error.row, error.column, error.problem, record.start if record else None
            ) from None
        return ParsedChunk(table, profile.n_read, profile, events)

    def _records(self, data: bytes, first_line: int) -> Iterator[Record]:
        lines = (line.decode() for line in data.splitlines(True))
        return records(lines, self.dialect.delimiter, self.dialect.quote, first_line)

    def _without_footer(self, data: bytes, events: Counter[str]) -> bytes:
        blank = b" \t\r\n\x1a" + self.dialect.delimiter.encode()
        end = len(data) - data.endswith(b"\x1a")  # the end-of-file mark of DOS
        count = self.dialect.skip_footer
        for _ in range(1 if count is None else count):
            tail = max(0, end - 2**16)
            stop = tail + len(data[tail:end].rstrip(blank))
            start = data.rfind(b"\n", 0, stop) + 1 or data.rfind(b"\r", 0, stop) + 1
            if count is None:
                cells = next(self._records(data[start:stop], 0), Record([], 0, 0)).cells
                word = label_of_totals(cells)
                if not (start and word and data.find(word.encode(), 0, start) < 0):
                    break
                if self.dialect.quoting.left_open(data, start) is not None:
                    break
                events[TOTAL_ROWS] += 1
            end = start
        return data[:end]

    def _unpadded(self, data: bytes) -> bytes:
        """The text without the padding spaces that Arrow's parser would take for content."""
        mark, delimiter = self.dialect.quote.encode(), self.dialect.delimiter.encode()
        if delimiter == b" ":
            if mark and mark in data:
                return self._outside_quotes(data, rb"(?<![^\r\n])[ \t]+|[ \t]+(?![^\r\n ])")
            return b"\n".join(b" ".join(line.split()) for line in data.splitlines())
        if self.dialect.padded and mark and b" " + mark in data:
            return self._outside_quotes(data, rb"(?<=" + re.escape(delimiter) + rb") +")
        return data

    def _quoted_field(self) -> bytes:
        """A regular expression that captures one quoted field."""
        if not self.dialect.quote:
            return rb"((?!))"
        starters = re.escape(self.dialect.quoting.separators) + rb"\r\n"
        pattern = rb"((?<![^S])Q(?:[^Q]++|QQ)*+Q)".replace(b"Q", self.dialect.quote.encode())
        return pattern.replace(b"S", starters)

    def _outside_quotes(self, data: bytes, unwanted: bytes) -> bytes:
        return re.sub(self._quoted_field() + b"|" + unwanted, rb"\1", data)

    def _without_blank_rows(self, data: bytes) -> tuple[bytes, int]:
        """Remove the rows that hold only spaces, delimiters and empty quotes, and count them."""
        delimiter, quote = self.dialect.delimiter.encode(), self.dialect.quote.encode()
        nothing = rb"[ \t\f\v%b]|\xc2\xa0" % re.escape(delimiter)
        if quote:
            nothing += rb"|%b *%b(?!%b)" % (quote, quote, quote)
        blank = rb"(?:%b)++(?![^\r\n])" % nothing
        if not (re.search(rb"[\r\n]" + blank, data) or re.match(blank, data)):
            return data, 0
        parts, start = [], 0
        for match in re.finditer(rb"(?<![^\r\n])%b|%b" % (blank, self._quoted_field()), data):
            if match[1] is None:
                parts.append(data[start : match.start()])
                start = match.end()
        return b"".join([*parts, data[start:]]), len(parts)

    def _read(self, data: bytes, events: Counter[str]) -> pa.Table:
        """Parse with Arrow's types if that works, and else as text, which allows more spellings."""
        table = self._try_typed(data)
        if table is not None and not _has_blank_row(table):
            return table
        cleaned, n_blank = self._without_blank_rows(data)
        if n_blank:
            events[EMPTY_ROWS] += n_blank
            data, table = cleaned, self._try_typed(cleaned)
        if table is not None:
            return table
        try:
            return self._read_as(data, dict.fromkeys(self._columns(), pa.string()), len(data) + 1)
        except pa.ArrowInvalid as error:
            raise self._explain(data, error) from None

    def _columns(self) -> list[str]:
        wanted = set(self.plan.sources.values())
        return [name for name in self.dialect.kinds if name in wanted] or [*self.dialect.kinds][:1]

    def _units(self) -> dict[str, str]:
        """Each numeric column's unit: the one that the plan expects, or else the file's own."""
        numbers = (name for name, kind in self.plan.kinds.items() if kind in ("number", "unknown"))
        own = {name: self.dialect.units.get(self.plan.sources[name]) for name in numbers}
        return {name: unit for name, unit in own.items() if unit} | dict(self.plan.units)

    def _try_typed(self, data: bytes) -> pa.Table | None:
        typed = {"number": pa.float64(), "text": pa.dictionary(pa.int32(), pa.string())}
        uses = Counter(self.plan.sources.values())
        types = dict.fromkeys(self._columns(), pa.string())
        units = self._units()
        for name, kind in self.plan.kinds.items():
            source = self.plan.sources[name]
            if source in types and uses[source] == 1 and name not in units:
                types[source] = typed.get(kind, pa.string())
        try:
            return self._read_as(data, types, max(2**20, 2**12 * len(self.dialect.kinds)))
        except pa.ArrowInvalid:
            return None

    def _read_as(self, data: bytes, types: Mapping[str, pa.DataType], block: int) -> pa.Table:
        if not data or data.isspace():
            return pa.schema(types).empty_table()
        dialect = self.dialect
        missing = self.plan.spelling.missing_numbers
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=has_pool(),
                block_size=min(block, 2**30),
                column_names=list(dialect.kinds),
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote or False,
                newlines_in_values=bool(dialect.quote) and dialect.quote.encode() in data,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                include_columns=list(types),
                null_values=missing + [f" {word}" for word in missing if dialect.padded],
                decimal_point=dialect.decimal or ".",
            ),
        )

    def _explain(self, data: bytes, error: Exception) -> CellError:
        width = len(self.dialect.kinds)
        for row, record in enumerate(self._records(data, 0)):
            if len(record.cells) != width:
                text = self.dialect.delimiter.join(record.cells)[:60]
                return CellError(
                    row,
                    None,
                    f"{len(record.cells)} fields where the table has {width} columns, in {text!r}: "
                    f"correct it, or see {option('delimiter')}, {option('quote')}, "
                    f"{option('skip_rows')} and {option('skip_footer')}",
                )
        return CellError(0, None, f"cannot parse from here on ({error}): see {option('quote')}")

    def _conform(self, raw: pa.Table) -> pa.Table:
        columns, sources = columns_of(raw, self.constants), dict(self.plan.sources)
        for name, source in self.plan.sources.items():
            if name.startswith(KEPT) and self.dialect.padded:
                sources[name] = KEPT + name
                columns[KEPT + name] = pc.utf8_trim_whitespace(columns[source])
        decimal, thousands = self.dialect.decimal or ".", self.dialect.thousands
        spelling = replace(self.plan.spelling, decimal=decimal, thousands=thousands)
        plan = replace(self.plan, sources=sources, spelling=spelling, units=self._units())
        return plan.conform(columns).combine_chunks()


def _has_blank_row(table: pa.Table) -> bool:
    """Whether some row may be empty in the file: it is, in all the columns that were read."""
    if any(pa.types.is_floating(c.type) and not c.null_count for c in table.columns):
        return False
    blank = pa.repeat(True, table.num_rows)
    for column in table.columns:
        if pa.types.is_floating(column.type):
            blank = pc.and_(blank, column.is_null())
        else:
            blank = pc.and_(blank, pc.equal(pc.utf8_trim_whitespace(column.cast(pa.string())), ""))
        if not pc.any(blank).as_py():
            return False
    return True


def _line_start(data: bytes, line: int) -> int:
    ends = islice(re.finditer(rb"\r\n?|\n", data), line - 1, None) if line else None
    return 0 if ends is None else next((end.end() for end in ends), len(data))
