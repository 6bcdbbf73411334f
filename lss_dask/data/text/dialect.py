"""Guessing how a delimited text file is written, from its first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from lss_dask.data.columns.cells import Spelling, are_codes, guess_kind, looks_like_number
from lss_dask.data.columns.respelling import FLOAT_AS_PRINTED, are_mixed_truths, are_printed_numbers
from lss_dask.data.columns.units import find_unit, is_numeric, split_unit
from lss_dask.data.limits import MAX_COLUMNS
from lss_dask.data.names import fold
from lss_dask.data.options import DELIMITER_NAMES, ReadOptions
from lss_dask.data.request import listed
from lss_dask.data.text.headings import find_heading, name_columns, records
from lss_dask.data.text.text import GUESSED_UTF8, Head, Quoting
from lss_dask.data.text.totals import label_of_totals
from lss_dask.errors import InputError, option

_SAMPLE_ROWS = 1000
_PLAIN_DECIMAL = re.compile(r"-?\d*\.(\d\d?|\d{4,})")
_GROUPED = r"[1-9]\d{0,2}(M\d{3})+"
_WHOLE = r"-?(?:0|[1-9]\d*+)"
# Without whole numbers of three digits, beside which 1.200 might have a thousands mark.
_FRACTION = rf"{_WHOLE}(?:\.\d++)?e[+-]?\d++|{_WHOLE}\.\d++|-?[1-9]?\d"
_MOST_PATTERN_COLUMNS = 2000


@dataclass(frozen=True)
class Dialect:
    """How one file is written. Its rows start after `skip_lines` lines."""

    encoding: str = GUESSED_UTF8
    delimiter: str = ","
    quote: str = '"'
    padded: bool = False  # spaces follow the delimiter
    decimal: str | None = None  # where nothing shows it, it is a point
    thousands: str = ""
    title_lines: int = 0
    header_rows: int = 0
    skip_lines: int = 0
    skip_footer: int | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    unnamed: tuple[str, ...] = ()
    renamed: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    codes: tuple[str, ...] = ()  # digits with leading zeros
    printed: frozenset[str] = frozenset()  # as a program prints numbers
    truths: frozenset[str] = frozenset()  # true and false, in several spellings
    grouped: tuple[str, ...] = ()  # the decimal mark looks like a thousands mark here
    positional: bool = False
    splittable: bool = False
    pattern: bytes | None = field(default=None, repr=False)  # of a file that is written alike

    @property
    def quoting(self) -> Quoting:
        return Quoting(self.quote.encode(), self.delimiter.encode() + b" " * self.padded)

    def describe(self, is_sheet: bool = False) -> str:
        """The guesses, each as the option that overrides it."""
        marks = DELIMITER_NAMES | {".": "point"}
        encoding = "utf-8" if self.encoding == GUESSED_UTF8 else self.encoding
        guesses = [
            option("encoding", encoding),
            option("delimiter", marks.get(self.delimiter, self.delimiter)),
            option("decimal", marks[self.decimal or "."]),
        ]
        if self.thousands:
            guesses.append(option("thousands", marks.get(self.thousands, self.thousands)))
        guesses = [] if is_sheet else guesses
        if self.title_lines:
            guesses.append(option("skip_rows", self.title_lines))
        guesses.append(option("header_rows", self.header_rows))
        text = ("a sheet, " if is_sheet else "CSV, ") + " ".join(guesses)
        if self.positional:
            text += f"; no header, so the columns are c1 to c{len(self.kinds)}"
        if self.renamed:
            text += f"; repeated column names became {listed(self.renamed)}"
        if self.units:
            units = listed(f"{name} ({unit})" for name, unit in self.units.items())
            text += (
                f"; numbers have units, unless the column is in {option('categorical')}: {units}"
            )
        if self.codes:
            text += (
                f"; leading zeros make codes, unless in {option('numeric')}: {listed(self.codes)}"
            )
        return text


def sniff(
    head: Head,
    options: ReadOptions,
    origin: str,
    asked: Sequence[str],
    like: Dialect | None = None,
    marks: tuple[str, str] | None = None,
    texts: Sequence[str] = (),
) -> Dialect:
    """The file's dialect, without columns if it is empty.

    `asked` are column names that are expected, `like` is an earlier file's dialect, and
    `marks` are the delimiter and decimal mark that a model was trained on; all settle doubts.
    `texts` name the columns that are read as text, whatever they hold.
    """
    if like and like.pattern and _is_alike(like.pattern, head.data):
        return replace(like, encoding=head.encoding, splittable=head.seekable, pattern=None)
    lines = [line.decode() for line in head.data.removeprefix(b"\xef\xbb\xbf").splitlines(True)]
    quote = '"' if options.quote is None else options.quote
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    skipped = int(bool(declared)) if options.skip_rows is None else options.skip_rows
    lines = lines[skipped:]
    delimiter = options.delimiter or (declared and declared[1]) or _guess_delimiter(lines, quote)
    rows = list(islice(records(lines, delimiter, quote, skipped), _SAMPLE_ROWS))
    if not head.whole and len(rows) < _SAMPLE_ROWS:
        rows = rows[:-1]  # it may be cut short inside a quoted field
        if not rows:
            raise InputError(
                f"no row starts near the top of {origin}: see {option('skip_rows')} and "
                f"{option('quote')}"
            )
    if not rows:
        return Dialect()
    if len(rows[-1].cells) > MAX_COLUMNS:
        raise InputError(f"{origin} has over {MAX_COLUMNS:,} columns, the limit for a table")
    _refuse_other_formats(lines, origin)
    spelling = Spelling(options.na_values, default_na_numbers=options.default_na)
    expected = {fold(name) for name in (like.kinds if like and not like.positional else asked)}
    heading = find_heading(rows, options, spelling, expected)
    names, unnamed, renamed = name_columns(heading)
    positional = not heading.rows
    if positional and like and len(like.kinds) == len(names):  # a later part of a split file
        names, unnamed, positional = list(like.kinds), like.unnamed, like.positional
    is_all = head.whole and len(rows) < _SAMPLE_ROWS
    footer = options.skip_footer if is_all else 0
    if footer is None:  # the label of a row of totals says nothing of its column
        footer = int(len(heading.body) > 1 and bool(label_of_totals(heading.body[-1].cells)))
    sample = heading.body[: max(len(heading.body) - footer, 0)]
    body = [row.cells for row in sample if len(row.cells) == len(names)]
    columns = {name: [cells[i] for cells in body] for i, name in enumerate(names)}
    units = {
        name: unit for name, values in columns.items() if (unit := find_unit(values, spelling))
    }
    missing = set(spelling.missing_numbers)
    present = {name: set(values) - missing for name, values in columns.items()}
    for name in units:
        columns[name] = [(split_unit(value) or [value])[0] for value in columns[name]]
    kinds = {name: guess_kind(values, spelling) for name, values in columns.items()}
    numbers = {name: values for name, values in columns.items() if kinds[name] == "number"}
    known = (like.delimiter, like.decimal) if like and like.decimal else marks
    codes = set(map(fold, texts))
    others = {name: numbers.pop(name) for name in list(numbers) if fold(name) in codes}
    if not known and any(_PLAIN_DECIMAL.fullmatch(v) for cells in others.values() for v in cells):
        known = delimiter, "."
    decimal, thousands = _guess_marks(numbers, delimiter, options, known, origin)
    start = heading.rows[0].start if heading.rows else heading.body[0].start
    dialect = Dialect(
        encoding=head.encoding,
        delimiter=delimiter,
        quote=quote,
        padded=_is_padded(lines[start - skipped :], delimiter, quote),
        decimal=decimal,
        thousands=thousands,
        title_lines=start,
        header_rows=len(heading.rows),
        skip_lines=heading.rows[-1].stop if heading.rows else start,
        skip_footer=options.skip_footer,
        kinds=kinds,
        unnamed=unnamed,
        renamed=renamed,
        units=units,
        codes=tuple(name for name in numbers if are_codes(filter(is_numeric, present[name]))),
        printed=frozenset(name for name in names if are_printed_numbers(present[name])),
        truths=frozenset(name for name in names if are_mixed_truths(present[name])),
        grouped=tuple(name for name in numbers if _is_grouped(numbers[name], decimal or ".")),
        positional=positional,
        splittable=head.seekable and all(row.stop - row.start == 1 for row in heading.body),
    )
    if like or skipped:
        return dialect
    return replace(dialect, pattern=_pattern_of(dialect, lines[0], present))


def _refuse_other_formats(lines: Sequence[str], origin: str) -> None:
    start = "".join(lines[:5]).lstrip()[:200]
    if re.match(r'\[?\s*\{\s*"[^"]*"\s*:|<(\?xml|!doctype|html)', start, re.IGNORECASE):
        raise InputError(
            f"{origin} holds JSON or markup, not a table: save it as CSV or Parquet, or "
            f"give {option('format', 'jsonl')} if each line is an object"
        )


def _guess_delimiter(lines: Sequence[str], quote: str) -> str:
    def agreement(delimiter: str) -> float:
        widths = [len(row.cells) for row in islice(records(lines, delimiter, quote), 200)]
        wide = Counter(width for width in widths if width > 1)
        return max(wide.values()) / len(widths) if wide else 0.0

    # On a tie the rarer mark wins: commas may be decimal, and semicolons hardly ever are.
    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if scores[best] <= 0.5 and agreement(" ") > 0.5:
        last = list(islice(records(lines, " ", quote), 200))[-1]
        if 2 * sum(map(looks_like_number, last.cells)) > len(last.cells):
            return " "
    return best if scores[best] > 0.1 else ","


def _is_padded(lines: Sequence[str], delimiter: str, quote: str) -> bool:
    if delimiter == " " or not lines:
        return False
    text = "".join(lines[:_SAMPLE_ROWS])
    if quote and re.search(
        rf"{re.escape(delimiter)} +{quote}[^{re.escape(delimiter)}{quote}\r\n]", text
    ):
        return True
    return 2 * text.count(delimiter + " ") > text.count(delimiter)


def _is_grouped(values: Sequence[str], mark: str) -> bool:
    """Whether a column runs 946, 998, 1,046, so that its mark hardly starts a fraction."""
    distinct, grouped = set(values), re.compile(rf"[1-9]\d?[{mark}]\d{{3}}")
    marked = [value for value in distinct if mark in value]
    hundreds = sum(len(value) == 3 and value.isdigit() for value in distinct)
    return hundreds >= 3 and bool(marked) and all(map(grouped.fullmatch, marked))


def _guess_marks(
    columns: Mapping[str, Sequence[str]],
    delimiter: str,
    options: ReadOptions,
    known: tuple[str, str] | None,
    origin: str,
) -> tuple[str | None, str]:
    """The decimal and thousands marks."""
    votes: Counter[str] = Counter()
    exponents: Counter[str] = Counter()  # some programs give these a point in any language
    doubts: dict[str, tuple[str, str]] = {}
    inner: Counter[str] = Counter()
    doubtful = {mark: re.compile(_GROUPED.replace("M", f"[{mark}]")) for mark in ".,"}
    for name, values in columns.items():
        distinct = dict.fromkeys(values)
        pointed = set(filter(_PLAIN_DECIMAL.fullmatch, distinct))
        votes += Counter({".": len(pointed)})
        others = (value for value in distinct if value not in pointed and not value.isdigit())
        for value in filter(looks_like_number, others):
            digits = re.sub(r"\s", " ", value.strip("+-()\u2212")).replace("\u2019", "'")
            marks = [mark for mark in digits if mark in ".,' "]
            inner.update(marks * ("e" not in digits.lower()))
            if marks and marks[-1] in doubtful:
                if "e" in digits.lower():
                    exponents[marks[-1]] += 1
                elif not doubtful[marks[-1]].fullmatch(digits):
                    votes[marks[-1]] += 1
                elif len(marks) > 1:
                    votes["." if marks[-1] == "," else ","] += 1
                else:
                    doubts.setdefault(marks[-1], (name, value))
    decimal = options.decimal or {".": ",", ",": "."}.get(options.thousands or "")
    if not decimal and (votes := votes or exponents):
        decimal = max(".,", key=votes.__getitem__)
    if not decimal and known and known[0] == delimiter:
        decimal = known[1]
    knows_commas = known is not None and known[1] == ","
    unsure = doubts.get(",") or (doubts.get(".") if delimiter == ";" or knows_commas else None)
    if not decimal and unsure and (delimiter != "," or knows_commas):
        raise InputError(
            f"{origin}, column {unsure[0]!r}: in {unsure[1]!r} the mark could be a decimal or a "
            f"thousands mark: give {option('decimal', 'point')} or {option('decimal', 'comma')}"
        )
    seen = (mark for mark, _ in inner.most_common() if mark != (decimal or "."))
    return decimal, next(seen, "") if options.thousands is None else options.thousands


def _pattern_of(dialect: Dialect, heading: str, present: Mapping[str, set[str]]) -> bytes | None:
    """A regular expression for files in the same dialect, or None if the dialect is unusual.

    Sniffing a small file takes ten times as long as parsing it, so a file that matches is not
    sniffed. It matches only if nothing in its first rows could change a guess. `heading` is the
    first line of the sniffed file, and `present` has the values in its sampled rows.
    """
    oddities = dialect.thousands, dialect.units, dialect.codes, dialect.grouped, dialect.truths
    is_odd = any(oddities) or dialect.padded or dialect.delimiter == " "
    has_one_line = dialect.header_rows == dialect.skip_lines == 1 and dialect.quote == '"'
    if is_odd or not has_one_line or len(present) > _MOST_PATTERN_COLUMNS:
        return None
    cells = [_cell_pattern(dialect, name, values) for name, values in present.items()]
    if None in cells:
        return None
    row = re.escape(dialect.delimiter).join(f"(?:{cell})?" for cell in cells) + r"(?:\r?\n|\Z)"
    return rf"{re.escape(heading)}(?:(?!\Z){row}){{1,{_SAMPLE_ROWS}}}+".encode()


def _cell_pattern(dialect: Dialect, name: str, values: set[str]) -> str | None:
    if dialect.kinds[name] == "unknown":
        return None
    if dialect.kinds[name] == "number":
        if all(re.fullmatch(_WHOLE, value) for value in values):
            return _WHOLE
        fraction = FLOAT_AS_PRINTED.pattern if name in dialect.printed else _FRACTION
        return fraction if dialect.decimal == "." else None
    if are_mixed_truths([*values, "true", "True", "TRUE"]):  # a further spelling would matter
        return '"?(?:{})"?'.format("|".join(map(re.escape, sorted(values))))
    mark = re.escape(dialect.delimiter)
    return rf'"[^"\r\n]*+"|[^{mark}"\r\n ][^{mark}"\r\n]*+'


def _is_alike(pattern: bytes, data: bytes) -> bool:
    """Whether `pattern` matches all the rows of `data` that sniffing would sample."""
    if not (found := re.match(pattern, data)):
        return False
    return found.end() == len(data) or data.count(b"\n", 0, found.end()) > _SAMPLE_ROWS
