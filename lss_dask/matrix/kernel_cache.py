"""Numba's cache of compiled loops, made so that a damaged file or a full disk costs only time."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):
    """A loop that cannot be loaded is compiled again, and a failure to save it is ignored."""

    def __init__(self, loop: Callable[..., Any]) -> None:
        super().__init__(loop)
        # Numba's own class cannot read these files, so they get other names.
        name, stamp = f"{self._impl.filename_base}.checked", self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba's own would first import all that its compiler needs, which takes far longer."""
        try:
            rtsys.initialize(target_context)  # the allocator, which compiled loops call
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling garbage can raise anything
            with suppress(OSError):
                self.flush()  # an empty index, to which the new code can be saved
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # it also reads the index, which may be damaged
            super().save_overload(sig, data)


class _CheckedFiles(IndexDataCacheFile):
    """Data files that hold a checksum, and the key and source that they were compiled for.

    Damaged machine code may still unpickle, and then crash the process. Numba also writes the
    index first, so after a failed save it can point to a file with the code for other types.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, self._source_stamp, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        if (stored := super().load(key)) is None:
            return None
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            return None
        own_key, stamp, data = pickle.loads(content)
        return data if (own_key, stamp) == (key, self._source_stamp) else None
