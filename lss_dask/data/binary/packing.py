"""The CF conventions by which xarray packs a Zarr array's values and marks missing ones."""

from __future__ import annotations

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.errors import InputError

_SIGNS = {("i", "true"): "u", ("u", "false"): "i"}


@dataclass(frozen=True)
class Packing:
    """A value is its stored bits as `kind`, times `scale`, plus `offset`; or else missing.

    A missing value is NaN. With `masks` it is masked instead, and integers stay integers.
    """

    kind: np.dtype
    scale: float | None
    offset: float | None
    codes: tuple[float, ...]
    masks: bool = False

    @property
    def is_scaled(self) -> bool:
        return self.scale is not None or self.offset is not None

    @property
    def value_type(self) -> np.dtype:
        needs_nan = self.codes and self.kind.kind != "f" and not self.masks
        return np.dtype(float) if self.is_scaled or needs_nan else self.kind

    def unpack(self, stored: Array) -> Array:
        stored = stored.astype(self.kind, copy=False)  # between signs this keeps the bits
        missing = np.isin(stored, np.array(self.codes, self.kind))
        values = stored.astype(self.value_type)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        if self.masks:
            return np.ma.masked_array(values, missing)
        if self.codes:
            values[missing] = np.nan
        return values

    def __str__(self) -> str:
        facts = {"scale_factor": self.scale, "add_offset": self.offset}
        steps = [f"{name} {value:g}" for name, value in facts.items() if value is not None]
        return ", ".join([self.kind.name, *steps, *(f"{code} is missing" for code in self.codes)])


def packing_of(array: Any, origin: str) -> Packing | None:
    """What a `zarr.Array`'s attributes ask for, or None if its values stand as they are stored."""
    attributes, stored = array.attrs, array.dtype
    if stored.kind not in "iuf":
        return None
    sign = _SIGNS.get((stored.kind, str(attributes.get("_Unsigned")).lower()), stored.kind)
    kind = np.dtype(f"{sign}{stored.itemsize}")
    fill = attributes.get("_FillValue")
    # xarray keeps _FillValue there in version 2. Others mean by it only "chunk not written".
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        fill = fill if array.fill_value is None else array.fill_value
    codes = _numbers(fill, "_FillValue", origin)
    codes += _numbers(attributes.get("missing_value"), "missing_value", origin)
    held = sorted({code for number in codes for code in _as_held(number, stored, kind)})
    scale, offset = (_factor(attributes, name, origin) for name in ("scale_factor", "add_offset"))
    packing = Packing(kind, scale, offset, tuple(held))
    return packing if packing.is_scaled or held or sign != stored.kind else None


def _numbers(value: Any, name: str, origin: str) -> list[float]:
    try:
        items: Any = [] if value is None else np.ravel(np.array(value, object))
        return [_number(item) for item in items]
    except (TypeError, ValueError, struct.error):
        raise InputError(f"the {name} of {origin} must be a number, not {value!r}") from None


def _number(item: Any) -> float:
    if isinstance(item, str) and item.endswith("="):  # xarray's spelling of a float in version 3
        return struct.unpack("<d", base64.b64decode(item))[0]
    return int(item) if isinstance(item, int | np.integer) else float(item)


def _factor(attributes: Any, name: str, origin: str) -> float | None:
    found = _numbers(attributes.get(name), name, origin)
    if len(found) > 1 or not np.isfinite(found).all():
        raise InputError(f"the {name} of {origin} must be one finite number")
    return float(found[0]) if found else None


def _as_held(code: float, stored: np.dtype, kind: np.dtype) -> list[float]:
    """A code as a value of `kind`; nothing if no stored value can equal it."""
    if kind.kind == "f":
        return [] if np.isnan(code) else [code]
    for dtype in (kind, stored):
        if np.iinfo(dtype).min <= code <= np.iinfo(dtype).max and code == int(code):
            return [np.array(int(code), dtype).astype(kind).item()]
    return []
