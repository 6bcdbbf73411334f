"""Each database and ONNX give what `predict` gives."""

from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import ndtr

from lss_dask import LSSClassifier, LSSRegressor, load_model
from lss_dask.estimators.linear import estimator_of
from tests.export.runtimes import assert_scores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
NAN, INF = np.nan, np.inf


def policies(n=400, seed=0):
    rng = np.random.default_rng(seed)

    def with_gaps(values):
        return pa.array(values, mask=rng.random(n) < 0.1)

    age = np.where(rng.random(n) < 0.05, NAN, rng.uniform(18, 80, n))
    zones = ["north", "south", "Zürich", "NORTH", *["new"] * seed]
    return pa.table(
        {
            "age": with_gaps(age),
            "Doors": with_gaps(rng.integers(2, 6, n)),
            "zone": with_gaps(rng.choice(zones, n)),
            "band": with_gaps(rng.integers(-1, 4 + seed, n)),
            "diesel": with_gaps(rng.random(n) < 0.4),
            "years": rng.uniform(0.1, 2, n),
        }
    )


@cache
def fitted(loss, labels=None, **options):
    table, rng = policies(), np.random.default_rng(5)
    if labels:
        y = np.array(labels)[rng.integers(len(labels), size=len(table))]
        return LSSClassifier(loss, categorical=["band"], **options).fit(table, y)
    shift = {"exposure" if loss == "poisson" else "offset": "years"}
    y = rng.poisson(2, len(table)) + (loss == "gamma")
    return LSSRegressor(loss, categorical=["band"], **options).fit(table, y, **shift)


def with_coefficients(model, coefficients):
    shaped = np.reshape(coefficients, model._model.coefficients.shape).astype(float)
    return estimator_of(replace(model._model, coefficients=shaped))


def distinct_effects(table, **options):
    """A model in which taking one level for another shows."""
    model = LSSRegressor(**options).fit(table, np.arange(len(table), dtype=float))
    return with_coefficients(model, np.sqrt(np.arange(len(model.coef_) + 1) + 2))


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma"])
def test_regression(runtime, loss):
    assert_scores(runtime, fitted(loss, drop_first=loss == "poisson"), policies(seed=1))


@pytest.mark.parametrize(
    ("loss", "labels"),
    [
        ("logistic", (False, True)),
        ("probit", ("no", "yes")),
        ("logistic", ("a", "b'", "c")),
        ("squared_hinge", (-1, 3, 7)),
    ],
)
def test_classes(runtime, loss, labels):
    model, table = fitted(loss, labels), policies(100, seed=1)
    assert_scores(runtime, model, table)
    margins = model.decision_function(table)
    margins = np.column_stack([-margins, margins]) if margins.ndim == 1 else margins
    assert_scores(runtime, model, table, margins[:, 0], output="margin", label=labels[0])
    for k, label in enumerate(labels * (loss != "squared_hinge")):
        expected = model.predict_proba(table)[:, k]
        assert_scores(runtime, model, table, expected, output="probability", label=label)


def test_onnx_gives_all_probabilities(graph):
    table = policies(50, seed=1)
    for model in (fitted("probit", ("no", "yes")), fitted("logistic", ("a", "b'", "c"))):
        labels, probabilities = graph.run(model.to_onnx(), table)
        assert labels.tolist() == model.predict(table).tolist()
        np.testing.assert_allclose(probabilities, model.predict_proba(table), rtol=1e-12)
        assert [len(result) for result in graph.run(model.to_onnx(), table[:0])] == [0, 0]


