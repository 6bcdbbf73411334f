"""The race on two worker processes that hold the data in memory."""

from __future__ import annotations

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
from scipy.special import expit

from benchmarks import workloads
from benchmarks.contestants import TOLERANCES, product, product_solver
from benchmarks.in_memory import problem, races, title
from benchmarks.page import Page
from benchmarks.race import Contestant, Solver
from benchmarks.reference import Objective
from tests.clusters import Cluster


def held_by_workers(client, name: str, n: int):
    """A workload as persisted Dask arrays, with as many blocks on each worker."""
    import dask.array as da
    from distributed import wait

    count, workers = n // workloads.BLOCK_ROWS, sorted(client.nthreads())
    d, Xs, ys = workloads.block(name, 0, 1, rows=1)[0].shape[1], [], []
    for index, (X, y) in enumerate(workloads.blocks(name, n)):
        pair = client.scatter([X, y], workers=workers[index * len(workers) // count], hash=False)
        Xs.append(da.from_delayed(pair[0], (len(y), d), float))
        ys.append(da.from_delayed(pair[1], (len(y),), float))
    X, y = client.persist([da.concatenate(Xs), da.concatenate(ys)])
    with client.as_current():
        wait([X, y])
    return X, y


def _on_dask(solver, scratch: Path, objective: Objective) -> Solver:
    cluster = Cluster(tempfile.mkdtemp(dir=scratch)).__enter__()  # the race ends its processes
    client = cluster.client()
    arrays = held_by_workers(client, "dense", len(objective.y))
    solve = solver(objective, *arrays)
    return lambda setting, _keep_alive=(client, arrays): solve(setting)


def _dask_ml(solver: str, objective: Objective, X, y) -> Solver:
    from dask_ml.linear_model import LogisticRegression

    def solve(tol):
        # Normalising speeds its first-order solvers, but changes the penalty, and so the optimum.
        options = {"normalize": False}
        options |= {"abstol": tol / 10, "reltol": tol * 10} if solver == "admm" else {}
        C = 1 / (objective.strength * len(objective.y))
        model = LogisticRegression(
            C=C, tol=tol, solver=solver, max_iter=100_000, solver_kwargs=options
        ).fit(X, y)
        return model.coef_, model.intercept_, None

    return solve


def _block_sums(X, y, x, with_hessian: bool):
    z = X @ x[:-1] + x[-1]
    p = expit(z)
    sums = [[np.logaddexp(0, z).sum() - y @ z], (p - y) @ X, [(p - y).sum()]]
    if with_hessian:
        root = np.sqrt(p * (1 - p))
        A = np.column_stack([X * root[:, None], root])
        sums.append((A.T @ A).ravel())
    return np.concatenate(sums)


def _plain(method: str, objective: Objective, X, y) -> Solver:
    """What a careful user would write: one fused task a block, and SciPy or NumPy on the driver."""
    import dask

    pairs = list(zip(X.to_delayed().ravel(), y.to_delayed(), strict=True))
    n, side = X.shape[0], X.shape[1] + 1
    ridge = np.append(np.full(side - 1, objective.strength), 0.0)

    def read(x, with_hessian=False):
        tasks = [dask.delayed(_block_sums)(*pair, x, with_hessian) for pair in pairs]
        sums = sum(dask.compute(*tasks)) / n
        return sums[0] + ridge @ x**2 / 2, sums[1 : side + 1] + ridge * x, sums[side + 1 :]

    def newton(tol):
        x = np.zeros(side)
        for passes in range(1, 100):
            value, gradient, hessian = read(x, with_hessian=True)
            step = np.linalg.solve(hessian.reshape(side, side) + np.diag(ridge), gradient)
            x = x - step
            if gradient @ step <= tol * value:
                return x[:-1], x[-1], passes

    def lbfgs(tol):
        options = {"ftol": tol / 1000, "gtol": 0, "maxcor": 50}
        found = scipy.optimize.minimize(
            lambda x: read(x)[:2], np.zeros(side), jac=True, method="L-BFGS-B", options=options
        )
        return found.x[:-1], found.x[-1], found.nfev

    return newton if method == "newton" else lbfgs


def _spark(scratch: Path, objective: Objective) -> Solver:
    import pyarrow as pa
    import pyarrow.parquet as pq
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.functions import array_to_vector
    from pyspark.sql import SparkSession

    folder = Path(tempfile.mkdtemp(dir=scratch))
    halves = zip(np.array_split(objective.X, 2), np.array_split(objective.y, 2), strict=True)
    for index, (X, y) in enumerate(halves):
        features = pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])
        table = pa.table({"row": features, "label": y})
        pq.write_table(table, folder / f"{index}.parquet", row_group_size=workloads.BLOCK_ROWS)
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.memory": "10g",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.local.dir": str(scratch),
    }
    spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    frame = spark.read.parquet(str(folder))
    frame = frame.select(array_to_vector("row").alias("features"), "label").cache()
    frame.count()

    def solve(tol):
        model = LogisticRegression(
            regParam=objective.strength, standardization=False, tol=tol, maxIter=100_000
        ).fit(frame)
        return model.coefficients.toArray(), model.intercept, model.summary.totalIterations

    return solve


def cluster(page: Page) -> None:
    def on_dask(name, solver, settings):
        return Contestant(name, partial(_on_dask, solver, page.scratch), settings)

    loose = (1.0, 1e-1, 1e-2, *TOLERANCES)
    contestants = [
        on_dask("lss_dask", product_solver, (1e-6,)),
        product("lss_dask, in one process"),
        on_dask("plain Dask Newton", partial(_plain, "newton"), loose[2:]),
        on_dask("plain Dask L-BFGS", partial(_plain, "lbfgs"), TOLERANCES),
        on_dask("dask-ml newton", partial(_dask_ml, "newton"), loose),
        on_dask("dask-ml lbfgs", partial(_dask_ml, "lbfgs"), TOLERANCES),
        on_dask("dask-ml admm", partial(_dask_ml, "admm"), TOLERANCES),
        Contestant("Spark MLlib", partial(_spark, page.scratch), TOLERANCES[1:]),
    ]
    objective = problem("dense", page)
    results = races(objective, contestants, page)
    ours = results["lss_dask"]
    rows = [
        [name, result, (result.seconds and result.iterations) or "-", result.times_as_long_as(ours)]
        for name, result in results.items()
    ]
    page.table("cluster", ["Solver", "Seconds", "Passes or iterations", "Times as long"], rows)
    page.bars("cluster", {title("dense", objective): results})
