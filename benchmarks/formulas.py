"""From a file to a model with splines, against pandas with glum's formula."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.page import Page
from benchmarks.processes import median_seconds
from benchmarks.race import GAP
from benchmarks.real_data import PUBLIC_DATA
from benchmarks.reference import Objective

FORMULA = (
    "ClaimNb ~ bs(DrivAge, df=6) + bs(VehAge, df=5) + Area * VehGas + BonusMalus"
    " + np.log(Density) + Region"
)


def _ours(path: Path):
    from lss_dask import LSSRegressor

    model = LSSRegressor("poisson", alpha=0, formula=FORMULA, tol=GAP, random_state=0)
    return model.fit(path, exposure="Exposure")


def _glum(path: Path, tol: float):
    from glum import GeneralizedLinearRegressor

    rows = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    model = GeneralizedLinearRegressor(
        family="poisson", alpha=0, formula=FORMULA, drop_first=True, gradient_tol=tol
    )
    return model.fit(rows, offset=np.log(rows["Exposure"]), context={"np": np})


def formulas(page: Page) -> None:
    if not PUBLIC_DATA.exists():
        return
    rows = pd.read_csv(PUBLIC_DATA / "csv" / "freMTPL2freq.csv.gz")
    rows.to_csv(page.scratch / "claims.csv", index=False)
    rows.to_parquet(page.scratch / "claims.parquet")
    objective = Objective(None, rows["ClaimNb"].to_numpy(float), "poisson")

    def loss(expected: np.ndarray) -> float:
        return objective.rows(np.log(expected))[0].mean()

    def glum_loss(tol: float) -> float:
        model = _glum(page.scratch / "claims.parquet", tol)
        return loss(model.predict(rows, offset=np.log(rows["Exposure"]), context={"np": np}))

    within, lines = glum_loss(1e-10) * (1 + GAP), []
    tol = next(tol for tol in 10.0 ** -np.arange(1, 10) if glum_loss(tol) <= within)
    for kind in ("CSV", "Parquet"):
        path = page.scratch / f"claims.{kind.lower()}"
        model = _ours(path)
        assert loss(model.predict(rows)) <= within
        works = partial(_ours, path), partial(_glum, path, tol)
        ours, theirs = median_seconds(*works, repeats=page.repeats)
        lines.append(
            [kind, model.n_passes_, f"{ours:.2f}", f"{theirs:.2f}", f"**{theirs / ours:.1f}**"]
        )
    page.table("formulas", ["File", "Reads", "lss_dask", "pandas and glum", "Times faster"], lines)
