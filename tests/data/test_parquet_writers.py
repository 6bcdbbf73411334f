"""Parquet as Spark, DuckDB, Polars and pandas write it."""

import uuid
from datetime import datetime

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.parquet"


@pytest.mark.parametrize("encoding", ["DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"])
def test_delta_encoded_text(path, load, small_blocks, encoding):
    table = pa.table({"shop": ["a", "b", "b"] * 1000, "y": range(3000)})
    options = {"column_encoding": {"shop": encoding}, "data_page_size": 200}
    pq.write_table(table, path, use_dictionary=False, **options)
    assert load(path, target="y").columns["shop=a"] == [1, 0, 0] * 1000


def test_sparks_timestamps_reach_the_year_9999(path, load):
    dates = [datetime(9999, 12, 31), datetime(1, 1, 1, 0, 0, 0, 7)]
    table = pa.table({"x": [1, 2], "y": [3, 4], "until": dates})
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert load(path, target="y", keep=["until"]).kept == {"until": dates}


def test_nested_columns_are_kept_from_a_large_row_group(path, load, small_blocks):
    rows = range(3000)
    nested = {
        "shop": pa.array([{"id": i, "place": {"lat": i / 2, "lon": i / 4}} for i in rows]),
        "prices": pa.array([[(i, i / 2)] for i in rows], pa.map_(pa.int64(), pa.float64())),
        "basket": pa.array([[i / 2] * (1 if i < 1500 else 3) for i in rows]),
    }
    table = pa.table({"x": rows, "y": rows, **nested})
    pq.write_table(table, path, data_page_size=200, write_batch_size=50)
    data = load(path, target="y", features=["x"], keep=list(nested))
    assert len(data.source.partitions) > 2
    assert data.kept == table.select(list(nested)).to_pydict()


@pytest.mark.parametrize("dtype", [pa.float64(), pa.string(), pa.timestamp("us"), pa.int32()])
@pytest.mark.parametrize("empty_part", ["0", "2"])
def test_a_part_without_values_may_have_any_type(tmp_path, load, dtype, empty_part):
    full = {"plan": ["free", "paid"], "age": [2.0, 4.0], "y": [1, 2]}
    pq.write_table(pa.table(full), tmp_path / "1.parquet")
    empty = {"plan": pa.nulls(1, dtype), "age": pa.nulls(1, dtype), "y": [3]}
    pq.write_table(pa.table(empty), tmp_path / f"{empty_part}.parquet")
    data = load(tmp_path, target="y", keep=["plan"])
    assert data.names == ["plan=free", "plan=paid", "plan=(missing)", "age"]
    assert data.X[data.y == 3].tolist() == [[0, 0, 1, 3]]
    assert set(data.kept["plan"]) == {"free", "paid", None}


def test_a_kept_column_takes_a_type_that_fits_every_part(tmp_path, load):
    for name, ids in {"1": pa.array([7], pa.int8()), "2": [0.5]}.items():
        pq.write_table(pa.table({"x": [1], "y": [2], "id": ids}), tmp_path / f"{name}.parquet")
    assert load(tmp_path, target="y", keep=["id"]).kept == {"id": [7, 0.5]}


def test_duckdbs_types(path, load, command, tmp_path):
    duckdb.sql(
        f"""copy (select i * 2 as y, i::hugeint huge, (i / 4)::decimal(38, 2) price,
        md5(i::text)::uuid id, md5((i % 2)::text)::uuid shop, unhex(md5(i::text)) shape,
        to_days(i::int) wait, ('{{"a": ' || i % 2 || '}}')::json extra, 'n' || i note, null nil
        from range(300) t(i)) to '{path}' (parquet_version v2)"""
    )
    data = load(path, target="y")
    assert set(data.counts["left_out"]) == {"id", "shape", "wait", "note", "nil"}
    assert data.columns["price"][:3] == [0, 0.25, 0.5]
    assert data.columns["shop=cfcd2084-95d5-65ef-66e7-dff9f98764da"][:3] == [1, 0, 1]
    model, out = tmp_path / "m.lss", tmp_path / "out.csv"
    assert command("train", path, "--target", "y", "--loss", "squared", "--out", model).code == 0
    assert command("predict", model, path, "--keep", "id", "--out", out).code == 0
    assert uuid.UUID(pd.read_csv(out)["id"][0]).hex == "cfcd208495d565ef66e7dff9f98764da"


@pytest.mark.parametrize("n_copies", [1, 1000])
def test_polars_wide_integers(path, load, small_blocks, n_copies):
    signed, unsigned = [-(2**100), None, 3] * n_copies, [2**127 + 1, 1, 2] * n_copies
    columns = {"c": ["u", "v", "u"] * n_copies, "a": signed, "b": unsigned, "y": unsigned}
    types = {"a": pl.Int128, "b": pl.UInt128, "y": pl.UInt128}
    pl.DataFrame(columns, schema_overrides=types).write_parquet(path)
    data = load(path, target="y", keep=["a", "b"])
    assert data.kept == {"a": signed, "b": unsigned}
    np.testing.assert_allclose(data.X[-3], [1, 0, -(2.0**100), 2.0**127])


def test_a_new_column_is_named_beside_a_pandas_index(tmp_path, load):
    rows = pd.DataFrame({"x": [1, 2, 3], "y": [4, 5, 6]})
    rows.iloc[[2, 0, 1]].to_parquet(tmp_path / "1.parquet")
    rows.assign(discount=1.0).to_parquet(tmp_path / "2.parquet")
    assert "the first file lacks are left out: discount (" in load(tmp_path, target="y").notes
    rows.to_parquet(tmp_path / "0.parquet")
    assert "__index" not in load(tmp_path, target="y").notes


def test_a_category_of_numbers_stays_numbers_as_the_target(path, load):
    pd.DataFrame({"x": [1, 2, 3], "y": pd.Categorical([10, 2, 10])}).to_parquet(path)
    data = load(path, target="y", classify=True)
    assert data.schema.classes is None and data.y.tolist() == [10, 2, 10]


def test_partition_values_keep_their_zeros(tmp_path, load):
    for code in ("01234", "1234"):
        (tmp_path / f"zip={code}").mkdir()
        pq.write_table(pa.table({"y": [1]}), tmp_path / f"zip={code}" / "part.parquet")
    assert load(tmp_path, target="y").columns == {"zip=01234": [1, 0], "zip=1234": [0, 1]}
