"""A formula means what it means in patsy and pandas, or a warning or an error says otherwise."""

import re

import duckdb
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, load_model
from lss_dask.cli.main import main
from lss_dask.errors import InputError
from tests.warned import said

N, ACCOUNT = 600, 1234567890123456789
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "member": RNG.random(N) < 0.5,
        "urban": RNG.random(N) < 0.4,
        "cars": RNG.integers(0, 5, N),
        "account": ACCOUNT + RNG.choice([0, 1, 2, 10**9], N),
        "dose": RNG.choice([0.1, 0.2, 0.3, 0.5, 0.7], N).astype("float32"),
        "x": RNG.normal(size=N),
        "zone": RNG.choice(["north", "south", "east"], N),
        "smoker": RNG.choice(["yes", "no"], N),
        "slot": RNG.choice(["08:30", "12:00"], N),
        "day": pd.to_datetime(RNG.choice(["2026-01-01", "2026-01-02", "2026-02-01"], N)),
        "y": RNG.normal(size=N),
    }
)
DIFFERENCES = "boolean|float32|2\\*\\*53|bitwise|a // b"

COLUMNS = st.sampled_from(["cars", "dose", "x", "member", "urban"])
CONSTANTS = st.sampled_from(["0.1", "0.3", "0.5", "1", "2", "10"])
NUMBERS = st.one_of(
    COLUMNS,
    st.builds("({} {} {})".format, COLUMNS, st.sampled_from("+-*"), COLUMNS | CONSTANTS),
    st.builds("({} {} {})".format, COLUMNS, st.sampled_from(["/", "//", "%", "**"]), CONSTANTS),
    st.builds("{}({})".format, st.sampled_from(["np.floor", "np.exp", "-"]), COLUMNS),
)
TESTS = st.one_of(
    st.builds(
        "({} {} {})".format,
        NUMBERS,
        st.sampled_from(["<", "<=", "==", "!=", ">", ">="]),
        CONSTANTS | COLUMNS,
    ),
    st.sampled_from(
        ["member", "cars", "(zone == 'east')", "(smoker != 'yes')", "(day == '2026-01-02')"]
    ),
    st.sampled_from([f"(account == {ACCOUNT})", f"(account > {ACCOUNT})", "(account % 2 == 0)"]),
)
TRUTHS = st.one_of(
    TESTS,
    st.builds("~{}".format, TESTS),
    st.builds("({} {} {})".format, TESTS, st.sampled_from("&|+*"), TESTS),
)
FACTORS = st.one_of(
    COLUMNS,
    st.sampled_from(
        ["zone", "smoker", "slot", "C(day)", "C(cars)", "C(dose)", "C(account)", "C(member)"]
    ),
    st.sampled_from(["C(zone, Treatment('south'))", "C(slot)", "day"]),
    st.builds("I({})".format, NUMBERS | TRUTHS),
    st.builds("C({})".format, TRUTHS | st.sampled_from(["cars // 2", "dose * 10"])),
    st.builds("np.where({}, {}, {})".format, TRUTHS, NUMBERS, CONSTANTS),
)
TERMS = FACTORS | st.builds("{}{}{}".format, FACTORS, st.sampled_from(":*/"), FACTORS)
FORMULAS = st.builds(
    lambda start, terms: "y ~ " + " + ".join([start, *terms]),
    st.sampled_from(["1", "1", "0"]),
    st.lists(TERMS, max_size=3),
)


def fit(formula, rows=ROWS, **options):
    return LSSRegressor(**{"alpha": 0, "formula": formula} | options).fit(rows)


def slope_of(values):
    return np.polyfit(np.asarray(values, float), ROWS.y, 1)[0]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    ROWS.to_csv(folder / "rows.csv", index=False)
    ROWS.to_parquet(folder / "rows.parquet")
    return folder / "rows.csv", folder / "rows.parquet"


