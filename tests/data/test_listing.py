import glob
import os
import tempfile
import uuid
import zipfile
from pathlib import Path

import fsspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lss_dask.data.listing import list_files
from lss_dask.errors import InputError, RunError


def listing(place):
    said = []
    return [file.name for file in list_files(place, say=said.append)], said


def test_paths_folders_globs_and_lists(write, tmp_path):
    paths = [write("x,y\n1,2\n", name) for name in ("b.csv", "a [1].csv", "sub/c.csv")]
    assert listing(tmp_path) == (["a [1].csv", "b.csv", "c.csv"], [])
    assert listing(f"{tmp_path}/*.csv") == (["a [1].csv", "b.csv"], [])
    (file,) = list_files([paths[1], str(paths[1])])
    assert (file.path, file.size, file.modified) == (str(paths[1]), 8, paths[1].stat().st_mtime)


def test_nothing_there_or_mixed_formats(load, write, tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        list_files(tmp_path / "absent.csv")
    write("", "_old.csv")
    with pytest.raises(InputError, match=r"no data files .* hidden\): .*_old\.csv"):
        list_files(f"{tmp_path}/*.csv")
    write("x,y\n1,2\n")
    write("", "data.parquet")
    with pytest.raises(InputError, match="different formats"):
        load(tmp_path, target="y")


folders = st.lists(st.sampled_from(["a", "ab", "k=1", "page=index.html"]), max_size=3)
files = st.builds(
    lambda up, name: "/".join([*up, name]), folders, st.sampled_from(["x.csv", "y.pq"])
)
parts = st.lists(st.sampled_from(["*", "**", "a", "a*", "?", "[kp]*=*", "*.csv"]), max_size=4)


@given(st.sets(files, min_size=1, max_size=8), parts)
def test_globs_cover_what_the_standard_library_finds(names, parts):
    with tempfile.TemporaryDirectory() as root:
        remote = f"memory:///{uuid.uuid4().hex}"
        for name in names:
            Path(root, name).parent.mkdir(parents=True, exist_ok=True)
            Path(root, name).write_text("1")
            fsspec.filesystem("memory").pipe_file(f"{remote}/{name}", b"1")
        while parts[-1:] == ["**"]:  # a folder stands for all that is in it
            parts = parts[:-1]
        matches = [Path(root, m) for m in glob.glob("/".join(parts), root_dir=root, recursive=True)]
        matches = matches if parts else [Path(root)]
        expected = [
            n for n in sorted(names) if any(Path(root, n).is_relative_to(m) for m in matches)
        ]
        for place in root, remote:
            try:
                found = list_files("/".join([place, *parts]))
            except InputError:
                found = []
            assert [file.path.removeprefix(f"{place}/") for file in found] == expected


@pytest.mark.parametrize("pattern", ["", "/*", "/**"])
def test_what_is_left_out_is_named(write, tmp_path, pattern):
    read = ["_k=1/a.csv", "licenses.csv", "page=index.html/b.csv"]
    harmless = ["_SUCCESS", ".a.csv.crc", "page=1_$folder$", "README.txt", "_temporary/c.csv"]
    doubtful = ["_old/d.csv", ".e.csv", "f.json", "g.csv.bak"]
    for name in read + harmless + doubtful:
        write("1", name)
    os.mkfifo(tmp_path / "pipe.csv")
    names, said = listing(f"{tmp_path}{pattern}")
    assert names == ["a.csv", "licenses.csv", "b.csv"]
    for name in [*harmless, *doubtful, "pipe.csv"]:
        (line,) = (line for line in said if f"{tmp_path}/{name.partition('/')[0]}" in line)
        assert line.startswith("warning: ") == (name not in harmless)
    for typed, name in {"*.json": "f.json", ".*.csv": ".e.csv", "_old/*": "d.csv"}.items():
        assert listing(f"{tmp_path}/{typed}") == ([name], [])


def test_links(write, tmp_path):
    write("1", "data/day=1/a.csv")
    write("1", "elsewhere/b.csv")
    (tmp_path / "data/day=2").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere/back").symlink_to(tmp_path / "data")
    names, (loop,) = listing(tmp_path / "data")
    assert names == ["a.csv", "b.csv"] and "day=2/back" in loop
    (tmp_path / "data/latest").symlink_to("day=1")
    assert "read a second time" in listing(tmp_path / "data")[1][-1]
    (tmp_path / "data/day=3").symlink_to(tmp_path / "unmounted")
    for pattern in "data", "data/*/*.csv":
        with pytest.raises(RunError, match=r"day=3 is a link to .*unmounted"):
            list_files(tmp_path / pattern)


@pytest.mark.parametrize("pattern", ["", "/*/*.csv", "/**/*.csv"])
def test_a_folder_that_cannot_be_listed_stops_the_run(write, tmp_path, monkeypatch, pattern):
    def scandir(path, real=os.scandir):  # permissions do not bind root
        if str(path).endswith("day=2"):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    write("1", "day=1/a.csv")
    write("1", "day=2/a.csv")
    monkeypatch.setattr(os, "scandir", scandir)
    with pytest.raises(InputError, match=r"Permission denied.*day=2"):
        list_files(f"{tmp_path}{pattern}")


def test_files_in_an_archive_can_be_found_again_by_their_paths(load, tmp_path):
    with zipfile.ZipFile(tmp_path / "days.zip", "w") as archive:
        archive.writestr("1.csv", "x,y\n1,2\n")
        archive.writestr("more/2.csv", "x,y\n3,4\n")
    for inner in "", "**/*.csv":
        paths = [file.path for file in list_files(f"zip://{inner}::{tmp_path}/days.zip")]
        assert load(paths, target="y").y.tolist() == [2, 4]
