import json
import sys

import fsspec
import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from lss_dask.data.listing import list_files
from lss_dask.data.options import ReadOptions
from lss_dask.errors import InputError
from tests.days import run, write_job


def rows(first, **more):
    return pa.table({"x": [0.5, 1.5, 2.5], "y": np.arange(first, first + 3.0), **more})


def commit(table, *actions):
    name = f"{DeltaTable(table).version() + 1:020d}.json"
    (table / "_delta_log" / name).write_text("\n".join(map(json.dumps, actions)))


@pytest.fixture
def table(tmp_path):
    """Version 0 holds y = 0, 1, 2; then 10, 11, 12; then also 20, 21, 22; then not 21."""
    path, shops = tmp_path / "sales 1", ["a b/%é", "north", None]
    write_deltalake(path, rows(0, shop=shops), partition_by=["shop"])
    write_deltalake(path, rows(10, shop=shops), mode="overwrite")
    DeltaTable(path).create_checkpoint()
    write_deltalake(path, rows(20, shop=shops), mode="append")
    DeltaTable(path).delete("y = 21")
    return path


@pytest.mark.parametrize("version", [None, 0, 2])
@pytest.mark.parametrize("remote", [False, True])
def test_rows_are_those_that_deltalake_reads(table, load, version, remote):
    place = f"memory://{table}" if remote else table
    if remote:
        fsspec.filesystem("memory").put(str(table), str(table), recursive=True)
    found = load(place, target="y", keep=["shop"], table_version=version)
    query = QueryBuilder().register("t", DeltaTable(table, version=version))
    expected = pa.table(query.execute("select * from t").read_all()).to_pydict()
    shops = [shop or None for shop in found.kept["shop"]]
    assert set(zip(found.y, found.columns["x"], shops, strict=True)) == set(
        zip(expected["y"], expected["x"], expected["shop"], strict=True)
    )
    assert len(found.y) == len(expected["y"])


def test_paths_inside_a_table_give_no_dead_file(table, load):
    every = sorted(table.glob("shop=*/*.parquet"))
    for place in (f"{table}/*/*.parquet", f"{table.parent}/**/*.parquet", table.parent, every):
        assert sorted(load(place, target="y").y) == [10, 11, 12, 20, 22]
    said = []
    (live,) = list_files(table / "shop=north", say=said.append)
    assert load(live.path, target="y").y.tolist() == [11]
    for dead in set(map(str, table.glob("shop=north/*"))) - {live.path}:
        assert dead in said[1]
        with pytest.raises(InputError, match="not in that version"):
            list_files(dead)


@pytest.mark.parametrize("old_is_first", [True, False])
def test_a_column_added_later_is_missing_in_older_rows(tmp_path, load, old_is_first):
    old, new = ("a", "b") if old_is_first else ("b", "a")
    write_deltalake(tmp_path, rows(0, k=[old] * 3), partition_by=["k"])
    added = rows(3, k=[new] * 3, z=[1.0, 2.0, 6.0], w=["p", "q", "p"])
    write_deltalake(tmp_path, added, mode="append", schema_mode="merge")
    found = load(tmp_path, target="y")
    order = np.argsort(found.y)
    assert np.take(found.columns["z"], order).tolist() == [3, 3, 3, 1, 2, 6]
    assert np.take(found.columns["w=q"], order).tolist() == [0, 0, 0, 0, 1, 0]


def test_versions_that_cannot_be_read(table, write, command):
    with pytest.raises(InputError, match=r"table_version.*=9"):
        list_files(table, ReadOptions(table_version=9))
    DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(InputError, match=r"version 2 .* is gone"):
        list_files(table, ReadOptions(table_version=2))
    flags = ["--target", "y", "--loss", "squared", "--out", table.parent / "m"]
    result = command("train", write("x,y\n1,2\n"), "--table-version", 0, *flags)
    assert result.code == 2 and "--table-version is for Delta tables" in result.err


def test_features_that_plain_parquet_would_misread(tmp_path):
    write_deltalake(tmp_path, rows(0))
    first = (tmp_path / "_delta_log" / f"{0:020d}.json").read_text()
    actions = {k: v for line in first.splitlines() for k, v in json.loads(line).items()}
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
    commit(tmp_path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    assert len(list_files(tmp_path)) == 1
    vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 4}
    vector |= {"sizeInBytes": 40, "cardinality": 1}
    removal = {"path": actions["add"]["path"], "dataChange": True}
    commit(tmp_path, {"remove": removal}, {"add": {**actions["add"], "deletionVector": vector}})
    with pytest.raises(InputError, match="uses deletion vectors"):
        list_files(tmp_path)

    mapped = tmp_path.with_name(tmp_path.name + "-mapped")
    write_deltalake(mapped, rows(0), configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(InputError, match="uses column mapping"):
        list_files(mapped)


def test_listed_files_outlast_a_commit(table, load):
    files = list_files(table)
    write_deltalake(table, rows(30, shop=["north"] * 3), mode="overwrite")
    assert sorted(load(table, files=files, target="y").y) == [10, 11, 12, 20, 22]


def test_a_job_follows_a_table(tmp_path):
    data = {"path": "table", "target": "y", "drop": None}
    job, sizes = write_job(tmp_path, data=data, model={"loss": "squared"}), []
    for seed, mode in enumerate(["append", "append", "overwrite"]):
        x, noise = np.random.default_rng(seed).normal(size=(2, 300))
        write_deltalake(tmp_path / "table", pa.table({"x": x, "y": x + noise}), mode=mode)
        sizes.append(run("retrain", job, "--json").json["n_rows"])
    assert sizes == pytest.approx([300, 600, 300], rel=0.2)  # less those held out
    result = run("retrain", write_job(tmp_path, data=data | {"window": 2}))
    assert result.code == 2 and "needs partition folders" in result.err


def test_the_extra_is_named(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match="extra `delta`"):
        list_files(table)


@pytest.mark.parametrize(
    "mark, kind", [(".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
@pytest.mark.parametrize("inside", ["", "/data", "/*/*/*.parquet", "/data/2024/0.parquet"])
def test_other_tables_are_refused(write, tmp_path, mark, kind, inside):
    write("{}", mark)
    write("", "data/2024/0.parquet")
    with pytest.raises(InputError, match=f"{kind} table"):
        list_files(f"{tmp_path}{inside}")
