"""A formula between a table's header and its first read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lss_dask.data.formula.calls import Call
from lss_dask.data.formula.expression import Expression


@dataclass(frozen=True)
class Recipe:
    """Each factor of `terms` is a call and its variable, by the name that the plan has for it.

    `effects` has the variable of each absorbed input, and `expressions` what is computed. The
    `optional` variables came by a full stop, and are left out if they are no features. `target` is
    the column on the left of ~.
    """

    text: str
    terms: tuple[tuple[tuple[Call, str], ...], ...]
    effects: Mapping[str, str]
    expressions: Mapping[str, Expression]
    has_intercept: bool
    optional: frozenset[str]
    target: str | None
