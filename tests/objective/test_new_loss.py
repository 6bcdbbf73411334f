"""A new loss is one class: it then works by name, in Python, in files and on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.stats import norm

from lss_dask import LSSClassifier, LSSRegressor, coefficient_table, load_model
from lss_dask.cli.main import main
from lss_dask.objective.loss import NAMED, Loss, Traits
from tests import routes


@pytest.fixture
def probit():
    class Probit(Loss, name="test_probit"):
        link = "margin"
        traits = Traits(classify=True, unit_dispersion=True, metric=("log_loss", 1))

        def value(self, prediction, y):
            return -norm.logcdf((2 * y - 1) * prediction)

        def slope(self, prediction, y):
            z = (2 * y - 1) * prediction
            return (1 - 2 * y) * np.exp(norm.logpdf(z) - norm.logcdf(z))

        def curvature(self, prediction, y):
            slope = self.slope(prediction, y)
            return slope * (slope - prediction)

    yield "test_probit"
    del NAMED["test_probit"]


def test_one_class_adds_a_loss(probit, tmp_path, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(5000, 2)), columns=["a", "b"])
    table["y"] = 1 * (table["a"] - 0.5 * table["b"] > rng.normal(size=5000))
    peer = sm.Probit(table["y"], table[["a", "b"]].assign(one=1.0)).fit(disp=False, tol=1e-12)
    model = LSSClassifier(probit, alpha=0, tol=1e-13, sample_size=1000).fit(table, "y")
    found = coefficient_table(model, table)
    np.testing.assert_allclose(
        found[["coef", "std_error"]], np.c_[peer.params, peer.bse], atol=1e-6
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    words = f"train {tmp_path}/t.csv --target y --alpha 0 --workers 0 --json --out {tmp_path}/m.lss"
    assert main([*words.split(), "--loss", probit]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(-peer.llf / 5000)
    assert load_model(tmp_path / "m.lss").evaluate(table)["log_loss"] == pytest.approx(
        -peer.llf / 5000
    )


class LogCosh(Loss):
    """It says nothing of itself but its value and two derivatives."""

    def value(self, prediction, y):
        return np.logaddexp(prediction - y, y - prediction) - np.log(2)

    def slope(self, prediction, y):
        return np.tanh(prediction - y)

    def curvature(self, prediction, y):
        return 1 - np.tanh(prediction - y) ** 2


@pytest.mark.parametrize("route", routes.OPTIONS)
def test_one_class_is_enough_on_every_route(route, probit, tmp_path):
    frame, margin, rng = routes.table()
    X, noisy = (
        np.c_[routes.design(frame), np.ones(len(margin))],
        margin + rng.normal(size=len(margin)),
    )
    for kind, loss, y in (LSSRegressor, LogCosh(), noisy), (LSSClassifier, probit, 1 * (noisy > 0)):
        model = routes.fitted(route, kind, frame, y, tmp_path, loss, alpha=1e-3, tol=1e-7)
        own = NAMED[loss]() if isinstance(loss, str) else loss

        def objective(x, own=own, y=y):
            ridge = 1e-3 * np.append(x[:-1], 0)
            value = own.value(X @ x, y).mean() + ridge @ x / 2
            return value, own.slope(X @ x, y) @ X / len(y) + ridge

        least = minimize(objective, np.zeros(X.shape[1]), jac=True, tol=1e-9).fun
        assert (model.status_, model.details_["plan"]["route"]) == ("converged", route)
        assert objective(np.append(model.coef_, model.intercept_))[0] == pytest.approx(least, 2e-7)