def test_links_at_their_extremes(runtime):
    x = np.array([-1e8, -800, -690, -37, -20, -5.5, -1, 0, 1e-9, 0.3, 4, 9, 40, 690, 800, 1e8])
    table, rows = pa.table({"x": x}), pa.table({"x": [0.0, 1, 2, 3, 4, 5]})
    counts = with_coefficients(LSSRegressor("poisson").fit(rows, [1, 2] * 3), [1, 0])
    with np.errstate(over="ignore"):
        assert_scores(runtime, counts, table, np.exp(x))
    for loss in ("logistic", "probit"):
        model = with_coefficients(LSSClassifier(loss).fit(rows, [0, 1] * 3), [1, 0])
        expected = ndtr(x) if loss == "probit" else model.predict_proba(table)[:, 1]
        assert_scores(runtime, model, table, expected, output="probability")
        assert_scores(runtime, model, table)
    model = with_coefficients(LSSClassifier().fit(rows, [0, 1, 2] * 2), [[1, -1, 1], [0, 0, 0]])
    expected = model.predict_proba(table)[:, 1]
    assert_scores(runtime, model, table, expected, output="probability", label=1)
    assert_scores(runtime, model, table)  # ties go to the first


def test_what_predict_refuses_is_null(runtime):
    good = {"x": 1.0, "zone": "a", "flag": True, "years": 1.0}
    faults = [("x", None), ("x", NAN), ("x", INF), ("zone", None), ("zone", " "), ("flag", None)]
    faults += [("years", value) for value in (0.0, -1.0, None, NAN, INF)]
    table = pa.Table.from_pylist([good, *(good | dict([fault]) for fault in faults)])
    rows = pa.Table.from_pylist([good, {"x": 2.0, "zone": "b", "flag": False, "years": 2.0}] * 3)
    strict = {"read_options": {"missing": "error"}}
    model = LSSRegressor("poisson", **strict).fit(rows, [1, 2] * 3, exposure="years")
    for k in range(1, len(table)):
        with pytest.raises(ValueError, match=faults[k - 1][0]):
            model.predict(table[k : k + 1])
    assert_scores(runtime, model, table, [*model.predict(table[:1]), *[NAN] * len(faults)])
    for y in (["u", "v"] * 3, ["u", "v", "w"] * 2):
        model, void = LSSClassifier(**strict).fit(rows, y), "" if runtime.name == "onnx" else None
        assert runtime.score(model, table[1:7]) == [void] * 6
        assert_scores(runtime, model, table[1:7], [NAN] * 6, output="probability", label="u")


