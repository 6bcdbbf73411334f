"""`predict` and `scores` into a folder of parts, against the one file that they also write."""

import json
import os
import pickle
import shutil
from collections import Counter
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.storage_faults import BUCKET, flaky_s3
from lss_dask import block
from lss_dask.cli.main import main
from lss_dask.data.options import Columns
from lss_dask.data.output_folder import OutputFolder, Replacement
from lss_dask.data.output_parts import write_parts
from lss_dask.engine.runner import TaskRunner
from lss_dask.errors import InputError, RunError
from lss_dask.files import bulk
from lss_dask.inference.top_rows import TopRows
from tests.clusters import Cluster
from tests.sources import open_source

OUT = f"s3://{BUCKET}/out/"


@pytest.fixture
def rows(tmp_path, monkeypatch):
    """rows.parquet, which is read in about ten partitions, and a model `m` of it."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": [f"={i}" for i in range(1500)], "a": rng.normal(size=1500)})
    rows["kind"] = pd.Categorical(rng.choice(["u", "v"], 1500))
    rows["y"] = rows["a"] + rng.normal(size=1500)
    monkeypatch.chdir(tmp_path)
    rows.to_parquet("rows.parquet")
    run("train rows.parquet --target y --features a --loss squared --out m")
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**11)
    return rows


@pytest.fixture(scope="module")
def s3():
    with flaky_s3() as store:
        yield store


def run(command, code=0):
    assert main([*command.split(), "--workers", "0"]) == code


def contents(folder):
    return {str(p): p.is_file() and p.read_bytes() for p in sorted(Path(folder).rglob("*"))}


def write(tables, location="out/", runner=None):
    tasks = [table if callable(table) else partial(pa.table, table) for table in tables]
    return write_parts(tasks, Replacement(location, None, []), runner or TaskRunner(), len)


def readers(folder, ending):
    """Functions that each read the column `prediction` of a folder."""
    pattern, table = f"{folder}/**/*{ending}", ending == ".parquet"
    read = pd.read_parquet if table else partial(pd.read_csv, sep="\t" if "tsv" in ending else ",")

    def own():
        columns = Columns(features=("prediction",))
        with open_source(folder, TaskRunner(), columns=columns, need_target=False) as source:
            return np.concatenate([partition.read().X[:, 0] for partition in source.partitions])

    found = [
        own,
        lambda: duckdb.sql(f"SELECT prediction FROM '{pattern}'").df()["prediction"],
        lambda: pd.concat(map(read, sorted(Path().glob(pattern))))["prediction"],
    ]
    if table:
        found.append(lambda: pd.read_parquet(folder)["prediction"])
    return found


@pytest.mark.parametrize("name", ["out", "out.parquet", "out.csv", "out.tsv.gz"])
def test_every_reader_finds_the_rows_of_the_one_file(rows, name):
    ending = name[3:] or ".parquet"
    run(f"predict m rows.parquet --keep id,kind --out one{ending}")
    run(f"predict m rows.parquet --keep id,kind --out {name}/")
    success, *parts = sorted(Path(name).iterdir())
    assert success.name == "_SUCCESS" and len(parts) > 4
    read = pd.read_parquet
    if ending != ".parquet":
        read = partial(pd.read_csv, sep="\t" if "tsv" in ending else ",")
    whole = read(f"one{ending}")
    pd.testing.assert_frame_equal(pd.concat(map(read, parts), ignore_index=True), whole)
    assert list(whole["id"]) == list(rows["id"] if ending == ".parquet" else "'" + rows["id"])
    for reader in readers(name, ending):
        np.testing.assert_allclose(reader(), whole["prediction"], atol=1e-12)


def test_scores_number_the_rows_of_partitions_of_unknown_length(rows, capsys):
    rows.assign(y=rows["y"].where(rows.index % 7 > 0)).to_parquet("gaps.parquet")
    printed = []
    for out in ("--out one.parquet", "--out out/", ""):
        capsys.readouterr()
        run(f"scores gaps.parquet --model m --keep id --top 4 --json {out}")
        printed.append(json.loads(capsys.readouterr().out))
    written = pd.read_parquet("out")
    pd.testing.assert_frame_equal(written, pd.read_parquet("one.parquet"))
    assert list(written["id"]) == list(rows["id"][rows.index % 7 > 0])
    assert list(written["row"]) == list(range(len(written)))
    for result in printed:
        assert result["most_influential"] == written.nlargest(4, "sensitivity").to_dict("records")
        assert result["n_rows"] == len(written)
        assert result["total_sensitivity"] == pytest.approx(written["sensitivity"].sum())


def test_the_top_rows_carry_nothing_else_and_ties_go_to_the_earlier_row():
    ids = pa.array(map(str, range(10_000))).dictionary_encode()
    table = pa.table({"id": ids, "leverage": np.zeros(10_000), "sensitivity": np.zeros(10_000)})
    top = TopRows.of(table[:1], 3) + TopRows.of(table[1:], 3)
    assert [(row["row"], row["id"]) for row in top.rows] == [(0, "0"), (1, "1"), (2, "2")]
    assert len(pickle.dumps(top)) < 1000


def test_parts_have_one_schema(tmp_path):
    texts = pa.array(["a"])
    write(
        [
            {"n": texts[:0], "t": texts[:0]},
            {"n": pa.nulls(1, pa.string()), "t": pa.nulls(1)},
            {"n": pa.array([1], pa.int8()), "t": texts.dictionary_encode()},
            {"n": [2**40], "t": texts},
        ],
        f"{tmp_path}/",
    )
    schemas = [pq.read_schema(part) for part in tmp_path.glob("part*")]
    assert schemas == [pa.schema({"n": pa.int64(), "t": pa.string()})] * 3
    assert pq.read_table(tmp_path).to_pydict() == {"n": [None, 1, 2**40], "t": [None, "a", "a"]}


def test_no_rows_give_a_readable_folder(rows):
    rows[:0].to_parquet("none.parquet")
    run("predict m none.parquet --keep id --out out/")
    run("predict m none.parquet --keep id --out out.csv/")
    assert pd.read_parquet("out").to_dict("list") == {"id": [], "prediction": []}
    assert [part.read_text() for part in Path("out.csv").glob("*.csv")] == ["id,prediction\n"]


def test_names_sort_in_order_past_five_digits():
    folder = OutputFolder(None, "", ".csv")
    names = [folder.part_name(number, 100_001) for number in (2, 99_999, 100_000)]
    assert names == sorted(names)


def test_a_good_run_replaces_all_and_a_bad_one_nothing(rows, capsys):
    rows.assign(a=rows["a"].where(rows.index != 1400, np.inf)).to_parquet("bad.parquet")
    run("predict m bad.parquet --out out/", code=2)
    assert not Path("out").exists()
    run("predict m rows.parquet --out out/")
    before = contents("out")
    run("predict m bad.parquet --out out", code=2)
    assert contents("out") == before
    rows[:5].to_parquet("few.parquet")
    run("predict m few.parquet --out out")
    assert len(pd.read_parquet("out")) == 5 and len(os.listdir("out")) == 2


def test_a_failed_move_is_undone(rows, monkeypatch):
    write([{"n": [1]}])
    before, move = contents("out"), bulk._move

    def failing(fs, one):
        if "part-00002" in one.target:
            raise OSError("the disk is full")
        move(fs, one)

    monkeypatch.setattr(bulk, "_move", failing)
    with pytest.raises(OSError, match="full"):
        write([{"n": [2]}] * 4)
    assert contents("out") == before


def test_tasks_may_run_twice_or_after_a_failure(rows):
    class Twice(TaskRunner):
        def reduce(self, tasks, merge):
            self.tasks = tasks
            super().reduce(tasks, merge)
            return super().reduce(tasks, merge)

    def bad():
        raise InputError("a bad row")

    runner = Twice()
    assert write([{"n": [1]}, {"n": [2]}], runner=runner) == 2
    before = contents("out")
    assert pq.read_table("out").to_pydict() == {"n": [1, 2]} and len(before) == 3
    with pytest.raises(InputError):
        write([{"n": [3]}, bad], runner=runner)
    with pytest.raises(RunError):
        runner.tasks[0]()
    assert contents("out") == before


@pytest.mark.parametrize("ending", [".parquet", ".csv", ".tsv.gz"])
def test_a_kill_at_any_step_leaves_a_whole_output_or_an_unreadable_one(rows, monkeypatch, ending):
    out, states = f"out{ending}", []

    def copying(step):
        def run_and_copy(*arguments):
            step(*arguments)
            states.append(shutil.copytree(out, f"{len(states)}{ending}"))

        return run_and_copy

    with monkeypatch.context() as patch:
        patch.setattr(bulk, "side_by_side", lambda step, items: list(map(step, items)))
        patch.setattr(bulk, "_DELETES_PER_REQUEST", 1)
        for owner, name in (bulk, "_move"), (bulk, "_delete_some"), (Replacement, "_write"):
            patch.setattr(owner, name, copying(getattr(owner, name)))
        write([{"prediction": [1.5]}, {"prediction": [2.5]}], f"{out}/")
        write([{"prediction": [3.5]}, {"prediction": [4.5]}], f"{out}/")
    outcomes = Counter()
    for state in states:
        for reader in readers(state, ending):
            try:
                outcomes[tuple(reader())] += 1
            except (ValueError, OSError, RunError, duckdb.Error):
                assert len(list(Path(state).glob("part--incomplete*"))) == 1
                outcomes["unreadable"] += 1
        write([{"prediction": [5.5]}], f"{state}/")
        assert len(contents(state)) == 2
    assert outcomes.keys() == {(1.5, 2.5), (3.5, 4.5), "unreadable"}


@pytest.mark.parametrize(
    ("data", "out", "message"),
    [
        ("rows.parquet", "out", "for one file, or in / for a folder"),
        ("rows.parquet", "notes/", "it holds mine.txt"),
        ("rows.parquet", "notes/mine.txt/", "a file has that name"),
        ("rows.parquet", "notes/mine.txt/out/", "not a writable folder"),
        ("rows.parquet", "./", "overlaps the input"),
        ("data", "data/", "overlaps the input"),
        ("data", "link/out/", "overlaps the input"),
        ("data/*.parquet", "data", "overlaps the input"),
        ("*/*.parquet", "out/", "overlaps the input"),
    ],
)
@pytest.mark.parametrize("command", ["predict m", "scores --model m"])
def test_refusals(tmp_path, monkeypatch, capsys, command, data, out, message):
    monkeypatch.chdir(tmp_path)
    for name in "notes", "data":
        os.mkdir(name)
    Path("notes/mine.txt").write_text("mine")
    os.symlink("data", "link")
    before = contents(".")
    run(f"{command} {data} --out {out}", code=2)
    assert message in capsys.readouterr().err and contents(".") == before


def test_a_folder_beside_a_glob_is_no_overlap(rows):
    run("predict m *.parquet --out out/")
    assert len(pd.read_parquet("out")) == len(rows)


def predict_to_s3(s3):
    return s3.run("predict", "m", "rows.parquet", "--out", OUT, "--workers", 0)


def test_s3_takes_few_requests_beside_those_of_the_parts(rows, s3):
    run("predict m rows.parquet --out one.parquet")
    s3.reset({"out/": b"", "out-other/a": b"1"})
    for _ in range(2):
        s3.requests.clear()
        assert predict_to_s3(s3)[0] == 0
    parts = sorted(name for name in s3.objects if "part" in name)
    assert s3.objects.keys() - parts == {"out/", "out-other/a", "out/_SUCCESS"}
    assert len(s3.requests) == 2 * len(parts) + 7 and "_SUCCESS" in s3.requests[-1]
    assert not any(request.startswith("HEAD") for request in s3.requests)
    read = pd.read_parquet(OUT, storage_options=s3.options)
    pd.testing.assert_frame_equal(read, pd.read_parquet("one.parquet"))
    code, log = s3.run("predict", "m", "rows.parquet", "--out", f"s3://{BUCKET}/out-other")
    assert code == 2 and "it holds a," in log


def test_a_refused_request_leaves_the_old_output_or_the_new_or_an_invalid_part(rows, s3):
    rows[:400].to_parquet("rows.parquet")
    s3.reset({})
    assert predict_to_s3(s3)[0] == 0
    old = s3.objects
    s3.reset(old)
    assert predict_to_s3(s3)[0] == 0
    outcomes = []
    for at in range(len(s3.requests)):
        s3.reset(old)
        s3.fault = lambda number, _, at=at: "403" if number == at else None
        code, log = predict_to_s3(s3)
        assert code == 1 and f"s3://{BUCKET}/out" in log
        if s3.objects == old:
            outcomes.append("old")
        elif any("incomplete" in name for name in s3.objects):
            outcomes.append("invalid")
        else:
            assert sorted(s3.objects.values()) == sorted(filter(None, old.values()))
            outcomes.append("new, without _SUCCESS")
        assert predict_to_s3(s3)[0] == 0 and len(s3.objects) == len(old)
    assert outcomes[-3:] == ["invalid", "invalid", "new, without _SUCCESS"]
    assert set(outcomes[:-3]) == {"old"}


def test_workers_write_the_parts_and_must_see_the_folder(rows, s3, tmp_path, capsys):
    s3.reset({})
    run("scores rows.parquet --model m --out one.parquet")
    with Cluster(tmp_path / "cluster") as cluster:
        scores = ["scores", "rows.parquet", "--model", "m", *cluster.arguments, "--out"]
        assert main([*scores, "out/"]) == 0 and s3.run(*scores, OUT)[0] == 0
        if os.path.isdir("/proc/self/cwd"):  # a path that leads each process to another place
            assert main([*scores, "/proc/self/cwd/unshared/"]) == 1
            assert "a worker cannot see" in capsys.readouterr().err
            assert not list(tmp_path.rglob("unshared"))
    for read in pd.read_parquet("out"), pd.read_parquet(OUT, storage_options=s3.options):
        pd.testing.assert_frame_equal(read, pd.read_parquet("one.parquet"))
