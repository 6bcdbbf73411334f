"""Targets, weights, offsets and exposures that come as values, and not as columns of a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.data.binary.zarr_objects import ZarrRows
from lss_dask.errors import COLUMN_ARGUMENTS, InputError, as_input_error
from lss_dask.objective.labels import class_numbers


@dataclass(frozen=True, eq=False)
class Given:
    """`values` has, by role, a number for all rows or one value for each. None is ever filled.

    With `classify` the target holds labels, and with `classes` those become positions in it. One
    that is not there is an error, or with `any_label` position -1.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    classify: bool = False
    classes: Sequence[Any] | None = None
    any_label: bool = False

    @property
    def by_row(self) -> dict[str, Any]:
        return {role: v for role, v in self.values.items() if not isinstance(v, float)}

    def with_values(self, values: Mapping[str, Any]) -> Given:
        return replace(self, values={**self.values, **values})

    def check_length(self, n_rows: int, where: str = "") -> None:
        for role, values in self.by_row.items():
            shape = (values.array if isinstance(values, ZarrRows) else values).shape
            check_length(role, shape[0] if shape else 1, n_rows, where)

    def part(self, rows: Any) -> Given:
        """The values of some rows. Values in storage are not read until `loaded` is called."""
        return self.with_values(
            {
                role: partial(values.read, rows) if isinstance(values, ZarrRows) else values[rows]
                for role, values in self.by_row.items()
            }
        )

    def loaded(self, n_rows: int) -> Given:
        """The same values as a flat NumPy array of length `n_rows` for each role."""
        arrays = {}
        for role, values in self.values.items():
            values = np.full(n_rows, values) if isinstance(values, float) else values
            numeric = not (role == "target" and self.classify)
            arrays[role] = to_vector(values() if callable(values) else values, role, numeric)
        loaded = replace(self, values=arrays)
        loaded.check_length(n_rows, " in one of its blocks")
        return loaded

    def onto(self, block: Block) -> Block:
        """The block with these values as its target, weights and offsets."""
        if not self.values:
            return block
        values = dict(self.loaded(len(block)).values)
        y, weight = values.get("target", block.y), values.get("weight", block.weight)
        if "target" in values and self.classes is not None:
            y = self._codes(values["target"], weight)
        if "exposure" in values:
            values["offset"] = _logarithm(values["exposure"], weight)
        return Block(block.X, y, weight, values.get("offset", block.offset), block.carried)

    def _codes(self, labels: Array, weight: Array | None) -> Array:
        codes = class_numbers(labels, np.array(self.classes))
        unknown = (codes < 0) & (True if weight is None else weight != 0)
        if unknown.any() and not self.any_label:
            raise InputError(
                f"the label {labels[unknown][:1].tolist()[0]!r} is not one of the model's "
                f"classes, {list(self.classes or ())[:10]}"
            )
        return codes


def to_vector(values: Any, role: str, numeric: bool = True) -> Array:
    vector, name = np.asarray(values), COLUMN_ARGUMENTS[role]
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise InputError(f"{name} must have one value for each row, not shape {vector.shape}")
    return real_numbers(vector, name).astype(float, copy=False) if numeric else vector


def real_numbers(array: Any, name: str) -> Any:
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind in "OUS":
        with as_input_error(f"{name} must hold numbers", TypeError, ValueError):
            return array.astype(float)
    raise InputError(f"{name} must hold real numbers, not {array.dtype} values")


def check_length(role: str, length: int, n_rows: int, where: str = "") -> None:
    if length != n_rows:
        name = COLUMN_ARGUMENTS[role]
        raise InputError(f"X has {n_rows:,} rows{where}, but {name} has length {length:,}")


def _logarithm(exposure: Array, weight: Array | None) -> Array:
    exposure = exposure if weight is None else np.where(weight == 0, 1.0, exposure)
    if len(wrong := exposure[~((exposure > 0) & np.isfinite(exposure))]):
        raise InputError(f"exposure must be positive and finite, but one is {wrong[0]:g}")
    return np.log(exposure)
