"""What a summary reads, refuses and stores; and its marginal effects through any term."""

import pickle
import tracemalloc
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lss_dask import LSSClassifier, LSSRegressor, load_summary
from lss_dask.errors import InputError
from lss_dask.inference.cells import MOST_VALUES, CellSums
from tests import logs
from tests.nights import counting_rows
from tests.summary.panel import fitted, panel

pytestmark = pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
ROWS = panel().assign(line=lambda rows: 2 * rows.x + 1)
SUMMARY = fitted("poisson", "zone + x + bs(size, df=4)", ROWS).summary(ROWS)


def day(folder, rows):
    (folder / "day=1").mkdir(parents=True)
    rows.rename(columns={"poisson": "label"}).to_parquet(
        folder / "day=1/p.parquet", row_group_size=50_000
    )
    return folder


@pytest.mark.parametrize(
    ("terms", "options", "reads"),
    [
        ("zone + s(x) + log(size)", {}, 1),
        ("zone * x", {"errors": "robust"}, 1),
        ("zone + x", {"cluster": "zone"}, 1),
        ("zone + x", {"cluster": "firm"}, 2),  # the first is of that column alone
        ("zone + x | firm", {"cluster": "firm"}, 2),
        ("zone + x + (1 | firm)", {}, 2),
    ],
)
def test_reads_are_counted_at_the_source(tmp_path, terms, options, reads):
    rows = ROWS.assign(
        x=ROWS.x.where(ROWS.index % 50 > 0), poisson=ROWS.poisson.where(ROWS.index % 70 > 0)
    )
    folder = day(tmp_path, rows)
    model = LSSRegressor(
        "poisson", formula=f"label ~ {terms}", tol=1e-6, read_options={"where": "size < 5"}
    )
    model.fit(folder)
    with counting_rows() as counts:
        found = model.summary(folder, **options)
    assert counts[1] == reads * len(rows)
    expected = model.summary(pd.read_parquet(folder), **options)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-6, atol=1e-12)
    assert_allclose(found.relativities(), expected.relativities(), rtol=1e-6)
    assert "not those of the fit" not in str(found)


def test_a_dask_frame_is_computed_once_and_predicted_lazily():
    calls = []

    def part(rows):
        calls.append(len(rows))
        return rows

    frame = dd.from_map(part, [ROWS[:400], ROWS[400:]], meta=ROWS[:0])
    found = fitted("poisson", "zone + x + bs(size, df=4)", ROWS).summary(frame)
    lazy = found.predict(frame)
    assert sorted(calls) == [400, 500]
    assert_allclose(lazy.compute(), SUMMARY.predict(ROWS))
    assert_allclose(found.marginal_effects(frame), SUMMARY.marginal_effects(ROWS), rtol=1e-7)


def test_memory_is_level_at_ten_times_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("lss_dask.block.BLOCK_BYTES", 2**21)
    peaks = []
    for n in (100_000, 1_000_000):
        folder = day(tmp_path / str(n), panel(n)[["poisson", "x", "zone"]])
        model = fitted("poisson", "label ~ zone + bs(x, df=4)", folder, tol=1e-8)
        with dask.config.set(num_workers=1):
            tracemalloc.start()
            model.summary(folder, cluster="zone")
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    "terms",
    [
        "bs(size, df=5) * zone + ns(x, df=3):member + member",
        "poly(x, 3) + log(size) + I(size ** 2) + I(x * size) + x:sqrt(size)",
        "s(log(size), by=zone) + zone + scale(x) + member",
        "I(minimum(x, 0.3) / size) + exp(-abs(x)) + I(where(member, sin(x), 2 ** x)) + zone",
        "x * size * zone + offset(log(precision))",
    ],
)
def test_marginal_effects_are_those_of_changing_the_raw_column(terms):
    rows = ROWS[(ROWS["size"] < 6) & (ROWS.x.abs() > 1e-3)]
    model = fitted("poisson", terms, rows, alpha=1e-4)
    inner = rows[rows["size"].between(0.1, 5) & rows.x.between(-2, 2)]
    found = model.summary(rows).marginal_effects(inner.drop(columns="poisson")).effect

    def mean(**changes):
        return model.predict(inner.assign(**changes)).mean()

    expected = {
        c: (mean(**{c: inner[c] + 1e-6}) - mean(**{c: inner[c] - 1e-6})) / 2e-6
        for c in ("x", "size")
    }
    if "zone" in terms:
        expected |= {f"zone={k}": mean(zone=k) - mean(zone="a") for k in "bc"}
    if "+ member" in terms:
        expected["member"] = mean(member=True) - mean(member=False)
    assert found.to_dict() == pytest.approx(expected, rel=1e-5)


