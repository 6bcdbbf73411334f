"""The databases and the ONNX runtime, each scoring an Arrow table's rows with an estimator."""

import glob
import os
import shutil
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager

import duckdb
import numpy as np
import onnx
import onnxruntime
import psycopg
import pyarrow as pa
import pytest

ROW = "row number"


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def numbered(table):
    return table.append_column(ROW, pa.array(range(len(table)), pa.int64()))


def rows_of(table):
    return zip(*(column.to_pylist() for column in table.columns), strict=True)


class Database:
    tolerance = 1e-9

    def score(self, model, table, **how):
        self.load("scored", numbered(table))
        if "lookup" in how:
            self.load(how["lookup"], pa.table(model.lookup_table()), indexed=True)
        return self.select(model.to_sql(self.name, **how))

    def select(self, expression):
        query = f"SELECT {expression} FROM scored ORDER BY {quoted(ROW)}"
        return [value for (value,) in self.connection.execute(query).fetchall()]

    def load(self, name, table, indexed=False):
        self.connection.execute(f"DROP TABLE IF EXISTS {quoted(name)}")
        self.fill(quoted(name), table)
        if indexed:
            key = quoted(table.column_names[0])
            self.connection.execute(
                f"CREATE UNIQUE INDEX {quoted(name + ' by key')} ON {quoted(name)} ({key})"
            )

    def create(self, name, table):
        columns = ", ".join(f"{quoted(f.name)} {self.type_of(f.type)}" for f in table.schema)
        self.connection.execute(f"CREATE TABLE {name} ({columns})")

    def type_of(self, kind):
        if pa.types.is_list(kind):
            return self.type_of(kind.value_type) + "[]"
        if pa.types.is_decimal(kind):
            return f"numeric({kind.precision}, {kind.scale})"
        if getattr(kind, "tz", None):
            return "timestamptz"
        names = {"int64": "bigint", "int32": "int", "double": "double precision", "float": "real"}
        names |= {"bool": "boolean", "date32": "date", "time64": "time", "timestamp": "timestamp"}
        return names.get(str(kind).split("[")[0], "text")


class DuckDB(Database):
    name = "duckdb"

    def __init__(self):
        self.connection = duckdb.connect(config={"threads": 1})

    def fill(self, name, table):
        self.create(name, table)
        numbers = [str(k) for k in range(table.num_columns)]
        self.connection.register("arrow", table.rename_columns(numbers))
        self.connection.execute(f"INSERT INTO {name} SELECT * FROM arrow")


class SQLite(Database):
    name = "sqlite"

    def __init__(self):
        self.connection = sqlite3.connect(":memory:")

    def fill(self, name, table):
        self.create(name, table)
        marks = ", ".join("?" * table.num_columns)
        rows = ([str(v) if hasattr(v, "isoformat") else v for v in row] for row in rows_of(table))
        self.connection.executemany(f"INSERT INTO {name} VALUES ({marks})", rows)


class Postgres(Database):
    name = "postgres"

    def __init__(self, connection):
        self.connection = connection

    def fill(self, name, table):
        self.create(name, table)
        with self.connection.cursor().copy(f"COPY {name} FROM STDIN") as copy:
            for row in rows_of(table):
                copy.write_row(row)


class Spark(Database):
    name = "spark"

    def __init__(self, session):
        self.session = session

    def load(self, name, table, indexed=False):
        plain = table.rename_columns([f"c{k}" for k in range(table.num_columns)])
        frame = self.session.createDataFrame(plain).toDF(*table.column_names)
        frame.createOrReplaceTempView(f"`{name}`")

    def select(self, expression):
        found = self.session.sql(f"SELECT `{ROW}`, {expression} FROM scored").collect()
        return [value for _, value in sorted(found)]


class Onnx:
    name, tolerance = "onnx", 1e-9  # the graph computes in double precision

    def score(self, model, table, lookup=None, **how):
        return self.run(model.to_onnx(**how), table)[0].tolist()

    def run(self, graph, table):
        onnx.checker.check_model(graph, full_check=True)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(graph.SerializeToString(), options)
        return session.run(None, {i.name: self.feed(i, table) for i in session.get_inputs()})

    def feed(self, tensor, table):
        if tensor.name not in table.column_names:
            return np.column_stack(table.columns)
        values = table[tensor.name].to_pylist()
        if tensor.type == "tensor(string)":
            return np.array(["" if v is None or v != v else str(v) for v in values], object)
        gap = np.full(tensor.shape[1:], np.nan)
        return np.array([gap if value is None else value for value in values], float)


@contextmanager
def postgres_server():
    """A throwaway server that listens only on a socket in its own folder."""
    found = sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb")) or [shutil.which("initdb")]
    if found[-1] is None:
        stop = pytest.fail if os.environ.get("LSS_DASK_REQUIRE_POSTGRES") else pytest.skip
        stop("PostgreSQL's server is not installed (Debian: apt-get install postgresql)")
    programs = os.path.dirname(found[-1])
    with tempfile.TemporaryDirectory() as folder:  # pytest's own is closed to other users
        how = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.geteuid() == 0:  # it refuses to run as root
            shutil.chown(folder, "nobody")
            how["user"] = "nobody"
        create = ["--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "--locale=C"]
        subprocess.run([f"{programs}/initdb", *create, "data"], check=True, **how)
        serve = ["-D", "data", "-k", folder, "-h", "", "-F", "-c", "jit=off"]
        server = subprocess.Popen([f"{programs}/postgres", *serve], **how)
        try:
            with closing(_connect(folder, server)) as connection:
                yield connection
        finally:
            server.terminate()
            server.wait()


def _connect(folder, server):
    deadline = time.monotonic() + 60
    while True:
        try:
            return psycopg.connect(host=folder, user="test", dbname="postgres", autocommit=True)
        except psycopg.OperationalError:
            if server.poll() is not None or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def assert_scores(runtime, model, table, expected=None, **how):
    """The runtime gives `expected`, by default what `predict` gives. NaN stands for NULL."""
    expected = np.asarray(model.predict(table) if expected is None else expected)
    found = runtime.score(model, table, **how)
    if expected.dtype.kind != "f":
        assert found == expected.tolist()
        return
    if runtime.name != "onnx":
        assert [value is None for value in found] == np.isnan(expected).tolist()
    found = np.array(found, float)
    floor = 1e-300 if (expected >= 0).all() else 1e-12  # margins may cancel to nearly 0
    np.testing.assert_allclose(found, expected, rtol=runtime.tolerance, atol=floor)
