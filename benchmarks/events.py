"""An event log: the time from Parquet to a model, the memory, and the time to score one event."""

from __future__ import annotations

import math
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import scipy.sparse
from scipy.special import expit
from sklearn.feature_extraction.text import CountVectorizer

from benchmarks.effects import WORKER, peak_megabytes
from benchmarks.page import Page
from benchmarks.processes import command
from lss_dask import LSSClassifier, load_model
from tests.clusters import Cluster

FORMULA = "click ~ user + item + tags + words(text) + C(hour(ts)) + C(weekday(ts))"
LEVELS = {"user": 100_000, "item": 10_000, "tags": 1000, "text": 30_000}
_FILE_ROWS = 250_000


def log_part(n: int, seed: int) -> pa.Table:
    """Events with 0 to 4 tags and 3 to 12 words. Levels are drawn by Zipf's law."""
    rng, truth = np.random.default_rng([1, seed]), np.random.default_rng(0)
    seconds = 1_700_000_000 + rng.integers(28 * 86_400, size=n)
    columns = {"ts": pa.array(seconds, pa.timestamp("s", "UTC"))}
    margin = -2 + 0.3 * np.sin(seconds * (2 * np.pi / 86_400))
    counts = {"tags": rng.integers(5, size=n), "text": rng.integers(3, 13, n)}
    for name, size in LEVELS.items():
        count, chances = counts.get(name, np.ones(n, int)), 1 / np.arange(1, size + 1)
        codes = rng.choice(size, count.sum(), p=chances / chances.sum())
        effects = truth.normal(0, 0.2 if name in counts else 0.5, size)
        margin += np.bincount(np.repeat(np.arange(n), count), effects[codes], n)
        cells = pa.array([f"{name[:2]}{level}" for level in range(size)]).take(codes)
        if name in counts:
            cells = pa.ListArray.from_arrays(np.append(0, np.cumsum(count)).astype("i4"), cells)
        columns[name] = pc.binary_join(cells, " ") if name == "text" else cells
    return pa.table(columns | {"click": (rng.random(n) < expit(margin)).astype("i1")})


