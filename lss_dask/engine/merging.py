"""Merging summaries in a binary tree, whose shape depends on their number alone.

Rounding is then the same on any cluster. Each aligned run of 2^k summaries is a subtree, so a task
may merge such a run of any length, and the result stays the same to the bit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from dask.task_spec import TaskRef

from lss_dask.block import Summary
from lss_dask.engine.submission import Meanwhile, Submission

Merge: TypeAlias = Callable[[Summary, Summary], Summary]
FAN_IN = 16  # any power of two


def merge_pairwise(merge: Merge[Summary], summaries: Iterable[Summary]) -> Summary:
    """Merge the summaries in order, holding one partial result for each level of the tree."""
    partial: list[Summary] = []
    for count, summary in enumerate(summaries, 1):
        while count % 2 == 0:
            summary, count = merge(partial.pop(), summary), count // 2
        partial.append(summary)
    total = partial.pop()
    while partial:
        total = merge(partial.pop(), total)
    return total


def add_merges(
    work: Submission, parts: Sequence[TaskRef], merge: Any, fan_in: int, most: int = 1
) -> Sequence[TaskRef]:
    """Tasks that merge `parts`, until at most `most` are left. `merge` is packed."""
    while len(parts) > most:
        runs = (parts[start : start + fan_in] for start in range(0, len(parts), fan_in))
        parts = [work.add("merge", _merge, merge, *run) if len(run) > 1 else run[0] for run in runs]
    return parts


def reduce_tree(
    work: Submission,
    parts: Sequence[TaskRef],
    merge: Merge[Summary],
    fan_in: int = FAN_IN,
    meanwhile: Meanwhile | None = None,
) -> Summary:
    """The driver merges the last `fan_in` summaries, which saves them a trip between workers."""
    if len(parts) > fan_in:
        parts = add_merges(work, parts, work.pack(merge), fan_in, most=fan_in)
    return merge_pairwise(merge, work.compute(parts, meanwhile))


def _merge(merge: Merge[Summary], *summaries: Summary) -> Summary:
    return merge_pairwise(merge, summaries)
