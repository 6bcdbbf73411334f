"""What a pass, a fit's memory and starting up cost."""

from __future__ import annotations

import os
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.in_memory import ROWS
from benchmarks.page import Page
from benchmarks.processes import command, median_seconds, python
from lss_dask.data.schema import Schema
from lss_dask.engine.inputs import as_dataset
from lss_dask.solvers.fit import fit_model, new_fit
from lss_dask.solvers.options import FitOptions

_FIT = """
import sys, numpy, scipy.sparse, lss_dask
X, y, loss = sys.argv[1:]
X = scipy.sparse.load_npz(X) if X.endswith("npz") else numpy.load(X)
kind = lss_dask.LSSClassifier if loss == "logistic" else lss_dask.LSSRegressor
print(kind(loss, tol=1e-6).fit(X, numpy.load(y)).n_passes_)
"""


_SCRIPT = """
import sys, joblib, pandas, sklearn.linear_model
rows = pandas.read_csv(sys.argv[1])
y = rows.pop("y")
model = sklearn.linear_model.LogisticRegression(max_iter=1000)
joblib.dump(model.fit(pandas.get_dummies(rows, dtype=float), y), sys.argv[2])
"""


def _pass_costs(X: np.ndarray, y: np.ndarray) -> list[float]:
    """Seconds of a product, and of a real fit's gradient pass, scoring pass and survey."""
    data, functions = as_dataset(X, y), []
    data.keep_journal(lambda _, function, run, wave: functions.append(function) or run())
    fit_model(
        new_fit(data, FitOptions(classify=True, loss="logistic"), Schema.for_array(X.shape[1]))
    )
    data.keep_journal(None)
    survey, scoring, gradient = (functions[index].functions[0] for index in (0, 1, -1))
    assert scoring.scorer and not gradient.scorer
    # BLAS threads spin for a while after a call, so the product is timed apart from the passes.
    passes = (partial(data.reduce, function) for function in (gradient, scoring, survey))
    ours = median_seconds(*passes, repeats=9)
    return median_seconds(partial(np.dot, X, np.ones(X.shape[1])), repeats=9) + ours


def passes(page: Page) -> None:
    rows = []
    for name in ROWS:
        product, *ours = _pass_costs(*workloads.in_memory(name, page.rows(ROWS[name])))
        rows.append([name, f"{product:.3f}", *(f"{seconds / product:.2f}" for seconds in ours)])
    header = ["Problem", "`X @ x`, s", "Gradient pass", "Scoring pass", "Survey pass"]
    page.table("passes", header, rows)


def memory(page: Page) -> None:
    import scipy.sparse

    rows = []
    for name, loss in (("sparse", "logistic"), ("robust", "absolute")):
        X, y = workloads.in_memory(name, page.rows(1_000_000))
        is_sparse = name == "sparse"
        files = page.scratch / ("X.npz" if is_sparse else "X.npy"), page.scratch / "y.npy"
        (partial(scipy.sparse.save_npz, compressed=False) if is_sparse else np.save)(files[0], X)
        np.save(files[1], y)
        run = python("-c", _FIT, *files, loss)
        sizes = f"{files[0].stat().st_size / 1e6:.0f}", f"{run.megabytes:.0f}"
        rows.append(["{}, {:,} x {:,}".format(name, *X.shape), loss, run.output.strip(), *sizes])
    page.table("memory", ["Problem", "Loss", "Passes", "X, MB", "Peak with X, MB"], rows)


def start(page: Page) -> None:
    files = page.scratch / "X.npy", page.scratch / "y.npy"
    for file, array in zip(files, workloads.in_memory("easy", 50_000), strict=True):
        np.save(file, array)
    os.environ["NUMBA_CACHE_DIR"] = str(page.scratch / "compiled")
    fit = partial(python, "-c", _FIT, *files, "logistic")
    first = fit().seconds
    later, imports, usage = median_seconds(
        fit, partial(python, "-c", "import sklearn.linear_model"), partial(command, "--help")
    )
    rows = {
        "`lss-dask --help`": usage,
        "Python, imports and a fit to 50,000 rows": later,
        "the same, the first time after installing": first,
        "Python and `import sklearn.linear_model`": imports,
    }
    page.table("start", ["Run", "Seconds"], [[name, f"{s:.2f}"] for name, s in rows.items()])


def commands(page: Page) -> None:
    """Whole processes with their defaults, from a CSV file to a model file."""
    lines, path, model = [], page.scratch / "rows.csv", page.scratch / "model"
    os.environ["NUMBA_CACHE_DIR"] = str(page.scratch / "compiled")
    for n in (1000, page.rows(1_000_000)):
        (X, y), rng = workloads.in_memory("easy", n), np.random.default_rng(0)
        texts = {
            f"text{k}": np.char.add("level", rng.integers(k, size=n).astype(str)) for k in (5, 20)
        }
        rows = pd.DataFrame(X[:, :20].round(5)).add_prefix("x").assign(**texts, y=y.astype(int))
        rows.to_csv(path, index=False)
        train = partial(command, "train", path, "--target=y", "--loss=logistic", "--out", model)
        script = partial(python, "-c", _SCRIPT, path, page.scratch / "pickle")
        first = train().seconds
        ours, theirs = median_seconds(train, script, repeats=page.repeats)
        times = (f"{seconds:.2f}" for seconds in (first, ours, theirs))
        lines.append([f"{n:,}", *times, f"**{theirs / ours:.1f}**"])
    header = ["Rows", "First run after installing", "`lss-dask train`", "pandas and scikit-learn"]
    page.table("commands", [*header, "Times faster"], lines)
