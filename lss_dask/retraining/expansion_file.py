"""The files in a registry's `expansions/`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from lss_dask.block import Array
from lss_dask.engine import codec
from lss_dask.errors import InputError
from lss_dask.files.atomic import StorageOptions, read_archive, write_archive
from lss_dask.retraining.partition_statistics import PartitionStatistics
from lss_dask.statistics.partition import PartitionSketch

FORMAT, VERSION = "lss-dask-expansion", 2
_ALIGNMENT = 16


class ExpansionFile(NamedTuple):
    """A partition's statistics and sketch. The sum of several partitions has no statistics."""

    statistics: PartitionStatistics | None
    sketch: PartitionSketch

    def save(self, location: str, storage_options: StorageOptions = None) -> None:
        """All arrays are packed into one, since each member of an archive is slow to open."""
        arrays: dict[str, Array] = {}
        content, layout, start = codec.encode(self.sketch, arrays), dict[str, Any](), 0
        for key, array in arrays.items():
            layout[key] = [array.dtype.str, array.shape, start]
            start += -(-array.nbytes // _ALIGNMENT) * _ALIGNMENT
        packed = np.zeros(start, np.uint8)
        for key, array in arrays.items():
            np.ndarray(array.shape, array.dtype, packed.data, layout[key][2])[...] = array
        header = {"format": FORMAT, "version": VERSION, "content": content, "layout": layout}
        header["figures"] = self.statistics and vars(self.statistics)
        write_archive(location, header, {"bytes": packed}, storage_options)

    @classmethod
    def load(cls, location: str, storage_options: StorageOptions = None) -> ExpansionFile:
        header, stored = read_archive(location, FORMAT, VERSION, storage_options)
        try:
            arrays = {
                key: np.frombuffer(stored["bytes"], dtype, math.prod(shape), start).reshape(shape)
                for key, (dtype, shape, start) in header["layout"].items()
            }
            statistics = header["figures"] and PartitionStatistics(**header["figures"])
            return cls(statistics, codec.decode(header["content"], arrays))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{location} is damaged: {error!r}") from error
