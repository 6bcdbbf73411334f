import importlib
import json
import os
import pkgutil
import signal
import time
import zipfile
from dataclasses import dataclass, fields

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import lss_dask
from lss_dask import aliases, block
from lss_dask.block import Block
from lss_dask.cli.console import log_format, say
from lss_dask.engine import codec, dataset
from lss_dask.engine.checkpoint import read_pass
from lss_dask.files.fingerprint import fingerprint
from lss_dask.model.model import Model
from lss_dask.sampling.survey import Survey
from lss_dask.tags import CLASSES, tagged
from tests.clusters import ROOT
from tests.days import run, write_day


class Training:
    """`lss-dask train` on a few blocks, with a count of the waves and passes that really run."""

    def __init__(self, folder, monkeypatch):
        self.file, self.out = write_day(folder, 1, 6000, drop=[]), folder / "model.lss"
        self.checkpoint, self.reads, self.at_read = folder / "model.lss.checkpoint", 0, {}
        run_pass = dataset.run_pass

        def counted(*arguments):
            self.reads += 1
            self.at_read.pop(self.reads, lambda: None)()
            return run_pass(*arguments)

        monkeypatch.setattr(block, "BLOCK_BYTES", 2**17)
        monkeypatch.setattr(dataset, "run_pass", counted)

    def __call__(self, *flags, stop_at=None):
        def interrupt():
            raise KeyboardInterrupt

        self.reads = 0
        self.at_read |= {stop_at: interrupt}
        common = "--target=label --drop=amount --loss=logistic --sample-size=600 --workers=0"
        return run("train", self.file, "--out", self.out, *common.split(), *flags)


@pytest.fixture
def train(tmp_path, monkeypatch):
    return Training(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    "flags",
    [
        "--class-weight=balanced",
        "--loss=quantile --target=amount --drop=label --tol=1e-4",
        "--target=shop --l1-ratio=0.5",
        "--hash=shop",
        "--path=3",
        "--path=3 --cv=3",
        "--leverage=cg",
        "--solver=appm-paper --max-passes=20",
        "--solver=trust-region --max-passes=20",
    ],
)
def test_a_rerun_reads_only_the_passes_left_and_gives_the_same_model(train, flags):
    whole = train(*flags.split())
    assert whole.code in (0, 3), whole.err
    expected, steps = Model.load(train.out), train.reads
    train.out.unlink()
    stopped = train(*flags.split(), stop_at=3)
    assert stopped.code == 130 and "will resume from" in stopped.err and not train.out.exists()
    resumed = train(*flags.split())
    assert resumed.code == whole.code and "not in the checkpoint" not in resumed.err
    assert train.reads == steps - 2 and not train.checkpoint.exists()
    np.testing.assert_array_equal(Model.load(train.out).coefficients, expected.coefficients)


def test_a_checkpoint_of_other_data_is_refused_and_kept(train, tmp_path):
    train(stop_at=3)
    write_day(tmp_path, 1, 6000, drop=[], flipped=True)
    refused = train()
    assert refused.code == 2 and "made from other data" in refused.err and train.reads == 0
    assert train("--no-checkpoint").code == train("--checkpoint", tmp_path / "other").code == 0
    assert len(os.listdir(train.checkpoint)) == 2


@pytest.mark.parametrize(("flag", "replayed"), [("--alpha=0.1", 0), ("--max-passes=40", 2)])
def test_other_options_never_get_stale_summaries(train, flag, replayed):
    train(flag)
    expected, steps = Model.load(train.out), train.reads
    train(stop_at=3)
    assert train(flag).code == 0 and train.reads == steps - replayed
    np.testing.assert_array_equal(Model.load(train.out).coefficients, expected.coefficients)


@pytest.mark.parametrize("damage", ["cut", "request", "fields", "class"])
def test_a_pass_that_cannot_be_used_is_read_again(train, damage):
    train()
    steps = train.reads
    train(stop_at=3)
    file = train.checkpoint / "pass-0001-wave-2.zip"
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    if damage == "request":
        header["request"] = "0"
    elif damage == "class":
        header["summary"] = {"class": "lss_dask.solvers.effects.tables:Tables", "fields": {}}
    else:
        del header["summary"]["fields"]["profile"]
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    if damage == "cut":
        os.truncate(file, 1000)
    result = train()
    assert result.code == 0 and "wave 2 of pass 1 of the checkpoint" in result.err
    assert train.reads == steps - 1


