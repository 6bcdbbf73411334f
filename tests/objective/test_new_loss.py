"""A new loss is one class: it then works by name, in Python, in files and on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm

from lss_dask import LSSClassifier, coefficient_table, load_model
from lss_dask.cli.main import main
from lss_dask.objective.loss import NAMED, Loss, Traits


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
