from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lss_dask.data.binary import parquet, parquet_pages, parquet_rows
from lss_dask.data.listing import list_files
from lss_dask.data.options import Columns
from lss_dask.errors import InputError, RunError
from tests.sources import open_source


@pytest.fixture
def save(tmp_path):
    def save(columns, name="data.parquet", **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), path, **options)
        return path

    return save


def test_numbers_without_nulls_need_no_scan(save, load, small_blocks):
    X = np.random.default_rng(0).normal(size=(3000, 2)).astype("float32")
    data = load(save({"a": X[:, 0], "b": X[:, 1], "y": range(3000)}, row_group_size=20), target="y")
    assert data.source.scans == 0 and data.X.dtype == np.float32
    np.testing.assert_array_equal(data.X, X)
    assert [partition.n_rows for partition in data.source.partitions][:2] == [540, 540]


def test_only_columns_that_need_it_are_scanned(save, load, monkeypatch):
    reads, read_rows = [], parquet_rows.read_rows
    monkeypatch.setattr(parquet, "_PEEK_VALUES", 10)
    monkeypatch.setattr(parquet_rows, "read_rows", lambda *a: reads.append(a[2:5]) or read_rows(*a))
    table = {"a": range(100), "gap": [None, *range(99)], "c": ["u", "v"] * 50, "y": range(100)}
    assert load(save(table), target="y").source.scans == 1
    assert reads == [(0, 5, ["a", "y"]), (0, 100, ["gap", "c"]), (0, 100, list(table))]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"use_dictionary": False, "compression": "none"},
        {"data_page_version": "2.0", "compression": "zstd", "write_page_checksum": True},
        {"dictionary_pagesize_limit": 2000, "write_page_index": True},
    ],
)
def test_a_huge_row_group_is_split_without_reading_from_its_start(
    options, save, load, small_blocks, monkeypatch
):
    skipped, skip_to = [], parquet_pages.Window.skip_to

    def spy(window, file, chunk, width, row):
        skipped.append(row - (first := skip_to(window, file, chunk, width, row)))
        return first

    monkeypatch.setattr(parquet_pages.Window, "skip_to", spy)
    rng = np.random.default_rng(0)
    X, words = rng.normal(size=(2000, 4)), rng.choice(["u", "v"], 2000)
    gaps = rng.random(2000) < 0.1
    columns = {"a": X[:, 0], "v": X[:, 1:].tolist(), "c": words, "y": pa.array(X[:, 0], mask=gaps)}
    path = save(columns, data_page_size=20, write_batch_size=50, **options)
    data = load(path, target="y", keep=["c"])
    assert len(data.source.partitions) > 10
    np.testing.assert_array_equal(data.X, np.c_[X, words == "u", words == "v"][~gaps])
    assert data.kept["c"] == words[~gaps].tolist()
    assert skipped and max(skipped) < 300


def test_parts_with_other_categories_order_and_types(save, load, tmp_path):
    save(
        pd.DataFrame({"c": pd.Categorical(["b", "a"], ["z", "b", "a"]), "x": [1, 2], "y": 1}),
        "0.pq",
    )
    save(pd.DataFrame({"y": [2.5], "X": [3.5], "c": pd.Categorical(["d"])}), "1.pq")
    save({"x": pa.nulls(1), "c": ["a"], "y": [4]}, "2.pq")
    data = load(tmp_path, target="y")
    assert data.names == ["c=a", "c=b", "c=d", "x"]
    assert data.X.tolist() == [[0, 1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3.5], [1, 0, 0, 6.5 / 3]]
    assert data.y.tolist() == [1, 1, 2.5, 4]


def test_hive_folders_give_columns_however_the_files_are_named(save, load, tmp_path):
    for year, shop in [(2023, "a%20b"), (2024, "c"), (2024, "__HIVE_DEFAULT_PARTITION__")]:
        save({"x": [1.0], "y": [2.0]}, f"run=7/year={year}/shop={shop}/part.parquet")
    root = tmp_path / "run=7"
    data = load(root, target="y")
    assert data.names == ["x", "year", "shop=a b", "shop=c", "shop=(missing)"]
    assert data.X.tolist() == [[1, 2023, 1, 0, 0], [1, 2024, 0, 0, 1], [1, 2024, 0, 1, 0]]
    assert load(f"{root}/*/*/*.parquet", target="y").columns == data.columns
    window = load([file.path for file in list_files(root)][1:], target="y")
    assert window.columns["year"] == [2024, 2024]
    assert load(root / "year=2023", schema=data.schema).X.tolist() == [[1, 2023, 1, 0, 0]]


