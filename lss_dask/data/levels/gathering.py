"""The distinct values of a column, gathered over many blocks in linear time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.tags import tagged

_FEW = 2**18


@tagged("level-set")
@dataclass(frozen=True, eq=False)
class LevelSet:
    """Each of `runs` has distinct texts or int64s, but two runs may overlap.

    They are joined only once the later ones outgrow the first, so that a block costs its own
    levels and not all that came before.
    """

    runs: tuple[pa.Array, ...]

    def __or__(self, other: LevelSet) -> LevelSet:
        both = LevelSet(tuple(sorted(self.runs + other.runs, key=len, reverse=True)))
        is_due = both.at_most <= _FEW or both.at_most >= 2 * both.at_least
        return LevelSet((both._joined(),)) if is_due else both

    @property
    def at_least(self) -> int:
        return len(self.runs[0])

    @property
    def at_most(self) -> int:
        return sum(map(len, self.runs))

    @cached_property
    def texts(self) -> pa.Array:
        return self._joined().cast(pa.string())

    def __getstate__(self) -> dict[str, object]:
        return {"runs": self.runs}

    def _joined(self) -> pa.Array:
        if len(self.runs) == 1:
            return self.runs[0]
        if all(pa.types.is_integer(run.type) for run in self.runs):
            return distinct_numbers(np.concatenate([run.to_numpy() for run in self.runs]))
        return pc.unique(pa.chunked_array([run.cast(pa.string()) for run in self.runs]))


def distinct_numbers(values: Array) -> pa.Array:
    """The distinct values, sorted. For millions this is several times as fast as hashing."""
    if len(values) and (span := int(values.max()) - int(low := values.min())) < 8 * len(values):
        is_present = np.zeros(span + 1, bool)
        is_present[values - low] = True
        return pa.array(np.flatnonzero(is_present) + low)
    ordered = np.sort(values)
    return pa.array(np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]))
