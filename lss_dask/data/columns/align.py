"""Fitting matrices that are already encoded to the features and classes of another schema."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lss_dask.block import Array, Features
from lss_dask.data.columns.cells import label_texts, level_texts
from lss_dask.data.columns.plan import choose_features
from lss_dask.data.columns.profile import unknown_label
from lss_dask.data.columns.respelling import Points
from lss_dask.data.features import Input
from lss_dask.data.names import Names, fold
from lss_dask.data.request import Request, listed
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError, option
from lss_dask.matrix.forms import as_matrix


@dataclass(frozen=True, eq=False)
class ColumnMap:
    """Column j moves to `places[j]` of a matrix `width` wide, or goes if that is -1."""

    places: Array
    width: int

    def __call__(self, X: Features) -> Features:
        return as_matrix(X).moved(self.places, self.width)


def select_features(schema: Schema, taken: Sequence[str], origin: str, request: Request) -> Schema:
    """What `features`, `drop` and `drop_first` leave of stored features, without those `taken`."""
    columns = request.columns
    if columns.features or columns.drop or taken:
        names = Names(list(schema.input_names), origin)
        roles = {"target" if name == schema.target else name: name for name in taken}
        inputs = {column.name: column for column in schema.named().inputs}
        chosen = tuple(inputs[name] for name in choose_features(names, roles, request))
        if not chosen:
            raise InputError(f"{origin} has no column left to use as a feature")
        schema = replace(schema, inputs=chosen)
    if columns.drop_first:
        schema = replace(schema, inputs=tuple(map(_without_first_level, schema.inputs)))
    return schema


def _without_first_level(column: Input) -> Input:
    if column.kind != "category" or column.baseline is not None or column.is_set:
        return column
    return column.without_first_level()


def map_columns(have: Schema, want: Schema, origin: str, request: Request) -> ColumnMap | None:
    """Where the stored features go among the wanted ones; None if they are already there."""
    units = {fold(name): unit for name, unit in want.units}
    for name, unit in have.units:
        if (expected := units.get(fold(name), unit)) != unit:
            raise InputError(
                f"column {name!r} of {origin} is in {unit}, where {expected} is expected"
            )
    if have.inputs == want.inputs:
        return None
    names = None if have.is_array and want.is_array else Names(list(have.input_names), origin)
    nameless = have.is_array or want.is_array or have.positional or want.positional
    if names is None or (nameless and not all(map(names.find, want.input_names))):
        return _by_position(have, want, origin, request)
    stored = {column.name: column for column in have.named().inputs}
    starts, places = have.named().starts, np.full(have.n_features, -1, np.int32)
    for column, own in want.named().spans:
        source = stored[names.require(column.name, "the model")]
        if source.kind == column.kind == "category":
            points = Points.for_levels(column.known_levels) if want.exact_text else Points.TRIM_ALL
            source = replace(source, levels=points.apply(source.levels)[0])
        within = _places_within(source, column, origin, request)
        first = starts[source.name]
        places[first : first + source.width] = np.where(within >= 0, own.start + within, -1)
    same = np.array_equal(places, np.arange(want.n_features))
    return None if same else ColumnMap(places, want.n_features)


def _by_position(have: Schema, want: Schema, origin: str, request: Request) -> ColumnMap | None:
    if not (have.is_array or want.is_array) and len(have.inputs) == len(want.inputs):
        pairs = zip(have.inputs, want.inputs, strict=True)
        renamed = replace(have, inputs=tuple(replace(a, name=b.name) for a, b in pairs))
        request.note("columns are matched to the model's by position")
        return map_columns(renamed, want, origin, request)
    if have.n_features != want.n_features or not (have.is_array or want.is_array):
        raise InputError(
            f"{origin} has {have.n_features:,} features, where {want.n_features:,} are expected"
        )
    if not (have.is_array and want.is_array):
        request.note("columns are matched to the model's by position")
    return None


def _places_within(source: Input, wanted: Input, origin: str, request: Request) -> Array:
    if source.tokens != wanted.tokens:
        raise InputError(f"column {source.name!r} of {origin} was split into levels in another way")
    if source.kind == wanted.kind == "category":
        if source.baseline is not None and pc.index(wanted.levels, source.baseline).as_py() >= 0:
            raise InputError(
                f"{origin} has no feature for {source.name}={source.baseline}, which the model "
                f"needs: convert the data without {option('drop_first')}"
            )
        unseen = source.levels.filter(pc.invert(pc.is_in(source.levels, wanted.known_levels)))
        if len(unseen):
            levels = listed(map(repr, unseen[:13].to_pylist()))
            request.warn(f"levels of {source.name!r} that the model lacks add nothing: {levels}")
        return pc.index_in(source.levels, wanted.levels).fill_null(-1).to_numpy()
    changes_kind = (source.is_text or wanted.is_text) and source.kind != wanted.kind
    if changes_kind or source.width != wanted.width:
        raise InputError(
            f"column {source.name!r} of {origin} is a {source.kind} of width {source.width}, "
            f"where a {wanted.kind} of width {wanted.width} is expected"
        )
    return np.arange(source.width)


def as_levels(labels: Array) -> pa.DictionaryArray:
    """An array of labels of any type, as text levels."""
    values = labels.tolist() if labels.dtype.kind in "OSUT" else labels
    encoded = pa.array(values).dictionary_encode()
    return pa.DictionaryArray.from_arrays(encoded.indices, level_texts(encoded.dictionary))


def label_codes(labels: Array, classes: Sequence[Any], origin: str) -> Array:
    """The position of each label among the classes."""
    if not len(labels):
        return np.empty(0, np.int64)
    if isinstance(classes[0], bool) and labels.dtype.kind in "biuf":
        classes, labels = [int(label) for label in classes], labels.astype(float)
    levels, known = as_levels(labels), label_texts(classes)
    positions = pc.index_in(levels.dictionary, known)
    if positions.null_count:
        label = levels.dictionary.filter(positions.is_null())[0].as_py()
        raise InputError(f"{origin}: {unknown_label(str(label), known)}")
    return positions.to_numpy().astype(np.int64)[levels.indices.to_numpy()]