@settings(max_examples=200)
@given(FORMULAS)
@pytest.mark.filterwarnings("ignore")
def test_any_formula_is_patsys_or_says_why_not(files, formula):
    try:
        design = np.asarray(patsy.dmatrices(formula, ROWS, NA_action="raise")[1])
    except patsy.PatsyError:
        assume(False)
    try:
        model, text = said(fit, formula)
    except InputError as error:
        assert re.search(
            r"C\((day|slot)\) makes|for a square|needs a term|one level each|is not finite",
            str(error),
        )
        event("refused")
        return
    fitted = model.predict(ROWS)
    basis, sizes, _ = np.linalg.svd(design / np.maximum(np.abs(design).max(axis=0), 1e-30), False)
    # Between these sizes, the rounding of float32 decides the rank.
    assume(not ((sizes > 1e-12 * sizes[0]) & (sizes < 1e-4 * sizes[0])).any())
    basis = basis[:, sizes > 1e-12 * sizes[0]]
    is_same = np.abs(fitted - basis @ (basis.T @ ROWS.y)).max() < 1e-4
    event("the same" if is_same else "warned of")
    assert is_same or re.search(DIFFERENCES, text)
    # A CSV file has the decimals that a float32 stands for, and not its value.
    for path in files[1:] if "float32" in text else files:
        scores = duckdb.sql(f"SELECT {model.to_sql()} FROM '{path}'").fetchall()
        expected = np.asarray(model.predict(str(path)))
        assert np.ravel(scores) == pytest.approx(expected, rel=1e-7, abs=1e-7)
    assert expected == pytest.approx(fitted, abs=1e-7)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("cars > 1 & x < 0", "cars > 1 & x < 0"),
        ("cars > 3 | x < 0 & member", "cars > 3 | x < 0 & member"),
        ("cars > 1 && !member", "cars > 1 & ~member"),
        ("!cars > 1 || zone == 'a|b' | zone == 'east'", "cars <= 1 | zone == 'east'"),
        (f"{ACCOUNT} != account", f"account != {ACCOUNT}"),
        (f"account in [{ACCOUNT + 1}, 7]", f"account == {ACCOUNT + 1}"),
        ("ifelse(cars > 2, pmax(cars, 4), 0)", "4 * (cars > 2)"),
    ],
)
def test_operators_are_those_of_r_and_pandas(written, meant):
    model, text = said(fit, f"y ~ I({written})")
    assert model.coef_[0] == pytest.approx(slope_of(ROWS.eval(meant)))
    assert not text or text.endswith("which no row has")


def test_a_factor_of_one_level_adds_nothing_to_a_product():
    assert fit("y ~ zone * C(cars < 0)").predict(ROWS) == pytest.approx(
        fit("y ~ zone").predict(ROWS)
    )


def test_a_column_crossed_with_itself_is_refused():
    with pytest.raises(InputError, match=r"for a square, write I\(x\*\*2\)"):
        fit("y ~ x:I(x)")


def test_features_are_named_as_they_were_written():
    assert list(fit("y ~ I((cars > 1) & (x < 0))").feature_names_) == ["I((cars > 1) & (x < 0))"]