def test_marginal_effects_say_what_they_leave_out():
    log = logs.log()
    model = LSSRegressor(
        formula="y ~ tags + age + cut(age, [30]) + price + hour(ts) | country"
    ).fit(log)
    found = model.summary(log).marginal_effects(log)
    assert found.effect["price"] == pytest.approx(model.coef_[model.feature_names_.index("price")])
    assert "held fixed" in found.note["age"] and "a set" in found.note["tags"]
    assert list(found.index) == ["age", "cut(age, [30])=(30, inf)", "price", "hour(ts)", "tags"]
    mixed = fitted(
        "squared", "x + size + (1 + x | firm)", ROWS, alpha="estimate", tol=1e-8
    ).summary(ROWS)
    found = mixed.marginal_effects(ROWS)
    assert found.std_error["size"] == pytest.approx(mixed.table.std_error["size"])
    assert np.isnan(found.std_error["x"]) and "random effects" in found.note["x"]


@pytest.mark.parametrize(
    ("terms", "options", "restrictions", "words"),
    [
        ("x + I(2 * x)", {}, ["x = 0"], "does not fix"),
        ("x + size + zone", {"cluster": "member"}, ["x = 0", "size = 0"], "too few clusters"),
        ("x + I(firm > 9) | firm", {}, ["I(firm > 9) = 0"], "does not fix"),
        ("member", {"cluster": "member"}, ["member = 0"], "variance is 0"),
        ("line ~ x", {}, ["x = 2"], "only rounding"),
    ],
)
def test_a_test_that_the_data_cannot_support_says_so(terms, options, restrictions, words):
    summary = fitted("squared", terms, ROWS).summary(ROWS, **options)
    with pytest.warns(UserWarning, match=words):
        found = summary.test(*restrictions)
    assert np.isnan([found.chi2, found.p_value]).all() and words in found.note


def test_restrictions_may_be_written_in_many_ways():
    expected = SUMMARY.terms.loc["zone", ["chi2", "df", "p_value"]]
    for restrictions in (
        ["zone"],
        ["zone = 0"],
        ["zone=b = zone=c = zone=a"],
        ["`zone=b` == 0, zone=c=-0"],
        ["zone=b", "zone=c", "(zone=b + zone=c) / 2 = 0e3"],
    ):
        assert_allclose(SUMMARY.test(*restrictions), expected, rtol=1e-9)
    for name, z in SUMMARY.table.z.items():
        assert SUMMARY.test(f"{name} = 0").chi2 == pytest.approx(z**2)
    collinear = fitted("squared", "x + I(2 * x)", ROWS).summary(ROWS)
    alone = fitted("squared", "x", ROWS).summary(ROWS)
    assert collinear.test("x + 2 * I(2 * x) = 0.3").chi2 == pytest.approx(
        alone.test("x = 0.3").chi2
    )


@pytest.mark.parametrize(
    ("restriction", "words"),
    [
        ("zone=d = 0", "is not a coefficient"),
        ("xx = 1", "'xx' in 'xx = 1' is not a coefficient .* x"),
        ("x * x = 1", "no linear restriction"),
        ("x / 0", "no linear restriction"),
        ("x =", "no linear restriction"),
        ("x = 1, x = 2", "contradict"),
        ("x = x", "hold whatever"),
        ("__import__('os')", "is not a coefficient"),
        (3, "as a text"),
    ],
)
def test_a_bad_restriction_is_refused(restriction, words):
    with pytest.raises(InputError, match=words):
        SUMMARY.test(restriction)


