"""A pass's summary as JSON and arrays, and back, without pickles."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from lss_dask.block import Array
from lss_dask.data.levels.packing import pack_levels, unpack_levels
from lss_dask.data.schema import MOST_LISTED_LEVELS

# The only classes that a stored file can name are the frozen dataclasses of these modules.
_HOMES = tuple(
    f"lss_dask.{name}"
    for name in (
        "block",
        "data.columns.",
        "data.draft",
        "data.formula.",
        "data.levels.gathering",
        "data.schema",
        "engine.",
        "inference.",
        "matrix.",
        "objective.",
        "sampling.",
        "sketch.",
        "solvers.",
        "statistics.",
    )
)
# Modules that earlier releases' checkpoints name, and where their classes are now.
_MOVED = {
    "lss_dask.engine.measure": "lss_dask.sampling.measure",
    "lss_dask.solvers.standard_errors": "lss_dask.inference.standard_errors",
}


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """Plain JSON values that refer to what this adds to `arrays`. TypeError if there are none."""

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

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
    name = f"{type(value).__module__}:{type(value).__qualname__}"
    content = {f.name: getattr(value, f.name) for f in fields(_allowed(name)) if f.init}
    return {"class": name, "fields": dict(zip(content, each(content.values()), strict=True))}


def decode(node: Any, arrays: Mapping[str, Array]) -> Any:
    """The inverse of `encode`. TypeError for a class that is not allowed, or has other fields."""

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
    record, stored = _allowed(node["class"]), node["fields"]
    known = [field for field in fields(record) if field.init]
    needed = {f.name for f in known if f.default is MISSING and f.default_factory is MISSING}
    if not needed <= stored.keys() <= {field.name for field in known}:
        raise TypeError(f"{node['class']} has other fields in this release")
    return record(**dict(zip(stored, each(stored.values()), strict=True)))


def _allowed(name: str) -> Any:
    module, _, attribute = name.partition(":")
    module = _MOVED.get(module, module)
    # Nothing is imported: the solver that asks for a summary has loaded its classes.
    found: Any = getattr(sys.modules.get(module), attribute, None)
    is_ours = module.startswith(_HOMES) and getattr(found, "__module__", None) == module
    if not (is_ours and is_dataclass(found) and vars(found)["__dataclass_params__"].frozen):
        raise TypeError(f"{name} cannot be part of a checkpoint")
    return found
