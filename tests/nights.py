"""A nightly job whose true coefficients may drift, ways to spoil a day, and an independent fit."""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from lss_dask import load_model
from lss_dask.data.binary import parquet_rows
from tests.days import SHOPS, SLOPES, run, write_job
from tests.split_keys import split_keys_of

# Each takes the day's rows and those of the last sound day. The words are in the first reason.
SPOILS = {
    "flipped labels": (lambda day, _: day.assign(label=1 - day.label), "'label' is 1."),
    "shuffled labels": (lambda day, _: day.assign(label=day.label.to_numpy()[::-1]), "'label'"),
    "one label": (lambda day, _: day.assign(label=0), "'label' is 0 in all"),
    "no labels": (lambda day, _: day.assign(label=np.nan), "'label' is missing in"),
    "half the labels": (lambda day, _: day.assign(label=day.label.where(day.x0 > 0)), "is missing"),
    "a weak column in cents": (lambda day, _: day.assign(x3=100 * day.x3), "'x3' is "),
    "a weak column in thousands": (lambda day, _: day.assign(x4=day.x4 / 1000), "'x4' is 0.00"),
    "pounds for kilograms": (lambda day, _: day.assign(x3=2.2 * day.x3), "'x3' is 2."),
    "an empty column": (lambda day, _: day.assign(x4=np.nan), "'x4' is empty in 100%"),
    "an empty column of text": (lambda day, _: day.assign(shop=None), "'shop' is empty in 100%"),
    "a column of zeros": (lambda day, _: day.assign(x4=0.0), "'x4' has a single value"),
    "no rows": (lambda day, _: day[:0], "no rows"),
    "a tenth of the rows": (lambda day, _: day[::10], "rows against the usual"),
    "a copy, reordered": (lambda _, last: last[::-1], "a copy of those of day="),
}


@contextmanager
def counting_rows():
    """The rows that are decoded from Parquet, by day."""
    counts, read_rows, column_reader = Counter(), parquet_rows.read_rows, parquet_rows.column_reader

    def rows(file, groups, start, stop, *rest):
        counts[int(file.hive_keys["day"])] += stop - start
        return read_rows(file, groups, start, stop, *rest)

    def columns(file, *rest):
        read = column_reader(file, *rest)
        counts[int(file.hive_keys["day"])] += len(read("label"))
        return read

    with patch.multiple(parquet_rows, read_rows=rows, column_reader=columns):
        yield counts


class Nights:
    """Each day the true slopes move by the share `drift` of their length, in one direction."""

    def __init__(self, folder, rows, window, drift=0.0, **changes):
        self.folder, self.rows, self.window, self.drift = folder, rows, window, drift
        folder.mkdir(exist_ok=True)
        changes["data"] = {"window": window, **changes.get("data", {})}
        self.job, self.day, self.sound = write_job(folder, **changes), 0, {}
        direction = np.random.default_rng(1).standard_normal(len(SLOPES))
        self.step = drift * direction * np.linalg.norm(SLOPES) / np.linalg.norm(direction)

    def start(self, days):
        for _ in range(days):
            self.add()
        result = self.retrain()
        assert result.code == 0, result.err

    def add(self, rows=None, spoil=None):
        """Write the next day. Returns its name."""
        self.day += 1
        rng, rows = np.random.default_rng([11, self.day]), rows or self.rows
        frame = pd.DataFrame(rng.standard_normal((rows, len(SLOPES)))).add_prefix("x")
        margin = frame.to_numpy() @ (SLOPES + self.day * self.step)
        frame["shop"] = rng.choice(list("abc"), rows)
        frame["label"] = 1 * (rng.random(rows) < expit(margin + frame["shop"].map(SHOPS)))
        if spoil:
            frame = spoil(frame, self.sound[max(self.sound)])
        else:
            self.sound[self.day] = frame
        self.sound.pop(self.day - self.window - 1, None)
        self.path(self.day).parent.mkdir(parents=True)
        frame.to_parquet(self.path(self.day), index=False)
        return f"day={self.day}"

    def path(self, day):
        return self.folder / "data" / f"day={day}" / "part.parquet"

    def retrain(self, *flags):
        return run("retrain", self.job, "--json", "--debug", *flags)

    def gap(self):
        """(F - F*) / F* of the current model, on the training rows of the window's sound days."""
        rows = pd.concat(v for day, v in self.sound.items() if day > self.day - self.window)
        X = pd.get_dummies(rows.drop(columns="label"), prefix_sep="=", dtype=float)
        served = load_model(self.folder / "registry")
        assert list(served.feature_names_) == list(X.columns)
        is_training = split_keys_of(X.to_numpy(), X.columns) >= 0.1
        X, y = X.to_numpy()[is_training], rows["label"].to_numpy()[is_training]
        best = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)

        def objective(fit):
            margin = X @ fit.coef_[0] + fit.intercept_[0]
            return np.sum(np.logaddexp(0, margin) - y * margin) + 0.5 * np.sum(fit.coef_**2)

        return objective(served) / objective(best) - 1
