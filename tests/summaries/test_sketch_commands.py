"""lss-dask sketch, and the stored summaries behind it."""

import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.reference import Objective
from lss_dask import block, load_model
from lss_dask.cli.main import main
from lss_dask.data.text import text
from lss_dask.summaries.stored import StoredSummary

FIXTURES = Path(__file__).parents[1] / "fixtures" / "summary-v1"
KINDS = ("reservoir", "linear", "subspace")


def day(number, n=6000):
    """Each day has its own slope, and day 2 has a city that the others lack."""
    rng = np.random.default_rng(number)
    table = pd.DataFrame({"a": rng.normal(5, 2, n), "b": rng.standard_t(4, n)})
    table["city"] = rng.choice(["x", "y", "z", "new"][: 3 + (number == 2)], n)
    effect = table["city"].map({"x": 3, "y": 0, "z": 0, "new": 5})
    return table.assign(t=2 * table["a"] + number * table["b"] + effect + rng.standard_t(4, n))


def fixture_day(number):
    """Arithmetic alone, so that no change in NumPy's generators can alter it."""
    i = np.arange(120) + 120 * number
    table = pd.DataFrame({"a": i % 11, "city": np.where(i % 3, "x", "y")})
    return table.assign(t=2 * table["a"] + 3 * (i % 3 == 0) + (i % 7 - 3) / 10)


def gap(result, days):
    table = pd.concat(map(day, days))
    X = pd.get_dummies(table.drop(columns="t"), prefix_sep="=", dtype=float)
    X = X.reindex(columns=list(result["coef"]), fill_value=0.0).to_numpy()
    objective = Objective(X, table["t"].to_numpy(), result["loss"], delta=result.get("delta", 1))
    found = list(result["coef"].values()), result["intercept"]
    return objective(*found) / objective.minimum(*found) - 1


@pytest.fixture
def sketch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, table=None, code=0):
        """A `table` is written where the command reads: to a file, or to standard input."""
        words = command.split()
        if table is not None and words[1] == "-":
            content = io.BytesIO(table.to_csv(index=False).encode())
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(content))
        elif table is not None:
            write = table.to_csv if words[1].endswith(".csv") else table.to_parquet
            write(words[1], index=False)
            words += ["--workers", "0"]
        assert main(["sketch", *words]) == code
        out, err = capsys.readouterr()
        return err if code else json.loads(out) if "--json" in words else out

    return run


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(block, "BLOCK_BYTES", 80_000)
    monkeypatch.setattr(text, "CHUNK_BYTES", 40_000)
    monkeypatch.setattr(text, "HEAD_BYTES", 10_000)


@pytest.mark.parametrize("kind", KINDS)
def test_any_window_of_days_is_fitted_without_the_data(sketch, kind):
    size = "--sample-size 4000" * (kind == "reservoir")
    for number, source in enumerate(("day.csv", "-", "day.parquet")):
        sketch(f"build {source} --target t --kind {kind} {size} --out days/{number}", day(number))
    for file in Path().glob("day.*"):
        file.unlink()
    merged = sketch("merge days/* --out all --json")
    assert (merged["n_rows"], merged["n_features"], len(merged["parts"])) == (18_000, 6, 3)
    assert "standard input" in sketch("info all")
    assert gap(sketch("fit all --loss squared --json"), [0, 1, 2]) < 1e-2
    assert gap(sketch("fit days/0 days/1 --loss squared --json"), [0, 1]) < 1e-2
    if kind != "subspace":
        result = sketch("fit days/[12] --loss huber --solver sgd --out m.lss --json")
        assert gap(result, [1, 2]) < 1e-2 and result["passes"] == 1
        assert load_model("m.lss").score(day(1).drop(columns="t"), day(1)["t"]) > 0.8
    lasso = sketch("fit all --loss squared --alpha 0.6 --l1-ratio 1 --group-levels --json")["coef"]
    assert [name for name, value in lasso.items() if value] == ["a", "b"]
    assert merged["subtracts"] == (kind != "reservoir")
    if merged["subtracts"]:
        assert sketch("subtract all days/2 --out window --json")["n_rows"] == 12_000
        result = sketch("fit window --loss squared --json")
        assert gap(result, [0, 1]) < 1e-2 and abs(result["coef"]["city=new"]) < 1e-9
    else:
        assert "cannot be subtracted" in sketch("subtract all days/2 --out window", code=2)


@pytest.mark.parametrize(
    ("kind", "large", "small"),
    [("linear", "--steps 20", "--steps 5"), ("subspace", "--sample-size 512", "--sample-size 128")],
)
def test_a_larger_sketch_folds_into_the_smaller(sketch, kind, large, small):
    for name, size, number in (("large", large, 0), ("small", small, 0), ("other", small, 1)):
        sketch(f"build - --target t --kind {kind} {size} --out {name}", day(number))
    fits = [sketch(f"fit {name} other --loss squared --json") for name in ("large", "small")]
    assert sketch("info large --json")["bytes"] > sketch("info small --json")["bytes"]
    assert fits[0]["coef"] == pytest.approx(fits[1]["coef"], abs=1e-6)