@pytest.mark.parametrize(
    ("loss", "terms", "fit", "ask", "words"),
    [
        (
            "poisson",
            "x",
            {},
            lambda m: m.summary(ROWS, errors="HC3"),
            "errors must be plain, robust",
        ),
        ("poisson", "x", {}, lambda m: m.summary(ROWS, errors=None), "errors must be"),
        ("poisson", "x", {}, lambda m: m.summary(ROWS, weight_type="p"), "weight_type must be"),
        ("poisson", "x", {}, lambda m: m.summary(ROWS, level=95), "level must be"),
        ("poisson", "x", {"alpha": 0.1, "l1_ratio": 1}, lambda m: m.summary(ROWS), "alpha=0"),
        ("poisson", "x | firm", {}, lambda m: m.summary(ROWS).predict(ROWS), "absorbed effects"),
        (
            "poisson",
            "x | firm",
            {},
            lambda m: m.summary(ROWS).marginal_effects(ROWS),
            "absorbed or",
        ),
        ("squared", "x", {}, lambda m: m.summary(ROWS).relativities(), "log or logit link"),
        (
            "gamma",
            "x",
            {},
            lambda m: m.summary(ROWS).predict(ROWS, interval="observation"),
            "squared",
        ),
        (
            "squared",
            "(1 | firm)",
            {"alpha": "estimate"},
            lambda m: m.summary(ROWS, small_sample="stata"),
            "random effects",
        ),
        (
            "squared",
            "(1 | firm)",
            {"alpha": "estimate", "weight": "copies"},
            lambda m: m.summary(ROWS, weight_type="survey"),
            "number of copies",
        ),
    ],
)
def test_what_cannot_be_had_is_refused_by_name(loss, terms, fit, ask, words):
    with pytest.raises(InputError, match=words):
        ask(fitted(loss, terms, ROWS, tol=1e-8, **fit))


def test_it_is_saved_and_pickled_whole(tmp_path):
    SUMMARY.save(tmp_path / "s")
    stored = Path(__file__).parents[1] / "fixtures/fit-summary-v1.zip"
    for found in (
        load_summary(tmp_path / "s"),
        pickle.loads(pickle.dumps(SUMMARY)),
        load_summary(stored),
    ):
        assert str(found).split("Statistics")[1] == str(SUMMARY).split("Statistics")[1]
        assert_allclose(found.predict(ROWS), SUMMARY.predict(ROWS), rtol=1e-5)
        assert_allclose(found.relativities(), SUMMARY.relativities(), rtol=1e-5)
        assert found.test("zone").chi2 == pytest.approx(SUMMARY.test("zone").chi2, rel=1e-5)
    fitted("squared", "x", ROWS).save(tmp_path / "m")
    with pytest.raises(InputError, match="lss-dask-fit-summary"):
        load_summary(tmp_path / "m")


def test_names_stay_text_in_a_notebook_and_a_terminal():
    rows = (
        ROWS[["logistic", "zone"]].replace({"b": "<script>\x1b[2J"}).rename(columns={"zone": "<b>"})
    )
    found = LSSClassifier().fit(rows, "logistic").summary(rows)
    assert (
        "<script>" not in found._repr_html_() and "&lt;b&gt;=&lt;script&gt;" in found._repr_html_()
    )
    assert "\x1b" not in str(found) and "Bayesian" in str(found)


def test_a_loss_that_is_no_likelihood_has_errors_and_few_statistics():
    found = fitted("huber", "squared ~ x", ROWS, delta=1.0).summary(ROWS)
    assert list(found.statistics.index) == ["dispersion", "df", "df_residual", "n"]
    assert found.marginal_effects(ROWS).std_error["x"] == pytest.approx(found.table.std_error["x"])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e9]), st.integers(0, 60_000))
def test_cells_are_the_same_however_the_rows_are_cut(seed, centre, cut):
    rng = np.random.default_rng(seed)
    values = np.column_stack([centre + rng.normal(size=60_000), rng.integers(3, size=60_000)])
    values[::100, 0] = np.nan
    whole, first, last = (
        CellSums.of(v, np.ones((len(v), 1)), (True, False))
        for v in (values, values[:cut], values[cut:])
    )
    frames = [
        pd.DataFrame(np.c_[c.values, c.sums]).sort_values([0, 1]).to_numpy()
        for c in (whole, first + last)
    ]
    np.testing.assert_array_equal(*frames)
    assert (
        MOST_VALUES / 8 < len(np.unique(whole.values[:, 0])) <= MOST_VALUES
        and whole.sums.sum() == 60_000
    )
