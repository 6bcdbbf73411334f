"""Frames are matched by name, and each format is read whole, with the types that it declares."""

import json
from datetime import date, datetime, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from deltalake import Field, Schema, convert_to_deltalake, write_deltalake

from lss_dask import LSSClassifier, LSSRegressor
from lss_dask.errors import InputError
from tests.warned import said

RNG, N = np.random.default_rng(0), 120
ROWS = pd.DataFrame(
    {"region": np.repeat(["North", "South", "East"], 40), "x": RNG.uniform(1, 9, N)}
)
ROWS["y"] = 2 * ROWS.x + np.repeat([0, 3, 6], 40) + RNG.normal(size=N)
CLEAN = LSSRegressor().fit(ROWS, "y")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_clean(path, **options):
    """Returns the warnings."""
    model, text = said(LSSRegressor(read_options=options).fit, path, "y")
    assert model.predict(ROWS) == pytest.approx(CLEAN.predict(ROWS))
    return text


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: pa.record_batch(rows),
        lambda rows: pa.table(rows).to_reader(50),
        lambda rows: duckdb.from_df(rows),
        lambda rows: rows.to_records(index=False),
        lambda rows: rows.to_dict("list"),
        lambda rows: rows.to_dict("records"),
        lambda rows: pa.table(rows).cast(
            pa.schema({"y": "f8", "x": "f8", "region": pa.string_view()})
        ),
    ],
)
def test_any_frame_is_matched_by_name(form):
    backwards = ROWS[ROWS.columns[::-1]]
    assert CLEAN.predict(form(backwards)) == pytest.approx(CLEAN.predict(ROWS))
    assert not assert_clean(form(backwards))


def test_one_row():
    for row in ROWS.iloc[50], ROWS.iloc[50].to_dict():
        assert CLEAN.predict(row) == pytest.approx(CLEAN.predict(ROWS[50:51]))


def test_a_lazy_query_is_run_once_and_its_order_doubted():
    runs = []
    lazy = pl.from_pandas(ROWS).lazy().map_batches(lambda rows: runs.append(1) or rows)
    model = LSSRegressor("huber", sample_size=50, formula="y ~ x + region").fit(lazy)
    assert model.n_passes_ > 1 and len(runs) == 1
    grouped = lazy.group_by("x").agg(pl.col("y", "region").first())
    assert not said(LSSRegressor().fit, grouped, "y")[1]
    assert "another order" in said(LSSRegressor().fit, grouped.select("x"), ROWS.y.to_numpy())[1]
    assert "another order" in said(CLEAN.predict, grouped)[1]
    assert not said(CLEAN.predict, grouped.sort("x"))[1]


def test_appended_arrow_streams():
    for part in ROWS[:30], ROWS[:0], ROWS[30:][["y", "region", "x"]]:
        table = pa.Table.from_pandas(part, preserve_index=False)
        with open("log.arrows", "ab") as file, pa.ipc.new_stream(file, table.schema) as writer:
            writer.write_table(table)
    assert not assert_clean("log.arrows")
    with open("log.arrows", "ab") as file:
        file.write(b"not a stream")
    with pytest.raises(InputError, match=r"log\.arrows"):
        assert_clean("log.arrows")


def test_dictionaries_with_nulls_and_narrow_indices():
    shops = [
        [f"s{k}" if k % 50 else None for k in range(start, start + 100)] * 3 for start in (0, 100)
    ]
    coded = [pa.array(own).dictionary_encode("encode") for own in shops]
    coded = [pa.DictionaryArray.from_arrays(c.indices.cast("int8"), c.dictionary) for c in coded]
    table = pa.table({"shop": pa.chunked_array(coded), "y": RNG.normal(size=600)})
    plain = pa.table({"shop": shops[0] + shops[1], "y": table["y"]})
    with pa.ipc.new_stream("shops.arrows", table.schema) as writer:
        writer.write_table(table)
    runs = plain.set_column(0, "shop", pc.run_end_encode(plain["shop"]))
    fits = [
        said(LSSRegressor(categorical="shop").fit, X, "y")[0]
        for X in (plain, table, runs, "shops.arrows")
    ]
    for model in fits[1:]:
        assert model.coef_ == pytest.approx(fits[0].coef_)


