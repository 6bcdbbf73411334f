"""Cutting runs of rows into partitions of about one size, whatever the number of workers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

from lss_dask import block

MOST_FILES = 64  # of one task, so that it waits for few round trips however small they are


@dataclass(frozen=True)
class Span:
    """Rows `start` to `stop` of the piece numbered `piece`."""

    piece: int
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start


def arrange(rows: Sequence[int], nbytes: Sequence[float], largest: float = 1.5) -> list[list[Span]]:
    """Group small pieces, and split those of more than `largest` blocks. Never empty."""
    groups: list[list[Span]] = [[]]
    filled = 0.0
    for piece, (n_rows, size) in enumerate(zip(rows, nbytes, strict=True)):
        if n_rows == 0:
            continue
        blocks = size / block.BLOCK_BYTES
        n_spans = min(n_rows, ceil(blocks / max(1, largest / 2))) if blocks > largest else 1
        for start, stop in pairwise(n_rows * i // n_spans for i in range(n_spans + 1)):
            if groups[-1] and filled + blocks / n_spans > 1.1:
                groups.append([])
                filled = 0.0
            groups[-1].append(Span(piece, start, stop))
            filled += blocks / n_spans
    return groups


def bundled(
    nbytes: Sequence[float], most_bytes: float, n_files: Sequence[int] | None = None
) -> list[range]:
    """Runs of consecutive pieces that one task fetches. A piece over `most_bytes` is alone."""
    starts, filled, files = list[int](), 0.0, 0
    for piece, size in enumerate(nbytes):
        count = 1 if n_files is None else n_files[piece]
        if not starts or filled + size > most_bytes or files + count > MOST_FILES:
            starts.append(piece)
            filled, files = 0.0, 0
        filled, files = filled + size, files + count
    return [range(*ends) for ends in pairwise([*starts, len(nbytes)])]


def describe(first: tuple[str, int], last: tuple[str, int]) -> str:
    """A partition's origin, from the file and row where it starts and where it stops."""
    if first[0] == last[0]:
        return f"{first[0]}, rows {first[1] + 1} to {last[1]}"
    return f"{first[0]}, row {first[1] + 1}, to {last[0]}, row {last[1]}"
