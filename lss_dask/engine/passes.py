"""Several blocks in one task, so that the scheduler has fewer tasks.

It spends about a millisecond on each, on one core: a terabyte of single blocks would keep it
busy for longer than a hundred workers need to read them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from lss_dask.block import BLOCK_BYTES, Block, BlockFunction, Place, Summary

Batch: TypeAlias = Sequence[Block | Callable[[], Block]]

_MOST_TASKS = 2048
_FEWEST_TASKS = 64
_GROUP_BYTES = 2**28  # if its worker dies, another must hold a group whole


def batch_length(n_blocks: int, nbytes: int | None) -> int:
    """Blocks a task. The cluster has no say, since the batches fix the order of rounding."""
    filling = BLOCK_BYTES * n_blocks // nbytes if nbytes else 1
    return max(-(-n_blocks // _MOST_TASKS), min(filling, n_blocks // _FEWEST_TASKS), 1)


def read_batch(batch: Batch) -> list[Block]:
    return list(map(_block, batch))


def reduce_batch(
    function: BlockFunction[Summary],
    merge: Callable[[Summary, Summary], Summary],
    batch: Batch,
    places: Sequence[Place],
) -> Summary:
    """Holds one block at a time."""
    summaries = (function(_block(item), place) for item, place in zip(batch, places, strict=True))
    return functools.reduce(merge, summaries)


def neighbours(
    homes: Sequence[str], threads: Mapping[str, int], block_bytes: int
) -> list[list[int]]:
    """The blocks' numbers, in groups that lie on one worker and keep all its threads as busy."""
    groups: list[list[int]] = []
    for worker, count in threads.items():
        held = [index for index, home in enumerate(homes) if home == worker]
        rounds = -(-len(held) * block_bytes // (count * _GROUP_BYTES))
        groups += [held[first :: rounds * count] for first in range(min(rounds * count, len(held)))]
    return groups


@dataclass(frozen=True, eq=False)
class SummariseEach:
    """The function of the task `key`. The key names it, which spares Dask hashing its contents."""

    key: Any
    function: BlockFunction[Any]
    places: Sequence[Place]

    def __call__(self, *blocks: Block) -> list[Any]:
        return list(map(self.function, blocks, self.places))

    def __dask_tokenize__(self) -> Any:
        return self.key


def _block(item: Block | Callable[[], Block]) -> Block:
    return item if isinstance(item, Block) else item()