def test_column_types(save, load):
    frame = pd.DataFrame(
        {
            "flag": [True, False],
            "money": [Decimal("0.10"), Decimal("2.30")],
            "half": np.array([0.5, 1], "float16"),
            "code": pd.Categorical([3, 4]),
            "bytes": [b"a", b"b"],
            "when": pd.to_datetime(["2024-01-01", "2024-01-02"]),
            "record": [{"a": 1}, {"a": 2}],
            "y": [True, False],
        },
        index=[7, 5],
    )
    data = load(save(frame), target="y", classify=True)
    assert data.X.tolist() == [[1, 0.1, 0.5, 1, 0, 1, 0], [0, 2.3, 1, 0, 1, 0, 1]]
    assert set(data.counts["left_out"]) == {"when", "record", "__index_level_0__"}
    assert (data.schema.classes, data.y.tolist()) == ([False, True], [1, 0])


def test_lists_are_vectors(save, load):
    data = load(save({"v": [[1, 2], None, [3, None]], "y": [1, 2, 3]}), target="y")
    assert data.columns == {"v[0]": [1, 2, 3], "v[1]": [2, 2, 2]}
    with pytest.raises(InputError, match="lists of length 3, where the model has 2"):
        load(save({"v": [[1, 2, 3]], "y": [1]}), schema=data.schema)
    with pytest.raises(InputError, match="row 2, column 'v': a list of length 1"):
        load(save({"v": [[1, 2], [3]], "y": [1, 2]}), target="y")


def test_nan_that_the_footer_does_not_count(save, load, monkeypatch):
    path = save({"x": pa.array([1.0] * 99 + [np.nan]), "y": range(100)})
    assert load(path, target="y").counts["filled"] == {"x": 1}
    monkeypatch.setattr(parquet, "_PEEK_VALUES", 10)
    with pytest.raises(InputError, match=r"row 100, column 'x': the value is NaN.*full_scan"):
        load(path, target="y")
    assert load(path, target="y", full_scan=True).columns["x"] == [1] * 100
    with pytest.raises(InputError, match="row 100, column 'x': the value is infinite"):
        load(save({"x": [1.0] * 99 + [np.inf], "y": range(100)}), target="y")


def test_a_model_from_csv_scores_parquet(save, load, write):
    schema = load(write("k,c,y\n1,a,p\n2,?,q\n"), target="y", categorical="k", classify=True).schema
    data = load(save({"c": ["?", "a"], "k": [2.0, 1.0], "y": ["q", "p"]}), schema=schema)
    assert (data.X.tolist(), data.y.tolist()) == ([[0, 1, 0, 1], [1, 0, 1, 0]], [1, 0])


def test_no_rows(save, load):
    schema = load(save({"x": [1.0], "y": [1.0]}), target="y").schema
    path = save({"x": np.empty(0), "y": np.empty(0)})
    assert load(path, schema=schema, need_target=False).X.shape == (0, 1)
    with pytest.raises(InputError, match="has no rows"):
        load(path, target="y")


@pytest.mark.parametrize("kept_bytes", [0, 3, 500])
def test_a_truncated_file_is_named(kept_bytes, save, load, tmp_path):
    save({"x": range(200), "y": range(200)}, "a.parquet")
    path = save({"x": range(200), "y": range(200)}, "b.parquet")
    path.write_bytes(path.read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match=r"b\.parquet is truncated"):
        load(tmp_path, target="y")


def test_a_file_that_changes_after_opening_is_noticed(save, runner):
    with open_source(save({"x": [1], "y": [2]}), runner, columns=Columns(target="y")) as source:
        save({"x": [1, 2], "y": [2, 3]})
        with pytest.raises(RunError, match="changed"):
            source.partitions[0].read()


def test_long_columns_are_read_one_at_a_time(save, load, monkeypatch, tmp_path):
    n, rng = 2**18, np.random.default_rng(0)
    a, shop = rng.normal(size=n), rng.choice(["north", "south"], n)
    gap = pa.array(np.ones(n), mask=np.arange(n) % 3 == 0)
    table = {"a": a, "gap": gap, "shop": shop, "y": np.arange(n)}
    path = save(table, "days/day=7/part.parquet")
    opened, column_reader = [], parquet_rows.column_reader
    monkeypatch.setattr(
        parquet_rows, "column_reader", lambda *a: opened.append(a) or column_reader(*a)
    )
    data = load(tmp_path / "days", target="y")
    assert len(opened) == 1
    expected = [a, np.ones(n), shop == "north", shop == "south", np.full(n, 7)]
    np.testing.assert_array_equal(data.X, np.column_stack(expected))
    np.testing.assert_array_equal(data.y, np.arange(n))

    monkeypatch.setattr(parquet, "_PEEK_VALUES", 10)
    a[-1] = np.inf
    with pytest.raises(InputError, match=f"{path.name}.*{n}.*'a'.*infinite"):
        load(save(table, "days/day=7/part.parquet"), target="y")
