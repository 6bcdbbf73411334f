"""`lss-dask export`, and what the estimators refuse."""

import shutil
import sys
from pathlib import Path

import fsspec
import numpy as np
import onnx
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.exceptions import NotFittedError

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, load_model
from lss_dask.cli.main import main
from lss_dask.export import sql
from tests.export.runtimes import numbered

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
REGISTRY = Path(__file__).parents[1] / "fixtures" / "registry-v1"


@pytest.fixture
def claims(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    columns = {"=1+1": rng.standard_normal(300), "zone": rng.choice(["a", "b", "NA"], 300)}
    frame = pd.DataFrame(columns | {"n": rng.poisson(2, 300)})
    frame.to_csv("claims.csv", index=False)
    LSSRegressor("poisson", drop_first=True).fit("claims.csv", "n").save("model.lss")
    return frame


def export(*words):
    return main(["export", *words])


def test_sql_scores_the_training_file(claims, duck):
    assert export("model.lss", "--format", "sql", "--out", "score.txt") == 0
    found = duck.connection.execute(f"SELECT {Path('score.txt').read_text()} FROM 'claims.csv'")
    expected = load_model("model.lss").predict("claims.csv")
    np.testing.assert_allclose(np.ravel(found.fetchall()), expected, rtol=1e-12)


def test_onnx_goes_to_a_url(claims, graph):
    assert export("model.lss", "--out", "memory://exports/model.onnx", "--output", "margin") == 0
    with fsspec.open("memory://exports/model.onnx") as file:
        (margins,) = graph.run(onnx.load_from_string(file.read()), pa.table(claims))
    np.testing.assert_allclose(np.exp(margins), load_model("model.lss").predict(claims))


def test_csv_is_the_coefficient_table(claims):
    assert export("model.lss", "--out", "bare.csv") == 0
    bare, model = pd.read_csv("bare.csv"), load_model("model.lss")
    assert bare["feature"].tolist() == ["'=1+1", "zone=b", "zone=(missing)", "(intercept)"]
    np.testing.assert_allclose(bare["exp_coef"], np.exp([*model.coef_, model.intercept_]))
    train = "train claims.csv --target n --loss poisson --alpha 0 --drop-first --workers 0"
    assert main([*train.split(), "--level", "0.9", "--out", "full.lss"]) == 0
    assert export("full.lss", "--out", "full.csv") == 0
    full = pd.read_csv("full.csv")
    expected = coefficient_table(load_model("full.lss"), "claims.csv", level=0.9)
    assert full["feature"].tolist() == bare["feature"].tolist()
    for name in ("coef", "std_error", "lower", "upper", "exp_coef"):
        np.testing.assert_allclose(full[name], expected[name], rtol=1e-9)


def test_csv_of_classes_and_of_absorbed_effects(claims):
    model = LSSClassifier(fit_intercept=False).fit(claims[["=1+1", "n"]], claims["zone"])
    model.save("classes.lss")
    assert export("classes.lss", "--out", "classes.csv") == 0
    table = pd.read_csv("classes.csv", keep_default_na=False).set_index(["feature", "class"])
    assert len(table) == 6
    np.testing.assert_allclose(table["coef"]["n"][model.classes_], model.coef_[:, 1])
    model = LSSRegressor(absorb=["zone"]).fit(claims, "n")
    model.save("absorbed.lss")
    assert export("absorbed.lss", "--out", "absorbed.csv") == 0
    np.testing.assert_allclose(pd.read_csv("absorbed.csv")["coef"], model.coef_)


def test_the_lookup_file_loads(claims, database, capsys):
    if database.name == "spark":
        pytest.skip("Spark's tables have no keys")
    ids = [*map(str, range(1100)), '=a,"b"\r\nc', "\\.", None]
    table = pa.table({"id": ids})
    model = LSSRegressor(categorical=["id"]).fit(table, np.arange(len(ids)))
    model.save("ids.lss")
    assert export("ids.lss", "--out", "ids.sql", "--dialect", database.name) == 0
    assert "ids.lookup.csv" in capsys.readouterr().err
    run = database.connection.execute
    run("CREATE TABLE lss_lookup (lss_key TEXT PRIMARY KEY, lss_value DOUBLE PRECISION)")
    if database.name == "duckdb":
        run("COPY lss_lookup FROM 'ids.lookup.csv' (HEADER)")
    elif database.name == "postgres":
        with database.connection.cursor().copy("COPY lss_lookup FROM STDIN CSV HEADER") as copy:
            copy.write(Path("ids.lookup.csv").read_bytes())
    else:
        rows = pd.read_csv("ids.lookup.csv")
        rows.to_sql("lss_lookup", database.connection, if_exists="append", index=False)
    database.load("scored", numbered(table))
    found = database.select(Path("ids.sql").read_text())
    np.testing.assert_allclose(found, model.predict(table), rtol=1e-12)


def test_a_registry_is_read_and_never_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(REGISTRY, "models")
    assert export("models", "--out", "models.sql", "--dialect", "spark") == 0
    assert Path("models.sql").read_text() == load_model("models").to_sql("spark") + "\n"
    assert export("models/", "--format", "sql", "--out", "models/registry.json") == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--format sql --out ./model.lss", "is the model"),
        ("--out score.txt", "give --format"),
        ("--out a.onnx --dialect spark", "--dialect does not apply"),
        ("--out a.csv --output margin", "--output does not apply"),
        ("--out a.sql --output probability", "poisson loss gives no probabilities"),
        ("--out a.sql --label 1", "a label chooses"),
        ("--out a.sql --offset a --exposure b", "not both"),
        ("--out a.onnx --offset zone", "both as a category and as a number"),
    ],
)
def test_refused_commands_write_nothing(claims, capsys, words, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert export("model.lss", *words.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_what_python_refuses(claims, monkeypatch):
    def refuses(message, method, **how):
        with pytest.raises(ValueError, match=message):
            method(**how)

    with pytest.raises(NotFittedError):
        LSSRegressor().to_sql()
    hashed = LSSRegressor(read_options={"hashed": ["zone"], "hash_buckets": 8}).fit(claims, "n")
    refuses("'zone' is hashed", hashed.to_sql)
    refuses("'zone' is hashed", hashed.to_onnx)
    model = LSSRegressor("poisson").fit(claims, "n", exposure=np.full(300, 2.0))
    refuses("pass `exposure`", model.to_sql)
    refuses("one positive number", model.to_sql, exposure=0)
    model = LSSClassifier().fit(claims, "zone")
    refuses("duckdb, sqlite, postgres", model.to_sql, dialect="oracle")
    refuses("prediction, probability", model.to_sql, output="odds")
    refuses("name a label", model.to_sql, output="probability")
    refuses("'c' is not one of", model.to_sql, output="margin", label="c")
    monkeypatch.setitem(sys.modules, "onnx", None)
    refuses("extra `onnx`", model.to_onnx)
    monkeypatch.setattr(sql, "MOST_INLINE_LEVELS", 2)
    refuses("3 levels of 'zone' are too many", LSSRegressor().fit(claims, "n").to_sql)
