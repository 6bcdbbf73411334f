"""Folds that keep the rows of a group together, or that follow time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from lss_dask.block import Block, Place
from lss_dask.data.formula.histogram import Histogram
from lss_dask.data.request import Carried
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError, option
from lss_dask.matrix.absent import present
from lss_dask.sampling.holdout import Folds, SplitKeys


def column_folds(data: Dataset, by: Carried, shares: Sequence[float], seed: int) -> Folds:
    """Folds that end as near to these `shares` of the rows as whole groups or times allow.

    Groups come in a random order, and times from the newest back. It costs a pass.
    """
    keys = SplitKeys.of_column(seed)
    found = data.reduce(partial(_histogram, keys, by))
    count, n_edges = len(found.lows), len(shares)
    if count <= n_edges:
        raise InputError(
            f"{by.column!r}, in {option(by.asker)}, has {count} distinct values, and "
            f"{n_edges + 1} are needed: one for each fold"
        )
    before, steps = np.cumsum(found.shares) - found.shares, np.arange(n_edges)
    nearest = np.array([np.abs(before - share).argmin() for share in shares])
    starts = steps + np.maximum.accumulate(np.clip(nearest - steps, 1, count - n_edges))
    return Folds(keys, tuple(found.lows[starts].tolist()), by.asker == "split_by_time")


def _histogram(keys: SplitKeys, by: Carried, block: Block, place: Place) -> Histogram:
    block, place = present(block, place)
    if (is_missing := np.isnan(values := keys.of(block))).any():
        row = place.describe(int(is_missing.argmax()))
        raise InputError(f"{by.column!r}, in {option(by.asker)}, is missing in {row}")
    return Histogram.of(values)