def write_log(folder: Path, n: int) -> Path:
    folder.mkdir(exist_ok=True)
    for seed in range(len(list(folder.iterdir())), max(n // _FILE_ROWS, 1)):
        pq.write_table(log_part(_FILE_ROWS, seed), folder / f"{seed:03}.parquet")
    return folder


def prepared(path: Path) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """The same features, by pandas and CountVectorizer."""
    rows = pd.read_parquet(path)

    def dummies(column: pd.Series) -> scipy.sparse.csr_matrix:
        codes, n = pd.factorize(column, sort=True)[0], len(column)
        return scipy.sparse.csr_matrix((np.ones(n), codes, np.arange(n + 1)))[:, 1:]

    parts = [dummies(rows.user), dummies(rows["item"])]
    parts.append(CountVectorizer(analyzer=list, binary=True).fit_transform(rows.tags))
    parts.append(CountVectorizer().fit_transform(rows.text))
    parts += [dummies(rows.ts.dt.hour), dummies(rows.ts.dt.weekday)]
    return scipy.sparse.hstack(parts, "csr", float), 2.0 * rows.click.to_numpy() - 1


def events(page: Page) -> None:
    """LIBLINEAR's time is that of its loosest tolerance that reaches the gap."""
    from liblinear import liblinearutil

    warnings.simplefilter("ignore")
    path, out = write_log(page.scratch / "log", page.rows(5_000_000)), page.scratch / "model"
    flags = ["--formula", FORMULA, "--loss", "logistic", "--out", out]
    command("train", path, *flags, "--tol", 1e-9, "--max-passes", 500)
    best = load_model(out).objective_
    seconds = command("train", path, *flags, "--tol", 1e-6).seconds
    model = load_model(out)
    assert model.status_ == "converged"
    began = time.perf_counter()
    X, y = prepared(path)
    rows = liblinearutil.problem(y, X, bias=1)
    preparing = time.perf_counter() - began
    assert X.shape[1] == model.coef_.size
    for tol in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7):
        began = time.perf_counter()
        found = liblinearutil.train(rows, f"-s 0 -c 1 -B 1 -R -e {tol} -q")
        solving = time.perf_counter() - began
        slopes, intercept = found.get_decfun()
        slopes, sign = np.array(slopes), found.get_labels()[0]
        loss = np.logaddexp(0, -sign * y * (X @ slopes + intercept)).sum()
        gap = (loss + 0.5 * slopes @ slopes) / len(y) / best - 1
        print(tol, solving, gap, flush=True)
        if gap <= 1e-6:
            break
    assert -1e-8 < gap <= 1e-6
    total, own_gap = preparing + solving, model.objective_ / best - 1
    lines = [
        ["pandas, CountVectorizer and LIBLINEAR", f"{total:.0f} ({preparing:.0f} to prepare)"],
        [f"`lss-dask train`, {model.n_passes_} passes", f"{seconds:.1f}"],
    ]
    lines[0] += [f"{gap:.0e}", ""]
    lines[1] += [f"{own_gap:.0e}", f"**{total / seconds:.1f}**"]
    page.table("events", ["", "Seconds", "Gap", "Times as fast"], lines)


def events_memory(page: Page) -> None:
    """On two workers of 2 GB, which cannot keep the larger log."""
    lines, out = [], page.scratch / "model"
    flags = ["--formula", FORMULA, "--loss", "logistic", "--tol", 1e-6, "--out", out]
    for n in (page.rows(5_000_000), page.rows(50_000_000)):
        path = write_log(page.scratch / "log", n)
        with (
            Cluster(page.scratch / "cluster", worker_args=WORKER) as cluster,
            cluster.client() as client,
        ):
            fit = command("train", path, *flags, *cluster.arguments)
            worker = max(client.run(peak_megabytes).values())
        model = load_model(out)
        sizes = f"{fit.seconds:.0f}", f"{fit.megabytes:.0f}", f"{worker:.0f}"
        lines.append([f"{n:,}", f"{model.coef_.size:,}", model.n_passes_, *sizes])
        print(lines[-1], flush=True)
    header = ["Rows", "Features", "Passes", "Seconds", "Driver, MB", "Worker, MB"]
    page.table("events_memory", header, lines)


def _by_loop(weights: dict[str, float], intercept: float, event: dict) -> float:
    """What a user would write, with the features' names as keys."""
    margin = intercept
    for name, value in event.items():
        if type(value) is float:
            margin += weights[name] * value
        elif name == "text":
            for word in value.lower().split():
                margin += weights.get(f"words(text)={word}", 0.0)
        elif name == "ts":
            margin += weights.get(f"C(hour(ts))={value.hour}", 0.0)
            margin += weights.get(f"C(weekday(ts))={value.weekday()}", 0.0)
        elif type(value) is list:
            for level in set(value):
                margin += weights.get(f"{name}={level}", 0.0)
        else:
            margin += weights.get(f"{name}={value}", 0.0)
    return 1 / (1 + math.exp(-margin))


def one_event(page: Page) -> None:
    """Of 1,000 events that the fit has not seen, some with new levels."""
    warnings.simplefilter("ignore")
    rng, log, lines = np.random.default_rng(0), log_part(21_000, 0), []
    numbers = {f"x{j}": rng.standard_normal(len(log)) for j in range(50)}
    for name, columns, formula in (
        ("5 numbers", dict(list(numbers.items())[:5]), None),
        ("50 numbers", numbers, None),
        (
            "2 ids and a number",
            {"user": log["user"], "item": log["item"], "x0": numbers["x0"]},
            None,
        ),
        ("ids, tags, words and a time", {key: log[key] for key in (*LEVELS, "ts")}, FORMULA),
    ):
        table = pa.table(columns | {"click": log["click"]})
        ids = [key for key in ("user", "item") if key in columns and not formula]
        model = LSSClassifier(formula=formula, categorical=ids or None)
        model.fit(table[:20_000], None if formula else "click")
        weights = dict(zip(model.feature_names_, model.coef_[0].tolist(), strict=True))
        new = table[20_000:].drop_columns("click").to_pylist()
        scorers = partial(_by_loop, weights, float(model.intercept_[0])), model.predict_proba
        np.testing.assert_allclose(*([np.ravel(score(e))[-1] for e in new] for score in scorers))
        loop, ours = (
            1e3 * min(timeit.repeat(partial(_each, score, new), number=1, repeat=30))
            for score in scorers
        )
        lines.append([name, f"{loop:.2f}", f"{ours:.2f}", f"**{ours / loop:.1f}**"])
    page.table("one_event", ["Event", "Plain loop, µs", "`predict_proba`, µs", "Ratio"], lines)


def _each(score, new: list[dict]) -> None:
    for event in new:
        score(event)
