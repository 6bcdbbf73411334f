"""A schema's formula as JSON. Its products are stored as their factors, and are made again."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lss_dask.data.formula.basis import Basis
from lss_dask.data.formula.expression import Expression
from lss_dask.data.formula.terms import Factor, Formula
from lss_dask.data.schema import Input

_ROLES = ("response", "offset")


def stored_formula(formula: Formula) -> dict[str, Any]:
    roles = {role: found.to_json() for role in _ROLES if (found := getattr(formula, role))}
    return {"text": formula.text, "variables": [v.to_json() for v in formula.variables], **roles}


def read_formula(stored: Mapping[str, Any]) -> Formula:
    roles = {role: Expression.from_json(stored[role]) for role in _ROLES if role in stored}
    return Formula(str(stored["text"]), tuple(map(Input.from_json, stored["variables"])), **roles)


def stored_product(column: Input) -> dict[str, Any]:
    factors = [
        {"name": factor.name, "variable": factor.variable.name}
        | ({} if factor.baseline is None else {"baseline": factor.baseline})
        | ({} if factor.basis is None else {"basis": factor.basis.to_json()})
        for factor in column.factors or ()
    ]
    return {"name": column.name, "term": column.term, "width": column.width, "factors": factors}


def read_product(stored: Mapping[str, Any], formula: Formula) -> Input:
    variables = {variable.name: variable for variable in formula.variables}
    factors = [
        Factor(
            factor["name"],
            variables[factor["variable"]],
            factor.get("baseline"),
            Basis.from_json(factor["basis"]) if "basis" in factor else None,
        )
        for factor in stored["factors"]
    ]
    column = Input.product(stored["name"], stored["term"], factors)
    if column.width != stored["width"]:
        raise ValueError(f"input {column.name} has {column.width} of {stored['width']} features")
    return column
