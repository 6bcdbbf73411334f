"""Digests that tell whether data, options or a pass's request are the same as before."""

from __future__ import annotations

import hashlib
import types
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

_FEW_TEXTS = 10_000


def fingerprint(*values: Any) -> str:
    """A digest of the values' content, the same in every process.

    An object whose content cannot be seen gives a digest that matches no other.
    """
    digest = hashlib.sha256()
    for part in _parts(values):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()[:32]


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | int | float):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype.str}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, pa.StringArray) and len(value) > _FEW_TEXTS and not value.null_count:
        ends = np.frombuffer(value.buffers()[1], np.int32, len(value) + 1, 4 * value.offset)
        yield (ends - ends[0]).tobytes()
        yield value.buffers()[2][ends[0] : ends[-1]].to_pybytes()
    else:
        content = _content(value)
        yield f"[{len(content)}".encode()
        for item in content:
            yield from _parts(item)


def _content(value: Any) -> Sequence[Any]:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, Sequence):
        return value
    if isinstance(value, np.ndarray | pa.Array):
        return value.tolist()
    if scipy.sparse.issparse(value):
        matrix = value.tocsr()
        return matrix.shape, matrix.data, matrix.indices, matrix.indptr
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__self__, value.__name__
    if isinstance(value, types.FunctionType | type) and "<" not in value.__qualname__:
        return value.__module__, value.__qualname__
    if is_dataclass(value):
        return type(value).__name__, {f.name: getattr(value, f.name) for f in fields(value)}
    if type(value).__module__.startswith("lss_dask.") and hasattr(value, "__dict__"):
        return type(value).__name__, vars(value)
    return (uuid.uuid4().hex,)
