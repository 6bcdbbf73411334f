import bz2
import csv
import gzip
import io
import lzma
import tempfile
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lss_dask import block
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.data.text import text
from lss_dask.errors import InputError, RunError
from tests.sources import open_source

HEADER = "city,size,price,y\n"
ROWS = 'Zürich,1200,3.5,1\n"Paris, FR",2500,-1234.25,2\nKöln,13,0.125,0\nKöln,7,7,3\n'
CLEAN = HEADER + ROWS
EXPECTED = {
    "city=Köln": [0, 0, 1, 1],
    "city=Paris, FR": [0, 1, 0, 0],
    "city=Zürich": [1, 0, 0, 0],
    "size": [1200, 2500, 13, 7],
    "price": [3.5, -1234.25, 0.125, 7],
}


def resaved(delimiter=",", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, **options).writerows(csv.reader(io.StringIO(CLEAN)))
    return out.getvalue()


def zipped(content):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", content)
        archive.writestr("__MACOSX/._data.csv", b"\0")
    return out.getvalue()


COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
}
GERMAN = resaved(";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{name: compress(CLEAN.encode()) for name, compress in COMPRESSORS.items()},
    "one stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "semicolons": resaved(";"),
    "tabs in utf-16": resaved("\t").encode("utf-16"),
    "pipes": resaved("|"),
    "spaces": resaved(" ").replace(" 2500", "   2500"),
    "all quoted": resaved(quoting=csv.QUOTE_ALL),
    "comma and space": resaved("|", quoting=csv.QUOTE_ALL).replace("|", ", "),
    "sep line": "sep=;\n" + resaved(";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("-1234", "-1.234"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200").replace("-1234", "-1\u202f234"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("-1234.25", '"-1,234.25"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "brackets": CLEAN.replace("-1234.25", "(1234.25)"),
    "trailing minus": CLEAN.replace("-1234.25", "1234.25-"),
    "exponent": CLEAN.replace("1200", "1.2E+03"),
    "units": HEADER
    + 'Zürich,1200,$3.5,1\n"Paris, FR",2500,-$1234.25,2\nKöln,13,$0.125,0\nKöln,7,$7,3',
    "title": "Sales, by city\n\n" + CLEAN,
    "padded title": "Sales,,,\nRows,4,,\n,,,\n" + CLEAN,
    "comments": "# made on Monday\n# by hand\n" + CLEAN,
    "column groups": "where,what,,\n" + CLEAN,
    "units row": HEADER + ",m2,EUR,\n" + ROWS,
    "empty rows": HEADER + "\n,,,\n  \n\f\n" + ROWS + ',,,\n"","","",""\n\n',
    "empty column": CLEAN.replace("\n", ",\n"),
    "delimiter after rows only": HEADER + ROWS.replace("\n", ",\n"),
    "delimiter after header only": HEADER.replace("\n", ",\n") + ROWS,
    "totals": CLEAN + "Total,3720,-1223.625,6\n",
    "pandas index": "".join(
        f"{i - 1 if i else ''},{r}\n" for i, r in enumerate(CLEAN.splitlines())
    ),
    "R row names": HEADER + "".join(f"{i + 1},{r}\n" for i, r in enumerate(ROWS.splitlines())),
    "spaced names": " city ,size ,price, Y \n" + ROWS,
    "spaced values": CLEAN.replace("Köln,13", " Köln , 13 "),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_resaved_file_reads_like_the_clean_one(variant, load, write):
    data = load(write(VARIANTS[variant]), target="y")
    assert data.columns == EXPECTED
    assert data.y.tolist() == [1, 2, 0, 3]


def test_guesses_are_shown_as_the_flags_that_override_them(load, write):
    path = write(("Report\n" + GERMAN).encode("utf-16"))
    shown = "--encoding utf-16 --delimiter semicolon --decimal comma --skip-rows 1 --header-rows 1"
    assert shown in load(path, target="y").notes
    flags = {"delimiter": "semicolon", "decimal": "comma", "skip_rows": 1, "header_rows": 1}
    assert load(path, target="y", encoding="utf-16", **flags).columns == EXPECTED


def test_flags_override_guesses(load, write):
    assert load(write("7,8,9\n1,2,3\n4,5,6\n"), target="9", header_rows=1).names == ["7", "8"]
    assert load(write("x,y\n1,2\n3,4\n5,6\n"), target="y", skip_footer=2).y.tolist() == [2]
    assert len(load(write(VARIANTS["totals"]), target="y", skip_footer=0).y) == 5
    assert load(write('a,y\n"x,1\nz,2\n'), target="y", quote="none").names == ['a="x', "a=z"]
    assert load(write("a,y\n'x,z',1\nz,2\n"), target="y", quote="'").names == ["a=x,z", "a=z"]
    assert load(write("a,y\nNA,1\nEU,2\n"), target="y", default_na=False).names == ["a=EU", "a=NA"]


@pytest.mark.parametrize(("mark", "other"), [(",", "point"), (".", "comma")])
def test_a_mark_that_could_be_decimal_or_thousands_is_refused(mark, other, load, write):
    path = write(f"x;y\n1{mark}200;1\n3{mark}450;2\n")
    with pytest.raises(InputError, match=r"column 'x'.*decimal"):
        load(path, target="y")
    assert load(path, target="y", decimal=mark).columns["x"] == [1.2, 3.45]
    assert load(path, target="y", decimal=other).columns["x"] == [1200, 3450]


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Москва"), ("shift_jis", "東京都"), ("cp949", "뒨뜻깻")]
)
def test_other_scripts_need_their_encoding(encoding, word, load, write):
    path = write(f"city,y\n{word},1\nRome,2\n".encode(encoding))
    with pytest.raises(InputError, match="encoding"):
        load(path, target="y")
    assert f"city={word}" in load(path, target="y", encoding=encoding).names


@pytest.mark.parametrize("target", ["last", "-1", "4", "c4"])
def test_without_a_header_columns_go_by_position(target, load, write):
    data = load(write(ROWS), target=target, drop=["first"])
    assert data.columns == {"c2": EXPECTED["size"], "c3": EXPECTED["price"]}
    assert data.y.tolist() == [1, 2, 0, 3]


def test_header_detection_in_tables_of_one_kind(load, write):
    assert load(write("a,b\nu,p\nv,q\nu,q\n"), target="b", classify=True).names == ["a=u", "a=v"]
    assert len(load(write("u,p\nv,q\nu,q\n"), target="2", classify=True).y) == 3
    assert load(write("0,1,2\n5,6,7\n8,9,3\n"), target="2").y.tolist() == [7, 3]
    assert load(write("k,2019,2020\nu,6,7\nv,9,3\n"), target="2020").y.tolist() == [7, 3]


def numbered(n, last=None):
    return "i,y\n" + "".join(f"{i},{i % 2}\n" for i in range(n)) + (f"{last},1\n" if last else "")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(("last", "value"), [("1.5", 1.5), (" ", 1499.5), ("NA", 1499.5)])
def test_a_fraction_or_blank_in_the_last_block(pack, last, value, load, write, small_blocks):
    data = load(write(pack(numbered(3000, last).encode())), target="y")
    assert len(data.source.partitions) > 3
    assert data.columns["i"] == [*range(3000), value]
    assert data.counts["filled"] == ({} if last == "1.5" else {"i": 1})


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("oops", r", column 'i': 'oops' is not a number"),
        ("inf", r", column 'i': the value is infinite"),
        ("1,2", r": 3 fields where the table has 2"),
        ('"7', r": a quote mark is never closed"),
    ],
)
def test_a_late_fault_names_file_row_and_column(pack, last, message, load, write, small_blocks):
    path = write(pack(("Title\n\n" + numbered(3000, last)).encode()))
    with pytest.raises(InputError, match=r"data\.csv, row 3001 \(line 3004\)" + message):
        load(path, target="y")


