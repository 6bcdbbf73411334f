"""The estimators in tests/fixtures/pickles.

To add those of a release, run this file with that release installed: `python pickled.py NAME`.
"""

import inspect
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from lss_dask import LSSClassifier, LSSRegressor

FOLDER = Path(__file__).parents[1] / "fixtures" / "pickles"
NUMBERS, MIXED = ["price", "size"], ["price", "shop"]


def day(number, n=400):
    rng = np.random.default_rng(number)
    rows = pd.DataFrame(rng.normal(size=(n, 2)), columns=NUMBERS)
    rows["shop"] = rng.choice(list("abcdefghijkl"), n)
    rows["amount"] = np.sin(rows.price) + rows["size"] + (rows.shop == "a") + rng.normal(size=n)
    return rows.assign(sold=np.where(rows.amount > 0, "yes", "no"))


def one_pass(**options):
    return LSSRegressor(solver="sampled-newton", random_state=0, **options)


# Each has a function that makes the estimator, its columns, its target, and the method that fits.
CASES = {
    "categories": (LSSClassifier, MIXED, "sold", "fit"),
    "reservoir": (lambda: one_pass(sample_size=200), MIXED, "amount", "partial_fit"),
    "linear": (lambda: one_pass(store="linear", steps=5), NUMBERS, "amount", "partial_fit"),
    "expansion": (lambda: LSSClassifier(sample_size=200), MIXED, "sold", "partial_fit"),
    "splines": (
        lambda: LSSRegressor(formula="amount ~ s(price) + I(size**2):C(shop)"),
        [*NUMBERS, "shop"],
        "amount",
        "fit",
    ),
    "absorbed": (lambda: LSSRegressor(alpha=0, absorb=["shop"]), MIXED, "amount", "fit"),
}


def learn(estimator, name, rows):
    _, columns, target, method = CASES[name]
    if getattr(estimator, "formula", None):
        return estimator.fit(rows)
    return getattr(estimator, method)(rows[columns], rows[target])


def answers(estimator, name):
    predict = getattr(estimator, "predict_proba", estimator.predict)
    return predict(day(9, 20)[CASES[name][1]])


def write(release):
    """Each pickle holds an estimator, its answers, and its answers after one more day."""
    is_first = "formula" not in inspect.signature(LSSRegressor).parameters
    with zipfile.ZipFile(FOLDER / f"{release}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in list(CASES)[: 3 if is_first else None]:
            estimator = learn(CASES[name][0]().set_params(random_state=0), name, day(0))
            now = answers(estimator, name).tolist()
            getattr(estimator, "effects_", None)  # once read, it is part of an old pickle
            stored = pickle.dumps(estimator)
            later = answers(learn(estimator, name, day(1)), name).tolist()
            archive.writestr(name, pickle.dumps((stored, now, later)))


if __name__ == "__main__":
    write(sys.argv[1])
