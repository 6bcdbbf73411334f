"""Arrow, JSON Lines and workbooks give what the same table gives in Parquet."""

import datetime
import functools
import json
import operator

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from lss_dask import LSSRegressor, load_model
from lss_dask.block import Block, Place
from lss_dask.data.options import Columns
from lss_dask.data.request import Request
from lss_dask.data.source import open_request
from lss_dask.data.text import workbooks
from lss_dask.data.unscanned import ReadUnit
from lss_dask.errors import InputError
from lss_dask.matrix.forms import as_matrix

pytestmark = pytest.mark.filterwarnings("ignore:.*(missing|dropped|left out)")


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


def write_lines(frame, path):
    frame.to_json(path, orient="records", lines=True, date_format="iso")


WRITERS = {
    "t.feather": lambda frame, path: frame.to_feather(path, chunksize=50),
    "t.arrow": lambda frame, path: pl.from_pandas(frame).write_ipc(path),
    "t.arrows": write_stream,
    "unnamed-arrow": write_stream,
    "t.jsonl": write_lines,
    "t.ndjson.gz": write_lines,
    "unnamed-json": write_lines,
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 500
    x = rng.normal(size=n).round(4)
    return pd.DataFrame(
        {
            "id": [f"r{i}" for i in range(n)],
            "x": np.where(rng.random(n) < 0.1, np.nan, x),
            "zone": rng.choice(["north", "süd, west", None], n),
            "urban": rng.random(n) < 0.4,
            "day": pd.date_range("2024-01-01", periods=n),
            "y": np.where(rng.random(n) < 0.05, np.nan, 2 * x),
        }
    )


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_reads_like_parquet(name, frame, load, runner, tmp_path, small_blocks):
    frame.to_parquet(tmp_path / "t.parquet")
    WRITERS[name](frame, path := tmp_path / name)
    expected, data = (load(p, target="y", keep=["id"]) for p in (tmp_path / "t.parquet", path))
    assert data.names == expected.names and data.kept == expected.kept
    np.testing.assert_allclose(np.c_[data.X, data.y], np.c_[expected.X, expected.y], rtol=1e-12)
    assert data.source.scans == 1 and len(data.source.partitions) > 1

    def backwards(unscanned):
        read, units = ReadUnit(unscanned.batches), list(enumerate(unscanned.units))
        found = [read(unit.read(), Place(index)) for index, unit in reversed(units)]
        return unscanned.settle(functools.reduce(operator.add, found))

    with open_request(path, Request(Columns(target="y")), runner, backwards) as source:
        rows = Block.stack([partition.read() for partition in source.partitions])
        assert source.scans == 1 and source.schema.feature_names == data.names
    np.testing.assert_allclose(as_matrix(rows.X).dense(), data.X, rtol=1e-12)


@pytest.mark.parametrize("name", ["t.arrow", "t.ndjson.gz", "t.xlsx"])
def test_every_command_takes_a_folder_of_it(name, frame, command, tmp_path):
    frame, data = frame[:150].assign(id=range(150)), tmp_path / "data"
    for part in (0, 1):
        (data / f"part={part}").mkdir(parents=True)
        WRITERS[name](frame[75 * part : 75 * part + 75], data / f"part={part}" / name)
    table = frame.assign(part=frame["id"] // 75)
    peer = LSSRegressor(alpha=0.1).fit(table.drop(columns="id"), "y")
    model, out, store = tmp_path / "m.lss", tmp_path / "p.csv", tmp_path / "s.zarr"
    columns, fit = ("--target", "y", "--drop", "id"), ("--loss", "squared", "--alpha", 0.1)
    assert command("convert", data, *columns, "--out", store).code == 0
    for words in (store,), (data, *columns):
        assert command("train", *words, *fit, "--out", model).code == 0
        np.testing.assert_allclose(load_model(model).coef_, peer.coef_, atol=1e-6)
    assert command("predict", model, data, "--keep", "id", "--out", out).code == 0
    assert pd.read_csv(out)["id"].tolist() == list(range(150))
    np.testing.assert_allclose(pd.read_csv(out)["prediction"], peer.predict(table), atol=1e-6)
    np.testing.assert_allclose(peer.predict(str(data)), peer.predict(table), atol=1e-12)
    job = '[data]\npath="data"\ntarget="y"\n[model]\nloss="squared"\n[registry]\npath="models"\n'
    (tmp_path / "job.toml").write_text(job)
    assert command("retrain", tmp_path / "job.toml").code == 0


def test_arrow_categories_vectors_and_index(load, tmp_path):
    columns = {"c": pl.Series(["u", "v"], dtype=pl.Categorical), "v": [[1, 2], [3, 4]], "y": [5, 6]}
    pl.DataFrame(columns).write_ipc(tmp_path / "t.arrow", compression="zstd")
    data = load(tmp_path / "t.arrow", target="y", keep=["c"])
    assert data.X.tolist() == [[1, 0, 1, 2], [0, 1, 3, 4]] and data.kept == {"c": ["u", "v"]}
    frame = pd.DataFrame({"c": pd.Categorical([7, 9]), "y": pd.Categorical([2, 1])}, ["a", "b"])
    frame.to_feather(tmp_path / "t.feather")
    data = load(tmp_path / "t.feather", target="y", classify=True)
    assert (data.names, data.schema.classes, data.y.tolist()) == (["c=7", "c=9"], None, [2, 1])


@pytest.mark.parametrize("name", ["t.feather", "t.arrows", "t.jsonl", "t.ndjson.gz", "t.xlsx"])
def test_a_cut_file_is_an_error(name, frame, load, tmp_path):
    WRITERS[name](frame[:100], path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=rf"{name}.* (truncated|damaged|not a whole JSON)"):
        load(path, target="y")


def test_a_bad_value_in_arrow_is_placed(load, tmp_path, small_blocks):
    WRITERS["t.feather"](pd.DataFrame({"x": [*range(2000), np.inf], "y": 1}), tmp_path / "t.arrow")
    with pytest.raises(InputError, match=r"t\.arrow, row 2001, column 'x': the value is infinite"):
        load(tmp_path / "t.arrow", target="y")


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def test_json_keys_may_be_absent_late_or_of_mixed_types(load, write, small_blocks):
    first = [{"x": 1, "v": [1, 2], "o": {"a": 1}, "y": 0}, {"y": 1, "c": "u", "v": [3, 4]}] * 200
    last = [{"x": "NA", "y": 1}, {"x": 2.5, "c": 7, "v": [0.5, 1], "late": 3, "y": 1}]
    path = write(lines(*first) + "\n" + lines(*last), "t.jsonl")
    data = load(path, target="y")
    assert data.names == ["x", "v[0]", "v[1]", "c=7", "c=u", "c=(missing)"]
    assert data.X[-1].tolist() == [2.5, 0.5, 1, 1, 0, 0] and data.counts["filled"]["x"] == 201
    assert "left out: late (see --features)" in data.notes and "o" in data.counts["left_out"]
    late = load(path, target="y", features=["x", "late"])
    assert load(path, schema=late.schema).columns["late"] == [3] * 402
    with pytest.raises(InputError, match=r"row 401 \(line 402\), column 'x': 'oops' is not a"):
        load(write(lines(*first) + "\n" + lines({"x": "oops", "y": 1}), "t.jsonl"), target="y")


def test_json_keeps_ids_and_dates_as_written(load, write):
    rows = [{"id": 2**62 + i, "day": "2024-01-05", "x": i, "y": i} for i in range(2)]
    data = load(write(lines(*rows), "t.jsonl"), target="y", features=["x"], keep=["id", "day"])
    assert data.kept == {"id": [2**62, 2**62 + 1], "day": ["2024-01-05"] * 2}


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Sales")
    sheet.append([None, "Sales by shop"])
    sheet.append([])
    sheet.append([None, "zip", "amount", "opened", "y"])
    for i, (code, amount) in enumerate([(1234, 1.125), (10001, "#N/A"), (1234, 2.375)]):
        sheet.append([None, code, amount, datetime.datetime(2024, 1, 1 + i), i])
        sheet.cell(4 + i, 2).number_format = "00000"
    sheet.append([None, "Total", 3.5, None, 3])
    book.create_sheet("Notes").append(["a", "y"])
    book["Notes"].append([1, "oops"])
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_a_sheet_as_people_lay_it_out(workbook, load):
    data = load(workbook, target="y")
    expected = {"zip=01234": [1, 0, 1], "zip=10001": [0, 1, 0], "amount": [1.125, 1.75, 2.375]}
    assert data.columns == expected
    assert "only the sheet 'Sales' is read, and not Notes (see --sheet)" in data.notes
    for sheet in ("sales", 2):
        chosen = load(workbook, target="y", sheet=sheet)
        assert chosen.columns == expected and "--sheet" not in chosen.notes


def test_a_cover_sheet_and_numbers_typed_as_text(load, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Exported on Monday"])
    sheet = book.create_sheet("Data")
    for row in ["x", "y"], ["0,5", 1], [1.125, 2]:
        sheet.append(row)
    book.save(path)
    with pytest.raises(InputError, match=r"line 2.*'0,5' is not a number: check .*decimal"):
        load(path, target="y")
    assert load(path, target="y", decimal="comma").columns == {"x": [0.5, 1.125]}


def test_workbook_errors(workbook, load, write, monkeypatch):
    with pytest.raises(InputError, match=r"no sheet 'Costs'.*Sheet, Sales, Notes"):
        load(workbook, target="y", sheet="Costs")
    with pytest.raises(InputError, match=r"book\.xlsx holds text"):
        load(workbook, target="y", sheet="Notes")
    with pytest.raises(InputError, match=r"sheet.* does not apply to csv"):
        load(write("x,y\n1,2\n"), target="y", sheet="Sales")
    monkeypatch.setattr(workbooks, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="needs the extra `excel`"):
        load(workbook, target="y")