@pytest.mark.parametrize(
    ("late", "names"), [("2.5", ["i", "z"]), ("red", ["i", "z=red", "z=(missing)"])]
)
def test_a_column_that_starts_empty(late, names, load, write, small_blocks):
    path = write("i,z,y\n" + "1,,0\n" * 3000 + f"1,{late},1\n")
    assert load(path, target="y").names == names


@pytest.mark.parametrize("plain_rows", [0, 400])
def test_quoted_line_breaks_across_borders(plain_rows, load, write, small_blocks):
    notes = ['5" disk'] * plain_rows + ['"a\n1,b,2\n""c"""', 'd"'] * 1000
    path = write("i,note,y\n" + "".join(f"{i},{note},1\n" for i, note in enumerate(notes)))
    data = load(path, target="y")
    assert data.columns["i"] == list(range(len(notes)))
    assert sum(data.columns['note=a\n1,b,2\n"c"']) == 1000


@given(
    st.lists(st.text('ab,;"\n é', max_size=6).map("k{}k".format), min_size=30, max_size=80),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(40, 300),
)
def test_whatever_the_csv_module_writes_is_read_back(load, words, delimiter, line_end, chunk):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "CHUNK_BYTES", chunk)
        patch.setattr(text, "HEAD_BYTES", 100)
        patch.setattr(block, "BLOCK_BYTES", 200)
        path = Path(folder) / "data.csv"
        with open(path, "w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter=delimiter, lineterminator=line_end)
            writer.writerows([("word", "x", "y"), *((w, i / 4, i) for i, w in enumerate(words))])
        data = load(path, target="y", features=["x"], keep=["word"])
    assert data.kept == {"word": words}
    assert data.columns["x"] == [i / 4 for i in range(len(words))]


PIECES = [
    *',,;\t\n\n\n\r" .-(',
    "1",
    "2",
    "1,200",
    "a",
    "y",
    "NA",
    "Total",
    "true",
    "$",
    "é",
    "1:2",
]


@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join), st.booleans())
def test_any_text_is_read_or_clearly_refused(load, content, headed):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        path.write_bytes(("x,y\n" * headed + content).encode())
        try:
            data = load(path, target="last", classify=True)
        except InputError as error:
            assert str(path) in str(error) or "'" in str(error)
        else:
            assert len(data.y) > 0 and np.isfinite(data.X).all()


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_truncated_archive_is_an_error(name, load, write, small_blocks):
    packed = COMPRESSORS[name](numbered(20000).encode())
    with pytest.raises(InputError, match=rf"data\.csv\.{name} is truncated"):
        load(write(packed[: len(packed) * 3 // 4], f"data.csv.{name}"), target="y")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "has no rows"),
        ("x,y\n1,\n", "no rows with a value for 'y'"),
        ("x,y\n1,a\n2,b\n", "holds text, and this loss needs numbers"),
        ("x,why\n1,2\n", "has no column 'y'"),
        ('{"x": 1, "y": 2}\n', "holds JSON"),
        (bytes(range(32)) * 20, "is not text"),
        ("x,y\nabout 3,1\n4,2\n5,3\n", "row 1 .*'about 3' is not a number"),
        ("1.5,oops,2.5\n1,2,3\n4,5,6\n", "no column 'y'.*c1, c2, c3"),
        ("x,z,y\n1,2,3\n4,5\n6,7,8\n", "row 2 .*2 fields"),
        ("x,y\n1,2\n3,4\nx,y\n5,6\n", "row 3 .*'x' is not a number"),
    ],
)
def test_bad_files_get_a_clear_error(content, message, load, write):
    with pytest.raises(InputError, match=message):
        load(write(content), target="y")


def test_a_line_past_the_limit_is_refused(load, write, small_blocks, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 20000)
    with pytest.raises(InputError, match="has a line of over"):
        load(write(numbered(500) + "7" * 100_000), target="y")


def test_files_of_a_folder_may_differ_in_dialect_and_order(load, write, tmp_path):
    write("x,z,y\n1.5,2,3\n", "in/day=1/a.csv")
    write("Y;Z;X\n6;5;4,5\n", "in/day=2/a.csv")
    write("7,8,9\n", "in/day=3/headless.csv")
    for name in ("day=3/nothing.csv", "_SUCCESS", "README.txt", ".hidden"):
        write("", f"in/{name}")
    data = load(tmp_path / "in", target="y")
    assert data.columns == {"x": [1.5, 4.5, 7], "z": [2, 5, 8], "day": [1, 2, 3]}
    assert "1 empty file" in data.notes
    write("x,y\n1,2\n", "in/day=4/a.csv")
    with pytest.raises(InputError, match=r"day=4/a\.csv has no column 'z'"):
        load(tmp_path / "in", target="y")


def test_text_is_parsed_once_and_scratch_is_removed(runner, write, tmp_path):
    path, options = write(CLEAN), ReadOptions(scratch=str(tmp_path / "scratch"))
    with open_source(path, runner, columns=Columns(target="y"), options=options) as source:
        path.unlink()
        assert source.partitions[0].read().y.tolist() == [1, 2, 0, 3]
        assert source.scans == 1
    with pytest.raises(InputError):
        open_source(write("x,y\n"), runner, columns=Columns(target="y"), options=options)
    assert not list((tmp_path / "scratch").iterdir())
    with pytest.raises(RunError, match=r"scratch.. a folder"):  # as for a worker on another machine
        source.partitions[0].read()
