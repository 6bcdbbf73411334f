import pytest

from lss_dask.retraining.job import load_job
from tests.clusters import ROOT
from tests.days import run, write_job


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {"alpah": 1}}, "unknown key model.alpah: did you mean alpha?"),
        ({"model": {"window": 3}}, "model.window: it belongs under [data]"),
        ({"model": {"classify": True}}, "unknown key model.classify"),
        ({"model": {"loss": "logistc"}}, "[model] loss must be one of logistic"),
        ({"model": {"loss": None}}, "model.loss is missing"),
        ({"model": {"tol": "1e-6"}}, "model.tol must be a number"),
        ({"model": {"alpha": -1}}, "[model] alpha must be"),
        ({"model": {"class_weight.1": "x"}}, "class_weight must give a number"),
        ({"data": {"window": 0}}, "[data] window must be at least 1"),
        ({"data": {"window": True}}, "data.window must be a whole number"),
        ({"data": {"drop": "day"}}, "data.drop must be a list"),
        ({"data": {"drop_first": "no"}}, "data.drop_first must be true or false"),
        ({"data": {"skip_rows": -1}}, "[data] skip_rows must be"),
        ({"data": {"hash_buckets": 8}}, "data.hash_buckets needs data.hashed"),
        ({"data": {"exclude": [3]}}, "[data] exclude must be a list of globs"),
        ({"gate": {"on_bad_partition": "drop"}}, "on_bad_partition must be refuse or skip"),
        ({"gate": {"max_rescale": 1}}, "[gate] max_rescale must be above 1"),
        ({"gate": {"holdout": 0}}, "[gate] holdout must be above 0"),
        ({"gate": {"min.rmse": 1}}, "[gate] min.rmse: the logistic loss has only"),
        ({"gate": {"min.auc": "high"}}, "min.auc must be a number"),
        ({"cluster": {"scheduler": "x"}}, "[cluster] workers is for the local cluster"),
        ({"data": {"target": None}}, "[data] name the target with target"),
        ({"data": {"target": None}, "model": {"formula": "~ x0"}}, "name the target on the left"),
        ({"model": {"formula": "x1 ~ x0"}}, "the formula's target is 'x1'"),
        ({"model": {"formula": "label ~ label"}}, "cannot be on the right"),
        ({"data": {"weight": "label"}}, "cannot be both target and weight"),
        ({"data": {"features": ["x0", "label"]}}, "cannot be one of features"),
        ({"data": {"features": ["day"]}}, "drop leaves none"),
        ({"data": {"categorical": ["day"]}}, "but is not a feature"),
        ({"data": {"hashed": ["a"], "categorical": ["a"]}}, "cannot be in both"),
        ({"data": {"delimiter": ";"}}, "delimiter does not apply to parquet"),
        ({"data": {"offset": "a"}, "model": {"formula": "~ x0 + offset(b)"}}, "has an offset()"),
        ({"model": {"bounds": [3, 1]}}, "[model] bounds must have lower <= upper"),
        ({"model": {"bounds.x0": [3]}}, "must give a pair"),
        ({"model": {"solver": "sketch"}}, "needs loss='squared'"),
        ({"model": {"solver": "sgd", "store": "linear", "tol": None}}, "residual alone"),
        ({"model": {"solver": "trust-region", "formula": "~ s(x0)"}}, "a smooth term"),
        ({"gate": {"min.auc": 0.8, "max.auc": 0.7}}, "no model could pass"),
        ({"registry": {"path": None}}, "registry.path is missing"),
        ({"registry": {"keep": 0}}, "[registry] keep must be at least 1"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, changes, message):
    result = run("retrain", write_job(tmp_path, **changes), "--check")
    assert result.code == 2 and message in result.err and "job.toml" in result.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]\n", "did you mean model?"),
        ("[data]\npath = data\n", "line 2"),
        ("data = 3\n", "data must be a table"),
        ("version = 2\n", "upgrade lss-dask"),
    ],
)
def test_a_malformed_file(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    result = run("retrain", tmp_path / "job.toml", "--check")
    assert result.code == 2 and message in result.err


def test_the_columns_of_a_count_model(tmp_path):
    data = {"exposure": "years", "categorical": ["zone"], "drop_first": True}
    columns = load_job(write_job(tmp_path, data=data, model={"loss": "poisson"})).columns
    assert (columns.exposure, columns.categorical, columns.drop_first) == ("years", ("zone",), True)


def test_flags_take_precedence_over_the_files_cluster():
    file = ROOT / "deploy" / "job.toml"
    assert load_job(file, {"scheduler": "tls://127.0.0.1:1"}).cluster.tls_key == "/certs/key.pem"
    local = load_job(file, {"workers": 2}).cluster
    assert (local.workers, local.tls_key, local.connect_timeout) == (2, None, 300)


def test_a_job_file_of_the_first_release():
    folder = ROOT / "tests" / "fixtures" / "job-v1"
    job = load_job(folder / "job.toml")
    assert (job.selection.path, job.selection.window) == (f"{folder}/days/*.csv", 2)
    assert (job.columns.categorical, job.reading.delimiter) == (("shop",), ";")
    assert job.options.classify and job.options.bounds == {"x": [0, float("inf")]}
    assert (job.gate.holdout, job.gate.min, job.registry.keep) == (0.25, {"auc": 0.5}, 3)
    assert job.cluster.workers == 0
