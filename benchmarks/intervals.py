"""How often 95% intervals cover the truth, over simulated data sets."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table

TRUTH, ROWS, FIRMS = 0.5, 1000, 50
NORMAL_QUANTILE = 1.959964
FIRM = np.arange(ROWS) % FIRMS
Random = np.random.Generator


def _shared(random: Random) -> np.ndarray:
    """Standard normal, with a correlation of 1/2 within a firm."""
    return (random.normal(size=FIRMS)[FIRM] + random.normal(size=ROWS)) / 2**0.5


def counts(random: Random) -> dict[str, Any]:
    x, years = random.normal(size=ROWS), random.uniform(0.1, 1, ROWS)
    return {"x": x, "years": years, "y": random.poisson(years * np.exp(TRUTH * x))}


def unequal_noise(random: Random) -> dict[str, Any]:
    x = random.normal(size=ROWS)
    return {"x": x, "y": TRUTH * x + (0.2 + np.abs(x)) * random.normal(size=ROWS)}


def correlated_labels(random: Random) -> dict[str, Any]:
    x = _shared(random)
    return {"x": x, "firm": FIRM, "y": ndtr(_shared(random)) < expit(TRUTH * x)}


def wandering_panel(random: Random) -> dict[str, Any]:
    x, noise = random.normal(size=(2, ROWS // FIRMS, FIRMS)).cumsum(axis=1).reshape(2, ROWS)
    return {"x": x, "firm": FIRM, "y": TRUTH * x + np.sin(FIRM) + noise}


@dataclass(frozen=True)
class Case:
    """`suited` is the kind of error whose assumptions the data meets."""

    draw: Callable[[Random], dict[str, Any]]
    loss: str
    suited: str
    options: dict[str, Any] = field(default_factory=dict)


CASES = {
    "Poisson counts with exposure": Case(counts, "poisson", "plain"),
    "Least squares, noise that grows with x": Case(unequal_noise, "squared", "robust"),
    "Logistic, correlated in 50 clusters": Case(correlated_labels, "logistic", "clustered"),
    "Absorbed firms, a random walk in each of 50": Case(
        wandering_panel, "squared", "clustered", {"absorb": "firm"}
    ),
}


def covered(case: Case, seed: int) -> dict[str, bool]:
    """For each kind of error, whether its interval for x holds the truth."""
    rows = pd.DataFrame(case.draw(np.random.default_rng(seed)))
    kind = LSSClassifier if case.loss == "logistic" else LSSRegressor
    fitted = kind(case.loss, alpha=0, read_options={"features": ["x"]}, **case.options)
    fitted.fit(rows, "y", **({"exposure": "years"} if "years" in rows else {}))
    row = coefficient_table(fitted, rows, cluster="firm" if "firm" in rows else None).loc["x"]
    found = {
        "plain": abs(row.coef - TRUTH) <= NORMAL_QUANTILE * row.std_error,
        "robust": row.robust_lower <= TRUTH <= row.robust_upper,
    }
    return found | {"clustered" if "firm" in rows else "plain": row.lower <= TRUTH <= row.upper}


def coverage(case: Case, n_sets: int) -> pd.Series:
    return pd.DataFrame([covered(case, seed) for seed in range(n_sets)]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=2000, help="for each kind of data")
    n_sets = parser.parse_args().sets
    print("| Data | Plain | Robust | Clustered |\n|---|---|---|---|")
    for name, case in CASES.items():
        cells = {kind: f"{share:.1%}" for kind, share in coverage(case, n_sets).items()}
        cells[case.suited] = f"**{cells[case.suited]}**"
        shown = (cells.get(kind, "-") for kind in ("plain", "robust", "clustered"))
        print(f"| {name} | {' | '.join(shown)} |", flush=True)


if __name__ == "__main__":
    main()
