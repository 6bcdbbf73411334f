"""What a pass, a fit's memory and starting up cost."""

from __future__ import annotations

import compileall
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import lss_dask
from benchmarks import workloads
from benchmarks.in_memory import ROWS
from benchmarks.page import Page
from benchmarks.processes import command, median_seconds, python
from benchmarks.race import GAP
from benchmarks.reference import Objective
from lss_dask import LSSClassifier
from lss_dask.data.schema import Schema
from lss_dask.engine.inputs import as_dataset
from lss_dask.sampling.measure import Measure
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


_POLARS_SCRIPT = """
import sys, joblib, polars, sklearn.linear_model
rows = polars.read_csv(sys.argv[1])
X = rows.drop("y").to_dummies(polars.selectors.string()).to_numpy()
model = sklearn.linear_model.LogisticRegression(max_iter=1000)
joblib.dump(model.fit(X, rows["y"].to_numpy()), sys.argv[2])
"""


def _costs(X: np.ndarray, y: np.ndarray) -> list[str]:
    """A whole fit, a pass of its last wave's tangents, and a pass for the gradient, in products."""
    data, calls, models = as_dataset(X, y), [], []
    data.keep_journal(lambda _, function, run, wave: calls.append((function, wave)) or run())
    options = FitOptions(classify=True, loss="logistic", tol=GAP)
    model = fit_model(new_fit(data, options, Schema.for_array(X.shape[1])))
    data.keep_journal(None)
    tangents = [function for function, wave in calls if wave][-1]

    def fit() -> None:
        models.append(LSSClassifier(tol=GAP, random_state=len(models)).fit(X, y))

    gradient = Measure(options.make_loss(), model.coefficients)
    works = fit, partial(data.reduce, tangents), partial(data.reduce, gradient)
    # BLAS threads spin for a while after a call, so a pause follows the product.
    bare = partial(np.dot, X, np.ones(X.shape[1]))
    *ours, _, product, _ = median_seconds(*works, bare, bare, partial(time.sleep, 0.3), repeats=15)
    objective = Objective(X, y)
    least = objective.minimum(models[0].coef_, models[0].intercept_)
    gap = max(objective(each.coef_, each.intercept_) / least - 1 for each in models)
    whole, *passes = (f"{seconds / product:.1f}" for seconds in ours)
    reads = int(np.median([each.n_passes_ for each in models]))
    return [f"{product:.3f}", f"**{whole}**", str(reads), f"{gap:.0e}", *passes]


def passes(page: Page) -> None:
    """At full size even in a quick run, since fewer rows take another route."""
    rows = [[name, *_costs(*workloads.in_memory(name, n))] for name, n in ROWS.items()]
    header = ["Problem", "`X @ x`, s", "Whole fit", "Reads", "Worst true gap"]
    page.table("passes", [*header, "A pass of tangents", "A pass for the gradient"], rows)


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
    compileall.compile_dir(Path(lss_dask.__file__).parent, quiet=1)  # as installing does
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
        scripts = (
            partial(python, "-c", script, path, page.scratch / "pickle")
            for script in (_SCRIPT, _POLARS_SCRIPT)
        )
        first = train().seconds
        ours, *theirs = median_seconds(train, *scripts, repeats=3 * page.repeats)
        times = (f"{seconds:.2f}" for seconds in (first, ours, *theirs))
        lines.append([f"{n:,}", *times, f"**{min(theirs) / ours:.1f}**"])
    header = ["Rows", "First run after installing", "`lss-dask train`"]
    header += ["pandas and scikit-learn", "Polars and scikit-learn", "Times faster"]
    page.table("commands", header, lines)