@pytest.mark.parametrize(
    "options", [{"categorical": "day"}, {"absorb": "day^half"}, {"formula": "y ~ C(day)"}]
)
def test_days_match_in_any_type(options):
    days = pa.array([date(2026, 1, 1 + k % 4) for k in range(N)])
    forms = [days, *(days.cast(f"timestamp[{unit}]") for unit in ("s", "ns")), days.cast("string")]
    forms.append(pa.array([f"{day}T00:00" for day in days]))
    tables = [pa.table({"day": form, "half": np.arange(N) // 60, "y": ROWS.y}) for form in forms]
    for fitted in tables:
        model = LSSRegressor(**options).fit(fitted, "y")
        for scored in tables:
            scores, text = said(model.predict, scored)
            assert scores == pytest.approx(model.predict(fitted)) and not text


def test_times_that_cannot_match_are_explained():
    moments = pa.array([datetime(2026, 1, 1 + k % 2) for k in range(N)])
    model = LSSRegressor(categorical="at").fit(pa.table({"at": moments}), ROWS.y)
    zoned = pa.table({"at": moments.cast(pa.timestamp("us", "UTC"))})
    assert "its times of 'at' are like" in said(model.predict, zoned)[1]
    for unit in "ms", "us":
        pq.write_table(
            pa.table({"at": moments.cast(f"timestamp[{unit}]"), "y": ROWS.y}), f"{unit}.parquet"
        )
    assert "only in spelling" in said(LSSRegressor(categorical="at").fit, "*.parquet", "y")[1]


def test_decimals_match_at_any_scale():
    model = LSSRegressor(categorical="c").fit(pa.table({"c": [1.5, 20.0]}), [0, 1])
    scaled = pa.table({"c": [Decimal("1.500"), Decimal("20.000")]})
    assert model.predict(scaled) == pytest.approx(model.predict({"c": [1.5, 20.0]}))


@pytest.mark.parametrize("first", [1, 2])
def test_a_delta_table_has_the_types_of_its_log(first):
    more = {
        "shipped": [date(2026, 1, 2)] * N,
        "size": RNG.normal(size=(N, 2)).tolist(),
        "code": ["7"] * N,
    }
    for shop, added in (str(first), {}), (str(3 - first), more):
        rows = pa.table({"shop": [shop] * N, "x": ROWS.x, "y": ROWS.y, **added})
        write_deltalake("sales", rows, partition_by=["shop"], mode="append", schema_mode="merge")
    model, text = said(LSSRegressor().fit, "sales", "y")
    names = {"x", "shop=1", "shop=2", "size[0]", "size[1]", "code=7", "code=(missing)"}
    assert set(model.feature_names_) == names and "'shipped' is left out" in text


def test_a_converted_delta_table_with_escapes():
    cities = {"North": "New York", "South": "50%", "East": "a%20b"}
    rows = ROWS.assign(region=ROWS.region.map(cities))
    pq.write_to_dataset(pa.table(rows[:100]).replace_schema_metadata(), "sales", ["region"])
    by = Schema([Field("region", "string")])
    convert_to_deltalake("sales", partition_by=by, partition_strategy="hive")
    write_deltalake("sales", pa.Table.from_pandas(rows[100:], preserve_index=False), mode="append")
    model, text = said(LSSRegressor().fit, "sales", "y")
    assert model.predict(rows) == pytest.approx(CLEAN.predict(ROWS)) and not text


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "jsonl"])
@pytest.mark.parametrize("formula", [None, "product ~ x"])
def test_long_labels_keep_their_digits(form, formula):
    rows = pd.DataFrame({"x": ROWS.x, "product": 2**53 + np.arange(N) % 4})
    rows.to_csv("a.csv", index=False)
    rows.to_parquet("a.parquet")
    rows.to_json("a.jsonl", orient="records", lines=True)
    X = rows if form == "frame" else f"a.{form}"
    model, text = said(LSSClassifier(formula=formula).fit, X, None if formula else "product")
    assert list(map(int, model.classes_)) == sorted(set(rows["product"])) and "as text" in text
    assert model.score(X) == np.mean(model.predict(rows).astype(int) == rows["product"])


@pytest.mark.parametrize(
    ("late", "names"),
    [
        (["01", "1"], ["b=(missing)", "b=01", "b=1"]),
        (["true", "false"], ["b=(missing)", "b=false", "b=true"]),
        ([1, "NA", 2.5], ["b"]),
    ],
)
def test_late_json_values_keep_their_type(late, names):
    cells = [None] * 12_000 + late * 20
    with open("log.jsonl", "w") as file:
        file.writelines(json.dumps({"b": cell, "y": k / 7}) + "\n" for k, cell in enumerate(cells))
    assert sorted(said(LSSRegressor().fit, "log.jsonl", "y")[0].feature_names_) == names


def test_merged_cells_give_each_row_its_value():
    ROWS.set_index(["region", "x"]).to_excel("sales.xlsx", engine="openpyxl")
    assert openpyxl.load_workbook("sales.xlsx").active.merged_cells.ranges
    assert not assert_clean("sales.xlsx")


@pytest.mark.parametrize("formula", ["=SUBTOTAL(9,{})", "=SUM({})"])
@pytest.mark.parametrize("is_calculated", [True, False])
def test_rows_of_subtotals_are_skipped(formula, is_calculated):
    with xlsxwriter.Workbook("sales.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ROWS.columns)
        for k, (region, rows) in enumerate(ROWS.groupby("region")):
            top = 1 + 41 * k
            sheet.write_column(top, 0, [*rows.region, f"{region} Total"])
            for column, values in (1, rows.x), (2, rows.y):
                sheet.write_column(top, column, values)
                cells = "{0}{1}:{0}{2}".format("ABC"[column], top + 1, top + 40)
                total = values.sum() if is_calculated else 0
                sheet.write_formula(top + 40, column, formula.format(cells), None, total)
        sheet.set_row(5, None, None, {"hidden": True})
    text = assert_clean("sales.xlsx")
    assert "are skipped: 42, 83, 124" in text and "hidden" in text and "calculated" not in text
    assert "are skipped: 42, 83" in assert_clean("sales.xlsx", skip_footer=1)
    pd.read_excel("sales.xlsx").to_csv("sales.csv", index=False)
    assert "'East Total'" in said(LSSRegressor().fit, "sales.csv", "y")[1]


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
def test_formulas_without_a_value_are_missing(engine):
    ROWS.assign(twice=[f"=2*B{k + 2}" for k in range(N)]).to_excel(
        "sales.xlsx", index=False, engine=engine
    )
    assert "column D were never calculated" in assert_clean("sales.xlsx")


def test_durations_are_left_out():
    waited = [timedelta(hours=20 + k % 9) for k in range(N)]
    book = openpyxl.Workbook()
    for row in [
        [*ROWS, "waited"],
        *([*row, wait] for row, wait in zip(ROWS.values, waited, strict=True)),
    ]:
        book.active.append(row)
    book.save("sales.xlsx")
    ROWS.assign(waited=waited).to_csv("sales.csv", index=False)
    for path in "sales.xlsx", "sales.csv":
        assert "'waited' is left out: it holds dates or times" in assert_clean(path)


def test_the_label_of_a_total_does_not_hide_a_unit(tmp_path):
    lines = "".join(f"{k / 10} kg,{k % 7}\n" for k in range(60))
    (path := tmp_path / "rows.csv").write_text(f"w,y\n{lines}Total,174\n")
    assert list(said(LSSRegressor().fit, path, "y")[0].feature_names_) == ["w"]


@pytest.mark.parametrize("first", [[], [None], [np.nan], (), None, np.array([])], ids=repr)
@pytest.mark.parametrize("formula", ["y ~ tags", None])
def test_a_frames_lists_are_known_whatever_its_first_row_holds(first, formula):
    rows = pd.DataFrame({"tags": [first, *[["a"], ["b", "a"], []] * 9], "y": range(28)})
    model = LSSRegressor(formula=formula, categorical=None if formula else ["tags"])
    assert list(model.fit(rows, "y").feature_names_) == ["tags=a", "tags=b"]
