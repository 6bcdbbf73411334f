"""Codes, labels, money, units, dates and totals, as spreadsheets and programs write them."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, load_model
from lss_dask.data.columns.cells import Spelling, loosely
from lss_dask.data.columns.respelling import first_lookalikes
from lss_dask.data.columns.units import conform_with_unit, find_unit
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def column(write):
    """A file whose column `a` has these cells."""

    def column(*cells, name="data.csv", heading="a"):
        rows = "".join(f"{cell};{i % 2}\n" for i, cell in enumerate(cells))
        return write(f"{heading};y\n{rows}", name)

    return column


def scored(load, path, schema):
    return load(path, schema=schema, need_target=False)


@pytest.mark.filterwarnings("ignore:column .a.")
def test_codes_keep_their_text(load, column):
    codes = ["250", "250.0", "250.00", "0250"]
    data = load(column(*codes), target="y", categorical="a")
    assert data.names == [f"a={code}" for code in sorted(codes)]
    frame = pd.DataFrame({"a": codes})
    assert list(LSSRegressor().fit(frame, [1, 2, 3, 4]).feature_names_) == data.names
    for code in codes:  # alone, each looks like a number
        assert scored(load, column(code), data.schema).columns[f"a={code}"] == [1]


def test_whole_numbers_with_gaps_are_the_same_levels_in_every_form(load, tmp_path):
    frame = pd.DataFrame({"a": [3, None, 10, 3], "y": [1, 2, 3, 4]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    text, typed = (load(tmp_path / f, target="y", categorical="a") for f in ("t.csv", "t.parquet"))
    assert text.columns == typed.columns and text.names == ["a=3", "a=10", "a=(missing)"]
    assert scored(load, tmp_path / "t.csv", typed.schema).columns == typed.columns
    assert "warning" not in text.notes
    frame.assign(a=["3.0", None, "10.0", "3.0"]).to_parquet(tmp_path / "texts.parquet")
    texts = load(tmp_path / "texts.parquet", target="y", categorical="a")
    assert scored(load, tmp_path / "t.parquet", texts.schema).columns == texts.columns


def test_two_spellings_of_a_level_are_joined_aloud(load, column):
    files = [column("3", "4", name="1.csv"), column("3.0", "", name="2.csv")]
    data = load(files, target="y", categorical="a")
    assert data.columns["a=3"] == [1, 0, 1, 0]
    assert "several ways, such as '3' and '3.0'" in data.notes


def test_a_released_schema_keeps_the_old_rules(load, column):
    schema = load(column("250", "7"), target="y", categorical="a").schema
    stored = {k: v for k, v in schema.to_json().items() if k not in ("exact_text", "units")}
    pickled = pickle.loads(pickle.dumps(schema))
    del pickled.__dict__["exact_text"], pickled.__dict__["units"]
    path = column("250.0", "250.00")
    for old in Schema.from_json(stored | {"version": 1}), pickled:
        assert scored(load, path, old).columns["a=250"] == [1, 1]
    assert scored(load, path, schema).counts["unseen"] == {"a": 1}


def test_the_stored_schema_of_version_2_opens(load, write, tmp_path):
    train = write("code;mass;y\n250.0;3,5 kg;no\n250.00;1,5 kg;yes\n250.00;;yes\n")
    choices = {"target": "y", "categorical": ["code"]}
    stored = json.loads((FIXTURES / "schema-v2.json").read_text())
    assert Schema.from_json(stored) == load(train, classify=True, **choices).schema
    model = load_model(FIXTURES / "model-v1-schema-v2.lss")
    margins = model.decision_function(write("code;mass\n250.00;1,200kg\n", "new.csv"))
    np.testing.assert_allclose(np.asarray(margins), model.coef_ @ [0, 1, 1.2] + model.intercept_)


def test_leading_zeros_make_codes(load, column):
    path = column("01234", "1234", "10001")
    data = load(path, target="y")
    assert data.names == ["a=01234", "a=1234", "a=10001"] and "--numeric: a" in data.notes
    numbers = load(path, target="y", numeric="a")
    assert numbers.columns == {"a": [1234, 1234, 10001]}
    assert scored(load, path, numbers.schema).columns == numbers.columns
    assert load(path, target="a").y.tolist() == [1234, 1234, 10001]
    with pytest.raises(InputError, match="the model has it as text"):
        load(path, schema=data.schema, numeric="a")


@pytest.mark.parametrize(
    "cells",
    [
        ("$1,200.50", "($35.00)", "$0.00"),
        (" $ 1,200.50 ", " $ (35.00)", " $ -   "),
        ("£1,200.50", "-£35.00", "0"),
        ("1\u202f200,50\xa0€", "-35,00\xa0€", "-   €"),
        ("1.200,50 €", "(35,00 €)", "0,00 €"),
        ("R$ 1.200,50", "-R$ 35,00", "R$ 0,00"),
        ("CHF 1'200.50", "CHF-35.00", "CHF 0.00"),
        ("1,200.50 USD", "35.00- USD", "0.00 USD"),
        ("1200,5", "-3.5E+01", "0,0"),
    ],
)
def test_money(cells, load, column):
    assert load(column(*cells), target="y").columns == {"a": [1200.5, -35, 0]}


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=5),
    st.sampled_from(["${}", "{} €", "US$ {}", "{}\xa0kg", "{}%", "{} m²"]),
    st.sampled_from(["-{}", "({})", "\u2212{}"]),
    st.booleans(),
)
def test_any_sign_goes_with_any_unit(cents, unit, minus, is_inside):
    def spell(value):
        digits = f"{abs(value) / 100:,.2f}"
        sign = minus if value < 0 else "{}"
        return unit.format(sign.format(digits)) if is_inside else sign.format(unit.format(digits))

    texts, spelling = list(map(spell, cents)), Spelling(thousands=",")
    found = conform_with_unit(pa.array(texts), find_unit(texts, spelling), "a", spelling)
    assert found.to_pylist() == [value / 100 for value in cents]


def test_a_code_that_starts_like_a_currency_is_text(load, column):
    assert load(column("CAD-17", "CAD18"), target="y").names == ["a=CAD-17", "a=CAD18"]


def test_a_model_remembers_units(load, column):
    schema = load(column("3.5 kg", "4 kg"), target="y").schema
    assert scored(load, column("2kg"), schema).columns == {"a": [2]}
    with pytest.raises(InputError, match=r"row 1 .*'3500 g' is in g, where kg is expected"):
        scored(load, column("3500 g"), schema)
    assert "taken to be in kg" in scored(load, column("3500"), schema).notes
    with pytest.raises(InputError, match=r"2\.csv, row 1 .* is in g"):
        load([column("3.5 kg", name="1.csv"), column("3500 g", name="2.csv")], target="y")
    shares = load(column("0.4", "0.5"), target="y").schema
    assert "is in %, which is ignored" in scored(load, column("40%"), shares).notes


def test_a_store_in_another_unit_is_refused(load, column, command, tmp_path):
    schema, store = load(column("3.5 kg", "4 kg"), target="y").schema, tmp_path / "s.zarr"
    assert command("convert", column("3500 g", "4 g"), "--target", "y", "--out", store).code == 0
    with pytest.raises(InputError, match="is in g, where kg is expected"):
        scored(load, store, schema)


def test_thousands_commas_among_decimal_commas_get_a_warning(load, write):
    rows = "a;b;y\n946;1,5;1\n998;2,5;2\n875;2,25;2\n1,046;3,5;3\n"
    assert "column 'a' has numbers like 1,200 beside" in load(write(rows), target="y").notes


def test_true_and_false_in_several_spellings(load, column):
    labels = ["TRUE", "no", "yes", "false", "Y"]
    data = load(column(*labels), target="a", classify=True)
    assert (data.schema.classes, data.y.tolist()) == ([False, True], [1, 0, 1, 0, 1])
    frame = pd.DataFrame({"x": [1, 0, 1, 0, 1], "a": labels})
    with pytest.raises(InputError, match=r"several ways.*merge.labels"):
        LSSClassifier().fit(frame, "a")
    merged = LSSClassifier(read_options={"merge_labels": True}).fit(frame, "a")
    assert merged.classes_.tolist() == ["false", "true"] and merged.score(frame) == 1


def test_labels_in_several_spellings(load, column):
    path = column(">50K", "<=50K", ">50K.", "<=50k")
    apart = load(path, target="a", classify=True)
    assert len(apart.schema.classes) == 4 and "--merge-labels" in apart.notes
    assert load(path, schema=apart.schema).y.tolist() == apart.y.tolist()
    assert load(path, target="a", classify=True, merge_labels=True).y.tolist() == [1, 0, 1, 0]
    schema = load(column("No", "Yes"), target="a", classify=True).schema
    data = load(column("yes.", "FALSE", "No"), schema=schema)
    assert data.y.tolist() == [1, 0, 0] and "such as 'false' to 'No'" in data.notes


@given(st.sets(st.text("aA1.0 \tßsé\uff21", max_size=3), max_size=8).map(sorted))
def test_lookalikes_are_found_as_by_comparing_every_pair(levels):
    keys = [loosely(level.removesuffix(".0")) for level in levels]
    pairs = ((levels[keys.index(k)], levels[i]) for i, k in enumerate(keys) if k in keys[:i])
    assert first_lookalikes(pa.array(levels, pa.string())) == next(pairs, None)


@pytest.mark.parametrize("role", ["absorb", "categorical", "cluster"])
def test_declared_categories_in_two_spellings_get_a_warning(role, command, tmp_path):
    x = np.arange(12.0)
    frame = pd.DataFrame({"firm": ["Acme", "ACME", "Zed"] * 4, "x": x, "y": x**2})
    told = "differ only in spelling, such as 'ACME' and 'Acme'"
    with pytest.warns(UserWarning, match=told):
        if role == "cluster":
            model = LSSRegressor(alpha=0).fit(frame[["x", "y"]], "y")
            coefficient_table(model, frame, cluster="firm")
        else:
            LSSRegressor(**{role: ["firm"]}).fit(frame, "y")
    frame.to_parquet(path := tmp_path / "rows.parquet")
    flags = "--target=y", "--loss=squared", f"--{role}=firm", "--out", tmp_path / "model"
    assert command("train", path, *flags).err.count(told) == 1


@pytest.mark.parametrize(
    "date",
    [
        "March {}th, 2024",
        "Tuesday, March {}, 2024",
        "{} March 2024",
        "{}. März 2024",
        "{} de marzo de 2024",
        "{}-Mar-24",
        "{}MAR2024",
        "2024年3月{}日",
        "Mar {}, 2024 at 5:30 PM",
    ],
)
def test_dates_in_words_are_left_out(date, load, write):
    rows = "".join(f"{date.format(day)};{day};1\n" for day in (4, 5, 5))
    data = load(write("when;x;y\n" + rows), target="y")
    assert data.names == ["x"] and "holds dates" in data.counts["left_out"]["when"]


@pytest.mark.parametrize(
    ("name", "value"), [("OrderDate", 45123), ("created_at", 1.7e9), ("date", 20240131)]
)
def test_dates_as_numbers_get_a_warning(name, value, load, column):
    path = column(value, value + 1, heading=name)
    assert "may hold spreadsheet dates" in load(path, target="y").notes
    assert "warning" not in load(path, target="y", numeric=name).notes
    assert "warning" not in load(column(value, value + 1, heading="salary"), target="y").notes


def sales(n, label=""):
    rows = [(f"c{i % 3}", round(np.sin(i) * 90 + 50, 2), i % 2) for i in range(n)]
    rows.append((label, round(sum(row[1] for row in rows)), n // 2))
    return "city,Total amount,y\n" + "".join("{},{},{}\n".format(*row) for row in rows)


@pytest.mark.parametrize("label", ["", "Total", "All cities", "合計"])
def test_a_row_of_sums_is_skipped(label, load, write):
    path = write(sales(40, label))
    data = load(path, target="y")
    assert len(data.y) == 40 and "skipped as a row of totals" in data.notes
    assert len(load(path, target="y", skip_footer=0).y) == 41
    released = load(path, schema=replace(data.schema, exact_text=False))
    assert len(released.y) == (40 if label == "Total" else 41)


def test_a_row_of_sums_below_many_chunks_gets_a_warning(load, write, small_blocks):
    assert "may be a row of totals (--skip-footer 1" in load(write(sales(3000)), target="y").notes


@given(st.integers(0, 10**6), st.integers(3, 40))
def test_an_ordinary_last_row_stays(load, tmp_path_factory, seed, n):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "ordinary.csv"
    table = {"a": rng.integers(-3, 4, n), "b": rng.lognormal(0, 2, n), "y": rng.integers(0, 2, n)}
    pd.DataFrame(table).assign(i=range(n)).to_csv(path, index=False)
    assert len(load(path, target="y").y) == n
