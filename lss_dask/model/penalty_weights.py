"""From weights by name, and a formula's own, to a factor for each feature's penalty."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError

_COLUMN, _TERM, _FEATURE = 1, 2, 3  # a narrower name overrules a wider one
_SUGGESTED_FROM = 1000


def not_absorbed(schema: Schema, absorbed: Collection[str]) -> Array:
    """Whether each feature has a coefficient of its own, and is no level of an absorbed column."""
    is_own = [column.factors is not None or column.name not in absorbed for column in schema.inputs]
    return np.repeat(np.array(is_own, bool), [column.width for column in schema.inputs])


def weights_by_feature(
    given: Any, schema: Schema, absorbed: Collection[str] = (), is_partial: bool = False
) -> Array | None:
    """Each feature's factor, of shape (d,). None if none is given and no term is smooth.

    `given` is a dict, or a number for each feature that is not `absorbed`. In a schema that
    `is_partial`, what cannot be placed yet is passed over.
    """
    factors = schema.penalty_factors
    if given is None:
        return factors
    is_own = not_absorbed(schema, absorbed)
    weights = np.ones(schema.n_features)
    if isinstance(given, Mapping):
        weights = _by_name(given, schema, is_own, is_partial)
    elif len(given) == is_own.sum():
        weights[is_own] = given
    elif not is_partial:
        raise InputError(
            f"penalty_weights has {len(given):,} numbers for {is_own.sum():,} features: give one "
            "for each, or a dict by name"
        )
    return weights if factors is None else weights * factors


def _by_name(given: Mapping[str, float], schema: Schema, is_own: Array, is_partial: bool) -> Array:
    weights, ranks = np.ones(schema.n_features), np.zeros(schema.n_features, int)
    found = _meanings(given, schema)
    if (unknown := [name for name in given if name not in found]) and not is_partial:
        raise InputError(
            f"penalty_weights names {unknown[0]!r}, which is no column, term or feature of the "
            f"model: {_advice(unknown[0], schema)}"
        )
    for name, (rank, positions) in sorted(found.items(), key=lambda item: -item[1][0]):
        if len(positions) and not is_own[positions].any():
            raise InputError(f"penalty_weights names {name!r}, which is absorbed without a penalty")
        clashes = positions[(ranks[positions] == rank) & (weights[positions] != given[name])]
        if len(clashes):
            raise InputError(
                f"penalty_weights gives {schema.feature_names[clashes[0]]!r} two weights, one of "
                f"them through {name!r}: name its term"
            )
        unset = positions[ranks[positions] == 0]
        weights[unset], ranks[unset] = given[name], rank
    return weights


def _meanings(names: Collection[str], schema: Schema) -> dict[str, tuple[int, Array]]:
    """Each known name's rank and features. A term's own name does not reach other terms."""
    terms, columns = {}, dict[str, list[Array]]()
    for term in () if schema.is_array else schema.terms:
        terms[term.name] = positions = np.arange(term.features.start, term.features.stop)
        for column in term.columns:
            columns.setdefault(column, []).append(positions)
    unspaced = {name.replace(" ", ""): terms[name] for name in terms if schema.formula}
    found = {}
    for name in names:
        if name in terms:
            found[name] = _TERM, terms[name]
        elif name in columns:
            found[name] = _COLUMN, np.concatenate(columns[name])
        elif name.replace(" ", "") in unspaced:
            found[name] = _TERM, unspaced[name.replace(" ", "")]
    if rest := set(names) - found.keys():  # there may be millions of features to name
        for position, name in enumerate(schema.feature_names):
            if name in rest:
                found[name] = _FEATURE, np.array([position])
    return found


def _advice(name: str, schema: Schema) -> str:
    terms = [] if schema.is_array else [term.name for term in schema.terms[:_SUGGESTED_FROM]]
    known = list(dict.fromkeys([*terms, *schema.feature_names[:_SUGGESTED_FROM]]))
    if close := difflib.get_close_matches(name, known, 1):
        return f"did you mean {close[0]!r}?"
    return f"it has {', '.join(known[:10])}{', ...' * (len(known) > 10)}"
