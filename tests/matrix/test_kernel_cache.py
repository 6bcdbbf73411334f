"""Compiled loops give their answer whatever has become of Numba's cache."""

import errno
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from lss_dask.matrix.compiling import compiled

VALUES = np.array([1.5, 2.0, 3.0])
DAMAGE = {
    "cut": lambda content: content[: len(content) // 2],
    "empty": lambda content: b"",
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "hole": lambda content: content[:100] + bytes(len(content[100:-100])) + content[100:][-100:],
}


@compiled
def square(x):
    return x * x


@compiled
def sum_of_squares(values):
    total = 0.0
    for value in values:
        total += square(value)
    return total


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def compilations(values=VALUES):
    """Run the loops as a new process would, and count those that had to be compiled."""
    for loop in square, sum_of_squares:
        vars(loop).pop("_built", None)
    assert sum_of_squares(values) == values @ values
    return sum(loop._built.stats.cache_misses.total() for loop in (square, sum_of_squares))


def fill_disk(patch, method):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(IndexDataCacheFile, method, refuse)


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_mended(cache, files, damage):
    assert compilations() == 2
    for file in cache.rglob(files):
        file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [compilations(), compilations()] == [2, 0]


def test_a_full_disk_costs_only_the_compilation(cache, monkeypatch):
    compilations()
    for file in cache.rglob("*.nbi"):
        file.write_bytes(b"")
    with monkeypatch.context() as patch:
        fill_disk(patch, "_open_for_write")
        assert compilations() == 2
    assert [compilations(), compilations()] == [2, 0]


def test_a_save_that_stops_halfway_does_not_leave_the_code_for_other_types(cache, monkeypatch):
    compilations()
    for file in cache.rglob("*.nbi"):
        file.unlink()
    with monkeypatch.context() as patch:
        fill_disk(patch, "_save_data")
        compilations(np.arange(4))
    assert compilations(np.arange(4)) == 2


FITS = """
import numpy as np, pandas as pd, scipy.sparse
from lss_dask import LSSClassifier, LSSRegressor
rng = np.random.default_rng(0)
X, ids = rng.normal(size=(60_000, 9)), rng.integers(3000, size=60_000)
y = X[:, 0] + rng.normal(size=len(X))
frame = pd.DataFrame(X).add_prefix("x").assign(id=ids, y=y)
print([model.objective_ for model in (
    LSSClassifier(random_state=0).fit(X, y > 0),
    LSSClassifier(random_state=0).fit(scipy.sparse.csr_array(X), y > 0),
    LSSRegressor(alpha=0.1, l1_ratio=1, random_state=0).fit(X[:300].reshape(30, 90), y[:30]),
    LSSRegressor(categorical=["id"], random_state=0).fit(frame, "y"),
)])
"""


def test_a_process_that_only_loads_its_loops_gives_the_same_fits():
    """It lacks the modules of Numba's compiler, so a loop that needed one would end it."""
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
    first, second = (
        subprocess.check_output([sys.executable, "-c", FITS], env=environment, text=True)
        for _ in range(2)
    )
    assert "data loaded" in second
    assert "data saved" not in second
    assert first.splitlines()[-1] == second.splitlines()[-1]