@pytest.mark.parametrize(
    "test", ["dose > 0.1", "dose >= 0.7", "0.3 >= dose", "dose == 0.2", "dose != 0.7"]
)
def test_float32_is_compared_in_its_own_precision(test, files):
    expected = slope_of(eval(test, {"dose": ROWS.dose}))
    for rows in ROWS, pa.table(ROWS), pl.from_pandas(ROWS).lazy(), *map(str, files):
        model, text = said(fit, f"y ~ I({test})", rows)
        assert model.coef_[0] == pytest.approx(expected) and not text
    model = fit(f"y ~ I({test})")
    assert np.asarray(model.predict(str(files[0]))) == pytest.approx(model.predict(ROWS))
    assert "float32" in said(fit(f"y ~ I({test})", str(files[0])).predict, ROWS)[1]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x:member", r"write C\(member\)"),
        ("0 + I(x > 0)", "boolean"),
        ("member + zone:member", "boolean"),
        ("I(member + urban)", "booleans"),
        ("I(cars & 1)", "bitwise"),
        ("I(~cars)", "bitwise"),
        ("max(x, 0)", "row by row"),
        ("x + C(account % 10)", r"2\*\*53"),
        (f"I(account - {ACCOUNT})", r"2\*\*53"),
        ("I(np.floor(dose * 10))", "float32"),
        ("I(x // 0.1)", "NumPy"),
        ("x:C(zone, base='east')", "keeps every level"),
        ("x * member + I(member & (x > 0)) + log(account) + log(dose) + I(dose > 0.5)", "^$"),
        ("x + x:C(zone, base='east') + C(account) + C(day, base='2026-01-02')", "^$"),
    ],
)
def test_what_differs_is_warned_of(terms, words):
    assert re.search(words, said(fit, f"y ~ {terms}")[1])


def test_a_base_level_under_a_penalty_is_warned_of():
    def is_told(terms, **options):
        return "towards the base level" in said(fit, f"y ~ {terms}", **options)[1]

    assert is_told("C(zone, base='east')", alpha="auto") and is_told("zone", alpha=0.1)
    assert is_told("x * zone", alpha=0.1, l1_ratio=1)
    assert not is_told("zone", alpha="auto") and not is_told("0 + zone", alpha=0.1)
    assert not is_told("x + C(zone, base='east')", alpha=0.1, penalty_weights={"zone": 0})


@pytest.mark.parametrize("sample_size", ["auto", 100])
def test_the_intercept_alone(files, sample_size):
    options = {"sample_size": sample_size, "tol": 1e-14}
    for rows in ROWS, pl.from_pandas(ROWS).lazy(), *map(str, files):
        model = fit("cars ~ 1", rows, loss="poisson", **options)
        assert np.asarray(model.predict(rows)) == pytest.approx(np.full(N, ROWS.cars.mean()))
    assert model.coef_.shape == (0,) and len(model.predict(ROWS[[]])) == N
    assert coefficient_table(model, ROWS).std_error.item() == pytest.approx(ROWS.cars.sum() ** -0.5)
    rate = fit("cars ~ offset(log(dose))", loss="poisson", **options).intercept_
    assert np.exp(rate) == pytest.approx(ROWS.cars.sum() / ROWS.dose.sum())
    shares = LSSClassifier(formula="zone ~ 1", **options).fit(ROWS).predict_proba(ROWS[:1])[0]
    assert shares == pytest.approx(ROWS.zone.value_counts(normalize=True).sort_index(), abs=1e-6)


def test_commands_take_the_intercept_alone(files, tmp_path):
    path, model = files[0], tmp_path / "m.lss"
    for flags in "", "--standard-errors":
        train = f"train {path} --formula y~1 --loss squared --out {model} --workers 0 {flags}"
        for command in train, f"report {model} {path} --out {tmp_path}/m.html --workers 0":
            assert main(command.split()) == 0
    assert load_model(model).intercept_ == pytest.approx(ROWS.y.mean())


@pytest.mark.parametrize(
    ("first", "change"),
    [
        ({"formula": "y ~ x"}, {"formula": "y ~ x + cars"}),
        ({}, {"categorical": ["cars"]}),
        ({}, {"drop_first": True}),
        ({}, {"read_options": {"drop": ["cars"]}}),
    ],
)
def test_partial_fit_refuses_other_features(first, change):
    rows = ROWS[["x", "cars", "zone", "y"]]
    model = LSSRegressor(**first).partial_fit(rows, "y").partial_fit(rows, "y")
    with pytest.raises(InputError, match=f"{next(iter(change))} has changed"):
        model.set_params(**change).partial_fit(rows, "y")
