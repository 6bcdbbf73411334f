import functools
import pickle
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from lss_dask import block
from lss_dask.block import Block
from lss_dask.cli.flags.spelling import as_flag
from lss_dask.cli.main import main
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.data.text import text
from lss_dask.errors import spell
from lss_dask.matrix.forms import as_matrix
from tests.sources import open_source


def shipped(value):
    return pickle.loads(pickle.dumps(value))


class SerialRunner:
    """Runs tasks here, after a trip through pickle as on a cluster."""

    def stream(self, tasks):
        return (shipped(shipped(task)()) for task in tasks)

    def reduce(self, tasks, merge):
        return functools.reduce(merge, self.stream(tasks))


@pytest.fixture(scope="session")
def runner():
    return SerialRunner()


@pytest.fixture(scope="session")
def load(runner):
    """Read a whole source. Keywords are those of Columns, ReadOptions and open_source."""

    def load(location, **keywords):
        def take(options):
            names = options.__dataclass_fields__.keys() & keywords.keys()
            return options(**{name: keywords.pop(name) for name in names})

        columns, options = take(Columns), take(ReadOptions)
        with open_source(location, runner, columns=columns, options=options, **keywords) as source:
            blocks = [shipped(partition.read)() for partition in source.partitions]
            for partition, rows in zip(source.partitions, blocks, strict=True):
                assert partition.n_rows in (None, len(rows))
            whole = Block.stack(blocks)
            assert whole.X.shape == (source.counts["rows"], source.schema.n_features)
            kept = [shipped(read)() for read in source.kept] if keywords.get("keep") else None
        X = as_matrix(whole.X).dense()
        return SimpleNamespace(
            X=X,
            y=whole.y,
            block=whole,
            schema=source.schema,
            source=source,
            names=list(source.schema.feature_names),
            columns=dict(zip(source.schema.feature_names, np.transpose(X).tolist(), strict=True)),
            notes=spell("\n".join(source.notes), as_flag),
            counts=source.counts,
            kept=kept and pa.concat_tables(kept).to_pydict(),
        )

    return load


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Chunks and blocks so small that a few thousand rows cross many borders."""
    monkeypatch.setattr(block, "BLOCK_BYTES", 8000)
    monkeypatch.setattr(text, "CHUNK_BYTES", 4000)
    monkeypatch.setattr(text, "HEAD_BYTES", 1000)


@pytest.fixture
def command(capsys):
    """Run lss-dask on threads; returns its exit code and what it printed."""

    def command(*words):
        code = main([*map(str, words), "--workers", "0"])
        return SimpleNamespace(code=code, **capsys.readouterr()._asdict())

    return command