SPELLINGS = {
    "whole": (["3", "-4", "10000000", "1000000000000000", None], []),
    "pointed": (["3.0", "4.0", "2.5", None], []),
    "both": (["3", "3.0", "3.00", "2.50", "007"], []),
    "fractions": ([0.5, 1e-7, 0.1 + 0.2, 12345678.5, 3.0, 1e300, None], []),
    "truths": ([True, False, None], []),
    "words": (["3", "NA", "é", "-200", "nan", "true"], ["NA", "-200"]),
}
VALUES = [
    pa.array(["3", "3.0", " 3.00", "3.000", "-4.0", "4", "2.5", "2.50", "007", "7", "", None]),
    pa.array(["True", "TRUE", "tRUE", "false", "1", "NA ", "-200.0", "nan", "e\u0301", "é"]),
    pa.array([3, -4, 4, 7, 10**7, 10**15, -200, None]),
    pa.array([3, -4, 2.5, 0.5, 1e-7, 0.3, 0.1 + 0.2, 12345678.5, 1e7, 1e15, 1e300, -200, NAN, INF]),
    pa.array([True, False, None]),
    pa.array([3, 0.5, 1e-7, None], pa.float32()),
    pa.array([Decimal("3.00"), Decimal("2.50"), Decimal("-4.00"), None]),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_levels_in_columns_of_each_type(runtime, spelling):
    levels, na_values = SPELLINGS[spelling]
    options = {"categorical": ["c"], "read_options": {"na_values": na_values}}
    model = distinct_effects(pa.table({"c": levels}), **options)
    # ONNX takes only text, and SQLite has neither float32 nor decimals, and 1 for true.
    kinds = {"onnx": [0, 1, 2, 4], "sqlite": [0, 1, 2, 3] + [4] * (spelling == "truths")}
    for k in kinds.get(runtime.name, range(len(VALUES))):
        assert_scores(runtime, model, pa.table({"c": VALUES[k]}))


def test_dates_and_times_as_levels(runtime):
    moments = [datetime(2020, 1, 31), datetime(2020, 1, 31, 10, 20), datetime(1999, 12, 1, 0, 0, 5)]
    moments += [datetime(2020, 1, 31, 0, 0, 0, 500_000), None, datetime(2021, 1, 1)]
    stamps = pa.array(moments, pa.timestamp("us"))
    columns = {"day": stamps.cast(pa.date32()), "us": stamps, "ns": stamps.cast("timestamp[ns]")}
    columns |= {} if runtime.name == "spark" else {"time": stamps.cast(pa.time64("us"))}
    table = pa.table(columns)
    assert_scores(runtime, distinct_effects(table[:-1], categorical=list(columns)), table)
    zoned = pa.table({"at": stamps.cast(pa.timestamp("us", "UTC"))})
    with pytest.raises(ValueError, match="'at' are times with a zone"):
        runtime.score(distinct_effects(zoned, categorical=["at"]), zoned)


def test_days_that_pandas_holds_as_times(database):
    frame = pd.DataFrame({"day": pd.to_datetime(["2020-01-31", "2020-02-29", None])})
    model = distinct_effects(frame, categorical=["day"])
    days = pa.table({"day": pa.array(frame["day"]).cast(pa.date32())})
    assert_scores(database, model, days, model.predict(frame))


def test_white_space_around_levels(runtime):
    model = distinct_effects(pa.table({"c": ["a", "a b", "a\tb", None]}))
    assert_scores(runtime, model, pa.table({"c": ["  a ", " a b", "a  b", "a\tb ", "  ", "A"]}))
    assert_scores(runtime, model, pa.table({"c": ["", " "]}))
    spaces = [chr(c) for c in range(1, 0x3100) if chr(c).isspace() and c != 32] + ["\ufeff"]
    padded = pa.table({"c": [f"{space}a{space}" for space in spaces]})
    assert_scores(runtime, model, padded, [NAN] * len(padded) if runtime.name == "onnx" else None)


def test_numbers_and_truths_held_as_text(database):
    rows = pa.table({"x": [1.0, 2, 6], "flag": [True, False, True]})
    model = distinct_effects(rows, read_options={"na_values": ["-200", "gone"]})
    x = ["1.5", " 2 ", "1e3", "NA", "", "gone", "-200.0", "nan", "-", None]
    flag = ["yes", "F", "1", "0.0", "TRUE", " n ", "NA", "gone", "", None]
    assert_scores(database, model, pa.table({"x": x, "flag": flag}))
    assert_scores(database, model, pa.table({"x": [-200, 7], "flag": [1, 0]}))
    assert_scores(database, model, pa.table({"x": ["1"], "flag": ["maybe"]}), [NAN])
    if database.name != "postgres":  # which raises its own error
        assert_scores(database, model, pa.table({"x": ["abc", "3 kg"], "flag": [1, 1]}), [NAN] * 2)


def test_collations_do_not_merge_levels(database):
    if database.name == "spark":
        pytest.skip("Spark has collations only from release 4")
    model = distinct_effects(pa.table({"c": ["a", "A", "b"]}))
    if database.name == "postgres":
        database.connection.execute(
            "CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', "
            "deterministic = false)"
        )
    database.connection.execute("DROP TABLE IF EXISTS scored")
    database.connection.execute('CREATE TABLE scored (c TEXT COLLATE nocase, "row number" INT)')
    database.connection.execute("INSERT INTO scored VALUES ('a', 0), ('A', 1), ('B', 2)")
    expected = model.predict(pa.table({"c": ["a", "A", "B"]}))
    np.testing.assert_allclose(database.select(model.to_sql(database.name)), expected, rtol=1e-12)


def test_duckdb_refuses_a_collation_with_a_lookup_table(duck):
    model = distinct_effects(pa.table({"c": ["a", "A", *map(str, range(1000))]}), categorical=["c"])
    duck.load("levels", pa.table(model.lookup_table()))
    query = f"SELECT {model.to_sql(lookup='levels')} FROM (SELECT {{}} AS c FROM cased)"
    duck.connection.execute("CREATE TABLE cased (c TEXT COLLATE nocase)")
    duck.connection.execute("INSERT INTO cased VALUES ('a'), ('A')")
    with pytest.raises(Exception, match="select c with COLLATE C"):
        duck.connection.execute(query.replace("{} AS c", "c")).fetchall()
    found = duck.connection.execute(query.replace("{} AS c", "c COLLATE C AS c")).fetchall()
    np.testing.assert_allclose(
        np.sort(np.ravel(found)), np.sort(model.predict(pa.table({"c": ["a", "A"]})))
    )


def test_absorbed_and_combined_effects(runtime):
    rng = np.random.default_rng(0)
    origins = np.array(["a", "a^", "a\\", "b|", "^b", None])

    def trade(n, years):
        columns = {"origin": rng.choice(origins, n), "year": rng.integers(2000, 2000 + years, n)}
        return pa.table(columns | {"firm": rng.integers(8, size=n), "x": rng.standard_normal(n)})

    rows = trade(600, 3)
    y = rng.poisson(3, 600) * (rows["firm"].to_numpy() > 0)
    model = LSSRegressor("poisson", alpha=0, absorb=["origin^year", "firm"]).fit(rows, y)
    assert model.effects_["firm"][0] == -INF
    table = trade(200, 4)
    assert_scores(runtime, model, table)
    assert_scores(runtime, model, table.set_column(1, "year", table["year"].cast(pa.float64())))


def test_many_levels_come_from_a_lookup_table(runtime):
    ids = [*(f"é{k}" for k in range(1200)), "=1+1", 'a,"b"\nc', None]
    rows = pa.table({"lss_key": ids, "LSS_value": range(len(ids)), "few": ["u", "v", "w"] * 401})
    model = distinct_effects(rows, categorical=["lss_key", "LSS_value"])
    new = pa.table({"lss_key": ["new", "e\u03017"], "LSS_value": [-1, None], "few": ["u", "x"]})
    table = pa.concat_tables([rows[-40:], new])
    assert_scores(runtime, model, table, lookup="the levels")
    assert_scores(runtime, model, table)
    if runtime.name != "onnx":
        assert len(model.to_sql(runtime.name, lookup="levels")) < 5000
        other = with_coefficients(model, model._model.coefficients + 1)
        assert runtime.select(other.to_sql(runtime.name, lookup="the levels")) == [None] * 42


def test_wide_arrays(runtime):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3, 1100 if runtime.name in ("sqlite", "onnx") else 120))
    model = LSSRegressor().fit(X, [1.0, 2, 3])
    table = pa.table({f"x{j}": column for j, column in enumerate(X.T)})
    assert_scores(runtime, model, table, model.predict(X))


