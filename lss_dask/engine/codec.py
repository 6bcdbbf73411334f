"""A pass's summary as JSON and arrays, and back, without pickles.

The only classes that a stored file can name are the dataclasses that have a tag (see `tags`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from lss_dask import aliases
from lss_dask.block import Array
from lss_dask.data.features import MOST_LISTED_LEVELS
from lss_dask.data.levels.packing import pack_levels, unpack_levels
from lss_dask.tags import CLASSES, TAGS


def encode(value: Any, arrays: dict[str, Array], for_pickle: bool = False) -> Any:
    """`value` as plain JSON values, which refer to the arrays that this adds to `arrays`.

    An object without a tag is a TypeError. But `for_pickle`, one that is not of this package, such
    as a date that serves as a label, is left as it is.
    """

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays, for_pickle) for item in items]

    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return {"objects": each(value.ravel()), "shape": value.shape}
    if isinstance(value, np.ndarray | np.generic):
        name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": name}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return {"float": value.hex()}  # exact, and JSON has no infinity
    if type(value) in (tuple, list):
        return {type(value).__name__: each(value)}
    if type(value) is frozenset:
        return {"frozenset": each(sorted(value, key=repr))}
    if isinstance(value, pa.Array) and pa.types.is_string(value.type):
        is_long = len(value) > MOST_LISTED_LEVELS and not value.null_count
        return {"packed_texts": pack_levels(value)} if is_long else {"texts": value.to_pylist()}
    if isinstance(value, pa.Array) and pa.types.is_integer(value.type) and not value.null_count:
        return {"integers": encode(value.to_numpy(), arrays)}
    if type(value) is dict:
        return {"dict": each(value.items())}
    if isinstance(value, scipy.sparse.csr_array | scipy.sparse.csr_matrix):
        kind = "csr_array" if isinstance(value, scipy.sparse.csr_array) else "csr_matrix"
        return {kind: each((value.data, value.indices, value.indptr)), "shape": value.shape}
    if type(value) not in TAGS:
        if for_pickle and not type(value).__module__.startswith("lss_dask."):
            return value
        raise TypeError(f"{type(value).__qualname__} has no tag, so it cannot be stored")
    content = {f.name: getattr(value, f.name) for f in fields(value) if f.init}
    encoded = dict(zip(content, each(content.values()), strict=True))
    return {"tag": TAGS[type(value)], "fields": encoded}


def decode(node: Any, arrays: Mapping[str, Array]) -> Any:
    """The inverse of `encode`. TypeError for an unknown tag, or a class with other fields."""

    def each(items: Any) -> list[Any]:
        return [decode(item, arrays) for item in items]

    if not isinstance(node, dict):
        return node
    kind, content = next(iter(node.items()))
    match kind:
        case "objects":
            return np.fromiter(each(content), object).reshape(node["shape"])
        case "array":
            return arrays[content]
        case "scalar":
            return arrays[content][()]
        case "float":
            return float.fromhex(content)
        case "list":
            return each(content)
        case "tuple":
            return tuple(each(content))
        case "frozenset":
            return frozenset(each(content))
        case "texts":
            return pa.array(content, pa.string())
        case "packed_texts":
            return unpack_levels(content)
        case "integers":
            return pa.array(decode(content, arrays))
        case "dict":
            return dict(each(content))
        case "csr_array" | "csr_matrix":
            matrix = getattr(scipy.sparse, kind)(tuple(each(content)), shape=tuple(node["shape"]))
            matrix.check_format()
            return matrix
    tag = aliases.tag_of(content) if kind == "class" else content
    tag, stored = aliases.current_form(tag, node["fields"])
    # Nothing is imported: the solver that asks for a summary has loaded its classes.
    if (record := CLASSES.get(tag)) is None:
        raise TypeError(f"this release does not read {tag}")
    known = [field for field in fields(record) if field.init]
    needed = {f.name for f in known if f.default is MISSING and f.default_factory is MISSING}
    if not needed <= stored.keys() <= {field.name for field in known}:
        raise TypeError(f"{tag} has other fields in this release")
    return record(**dict(zip(stored, each(stored.values()), strict=True)))
