"""Zarr arrays that users open themselves and pass in Python."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.block import Array


def is_zarr(values: Any) -> bool:
    return isinstance(values, getattr(sys.modules.get("zarr"), "Array", ()))


@dataclass(frozen=True, eq=False)
class ZarrRows:
    """Made on the driver, and sent to the workers that read."""

    array: Any

    def read(self, rows: slice) -> Array:
        return np.asarray(self.array[rows])


def open_zarr_object(array: Any) -> ZarrRows:
    return ZarrRows(array)
