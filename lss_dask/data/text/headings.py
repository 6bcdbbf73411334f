"""Finding where a table starts among a text file's first rows, and naming its columns."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from lss_dask.data.columns.cells import Spelling, looks_like_number
from lss_dask.data.columns.units import is_numeric
from lss_dask.data.limits import MAX_LINE_BYTES
from lss_dask.data.names import fold
from lss_dask.data.options import ReadOptions

MOST_TITLE_ROWS = 100


@dataclass(frozen=True)
class Record:
    """A row's cells, and the lines from `start` up to `stop` that it takes."""

    cells: list[str]
    start: int
    stop: int

    @property
    def filled(self) -> int:
        return len(set(self.cells) - {""})


def records(
    lines: Iterable[str], delimiter: str, quote: str, first_line: int = 0
) -> Iterator[Record]:
    """The rows that are not empty, with trimmed cells."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_BYTES))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    quoting: Any = csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE
    reader = csv.reader(
        lines, delimiter=delimiter, quotechar=quote or None, quoting=quoting, skipinitialspace=True
    )
    start = first_line
    for cells in reader:
        stop = first_line + reader.line_num
        if any(trimmed := [cell.strip() for cell in cells]):
            yield Record(trimmed, start, stop)
        start = stop


@dataclass(frozen=True)
class Heading:
    """The rows of headings, of which the first names the columns, and the data below them."""

    rows: Sequence[Record]
    body: Sequence[Record]
    width: int


class _Judge:
    """Tells headings from data by the columns that mostly hold numbers."""

    def __init__(self, rows: Sequence[Record], spelling: Spelling) -> None:
        widths = Counter(len(row.cells) for row in reversed(rows))
        self.width = widths.most_common(1)[0][0]
        self.missing = set(spelling.missing_numbers)
        self.full = [row for row in rows if len(row.cells) == self.width]
        later = self.full[len(self.full) // 2 :][:25]
        self.numeric = []
        for column in range(self.width):
            present = [row.cells[column] for row in later if row.cells[column] not in self.missing]
            if present and 2 * sum(map(is_numeric, present)) >= len(present):
                self.numeric.append(column)

    def tally(self, row: Record) -> tuple[int, int]:
        """How many numbers and how many words a row has in the columns of numbers."""
        cells = [row.cells[column] for column in self.numeric if column < len(row.cells)]
        present = [cell for cell in cells if cell not in self.missing]
        numbers = sum(map(is_numeric, present))
        return numbers, len(present) - numbers

    def fits(self, row: Record) -> bool:
        """Whether a row could name the columns, allowing for a delimiter at the end of lines."""
        if len(row.cells) >= self.width:
            return not any(row.cells[self.width :])
        lacking = (cell for other in self.full[:50] for cell in other.cells[len(row.cells) :])
        return not any(lacking)

    def is_data(self, row: Record) -> bool:
        numbers, words = self.tally(row)
        return numbers > words and 2 * sum(map(bool, row.cells)) > self.width

    def is_header(self, row: Record) -> bool:
        if self.width > 2 and row.cells == [str(number) for number in range(self.width)]:
            return True  # what pandas writes for a frame made from an array
        if self.numeric:
            numbers, words = self.tally(row)
            # Names may be whole numbers, such as years; among fractions, a word is a typing error.
            named = [cell for cell in row.cells if is_numeric(cell)]
            plausible = all(map(str.isdigit, named)) and len(set(named)) == len(named)
            return words > 0 and (words >= numbers or plausible)
        below = [other for other in self.full if other.start > row.start]
        recurs = any(a == b != "" for other in below for a, b in zip(row.cells, other.cells))  # noqa: B905
        return not recurs

    def is_units(self, row: Record) -> bool:
        numbers, words = self.tally(row)
        bracketed = all(re.fullmatch(r"[(\[].*[)\]]|[-%$€£¥]?", cell) for cell in row.cells)
        return numbers == 0 and (words >= 2 or (words == 1 and bracketed))


def find_heading(
    rows: Sequence[Record], options: ReadOptions, spelling: Spelling, expected: set[str]
) -> Heading:
    judge = _Judge(rows, spelling)
    expected = {name for name in expected if not _is_position(name, judge.width)}
    top, count = 0, options.header_rows
    if options.skip_rows is None:
        top = _first_table_row(rows, judge, expected, count != 0)
    if count is None:
        first = rows[top]
        named = sum(fold(cell) in expected for cell in first.cells) > len(expected) / 2
        count = int(named or judge.is_header(first))
        if count and top + 2 < len(rows) and judge.is_units(rows[top + 1]):
            count += not judge.is_units(rows[top + 2])
    return Heading(rows[top : top + count], rows[top + count :], judge.width)


def _is_position(name: str, width: int) -> bool:
    return bool(re.fullmatch(r"-?\d{1,9}", name)) and abs(int(name)) <= width


def _first_table_row(
    rows: Sequence[Record], judge: _Judge, expected: set[str], has_header: bool
) -> int:
    """The table's first row, below any titles, export details and names of column groups."""
    above: list[int] = []  # the rows up to the first that is plainly data
    for index, row in enumerate(rows[:MOST_TITLE_ROWS]):
        above.append(index)
        if judge.is_data(row) or (not judge.numeric and row.filled == judge.width):
            break
    if has_header:
        headers = [i for i in above if judge.fits(rows[i]) and judge.is_header(rows[i])]
        if headers:
            best = max(
                headers,
                key=lambda i: (len(expected & set(map(fold, rows[i].cells))), rows[i].filled, -i),
            )
            # A data row with a stray word is no reason to pass over the rows above it.
            if best == 0 or not judge.is_data(rows[best]) or not judge.tally(rows[0])[0]:
                return best
        # A header of the wrong width is R's, which omits the row names, or an error to report.
        last = above[-1] - 1
        if last >= 0 and 2 * rows[last].filled > judge.width > 2 and judge.is_header(rows[last]):
            return last
    return next((i for i in above if judge.fits(rows[i])), above[-1])


def name_columns(heading: Heading) -> tuple[list[str], tuple[str, ...], tuple[str, ...]]:
    """Distinct names, with those made up for blanks and those changed from repeats."""
    if not heading.rows:
        return [f"c{i + 1}" for i in range(heading.width)], (), ()
    cells = list(heading.rows[0].cells)
    if not any(cells[heading.width :]):
        cells = cells[: heading.width]
    body = [row.cells for row in heading.body if len(row.cells) == heading.width]
    if not any(cell for row in body for cell in row[len(cells) :]):
        cells += [""] * (heading.width - len(cells))
    elif 1 < len(cells) == heading.width - 1 and _are_row_names([row[0] for row in body]):
        cells = ["", *cells]
    names: dict[str, None] = {}
    unnamed, renamed = [], []
    for position, cell in enumerate(cells):
        name = stem = " ".join(cell.split()) or f"c{position + 1}"
        copy = 1
        while name in names:
            copy += 1
            name = f"{stem}_{copy}"
        names[name] = None
        if not cell or re.fullmatch(r"Unnamed: \d+", cell):
            unnamed.append(name)
        elif copy > 1:
            renamed.append(name)
    return list(names), tuple(unnamed), tuple(renamed)


def _are_row_names(cells: Sequence[str]) -> bool:
    counting = cells == [str(number + 1) for number in range(len(cells))]
    return len(set(cells)) == len(cells) > 1 and (
        counting or not any(map(looks_like_number, cells))
    )