def test_classes_from_days_that_each_lack_one(sketch):
    table = day(0).assign(t=lambda rows: pd.cut(rows["t"], [-99, 8, 13, 99], labels=list("lmh")))
    sketch("build - --target t --classify --out one", table[:3000].query("t != 'h'"))
    sketch("build two.csv --like one --out two", table[3000:].query("t != 'l'"))
    assert sketch("fit one two --loss logistic --out m.lss --json")["classes"] == list("hlm")
    assert load_model("m.lss").score(table.drop(columns="t"), table["t"]) > 0.75
    assert "class labels" in sketch("fit one --loss squared --json", code=2)


def test_a_long_stream_is_summarised_block_by_block(sketch, small_blocks):
    facts = sketch("build - --target t --sample-size 2000 --out s --json", day(1))
    assert facts["n_rows"] == 6000 and 1900 <= facts["rows_kept"] <= 2000
    assert gap(sketch("fit s --loss huber --json"), [1]) < 1e-2


@pytest.mark.parametrize("kind", KINDS)
def test_a_level_that_comes_late_in_a_stream_gets_its_column(sketch, small_blocks, kind):
    size = {"reservoir": "--sample-size 2000", "linear": "--steps 20", "subspace": ""}[kind]
    table = day(2).sort_values("city", ascending=False)[["city", "a", "b", "t"]]
    sketch(f"build - --target t --kind {kind} {size} --out s", table)
    assert gap(sketch("fit s --loss squared --json"), [2]) < 1e-2


def test_a_stream_sorted_by_class(sketch, small_blocks):
    table = day(0).sort_values("t").assign(t=lambda rows: np.where(rows["t"] > 11, "high", "low"))
    sketch("build - --target t --classify --sample-size 1000 --out s", table)
    sketch("fit s --loss logistic --out m.lss")
    assert load_model("m.lss").score(table.drop(columns="t"), table["t"]) > 0.85


@pytest.mark.parametrize("kind", ["linear", "subspace"])
def test_a_part_read_in_other_blocks_is_not_subtracted(sketch, kind, request):
    for number in (0, 1):
        sketch(f"build - --target t --kind {kind} --out {number}", day(number, 3000))
    sketch("merge 0 1 --out all")
    request.getfixturevalue("small_blocks")
    sketch("build - --like 0 --out again", day(0, 3000))
    assert "would not cancel" in sketch("subtract all again --out rest", code=2)


def test_mistakes_are_named_and_nothing_is_lost(sketch):
    few = day(0, 300)
    sketch("build - --target t --out rows", few)
    sketch("build - --target t --out narrow", day(1, 300).drop(columns="b"))
    for number, size in enumerate((400, 400, 300)):
        command = f"build - --target t --kind subspace --sample-size {size} --out s{number}"
        sketch(command, day(number, 300))
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("keep")
    for command, message in {
        "merge rows rows --out out": "would count twice",
        "merge rows s1 --out out": "a reservoir sketch does not combine with a subspace one",
        "merge rows narrow --out out": "only one has the column 'b'",
        "merge s0 s2 --out out": "sizes are 400 and 300",
        "merge rows --out mine": "is not replaced",
        "merge none* --out out": "no sketch matches none*",
        "subtract s0 s1 --out out": "are not in the sketch",
        "subtract s0 s0 --out out": "leaves no rows",
        "fit rows --loss huber": "the fit would be lost",
        "fit s0 --loss huber --json": "needs loss='squared', not",
        "fit rows --loss squared --solver sketch --json": "cannot use a reservoir sketch",
        "fit rows --loss squared --sample-size 999999 --json": "built to keep",
        "build - --target t --steps 5 --out out": "--steps sizes a linear sketch",
        "build - --like rows --seed 1 --out out": "--like sets",
        "build - --target t --workers 2 --out out": "standard input is read in this process",
    }.items():
        assert message in sketch(command, code=2), command
    assert "no rows" in sketch("build - --target t --out out", few[:0], code=2)
    assert not Path("out").exists() and Path("mine/notes.txt").read_text() == "keep"


def test_a_damaged_sketch_is_refused(sketch):
    shutil.copytree(FIXTURES / "reservoir", "copy")
    shutil.rmtree(next(Path("copy").glob("arrays-*/y/c")))
    assert "is damaged" in sketch("fit copy --loss squared --json", code=2)


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_summaries_still_add_to_new_ones(sketch, kind):
    shutil.copytree(FIXTURES / kind, "old")
    sketch("build - --like old --out new", fixture_day(1))
    result = sketch("fit old new --loss squared --alpha 1e-6 --json")
    assert result["n_rows"] == 240
    assert result["coef"] == pytest.approx({"a": 2, "city=x": -1.5, "city=y": 1.5}, abs=0.1)
    sketch("build - --like old --out again", fixture_day(0))
    assert StoredSummary.load("again").parts == StoredSummary.load("old").parts
    if kind != "reservoir":  # the same rows must still get the same numbers and cells
        sketch("merge old new --out both")
        sketch("subtract both again --out rest")
        rest = sketch("fit rest --loss squared --alpha 1e-6 --json")
        assert rest["coef"] == pytest.approx(result["coef"], abs=0.1)
