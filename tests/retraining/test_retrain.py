import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from lss_dask import load_model
from lss_dask.data.binary import parquet_rows
from lss_dask.model.registry import Registry
from lss_dask.retraining.gate import Evidence, Gate, MeanEstimate
from lss_dask.retraining.job import load_job
from lss_dask.retraining.window import find_window
from tests.days import make_day, run, write_day, write_job
from tests.split_keys import split_keys_of


@pytest.fixture
def reads(monkeypatch):
    """The day folders whose rows are read."""
    seen, read_rows = set(), parquet_rows.read_rows

    def spy(file, *rest):
        seen.add(int(file.hive_keys["day"]))
        return read_rows(file, *rest)

    monkeypatch.setattr(parquet_rows, "read_rows", spy)
    return seen


def retrain(job, *flags, code=0):
    result = run("retrain", job, "--json", "--debug", *flags)
    assert result.code == code, result.err
    return result.json


def encoded(days, rows=2000):
    frame = pd.concat([make_day(day, rows) for day in days]).drop(columns="amount")
    X = pd.get_dummies(frame.drop(columns="label"), prefix_sep="=", dtype=float)
    held = split_keys_of(X.to_numpy(), X.columns) < 0.1
    return X, frame["label"].to_numpy(), held


def test_seven_days(tmp_path, reads):
    job = write_job(tmp_path, data={"window": 20})
    for day in range(1, 21):
        write_day(tmp_path, day, 5000)
    cold = retrain(job)
    assert (cold["action"], cold["status"], cold["n_rows"]) == ("promoted", "converged", 100_000)

    write_day(tmp_path, 21, 5000)
    reads.clear()
    warm = retrain(job)
    assert warm["action"] == "promoted" and warm["passes"] == 1
    assert (reads, warm["rows_read"], warm["n_rows"]) == ({21}, 5000, 100_000)

    reads.clear()
    idle = retrain(job)
    assert (idle["action"], idle["version"], idle["rows_read"], reads) == ("unchanged", 2, 0, set())

    write_day(tmp_path, 22, 5000, shops=["a", "b", "c", "new"])
    retrain(job)
    assert reads == {22}
    served = load_model(tmp_path / "registry")
    effects = dict(zip(served.feature_names_, served.coef_[0], strict=True))
    assert effects["shop=new"] - effects["shop=a"] == pytest.approx(1.5, abs=0.25)

    write_day(tmp_path, 23, 5000, flipped=True)
    bad = retrain(job, code=4)
    assert (bad["action"], bad["current"]) == ("refused", 3) and "max_drift" in bad["reasons"][0]
    np.testing.assert_array_equal(load_model(tmp_path / "registry").coef_, served.coef_)

    reads.clear()
    assert retrain(job, code=4)["version"] == 4 and not reads

    write_day(tmp_path, 23, 5000)
    mended = retrain(job)
    assert (mended["current"], mended["action"]) == (5, "promoted") and mended["passes"] <= 3
    assert not (tmp_path / "registry" / "checkpoint").exists()


def test_neither_model_is_trained_on_the_rows_that_compare_them(tmp_path):
    job = write_job(tmp_path, data={"window": 2}, model={"tol": 1e-12})
    fits = []
    for days in (1, 2), (2, 3):
        for day in days:
            write_day(tmp_path, day)
        outcome = retrain(job)
        X, y, held = encoded(days)
        fits.append(LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X[~held], y[~held]))
        np.testing.assert_allclose(
            load_model(tmp_path / "registry").coef_, fits[-1].coef_, atol=1e-6
        )
    before, after = (log_loss(y[held], fit.predict_proba(X[held])) for fit in fits)
    assert outcome["holdout"]["current"]["mean"] == pytest.approx(before, rel=1e-7)
    assert outcome["metrics"]["loss"] == pytest.approx(after, rel=1e-7)
    assert outcome["metrics"]["n_rows"] == held.sum()


def test_one_pass_mode_reads_only_the_new_day(tmp_path, reads):
    model = {"solver": "sampled-newton", "tol": None, "sample_size": 6000}
    job = write_job(tmp_path, data={"window": 4}, model=model)
    for day in range(1, 5):
        write_day(tmp_path, day)
    retrain(job)
    for day, options, code in (
        (5, {"shops": ["a", "new"]}, 0),
        (6, {}, 0),
        (7, {"flipped": True}, 4),
    ):
        write_day(tmp_path, day, **options)
        reads.clear()
        assert retrain(job, code=code)["n_rows"] == (6000 if code else 8000)
        assert reads == ({6, 7} if code else {day})  # with no sound new day, the last one compares
    served = load_model(tmp_path / "registry")
    np.testing.assert_allclose(served.coef_[0, :8], np.linspace(-1.2, 1.2, 8), atol=0.15)
    assert "shop=new" in served.feature_names_
    sketches = sorted((tmp_path / "registry" / "sketches").iterdir())
    assert len(sketches) == 3

    for sketch in sketches:
        (sketch / "zarr.json").write_text("damaged")
    write_day(tmp_path, 7)
    reads.clear()
    assert retrain(job)["action"] == "promoted" and reads == {4, 5, 6, 7}


