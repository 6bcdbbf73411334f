"""Estimated variances as users meet them: refusals, reads, files, commands, nights and clusters."""

import pickle
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
import pytest

from benchmarks import workloads
from benchmarks.page import ROOT
from lss_dask import load_model, regularization_path
from lss_dask.engine.shards import Shards
from lss_dask.solvers.hyperparameters import variances
from tests.clusters import Cluster
from tests.days import Driver, run
from tests.mixed import estimator, grouped
from tests.nights import Nights, counting_rows
from tests.warned import said

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
FULL = "y ~ f + s(u, by=f) + x + (1 + x | g) + (1 | f:h)"


@pytest.mark.parametrize(
    "options, words",
    [
        ({"loss": "quantile"}, "needs a smooth loss"),
        ({"loss": "absolute"}, "needs a smooth loss"),
        ({"alpha": 0.1}, r"leave alpha out"),
        ({"alpha": "estimated"}, "'estimate', 'auto' or a number"),
        ({"l1_ratio": 0.5}, "ridge penalty only"),
        ({"bounds": (0, None)}, "does not go with the option bounds"),
        ({"solver": "sgd"}, "does not go with the option solver"),
        ({"standardize": True}, "does not go with the option standardize"),
        ({"penalty_weights": {"x": 2}}, "does not go with the option penalty_weights"),
        ({"loss": "logistic", "class_weight": "balanced"}, "the option class_weight"),
        ({"formula": "y ~ x:(1 | g)"}, "cannot be in an interaction"),
        ({"formula": "y ~ (1 | g | h)"}, r"one \| or \|\|"),
        ({"formula": "y ~ ((1 | h) | g)"}, r"one \| or \|\|"),
        ({"formula": "y ~ (1 | )"}, "needs both sides"),
        ({"formula": "y ~ (0 | g)"}, "the left of"),
        ({"formula": "y ~ (s(x) | g)"}, "the left of"),
        ({"formula": "y ~ (x | 1)"}, "the right of"),
        ({"formula": "y ~ x | (1 | g)"}, "goes before"),
        ({"formula": "y ~ s(x, by=log(u))"}, "by takes a column"),
        ({"formula": "y ~ s(x, df=3, k=4)"}, "give df or k"),
    ],
)
def test_what_cannot_be_served_is_refused_before_any_read(options, words):
    with pytest.raises(ValueError, match=words):
        estimator(**{"formula": "y ~ x + (1 | g)"} | options).fit("no such file.csv")


