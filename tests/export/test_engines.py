"""What each engine does its own way: the types that it gives a file, subqueries and underflow."""

from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from lss_dask import LSSClassifier, LSSRegressor
from tests.export.runtimes import assert_scores
from tests.export.test_arithmetic import A, B, apply, check, constant
from tests.export.test_scores import distinct_effects, with_coefficients
from tests.warned import said

FOUND = [
    ["yes", "no", ""],
    ["T", "F"],
    ["Y", "N"],
    ["08:30", "12:00", ""],
    ["08:30:00", "12:00:15.5"],
    ["2026-01-05", "2026-01-06 08:30"],
    ["2026-01-05T08:30:00", "2026-01-06T00:00:00"],
    ["1.50", "2.00", "0.25"],
    ["1e3", "2.5e-7"],
    ["007", "010", "12"],
]
LOST = [
    ["Yes", "yes", "no"],
    ["8:30", "9:45"],
    ["01/02/2026", "13/02/2026"],
    ["2026-01-05T08:30:00Z", "2026-01-05T09:30:00Z"],
    ["1.1", "1.10"],
]


def saved(levels, folder):
    rows = pd.DataFrame({"c": levels * 20, "y": np.tile(np.arange(len(levels)) ** 2 + 1.0, 20)})
    rows.to_csv(path := str(folder / "rows.csv"), index=False)
    return path


@pytest.mark.parametrize("levels", FOUND, ids=str)
@pytest.mark.parametrize("terms", ["C(c)", "0 + C(c)", "I(c == '{}')"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_duckdb_types_the_file_itself(levels, terms, tmp_path):
    path = saved(levels, tmp_path)
    model = LSSRegressor(formula=f"y ~ {terms.format(levels[0])}").fit(path)
    query, text = said(model.to_sql)
    scores = duckdb.sql(f"SELECT {query} FROM read_csv('{path}')").fetchall()
    assert np.ravel(scores) == pytest.approx(np.asarray(model.predict(path))) and not text
    assert np.ptp(scores) > 0.5


@pytest.mark.parametrize("levels", LOST, ids=str)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_levels_that_a_type_would_lose_are_warned_of(levels, tmp_path):
    model = LSSRegressor(categorical=["c"]).fit(saved(levels, tmp_path), "y")
    assert "load 'c' as text" in said(model.to_sql)[1]


@pytest.mark.parametrize(
    ("levels", "typed"),
    [
        (["007", "12"], pa.array([7, 12])),
        (["1.50", "2.00"], pa.array([1.5, 2.0])),
        (["1.5", "20"], pa.array([Decimal("1.500"), Decimal("20.000")])),
        (["1.50", "0.25"], pa.array([Decimal("1.500"), Decimal("0.250")])),
        (["no", "yes"], pa.array([False, True])),
        (
            ["2026-01-05", "2026-01-06"],
            pa.array(["2026-01-05", "2026-01-06"]).cast("timestamp[us]"),
        ),
    ],
)
def test_typed_columns_find_the_files_levels(database, levels, typed):
    if database.name == "sqlite" and not pa.types.is_integer(typed.type):
        pytest.skip("SQLite has no such type")
    model = distinct_effects(rows := pa.table({"c": levels}), categorical=["c"])
    assert_scores(database, model, pa.table({"c": typed}), model.predict(rows))


def test_decimal_commas_are_warned_of(tmp_path):
    (path := tmp_path / "rows.csv").write_text("x;y\n1,5;2\n2,5;3\n4,25;1\n")
    assert "decimal commas" in said(LSSRegressor().fit(path, "y").to_sql)[1]


@pytest.mark.parametrize(("loss", "n_classes"), [("logistic", 2), ("logistic", 3), ("probit", 2)])
def test_a_classifier_reads_a_lookup_table(database, loss, n_classes):
    rng = np.random.default_rng(0)
    rows = pa.table({"shop": np.arange(2200) % 1100, "x": rng.normal(size=2200)})
    model = LSSClassifier(loss, 0.01, categorical=["shop"]).fit(
        rows, rng.integers(n_classes, size=2200)
    )
    model = with_coefficients(model, rng.normal(size=model._model.coefficients.size))
    assert_scores(database, model, rows[:20], lookup="levels")
    expected = model.predict_proba(rows[:20])[:, 1]
    assert_scores(
        database, model, rows[:20], expected, lookup="levels", output="probability", label=1
    )


def test_results_that_underflow_are_zero(database):
    tiny, big = [0.0, 1e-300, -1e-200, 0.5], [1e-300, 1e-200, 3.0, 1e250]
    one = constant(1)
    for inner, a, b in (
        (apply("*", A, B), tiny, big[:3]),
        (apply("*", A, constant(1e-200)), tiny, [0]),
        (apply("/", A, B), tiny, big[1:]),
        (apply("/", A, constant(1e200)), tiny, [0]),
        (apply("**", A, constant(2)), tiny, [0]),
        (apply("**", apply("abs", A), B), tiny, [1e-300, 2000]),
        (apply("*", apply("exp", A), apply("exp", B)), [-600, -800], [-600, 0]),
        (apply("log1p", A), tiny, [0]),
    ):
        check(database, apply("+", inner, one), a, b)


@pytest.mark.parametrize("loss", ["logistic", "probit"])
def test_tiny_values_and_far_tails(database, loss):
    x = np.linspace(-2, 2, 200)
    model = LSSClassifier(loss, formula="y ~ 0 + x + poly(x, 3, raw=True):z + bs(x, df=4)")
    model.fit(pd.DataFrame({"x": x, "z": np.cos(x), "y": np.sin(40 * x) < x}))
    rows = pa.table({"x": [1e-310, -1e-200, 1e-323, -30, 40], "z": [1e-200, 1e-310, 1, 0, 0]})
    scores = database.score(model, rows, output="probability")
    assert scores == pytest.approx(said(model.predict_proba, rows)[0][:, 1], abs=1e-12)
