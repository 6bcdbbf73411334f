"""A small panel with a target for each loss. `python -m tests.summary.panel` prints it as CSV."""

import numpy as np
import pandas as pd
from scipy.special import expit

from lss_dask import LSSClassifier, LSSRegressor

LOSSES = ["squared", "logistic", "poisson", "gamma"]


def panel(n=900):
    """From the legacy generator, whose stream NumPy keeps, since R's results are stored."""
    rng = np.random.RandomState(0)
    rows = pd.DataFrame({"x": rng.normal(size=n), "size": rng.lognormal(size=n)})
    rows["zone"], rows["member"] = rng.choice(list("abc"), n), rng.rand(n) < 0.4
    rows["firm"], rows["year"] = rng.randint(30, size=n), rng.randint(8, size=n)
    rows["copies"], rows["precision"] = rng.randint(1, 4, n), rng.uniform(0.3, 3, n)
    margin = 0.3 * rows.x + 0.2 * np.log(rows["size"]) + 0.4 * (rows.zone == "b")
    margin += rng.normal(0, 0.3, 30)[rows.firm]
    rows["squared"] = margin + rng.normal(size=n) * (1 + rows.member)
    rows["logistic"], rows["poisson"] = (
        1 * (rng.rand(n) < expit(margin)),
        rng.poisson(np.exp(margin)),
    )
    return rows.assign(gamma=rng.gamma(2, np.exp(margin) / 2))


def fitted(loss, terms, rows, weight=None, **options):
    kind = LSSClassifier if loss in ("logistic", "probit") else LSSRegressor
    formula = terms if "~" in terms else f"{loss} ~ {terms}"
    model = kind(loss, formula=formula, **{"alpha": 0, "tol": 1e-12, "random_state": 0} | options)
    return model.fit(rows, sample_weight=weight)


if __name__ == "__main__":
    print(panel().to_csv(index=False), end="")
