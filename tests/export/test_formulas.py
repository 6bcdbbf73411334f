"""Models from formulas score as `predict` does."""

from functools import cache

import numpy as np
import pyarrow as pa
import pytest

from lss_dask import LSSClassifier, LSSRegressor
from tests.export.runtimes import assert_scores
from tests.export.test_scores import NAN, policies, with_coefficients
from tests.mixed import estimator, grouped

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULAS = [
    "bs(age, df=5) + cr(years, df=4) + C(zone, base='south') * diesel + offset(log(years))",
    "ns(age, df=3) * zone + s(years, df=6) + poly(age, 2):bs(years, df=4, extrapolation='linear')",
    "zone * C(band) * scale(years) + log(age):diesel + offset(sqrt(years) / 2)",
    "C(age // 20):zone + C(age > 40):bs(years, degree=0, knots=[1]) + I(zone in ['a', 'Zürich'])",
    "where(diesel, clip(age / band, -30, 30), years ** 2) - 1",
    "bs(age, df=4) | zone^band",
]


def with_target(table, classes=None):
    counts = np.random.default_rng(2).poisson(3, len(table))
    return table.append_column("y", pa.array(counts if classes is None else counts % classes))


def scrambled(model):
    """So that a feature in another's place shows, even where the fit gave both nothing."""
    size = model._model.coefficients.size
    return with_coefficients(model, np.random.default_rng(0).uniform(-0.1, 0.1, size))


@cache
def fitted(terms, classes=None):
    options = {"formula": f"y ~ {terms}", "alpha": 0.01}
    model = LSSRegressor("poisson", **options) if classes is None else LSSClassifier(**options)
    return scrambled(model.fit(with_target(policies(), classes)))


def new_policies():
    """With unseen levels, and numbers beyond the knots."""
    table = policies(100, seed=1)
    years = table["years"].to_numpy() * np.resize([1, 0.1, 2], len(table))
    return table.drop("years").append_column("years", pa.array(years))


@pytest.mark.parametrize("terms", FORMULAS)
def test_terms(runtime, terms):
    assert_scores(runtime, fitted(terms), new_policies())


@pytest.mark.parametrize("classes", [2, 3])
def test_classes(runtime, classes):
    model, table = fitted("bs(log(age), df=4) * diesel + zone:C(band)", classes), new_policies()
    assert_scores(runtime, model, table)
    expected = model.predict_proba(table)[:, 1]
    assert_scores(runtime, model, table, expected, output="probability", label=1)


def test_another_offset_replaces_the_formulas(runtime):
    model, table = fitted(FORMULAS[2]), new_policies()
    assert_scores(runtime, model, table, model.predict(table, exposure=2), exposure=2)


def test_what_predict_refuses_is_null(runtime):
    model = fitted("bs(log(age), df=4):zone + C(floor(sqrt(band + 1))) + offset(1 / years)")
    good = {"age": 30.0, "zone": "north", "band": 1.0, "years": 1.0}
    faults = [("age", 0.0), ("age", -1.0), ("band", -2.0), ("years", 0.0), ("years", None)]
    faults += [("age", np.inf), ("years", np.inf)]
    table = pa.Table.from_pylist([good, *(good | dict([fault]) for fault in faults)])
    for k in range(1, len(table)):
        with pytest.raises(ValueError, match=faults[k - 1][0]):
            model.predict(table[k : k + 1])
    assert_scores(runtime, model, table, [*model.predict(table[:1]), *[NAN] * len(faults)])


def test_a_slope_for_each_of_many_levels(runtime):
    rng = np.random.default_rng(0)
    columns = {"shop": np.arange(1200) % 600, "day": ["a", "b"] * 600, "x": rng.random(1200)}
    table = with_target(pa.table(columns))
    model = scrambled(LSSRegressor(formula="y ~ C(shop):day:x", alpha=1).fit(table))
    assert len(model.lookup_table()) > 1000
    assert_scores(runtime, model, table[::50], lookup="the levels")


def test_a_column_as_a_number_and_as_levels(database):
    assert_scores(database, fitted("C(band) + band:years"), new_policies())


@pytest.mark.filterwarnings("ignore::lss_dask.errors.InputWarning")
@pytest.mark.parametrize("terms", ["f + s(u, by=f) + (1 + x | g)", "x + (1 | h/g) + (0 + f || h)"])
def test_random_terms(runtime, terms):
    rows = grouped("poisson").astype({"g": str, "h": str})
    model = estimator("poisson", formula=f"y ~ {terms}").fit(rows, exposure="e")
    assert_scores(runtime, model, pa.table(rows[:40].assign(g=["new", *rows.g[1:40]])))
