"""How many reads of stored data a fit takes, by its own count and by the operating system's."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks import real_data, workloads
from benchmarks.out_of_core import write_parquet, write_zarr
from benchmarks.page import Page
from benchmarks.reference import gap_of
from lss_dask import LSSClassifier, LSSRegressor, regularization_path
from lss_dask.cli.commands.demo import CATEGORIES, NUMBERS, read_flights

ROWS = dict.fromkeys(("easy", "dense", "rare", "robust"), 2_000_000) | {"wide": 1_000_000}
TOLERANCES = (1e-6, 1e-8)


def _size(path: Path) -> int:
    return sum(f.stat().st_size for f in [path, *path.rglob("*")] if f.is_file())


def _bytes_read() -> int:
    return psutil.Process().io_counters().read_chars


def _cells(path: Path, fit: Callable[[float], Any], gap: Callable[[Any], float]) -> list[str]:
    cells, model = [], None
    for tol in TOLERANCES:
        if model is None or model.gap_ > tol:  # else the same read would end it again
            before = _bytes_read()
            model = fit(tol)
            share, truth = (_bytes_read() - before) / _size(path), max(gap(model), 1e-15)
        assert model.status_ == "converged"
        cells += [f"**{model.n_passes_}** ({share:.2f})", f"{truth:.0e}"]
    return cells


def _generated(page: Page) -> Iterator[list[str]]:
    for name, n in ROWS.items():
        X, y = workloads.in_memory(name, page.rows(n))
        kind = partial(LSSRegressor, "huber") if name == "robust" else LSSClassifier
        for form in ("Parquet", "Zarr", "Parquet, sorted by y"):
            if "sorted" in form:
                order = np.argsort(y, kind="stable")
                X, y = X[order], y[order]
            path, target = page.scratch / "data.parquet", "y"
            if form == "Zarr":
                path, target = path.with_suffix(".zarr"), None
            (write_parquet if target else write_zarr)(path, X, y)

            def fit(tol: float, kind=kind, path=path, target=target) -> Any:
                return kind(tol=tol, random_state=0).fit(path, target)

            yield [name, form, *_cells(path, fit, partial(gap_of, X=X, y=y))]
            shutil.rmtree(path)


def _tables() -> Iterator[tuple[str, pd.DataFrame, Any, dict[str, str]]]:
    flights = read_flights()
    table = flights[NUMBERS + CATEGORIES].astype(dict.fromkeys(CATEGORIES, str))
    kind = partial(LSSClassifier, categorical=CATEGORIES)
    yield "flights", table.assign(late=1 * (flights["arr_delay"] > 15)), kind, {"y": "late"}
    if real_data.PUBLIC_DATA.exists():
        table = pd.read_csv(real_data.PUBLIC_DATA / "csv" / "freMTPL2freq.csv.gz")
        roles = {"y": "ClaimNb", "exposure": "Exposure"}
        yield "freMTPL2freq", table.drop(columns="IDpol"), partial(LSSRegressor, "poisson"), roles


def _real(page: Page) -> Iterator[list[str]]:
    for name, table, kind, roles in _tables():
        for form in ("Parquet", "CSV", "CSV, sorted by y"):
            table = table.sort_values(roles["y"], kind="stable") if "sorted" in form else table
            path = page.scratch / ("data.parquet" if form == "Parquet" else "data.csv")
            (table.to_parquet if form == "Parquet" else table.to_csv)(path, index=False)

            def fit(tol: float, kind=kind, path=path, roles=roles) -> Any:
                return kind(tol=tol, random_state=0).fit(path, **roles)

            def gap(model: Any, table=table, roles=roles) -> float:
                X = pd.get_dummies(table, prefix_sep="=")[list(model.feature_names_)]
                offset = np.log(table["Exposure"].to_numpy()) if "exposure" in roles else 0.0
                return gap_of(model, X.to_numpy(float), table[roles["y"]].to_numpy(float), offset)

            fit(0.1)  # or importing modules would count as reading
            yield [name, form, *_cells(path, fit, gap)]
            path.unlink()


def reads(page: Page) -> None:
    rows = []
    for row in (row for source in (_real, _generated) for row in source(page)):
        print(row, flush=True)
        rows.append(row)
    header = ["Problem", "Stored as", "Reads, `tol=1e-6`", "Gap", "Reads, default `tol`", "Gap"]
    page.table("reads", header, rows)


def seeds(page: Page) -> None:
    rows, path = [], page.scratch / "data.parquet"
    for name in ("easy", "dense", "rare", "robust"):
        X, y = workloads.in_memory(name, page.rows(ROWS[name]))
        write_parquet(path, X, y)
        kind = partial(LSSRegressor, "huber") if name == "robust" else LSSClassifier
        models = [kind(tol=TOLERANCES[0], random_state=seed).fit(path, "y") for seed in range(5)]
        routes = sorted({f"`{model.details_['plan']['route']}`" for model in models})
        counts = ", ".join(str(model.n_passes_) for model in models)
        gap = max(gap_of(model, X, y) for model in models)
        rows.append([name, ", ".join(routes), counts, f"{gap:.0e}"])
        shutil.rmtree(path)
    page.table("seeds", ["Problem", "Route", "Reads", "Worst true gap"], rows)


def paths(page: Page) -> None:
    rows, path = [], page.scratch / "data.parquet"
    for name, loss in (
        ("robust", "squared"),
        *((name, "logistic") for name in ("easy", "dense", "rare")),
    ):
        write_parquet(path, *workloads.in_memory(name, page.rows(500_000)))
        for l1_ratio in (0, 1):
            kind = LSSRegressor if loss == "squared" else LSSClassifier
            found = regularization_path(kind(l1_ratio=l1_ratio, random_state=0), path, "y", cv=5)
            assert found.converged.all()
            rows.append([name, loss, "lasso" if l1_ratio else "ridge", found.n_passes])
            print(rows[-1], flush=True)
        shutil.rmtree(path)
    page.table("paths", ["Problem", "Loss", "Penalty", "Reads"], rows)