def test_data_that_changes_between_passes_is_noticed_and_blocks_no_rerun(train, tmp_path):
    train.at_read[3] = lambda: write_day(tmp_path, 1, 6000, drop=[], flipped=True)
    result = train()
    assert result.code == 1 and "changed while it was being read" in result.err
    assert train().code == 0


def test_a_fit_outlives_its_checkpoint_and_spares_other_files(train, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes.txt").write_text("mine")
    assert train("--checkpoint", tmp_path / "mine").code == 0
    assert os.listdir(tmp_path / "mine") == ["notes.txt"]
    train.at_read[1] = lambda: train.checkpoint.write_text("in the way")
    result = train()
    assert result.code == 0 and "going on without a checkpoint" in result.err


def test_an_unexpected_exception_is_one_line(train):
    train.at_read.update({1: lambda: {}["odd"]})
    result = train()
    assert result.code == 1 and "Traceback" not in result.err
    assert result.err.splitlines()[-1].startswith("lss-dask: error: unexpected KeyError: 'odd'")
    train.at_read.update({1: lambda: {}["odd"]})
    assert "Traceback" in train("--debug").err


def test_logs_hold_no_credentials(capsys, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "dummy-token")
    with log_format("json"):
        say("warning: sftp://me:p@ss@host/a and https://host/b?sig=abc&x=1 with dummy-token\x1b\n.")
    entry = json.loads(capsys.readouterr().err)
    assert entry["message"] == "sftp://***@host/a and https://host/b?*** with ***\x1b\n."
    assert entry["level"] == "warning"


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text('a"é\0'),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers(), inner),
    max_leaves=10,
)


@given(VALUES)
def test_values_come_back_exactly(value):
    X = scipy.sparse.csr_array(np.eye(2, dtype=np.float32))
    summary = value, Block(X, np.array(["a", 1], object)), np.float32(0.1)
    arrays = {}
    back = codec.decode(json.loads(json.dumps(codec.encode(summary, arrays))), arrays)
    assert repr(back) == repr(summary) and fingerprint(back) == fingerprint(summary)


@dataclass(frozen=True)
class Foreign:
    pass


def test_only_classes_with_a_tag_are_stored_or_built():
    with pytest.raises(TypeError, match="has no tag"):
        codec.encode(Foreign(), {})
    with pytest.raises(ValueError, match="already has the tag"):
        tagged("block")(Foreign)
    for name in "pathlib:Path", "lss_dask.engine.dataset:Dataset", "lss_dask.block:dataclass":
        for key in "class", "tag":
            with pytest.raises(TypeError, match="does not read"):
                codec.decode({key: name, "fields": {}}, {})


def test_every_old_name_leads_to_a_class_with_its_fields():
    for module in pkgutil.walk_packages(lss_dask.__path__, "lss_dask."):
        if module.name.startswith(("lss_dask.sampling.", "lss_dask.statistics.")):
            importlib.import_module(module.name)
    for names in (aliases._IN_PICKLES | aliases._IN_FILES).values():
        assert set(filter(None, names.values())) <= CLASSES.keys()
    for tag, renamed in aliases._FIELDS.items():
        assert set(renamed.values()) <= {field.name for field in fields(CLASSES[tag])}
    too_wide = {"class": "lss_dask.solvers.expansion.harvest:Harvest", "fields": {"survey": None}}
    assert codec.decode(too_wide, {}) == CLASSES["too-wide"]()


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version(version):
    _, survey = read_pass(ROOT / "tests" / "fixtures" / f"checkpoint-v{version}" / "pass-0001.zip")
    assert isinstance(survey, Survey) and survey.label_weights == {0: 1.0, 1: 2.0}
    np.testing.assert_allclose(survey.mean, [2, 3])
    np.testing.assert_array_equal(survey.sample.rows().X, np.arange(6).reshape(3, 2))


def test_a_stop_that_lands_in_a_finalizer_is_not_lost(train):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    train.at_read[2] = lambda: Doomed() is None or time.sleep(20)
    assert train().code == 128 + signal.SIGTERM and not train.out.exists()
