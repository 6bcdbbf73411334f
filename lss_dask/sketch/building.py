"""What the `build` methods of the public sketches share."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

from lss_dask.block import Block, Place
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError


def whole_number(name: str, value: object, low: int = 0, high: int = 2**62 - 1) -> int:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return int(value)


def block_rows(data: Dataset) -> Sequence[int]:
    """The number of rows in each block. If the data set does not know them, this takes a pass."""
    return data.block_rows or data.reduce(count_rows)


def count_rows(block: Block, place: Place) -> list[int]:
    """Block function whose sum lists the length of each block."""
    return [len(block)]
