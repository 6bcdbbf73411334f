"""Runs of small blocks as one. A block's summary has costs that do not shrink with its rows."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

from lss_dask.block import BLOCK_BYTES, Block, Partition, Place

_SMALL_BYTES = BLOCK_BYTES // 16
_JOINED_BYTES = BLOCK_BYTES // 2


@dataclass(frozen=True)
class _Joined(Place):
    """Messages name the part that a row came from."""

    starts: tuple[int, ...] = ()
    origins: tuple[str, ...] = ()

    def describe(self, row: int) -> str:
        origin = self.origins[bisect_right(self.starts, row) - 1]
        return Place(self.index, self.first_row, origin).describe(row)


def joined(
    partitions: Sequence[Partition], places: Sequence[Place]
) -> list[tuple[Callable[[], Block], Place]]:
    """A read and a place for each run. Partitions of unknown size stay apart."""
    runs: list[list[int]] = []
    room = 0
    for index, partition in enumerate(partitions):
        size = partition.nbytes if places[index].first_row is not None else None
        if size is None or size > _SMALL_BYTES:
            runs.append([index])
            room = -1
            continue
        if size > room or not runs:
            runs.append([])
            room = _JOINED_BYTES
        runs[-1].append(index)
        room -= size
    return [_run([partitions[i] for i in run], places[run[0]]) for run in runs]


def _run(parts: list[Partition], first: Place) -> tuple[Callable[[], Block], Place]:
    if len(parts) == 1:
        return parts[0].read, first
    starts = accumulate((part.n_rows or 0 for part in parts[:-1]), initial=0)
    origins = tuple(part.origin for part in parts)
    place = _Joined(first.index, first.first_row, first.origin, tuple(starts), origins)
    return partial(_read_all, tuple(part.read for part in parts)), place


def _read_all(reads: Sequence[Callable[[], Block]]) -> Block:
    return Block.stack([read() for read in reads])