def test_a_rollback_stands_until_the_data_changes(tmp_path):
    job = write_job(tmp_path, registry={"keep": 2})
    for day in 1, 2, 3:
        write_day(tmp_path, day)
        retrain(job)
    assert run("registry", "rollback", tmp_path / "registry", "--json").json["current"] == 2
    assert [retrain(job)[key] for key in ("action", "current")] == ["unchanged", 2]
    assert retrain(job, "--force")["current"] == 4
    assert Registry(tmp_path / "registry").index().versions == [2, 3, 4]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"model": {"alpha": 10.0}}, "max_loss_increase"),
        (
            {"model": {"max_passes": 1, "sample_size": 500, "tol": 1e-15, "alpha": 0.01}},
            "not converged",
        ),
        ({"gate": {"min.auc": 0.99}, "model": {"seed": 1}}, "gate.min.auc"),
        ({"gate": {"max.loss": 0.01}, "model": {"seed": 1}}, "gate.max.loss"),
    ],
)
def test_refusals(tmp_path, changes, reason):
    write_day(tmp_path, 1)
    retrain(write_job(tmp_path))
    outcome = retrain(write_job(tmp_path, **changes), code=4)
    assert reason in " ".join(outcome["reasons"]) and outcome["current"] == 1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda day: day.assign(label=1 - day["label"]),
        lambda day: day.assign(label=0),
        lambda day: day.assign(x7=1000 * day["x7"]),
    ],
)
def test_a_large_bad_day_is_refused_and_not_learnt(tmp_path, spoil):
    write_day(tmp_path, 1)
    retrain(job := write_job(tmp_path))
    path = write_day(tmp_path, 2, 8000)
    spoil(pd.read_parquet(path, partitioning=None)).to_parquet(path)
    outcome = retrain(job, code=4)
    assert outcome["n_rows"] == 2000 and outcome["reasons"][0].startswith("partition day=2: ")


@pytest.mark.parametrize("data", [{}, {"hashed": ["x0"]}], ids=["dense", "sparse"])
def test_a_new_level_that_changes_everything_is_no_fault(tmp_path, data):
    write_day(tmp_path, 1)
    retrain(job := write_job(tmp_path, data=data))
    path = write_day(tmp_path, 2, shops=["new"])
    frame = pd.read_parquet(path, partitioning=None)
    frame.assign(label=frame["label"] & (frame["x7"] > 2)).to_parquet(path)
    assert retrain(job)["n_rows"] == 4000


@pytest.mark.parametrize("model", [{}, {"solver": "sampled-newton", "tol": None}])
def test_days_without_rows_or_labels_can_be_skipped(tmp_path, model):
    write_day(tmp_path, 1)
    retrain(job := write_job(tmp_path, model=model, gate={"on_bad_partition": "skip"}))
    write_day(tmp_path, 2, 0)
    path = write_day(tmp_path, 3)
    pd.read_parquet(path, partitioning=None).assign(label=np.nan).to_parquet(path)
    outcome = retrain(job)
    assert (outcome["current"], outcome["n_rows"]) == (2, 2000)
    assert list(outcome["left_out"]) == ["day=2", "day=3"]


def test_messages_about_the_data_name_keys_and_not_flags(tmp_path):
    write_day(tmp_path, 1, 50)
    result = run("retrain", write_job(tmp_path, data={"target": "lable"}))
    assert result.code == 2 and "'lable', which data.target needs" in result.err


def test_a_looser_gate_or_a_promotion_ends_a_refusal(tmp_path):
    write_day(tmp_path, 1)
    strict = {"min.auc": 0.99}
    assert retrain(write_job(tmp_path, gate=strict), code=4)["current"] is None
    assert "no current model" in run("evaluate", tmp_path / "registry", tmp_path / "data").err
    assert retrain(write_job(tmp_path))["current"] == 2
    write_day(tmp_path, 2)
    retrain(write_job(tmp_path, gate=strict), code=4)
    assert run("registry", "promote", tmp_path / "registry", 3).code == 0
    assert retrain(tmp_path / "job.toml")["action"] == "unchanged"


def test_a_new_class_needs_a_person(tmp_path):
    for day, names, code in (1, ["no", "yes"], 0), (2, ["no", "YES"], 4):
        path = write_day(tmp_path, day)
        frame = pd.read_parquet(path, partitioning=None)
        frame.assign(label=np.array(names)[frame["label"]]).to_parquet(path)
        outcome = retrain(write_job(tmp_path), code=code)
    assert "'YES'" in outcome["reasons"][0]
    assert run("registry", "accept", tmp_path / "registry", "day=2").code == 0
    assert retrain(tmp_path / "job.toml")["action"] == "promoted"
    assert list(load_model(tmp_path / "registry").classes_) == ["YES", "no", "yes"]


