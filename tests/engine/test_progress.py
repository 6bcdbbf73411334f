import io
import json
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client

from lss_dask import LSSClassifier, block, load_model
from lss_dask.engine import progress
from lss_dask.engine.progress import Meter, watching
from lss_dask.errors import InputError
from tests.days import run, write_day, write_job

FIT = "--target", "label", "--loss", "logistic"
FINISHED = r"read 1: 100%, [\d.]+[kM]? rows/s, 0:00 left"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def days(tmp_path, monkeypatch):
    monkeypatch.setattr(block, "BLOCK_BYTES", 2**15)
    for day in range(1, 9):
        write_day(tmp_path, day, 500)
    return tmp_path / "data"


def test_the_time_left_follows_from_the_rate_of_what_was_really_read(monkeypatch):
    clock, seen = iter([0, 0, 10, 20]), []
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with watching(seen.append):
        meter = Meter("read 1", [10**6, 2 * 10**6, 10**9 - 3 * 10**6], "bytes")
    meter.skip([0])
    meter.add([1])
    meter.add([1])  # a task that ran twice
    assert list(map(str, seen)) == [
        "read 1: 0%",
        "read 1: 0%, 200 kB/s, 1:23:05 left",
        "read 1: 0%, 100 kB/s, 2:46:10 left",
    ]
    assert seen[-1].share == pytest.approx(0.003)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_each_read_goes_from_nothing_to_all(days, on_cluster):
    local = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(n_workers=1, set_as_default=on_cluster, **local), watching((seen := []).append):
        model = LSSClassifier(sample_size=500, random_state=0).fit(days, "label")
    stages = [status.stage for status in seen if status.is_finished]
    assert stages == ["opening", *(f"read {n + 1}" for n in range(model.n_passes_))]
    for stage in stages[1:]:
        shares = [status.share for status in seen if status.stage == stage]
        assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1)
        assert len(set(shares)) > 2


def test_verbose_in_python(days, capsys, tmp_path):
    quiet = LSSClassifier(random_state=0).fit(days, "label")
    assert capsys.readouterr() == ("", "")
    model = LSSClassifier(verbose=True, random_state=0).fit(days, "label")
    shown = capsys.readouterr()
    assert re.search(FINISHED, shown.err) and not shown.out
    np.testing.assert_array_equal(model.coef_, quiet.coef_)
    model.save(tmp_path / "model")
    assert load_model(tmp_path / "model").verbose is False
    with pytest.raises(InputError, match="verbose must be"):
        LSSClassifier(verbose="no").fit(days, "label")


def test_a_notebook_gets_one_bar_for_each_read(days, monkeypatch):
    bars = []

    def display(content, raw, display_id):
        bars.append(bar := [content])
        return SimpleNamespace(update=lambda content, raw: bar.append(content))

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    model = LSSClassifier(verbose=True).fit(days, "label")
    assert len(bars) == 1 + model.n_passes_
    assert re.match(rf'<progress value="1.000"></progress> {FINISHED}', bars[1][-1]["text/html"])


def test_a_terminal_line_is_erased_before_other_output(days, tmp_path, monkeypatch):
    from lss_dask.cli.main import main

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert main(["train", str(days), *FIT, "--out", str(tmp_path / "model")]) == 0
    assert "opening: 0%" in terminal.getvalue()
    visible = [line.rpartition("\r")[2] for line in terminal.getvalue().split("\n")]
    assert not any(re.search(r"(opening|read \d): \d+%", line) for line in visible)


def test_the_log_has_progress_only_if_asked(days, tmp_path):
    words = "train", days, *FIT, "--out", tmp_path / "model"
    assert not re.search(FINISHED, run(*words).err)
    assert re.search(FINISHED, run(*words, "--verbose").err)
    lines = run(*words, "--verbose", "--log-format=json").err.splitlines()
    last = [entry for entry in map(json.loads, lines) if entry["event"] == "progress"][-1]
    assert (last["share"], last["unit"], last["seconds_left"]) == (1, "rows", 0)
    assert re.search(FINISHED, run("retrain", write_job(tmp_path, model={"verbose": True})).err)