@pytest.mark.parametrize(
    "loss, terms, words",
    [
        ("squared", "(1 | one)", "one has only one level"),
        ("squared", "(1 | row)", "row has 600 effects for 600 rows"),
        ("logistic", "(1 | row)", "row has 600 effects for 600 rows"),
        ("squared", "(1 + x | pair)", "600 effects for 600 rows"),
        ("squared", "C(g) + (1 | g)", "both fixed and random"),
        ("squared", "(1 | g) | g", "both fixed and random"),
        ("squared", "C(g) + (1 | area)", "can stand in for area"),
        ("poisson", "(1 | area) | g", "can stand in for area"),
        ("squared", "(1 | g) + (x | g)", r"\(0 \+ x \| group\)"),
        ("squared", "(1 | y)", "is the target"),
        ("squared", "x + C(g)", r"write a category as \(1 \| group\)"),
    ],
)
def test_what_the_data_cannot_identify_is_refused(loss, terms, words):
    rows = grouped(loss).assign(one="a", row=np.arange(600), pair=np.arange(600) // 2)
    with pytest.raises(ValueError, match=words):
        estimator(loss, alpha="estimate", formula=f"y ~ {terms}").fit(rows.assign(area=rows.g // 2))


def test_other_refusals():
    rows = grouped()
    with pytest.raises(ValueError, match="the data has none"):
        estimator(alpha="estimate").fit(rows[["x", "u"]].to_numpy(), rows.y)
    with pytest.raises(ValueError, match="leave `drop_first` out"):
        estimator(alpha="estimate", drop_first=True).fit(rows, "y")
    with pytest.raises(ValueError, match="takes two classes"):
        estimator("logistic", formula="f ~ x + (1 | g)").fit(rows)
    with pytest.raises(ValueError, match="needs no path"):
        regularization_path(estimator(formula="y ~ (1 | g)"), rows)
    with pytest.raises(ValueError, match="correlated random effects are not sketched"):
        estimator(formula="y ~ (x | g)").partial_fit(rows)


def test_a_bar_inside_a_function_is_still_or():
    rows = grouped()
    model = estimator(alpha=0, formula="y ~ I((x > 1) | (u > 0.5)) | g").fit(rows)
    assert list(model.effects_) == ["g"] and not hasattr(model, "variance_components_")


def test_a_smooth_by_a_category_has_a_variance_for_each_level():
    rows = grouped(n=3000)
    rows["y"] += 2 * np.sin(12 * rows.u) * (rows.f == "c")
    model, text = said(estimator(alpha="estimate", formula="y ~ s(u, by=f)").fit, rows)
    edf = model.variance_components_.edf
    assert "add the term C(f)" in text and edf["s(u):C(f)=c"] > edf["s(u):C(f)=a"] + 3
    model = estimator(alpha="estimate", formula="y ~ f + s(u) + s(u, by=f)").fit(rows)
    assert model.variance_components_.index[:3].tolist() == ["s(u)", "s(u):C(f)=b", "s(u):C(f)=c"]


@pytest.mark.parametrize(
    "loss, terms, most",
    [
        ("squared", "x1 + (1 | user) + (1 | item)", 2),
        ("logistic", "x1 + x2 + (1 | user) + (1 | item) + (1 | hour)", 10),
        *((loss, "s(u) + s(x)", 3) for loss in ("squared", "logistic", "probit", "poisson")),
        *((loss, "s(u) + s(x)", 3) for loss in ("gamma", "tweedie", "negative_binomial", "huber")),
    ],
)
def test_reads(tmp_path, loss, terms, most):
    rows = workloads.table("clicks", 60_000) if "user" in terms else grouped(loss, 60_000)
    few = {"sample_size": 5000} if "user" in terms else {}  # or the driver would hold them all
    (tmp_path / "day=1").mkdir()
    rows.rename(columns={"y": "label"}).to_parquet(
        tmp_path / "day=1/a.parquet", row_group_size=5000
    )
    with counting_rows() as counts:
        model = estimator(loss, alpha="estimate", formula=f"label ~ {terms}", **few).fit(tmp_path)
    assert model.status_ == "converged" and counts[1] / len(rows) == model.n_passes_ <= most


def test_too_few_passes_are_not_called_converged():
    rows = workloads.table("clicks", 60_000)
    for passes in 1, 2, 3:
        model = estimator(
            "logistic",
            formula="y ~ (1 | user) + (1 + x1 | hour)",
            max_passes=passes + 1,
            sample_size=5000,
        )
        assert "not converged" in said(model.fit, rows)[1] and model.status_ == "max_passes"
        assert len(model.variance_components_) == 3


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_partial_fit_and_warm_starts(loss):
    rows, formula = grouped(loss, 4000).sort_values("g"), "y ~ x + (1 | g) + (1 | h)"
    expected, growing = estimator(loss, formula=formula).fit(rows), estimator(loss, formula=formula)
    warm = estimator(loss, formula=formula, warm_start=True).fit(rows[:2000]).fit(rows)
    for model in warm, growing.partial_fit(rows[:2000]).partial_fit(rows[2000:]):
        pd.testing.assert_frame_equal(
            model.variance_components_, expected.variance_components_, rtol=5e-3
        )


def test_files_keep_everything(tmp_path):
    rows = grouped()
    model = estimator(formula=FULL).fit(rows)
    model.save(tmp_path / "model")
    fixture = load_model(ROOT / "tests/fixtures/model-v3.lss")
    for again in load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)), fixture:
        assert again.predict(rows) == pytest.approx(model.predict(rows), abs=1e-3)
        assert again.effect_errors_["x | g"].tolist() == pytest.approx(
            model.effect_errors_["x | g"].tolist(), 1e-3
        )
        assert again.variance_components_.index.equals(model.variance_components_.index)
    assert load_model(tmp_path / "model").fit(rows).coef_ == pytest.approx(model.coef_)


def test_a_new_level_predicts_at_the_mean():
    model = estimator(formula="y ~ x + (1 + x | g)").fit(grouped())
    found = model.predict(pd.DataFrame({"x": [2.0], "g": [999]}))
    assert found == pytest.approx(model.intercept_ + 2 * model.coef_)


@pytest.mark.parametrize(
    "flags", [["--formula", FULL], ["--target", "y", "--alpha", "estimate", "--categorical", "g,h"]]
)
def test_commands(tmp_path, flags):
    rows, data, out = grouped("poisson"), tmp_path / "rows.csv", tmp_path / "model"
    rows.assign(g="<b>" + rows.g.astype(str)).to_csv(data, index=False)
    common = "--loss", "poisson", "--exposure", "e", "--workers", 0, "--out", out
    result = run("train", data, *flags, *common, "--standard-errors", "--json")
    assert result.code == 0 and "estimated standard deviations" in result.err
    expected = load_model(out).variance_components_
    assert [row["sd"] for row in result.json["variance_components"]] == expected.sd.tolist()
    assert result.json["details"]["fit_statistics"]["aic"] > 0
    assert run("export", out, "--format", "csv", "--out", tmp_path / "table.csv").code == 0
    assert "(intercept)" in pd.read_csv(tmp_path / "table.csv").feature.tolist()
    assert run("train", data, *flags, *common).code == 0
    for more in [], [data, "--workers", 0]:
        result = run("report", out, *more, "--out", tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text()
        assert result.code == 0 and "Variance components" in page and "<b>1" not in page
    assert "robust_std_error" in page or "robust std error" in page


@pytest.mark.parametrize("term, is_sketched", [("(1 | shop)", True), ("(1 + x1 | shop)", False)])
def test_a_night_starts_from_the_last_and_equals_a_fresh_fit(tmp_path, term, is_sketched):
    formula = f"label ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x0 + {term}"
    changes = {"data": {"formula": formula, "target": None}, "model": {"tol": 1e-7}}
    nights = Nights(tmp_path / "a", 8000, 4, **changes)
    nights.start(4)
    before, starts, search = load_model(tmp_path / "a/registry"), [], variances.search
    nights.add()

    def noting(model, start, *rest):
        starts.append(start.covariances[0])
        return search(model, start, *rest)

    with counting_rows() as counts, patch.object(variances, "search", noting):
        assert nights.retrain().code == 0
    assert starts[0] == pytest.approx(
        np.array(before.details_["variances"]["terms"][0]["covariance"]), 1e-2
    )
    assert (set(counts) == {5}) == is_sketched
    fresh = Nights(tmp_path / "b", 8000, 4, **changes)
    fresh.start(5)
    found, expected = (load_model(tmp_path / name / "registry") for name in "ab")
    assert found.variance_components_.sd["shop"] == pytest.approx(
        expected.variance_components_.sd["shop"], 2e-3
    )
    assert found.coef_ == pytest.approx(expected.coef_, abs=1e-3)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_workers_and_their_deaths_change_nothing(tmp_path, loss):
    grouped(loss, 30_000, levels=3000).to_parquet(
        path := tmp_path / "a.parquet", row_group_size=5000
    )
    model, changed, calls = estimator(loss, formula="y ~ x + (1 | g) + (1 | h)"), Shards.changed, []
    with dask.config.set({"lss_dask.table_bytes": "300 kB"}):
        expected = model.fit(path).effects_["g"]
        with Cluster(tmp_path, 1) as cluster, cluster.client():

            def with_a_death(*arguments):
                calls.append(1)
                if len(calls) == 20:
                    cluster.add_worker()
                    cluster.workers[0].kill()
                return changed(*arguments)

            with patch.object(Shards, "changed", with_a_death):
                model.fit(path)
            assert len(cluster.workers) == 2
    assert model.status_ == "converged" and model.effects_["g"].equals(expected)


def test_a_killed_command_resumes_to_the_same_model(tmp_path):
    grouped("logistic", 30_000).to_parquet(path := tmp_path / "a.parquet")
    words = "train", path, "--formula", "y ~ x + (x | g)", "--loss", "logistic", "--workers", 0
    assert run(*words, "--out", tmp_path / "whole").code == 0
    with Driver(*words, "--out", tmp_path / "resumed", hold=3) as killed:
        killed.until_held()
    with Driver(*words, "--out", tmp_path / "resumed") as again:
        assert again.finish() == 0 and again.replayed >= 3
    whole, resumed = (load_model(tmp_path / name) for name in ("whole", "resumed"))
    assert resumed.variance_components_.equals(whole.variance_components_)
