"""Sums of rows by key, which add over blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lss_dask.block import Array
from lss_dask.matrix.mixed import Coded
from lss_dask.tags import tagged


@tagged("keyed-sums")
@dataclass(frozen=True, eq=False)
class KeyedSums:
    """A row of `sums` for each of the distinct `keys`."""

    keys: Array
    sums: Array

    @staticmethod
    def of(keys: Array, values: Array) -> KeyedSums:
        codes, distinct = pd.factorize(keys)
        return KeyedSums(distinct, Coded(codes.astype(np.int32), 0, len(distinct)).sums(values))

    def __sizeof__(self) -> int:
        return self.keys.nbytes + self.sums.nbytes

    def __add__(self, other: KeyedSums) -> KeyedSums:
        return KeyedSums.of(np.append(self.keys, other.keys), np.vstack([self.sums, other.sums]))
