"""train, predict and evaluate, and the model file."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import zarr
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from lss_dask import LSSClassifier, load_model
from lss_dask.cli.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
RNG = np.random.default_rng(0)
N = 4000
TABLE = pd.DataFrame(
    {"id": range(N), "age": RNG.normal(40, 9, N), "city": RNG.choice(list("xyz"), N)}
)
TABLE["buys"] = np.where(
    TABLE["age"] / 9 - 4.5 + (TABLE["city"] == "x") + RNG.logistic(size=N) > 0, "yes", "no"
)
TABLE["years"] = RNG.uniform(0.1, 2, N)
TABLE["claims"] = RNG.poisson(TABLE["years"] * np.exp(TABLE["age"] / 40 - 1))
DUMMIES = pd.get_dummies(TABLE[["age", "city"]], prefix_sep="=", dtype=float)
LOGISTIC = "--target buys --features age,city --loss logistic"
POISSON = "--target claims --features age,city --exposure years --loss poisson"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)
    TABLE.to_parquet("data.parquet")

    def run(command, code=0):
        assert main([*command.split(), "--workers", "0"]) == code
        out, err = capsys.readouterr()
        return err if code in (1, 2) else json.loads(out) if "--json" in command else out

    return run


@pytest.mark.parametrize("data", ["data.csv", "data.parquet"])
def test_train_predict_evaluate(cli, data):
    result = cli(f"train {data} {LOGISTIC} --out m.lss --sample-size 500 --tol 1e-13 --json")
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(DUMMIES, TABLE["buys"])
    assert (result["n_rows"], result["n_features"], result["status"]) == (N, 4, "converged")
    assert result["coef"] == pytest.approx(dict(zip(DUMMIES, peer.coef_[0], strict=True)), abs=1e-5)
    assert result["intercept"] == pytest.approx(peer.intercept_[0], abs=1e-5)
    cli(f"predict m.lss {data} --out p.csv --keep id")
    written, chances = pd.read_csv("p.csv"), peer.predict_proba(DUMMIES)
    assert written["id"].tolist() == list(range(N))
    assert written["prediction"].tolist() == peer.predict(DUMMIES).tolist()
    np.testing.assert_allclose(written["probability_yes"], chances[:, 1], atol=1e-5)
    np.testing.assert_allclose(load_model("m.lss").predict_proba(TABLE), chances, atol=1e-5)
    auc = roc_auc_score(TABLE["buys"], chances[:, 1])
    assert cli(f"evaluate m.lss {data} --json")["auc"] == pytest.approx(auc, abs=1e-5)


def test_a_model_saved_in_python_serves_the_command_line(cli):
    fitted = LSSClassifier().fit(TABLE[["age", "city"]], TABLE["buys"])
    fitted.save("m.lss")
    accuracy = cli("evaluate m.lss data.csv --target buys --json")["accuracy"]
    assert accuracy == pytest.approx(np.mean(fitted.predict(TABLE) == TABLE["buys"]))


def test_exposure_and_standard_errors(cli):
    result = cli(f"train data.csv {POISSON} --standard-errors --out m.lss --json")
    design = sm.add_constant(DUMMIES.drop(columns="city=x"), prepend=False)
    peer = sm.GLM(TABLE["claims"], design, sm.families.Poisson(), exposure=TABLE["years"]).fit()
    table = pd.DataFrame(result["details"]["coefficient_table"])
    np.testing.assert_allclose(table[["coef", "std_error"]].T, [peer.params, peer.bse], rtol=1e-6)
    assert result["passes"] == 2
    cli("predict m.lss data.csv --out p.parquet")
    np.testing.assert_allclose(pd.read_parquet("p.parquet")["prediction"], peer.fittedvalues)
    np.testing.assert_allclose(load_model("m.lss").predict(TABLE), peer.fittedvalues)
    assert "robust_std_error" in cli(f"train data.csv {POISSON} --standard-errors --out m.lss")


def test_penalty_flags(cli):
    grouped = cli(
        f"train data.csv {POISSON} --alpha 0.05 --l1-ratio 1 --group-levels --out m --json"
    )
    assert [value != 0 for value in grouped["coef"].values()] == [True, False, False, False]
    signed = cli(f"train data.csv {LOGISTIC} --non-negative --out m --json")["coef"]
    assert min(signed.values()) == 0 < signed["city=x"]
    assert (
        cli(f"train data.csv {LOGISTIC} --bound city=x=:0.1 --out m --json")["coef"]["city=x"]
        == 0.1
    )
    weighted = cli(f"train data.csv {LOGISTIC} --class-weight yes=3 --out m --json")
    peer = LogisticRegression(class_weight={"yes": 3}, solver="newton-cholesky", tol=1e-12)
    assert weighted["intercept"] == pytest.approx(peer.fit(DUMMIES, TABLE["buys"]).intercept_[0])
    assert cli(f"train data.csv {LOGISTIC} --path 10,0.001 --out m --json")["alpha"] == 0.001


def test_a_fit_cut_short_exits_with_3_and_a_warm_start_goes_on(cli):
    command = f"train data.csv {LOGISTIC} --sample-size 300 --out m.lss --json"
    command += " --sampling leverage"  # which goes by passes
    assert cli(f"{command} --max-passes 2", 3)["status"] == "max_passes"
    cold = cli(command)
    assert cli(f"{command} --warm-start m.lss")["passes"] <= 2 < cold["passes"]


X, Y = DUMMIES.to_numpy(), (TABLE["buys"] == "yes").to_numpy(float)
BAD_STORES = {
    "NaN": {"X": np.where(X > 60, np.nan, X), "y": Y},
    "infinity": {"X": np.where(X > 60, np.inf, X), "y": Y},
    "one class": {"X": X, "y": 0 * Y + 1},
    "no rows": {"X": X[:0], "y": Y[:0]},
    "3,?999": {"X": X, "y": Y[1:]},
}


@pytest.mark.parametrize("message", BAD_STORES)
def test_bad_data_exits_with_2_and_spares_the_old_model(cli, message):
    Path("m.lss").write_text("the old model")
    group = zarr.open_group("bad.zarr", mode="w")
    for name, values in BAD_STORES[message].items():
        group.create_array(name, shape=values.shape, dtype=float, chunks=(999, 4)[: values.ndim])[
            :
        ] = values
    error = cli("train bad.zarr --loss logistic --out m.lss", 2)
    assert pd.Series([error.splitlines()[-1]]).str.contains(message).item()
    assert Path("m.lss").read_text() == "the old model"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target claims --weight debt --loss squared --out m", "negative"),
        ("--target debt --features age --loss poisson --out m", "negative targets"),
        ("--target claims --loss squared --quantile 0.9 --out m", "quantile"),
        ("--target claims --loss squared --out debts.csv", "also an input"),
        ("--target claims --loss squared --out .", "is a folder"),
    ],
)
def test_bad_flags(cli, flags, message):
    TABLE.assign(debt=-TABLE["years"]).to_csv("debts.csv", index=False)
    assert message in cli(f"train debts.csv {flags}", 2)


def test_the_stored_version_1_model_opens():
    fitted = load_model(FIXTURES / "model-v1.lss")
    assert fitted.classes_.tolist() == ["no", "yes"]
    assert list(fitted.feature_names_) == ["age", "city=x", "city=y", "city=z"]
    assert (fitted.status_, fitted.loss, fitted.n_passes_) == ("converged", "logistic", 1)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(DUMMIES, TABLE["buys"])
    np.testing.assert_allclose(fitted.predict_proba(TABLE), peer.predict_proba(DUMMIES), atol=1e-8)


def test_damaged_and_newer_models_are_refused(tmp_path):
    whole = (FIXTURES / "model-v1.lss").read_bytes()
    (tmp_path / "cut.lss").write_bytes(whole[:-200])
    (tmp_path / "flipped.lss").write_bytes(whole.replace(b"converged", b"convergex"))
    with zipfile.ZipFile(tmp_path / "newer.lss", "w") as archive:
        archive.writestr("header.json", '{"format": "lss-dask-model", "version": 99}')
    for name, message in {"cut": "damaged", "flipped": "damaged", "newer": "upgrade"}.items():
        with pytest.raises(ValueError, match=f"{name}.lss.*{message}"):
            load_model(tmp_path / f"{name}.lss")


def test_the_embedded_cluster(tmp_path):
    zarr.save_group(tmp_path / "data.zarr", X=X, y=Y)
    command = "-m lss_dask train data.zarr --loss logistic --sample-size 500 --out m.lss --json"
    done = subprocess.run(
        [sys.executable, *command.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["objective"] == pytest.approx(LSSClassifier().fit(X, Y).objective_, rel=1e-8)
    assert sum(line.split()[1] == "4,000" for line in done.stderr.splitlines()) == result["passes"]


def test_the_demo(capsys):
    assert main(["demo", "--workers", "0"]) == 0
    figures = dict(line.rsplit(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert 0.88 < float(figures["held-out auc"]) < 0.93
    assert int(figures["passes"]) <= 6


def test_help_imports_nothing_heavy():
    code = "import sys; from lss_dask.cli.main import build_parser; "
    code += "build_parser('train'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "dask", "pandas", "sklearn"} & set(loaded)
