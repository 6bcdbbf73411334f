"""Many small files are read in runs, and most are not examined one by one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lss_dask import LSSRegressor
from lss_dask.data.binary import parquet_footers
from lss_dask.data.options import ReadOptions
from lss_dask.data.text import dialect
from lss_dask.data.text.csv_files import csv_header
from lss_dask.data.text.text import make_head
from lss_dask.errors import InputError

COUNT = 70


def part(number):
    rng, n = np.random.default_rng(number), 5 + number * 37 % 150
    columns = {"a": rng.normal(size=n), "shop": rng.choice([f"s{number % 3}", "main"], n)}
    return pd.DataFrame(columns | {"y": rng.normal(size=n)})


def write_parts(folder, form, change=lambda number, frame: frame):
    frames = [change(number, part(number)) for number in range(COUNT)]
    for number, frame in enumerate(frames):
        (day := folder / f"day={number // 9}").mkdir(exist_ok=True)
        getattr(frame, f"to_{form}")(day / f"{number:02}.{form}", index=False)
    return pd.concat(frame.assign(day=number // 9) for number, frame in enumerate(frames))


def with_gaps(number, frame):
    if number in (30, 41):
        frame.loc[2, "a" if number == 30 else "y"] = np.nan
    return frame.assign(a=np.nan) if number == 55 else frame


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_runs_of_files_give_the_rows_of_pandas(form, tmp_path, load):
    whole = write_parts(tmp_path, form, with_gaps).dropna(subset="y")
    data = load(tmp_path, target="y", keep=["shop"])
    assert len(data.source.partitions) == 2 and data.kept["shop"] == whole.shop.tolist()
    np.testing.assert_allclose(data.columns["a"], whole.a.fillna(whole.a.mean()))
    assert data.columns["day"] == whole.day.tolist()
    from_files, from_frame = (LSSRegressor().fit(X, "y") for X in (tmp_path, whole))
    np.testing.assert_allclose(from_files.coef_, from_frame.coef_, atol=1e-9)


@pytest.mark.parametrize("form", ["parquet", "csv"])
@pytest.mark.parametrize(("value", "problem"), [(np.inf, "infinite"), (np.nan, "missing")])
def test_an_error_names_the_file_and_its_own_row(form, value, problem, tmp_path, load):
    def spoiled(number, frame):
        return frame.assign(a=frame.a.mask((frame.index == 3) & (number == 40), value))

    write_parts(tmp_path, form, spoiled)
    for read in (
        lambda: load(tmp_path, target="y", missing="error"),
        lambda: LSSRegressor(read_options={"missing": "error"}).fit(tmp_path, "y"),
    ):
        with pytest.raises(InputError, match=rf"day=4/40\.{form}, row 4\b.*'a'.*{problem}"):
            read()


def test_only_footers_unlike_the_first_are_parsed(tmp_path, monkeypatch):
    frames = [part(number).drop(columns="shop") for number in range(COUNT)]
    frames[20] = frames[20].astype({"a": "float32"})
    for number, frame in enumerate(frames):
        table = pa.table({name: frame[name].to_numpy() for name in frame})
        pq.write_table(table, tmp_path / f"{number:02}.parquet", 3 if number == 50 else None)
    parsed, open_footer = [], parquet_footers.open_footer
    monkeypatch.setattr(
        parquet_footers, "open_footer", lambda f: parsed.append(f) or open_footer(f)
    )
    model, expected = (LSSRegressor().fit(X, "y") for X in (tmp_path, pd.concat(frames)))
    assert len(set(parsed)) == 3
    np.testing.assert_allclose(model.coef_, expected.coef_)


CELLS = ["1", "-20", "946", "007", "3.0", "1.5", "1.200", "1.50", "2e-05", "", "NA", " 4", "5 kg"]
CELLS += ['"1,5"', "yes", "no", "Yes", "true", "north", '"a, b"', '"two\nlines"', "total"]
columns = st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)


@settings(max_examples=400)
@given(columns, columns, st.sampled_from(",;"))
def test_the_shortcut_past_sniffing_changes_no_guess(usual, further, mark):
    def head(cells):
        rows = (f"{cell}{mark}{number}.25{mark}{number}\n" for number, cell in enumerate(cells * 4))
        return make_head(f"a{mark}b{mark}c\n{''.join(rows)}".encode(), True, None, "t", True)

    def guesses(like):
        later = dialect.sniff(head(usual + further), ReadOptions(), "t", (), like)
        header = csv_header([first, later], "t", {})
        numbers = {name for name, kind in header.kinds.items() if kind == "number"}
        # A column of text is split by the same parser whatever else is guessed about it.
        return replace(header, units=header.units.keys() & numbers), (
            later.delimiter,
            later.decimal,
            later.skip_lines,
            (later.thousands, later.grouped) if "a" in numbers else None,
        )

    first = dialect.sniff(head(usual), ReadOptions(), "t", ())
    if first.pattern:
        assert guesses(first) == guesses(replace(first, pattern=None))


def test_like_files_are_not_sniffed(tmp_path, load, monkeypatch):
    write_parts(tmp_path, "csv")
    calls, find_heading = [], dialect.find_heading
    monkeypatch.setattr(dialect, "find_heading", lambda *a: calls.append(a) or find_heading(*a))
    (tmp_path / "day=3" / "30.csv").write_text("a;shop;y\n1,5;main;2\n")
    assert 1.5 in load(tmp_path, target="y").columns["a"] and len(calls) == 2
