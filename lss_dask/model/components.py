"""A model's estimated variances as a table, and what a user must be told of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.model.model import Model

RESIDUAL = "(residual)"


def components_frame(model: Model) -> pd.DataFrame:
    """A row for each effect that has a variance, with its sd and effective degrees of freedom.

    If effects are correlated, `correlation` is each one's with the first of its term.
    """
    facts, rows = model.details["variances"], dict[str, dict[str, Any]]()
    for record in facts["terms"]:
        covariance = facts["dispersion"] * np.array(record["covariance"])
        deviations = np.sqrt(np.diagonal(covariance))
        for i, name in enumerate(record["names"]):
            edf = record["edf"][i] if "edf" in record else math.nan
            rows[name] = {"sd": deviations[i] * bool(record["rank"]), "edf": edf}
            if i:
                correlation = covariance[0, i] / (deviations[0] * deviations[i])
                rows[name]["correlation"] = correlation if record["rank"] else math.nan
    if not model.traits.unit_dispersion:
        left = model.details["total_weight"] - facts.get("edf", math.nan)
        rows[RESIDUAL] = {"sd": math.sqrt(facts["dispersion"]), "edf": left}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"))


def notes_on_variances(model: Model) -> list[str]:
    """A smooth whose variance is 0 is a line, which its edf says well enough."""
    notes, records = [], model.details.get("variances", {}).get("terms", ())
    for term, record in zip(model.variance_terms, records, strict=True):
        if term.group and not record["rank"]:
            notes.append(
                f"the variance of {term.label} is estimated as 0: its levels differ no more than "
                "chance explains, so all their effects are 0"
            )
        elif 0 < record["rank"] < len(term.names):
            notes.append(
                f"the covariance of {term.label} is estimated as singular: some combination of "
                "these effects does not vary, as when a correlation is 1 or -1"
            )
    return notes + [
        f"{one} and {other} group the rows alike, so the data gives only the sum of their "
        "variances, and of their effects: leave one of them out"
        for one, other in model.details.get("variances", {}).get("alike", ())
    ]