def test_huber_models_are_compared_on_one_loss(tmp_path):
    changes = {"data": {"target": "amount"}, "model": {"loss": "huber", "delta": 0.1}}
    write_day(tmp_path, 1, drop="label")
    narrow = retrain(write_job(tmp_path, **changes))
    write_day(tmp_path, 2, drop="label")
    changes["model"]["delta"] = 10.0
    wide = retrain(write_job(tmp_path, **changes))
    assert wide["metrics"]["loss"] < 0.3 * narrow["metrics"]["loss"]
    assert wide["holdout"]["current"]["mean"] == pytest.approx(wide["metrics"]["loss"], rel=0.02)
    assert wide["holdout"]["recent"]["mean"] == pytest.approx(narrow["metrics"]["loss"], rel=0.3)


def test_other_columns_start_a_new_line(tmp_path):
    write_day(tmp_path, 1)
    retrain(write_job(tmp_path))
    result = run("retrain", write_job(tmp_path, data={"drop": ["day", "x3"]}))
    assert result.code == 0 and "no comparison with version 1" in result.err
    assert "x3" not in load_model(tmp_path / "registry").feature_names_


@pytest.mark.parametrize("kind", ["csv", "libsvm", "zarr"])
def test_other_formats_with_the_registry_among_the_data(tmp_path, kind):
    import zarr
    from sklearn.datasets import dump_svmlight_file

    data = {"path": "data", "drop": None, "target": "label" if kind == "csv" else None}
    job = write_job(tmp_path, data=data, registry={"path": "data/models"})
    (tmp_path / "data").mkdir()
    for day in 1, 2:
        X, y, _ = encoded([day], 1000)
        path = str(tmp_path / "data" / f"{day}.{kind}")
        if kind == "csv":
            X.assign(label=y).to_csv(path, index=False)
        elif kind == "libsvm":
            dump_svmlight_file(X, y, path)
        else:
            zarr.save_group(path, X=X.to_numpy(), y=y)
        outcome = retrain(job)
    assert (outcome["current"], outcome["n_rows"], outcome["n_features"]) == (2, 2000, 11)
    assert 70 < outcome["holdout"]["recent"]["rows"] < 130


def test_an_overlapping_run_with_the_same_data_finds_the_work_done(tmp_path, monkeypatch):
    write_day(tmp_path, 1)
    job, publish = write_job(tmp_path), Registry.publish

    def overtaken(*arguments):
        monkeypatch.undo()
        retrain(job)
        return publish(*arguments)

    monkeypatch.setattr(Registry, "publish", overtaken)
    assert retrain(job)["action"] == "unchanged"
    assert Registry(tmp_path / "registry").index().versions == [1]


def test_a_stale_checkpoint_does_not_block_the_next_night(tmp_path, monkeypatch):
    write_day(tmp_path, 1)
    job = write_job(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Registry, "publish", lambda *_: open("/dev/full", "wb", 0).write(b"x"))  # noqa: SIM115
        assert run("retrain", job).code == 1
        again = run("retrain", job)
    assert " is taken from the checkpoint" in again.err
    assert again.err.endswith("lss-dask: error: [Errno 28] No space left on device\n")
    write_day(tmp_path, 2)
    assert retrain(job)["n_rows"] == 4000


def test_the_window_goes_by_name_with_numbers_by_value(tmp_path):
    for day in 10, 11, 9, 2:
        path = write_day(tmp_path, day, 10)
        shutil.copy(path, path.with_name("second.parquet"))

    def days(**data):
        found = find_window(load_job(write_job(tmp_path, data=data))).partitions
        return [[file.hive_keys["day"] for file in files] for files in found]

    assert days(window=2) == days(window=2, path="data") == [["10", "10"], ["11", "11"]]
    assert days(window=3, partition_by="file") == [["10"], ["11"], ["11"]]
    assert days(path="data/day=9") == [["9"], ["9"]]


@given(st.integers(0, 2**32))
def test_lots_survive_new_columns_row_order_and_storage(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((50, 4)).astype(np.float32) * (rng.random((50, 4)) < [1, 1, 0.3, 0.3])
    lots, rows = split_keys_of(X, "abcd"), rng.permutation(50)
    wider = np.column_stack([X[:, 3], np.zeros(50), X[:, :3]])[rows]
    for form in np.asarray, scipy.sparse.csr_array:
        np.testing.assert_array_equal(split_keys_of(form(wider), "dzabc"), lots[rows])


def test_a_table_of_few_distinct_rows_loses_no_cell():
    X = np.eye(3)[np.arange(30_000) % 3]
    held = split_keys_of(X, "abc") < 0.1
    np.testing.assert_allclose(held @ X / 10_000, 0.1, atol=0.012)


def test_one_wild_row_earns_no_allowance():
    usual, wild = MeanEstimate(1.0, 1.0, 1000), MeanEstimate(1e6, 3.2e7, 1000)
    assert len(list(Gate().objections({}, Evidence(usual, wild)))) == 1
    assert not list(Gate().objections({}, Evidence(usual, MeanEstimate(0.02, 0.5, 1000))))
    assert Gate().drifts(wild, usual) and not Gate().drifts(MeanEstimate(1.4, 1.0, 25), usual)