def test_lists(runtime):
    model = distinct_effects(pa.table({"v": [[1.0, 2.0], [3.0, 8.0]], "x": [1, 2]}))
    table = pa.table({"v": [[5.0, 6.0], [None, 1.0], [NAN, 2.0], None], "x": [1, 2, 3, 4]})
    if runtime.name == "sqlite":
        with pytest.raises(ValueError, match="'v' holds lists"):
            model.to_sql("sqlite")
        return
    assert_scores(runtime, model, table)
    if runtime.name != "onnx":
        assert_scores(runtime, model, pa.table({"v": [[1.0], [1.0] * 3], "x": [1, 2]}), [NAN] * 2)


def test_another_offset_or_exposure(runtime):
    model, table = fitted("poisson", drop_first=True), policies(30, seed=1)
    assert_scores(runtime, model, table, model.predict(table, exposure=2), exposure=2)
    assert_scores(runtime, model, table, model.predict(table, offset="years"), offset="years")


@pytest.mark.parametrize("name", ["model-v1.lss", "model-v1-schema-v2.lss", "registry-v1"])
def test_released_models(runtime, name):
    model = load_model(FIXTURES / name)
    schema, columns = model._model.schema, {}
    for column in schema.inputs:
        values = column.known_levels.to_pylist() if column.is_text else [0.0, 1.0]
        columns[column.name] = [*(values * 5)[:5], None]
    columns |= {name: [1.5] * 6 for name in (schema.offset, schema.exposure) if name}
    assert_scores(runtime, model, pa.table(columns))
