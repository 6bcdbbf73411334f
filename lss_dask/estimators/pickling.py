"""The pickled state of a fitted estimator, which names none of the package's internal classes.

The model is held as the header and arrays of its file, and the summary of `partial_fit` is encoded
as a checkpoint's. Earlier releases pickled the objects themselves, and those are rebuilt.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import lss_dask.summaries.kinds  # noqa: F401  (registers the tags of every kind of summary)
from lss_dask import aliases
from lss_dask.block import Array
from lss_dask.engine import codec
from lss_dask.model.model import Model
from lss_dask.tags import TAGS

# `_leftover` holds rows of the training data. The others are made again from the model.
_LEFT_OUT = ("_leftover", "feature_names_", "effects_", "_events")


def stored_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """What a pickle holds of an estimator's attributes."""
    state = {name: value for name, value in attributes.items() if name not in _LEFT_OUT}
    if "_model" in state:
        state["_model"] = state["_model"].pack()
    if "_summary" in state:
        arrays: dict[str, Array] = {}
        state["_summary"] = codec.encode(state["_summary"], arrays, for_pickle=True), arrays
    return state


def restored_state(state: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `stored_state`, which also takes the state that an earlier release pickled."""
    attributes = {name: value for name, value in state.items() if name not in _LEFT_OUT}
    for name, unpack in ("_model", Model.unpack), ("_summary", codec.decode):
        if stored := state.get(name):
            attributes[name] = unpack(*stored) if isinstance(stored, tuple) else _rebuilt(stored)
    return attributes


def _rebuilt(value: Any) -> Any:
    """An unpickled object with today's fields, and without its cached properties."""
    if type(value) is tuple:
        return tuple(map(_rebuilt, value))
    if type(value) not in TAGS:
        return value
    stored = aliases.current_form(TAGS[type(value)], vars(value))[1]
    names = {field.name for field in fields(value) if field.init}
    return type(value)(**{name: _rebuilt(stored[name]) for name in names & stored.keys()})
