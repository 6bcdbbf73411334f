"""Seeded combinations of loss, penalty, input, weights, ids and options, with data for each."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks.hard_problems import CORNERED, stored, targets
from benchmarks.reference import row_losses
from lss_dask import Loss, LSSClassifier, LSSRegressor

ARRAYS = ("numpy", "csr", "dask array")
TABLES = ("pandas", "dask frame", "parquet", "csv")
CLASSIFYING = ("logistic", "probit", "squared_hinge", "own classifier")
COUNTING = ("poisson", "tweedie", "negative_binomial")
ONE_PASS = ("sgd", "sampled-newton")
PUBLISHED = ("appm-paper", "trust-region")
PARAMETERS = {
    "huber": ("delta", ("auto", "auto", 0.3, 2.0)),
    "quantile": ("quantile", (0.2, 0.5, 0.9)),
    "tweedie": ("power", (1.2, 1.5, 1.8)),
    "negative_binomial": ("theta", ("auto", "auto", 0.7, 4.0)),
}
# How often each choice is drawn, relative to the others in its line.
CHOICES: dict[str, dict[Any, float]] = {
    "loss": {"squared": 3, "huber": 3, "absolute": 1, "quantile": 1, "own regressor": 1}
    | {"poisson": 2, "gamma": 1, "tweedie": 1, "negative_binomial": 3}
    | {"logistic": 5, "probit": 1, "squared_hinge": 2, "own classifier": 1},
    "classes": {2: 2, 3: 1},
    "penalty": {"none": 2, "ridge": 4, "lasso": 2, "elastic net": 2, "groups": 2},
    "bounds": {None: 8, "signs": 1, "box": 1, "named": 1},
    "input": dict.fromkeys(ARRAYS + TABLES, 1),
    "weights": {None: 2, "counts": 1, "reals": 1},
    "levels": {0: 5, 12: 5, 1500: 2, 3000: 2, 5000: 2},
    "second": {None: 1, "crossed": 2, "nested": 1},
    "ids": {"categorical": 5, "absorb": 4, "absorbed slopes": 1, "slopes": 1},
    "path": {None: 10, "holdout": 1, "cv": 1},
    "solver": {"appm": 45, "sketch": 4} | dict.fromkeys(ONE_PASS + PUBLISHED, 1),
    "sampling": {"local": 6, "leverage": 1, "uniform": 1},
    "tol": {1e-4: 1, 1e-6: 2, 1e-8: 2},
}
CHANCES = {
    "penalty_weights": 0.2,
    "standardize": 0.2,
    "no_intercept": 0.12,
    "drop_first": 0.2,
    "class_weight": 0.3,
    "offset": 0.25,
    "sample_size": 0.45,
    "warm_start": 0.15,
    "pure_levels": 0.15,  # levels may have targets that are all 0, or all of one class
}


class PseudoHuber(Loss):
    """A loss of the user's own. It has a finite minimum for real targets and for two classes."""

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return row_losses("pseudo_huber", prediction, y)[0]

    def slope(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return row_losses("pseudo_huber", prediction, y)[1]

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return row_losses("pseudo_huber", prediction, y)[2]

    def __repr__(self) -> str:
        return "PseudoHuber()"


@dataclass(frozen=True, eq=False)
class Case:
    """`table` has the numbers x0, x1, ..., then the id columns, then y and perhaps w and o.

    `drawn` has a value for each key of CHOICES and CHANCES. `options` are the estimator's, and
    `path` those of `regularization_path`.
    """

    seed: int
    drawn: dict[str, Any]
    table: pd.DataFrame
    options: dict[str, Any]
    path: dict[str, Any]
    n_blocks: int

    @property
    def numbers(self) -> list[str]:
        return [name for name in self.table if name.startswith("x")]

    @property
    def ids(self) -> list[str]:
        return [name for name in ("id", "other") if name in self.table]

    def estimator(self) -> LSSClassifier | LSSRegressor:
        kind = LSSClassifier if self.drawn["loss"] in CLASSIFYING else LSSRegressor
        return kind(**self.options)

    def one_hot(self) -> tuple[sp.csr_array, np.ndarray]:
        """The numbers and an indicator for each level, and the column that each came from."""
        blocks = [sp.csr_array(self.table[[name]].to_numpy()) for name in self.numbers]
        blocks += [indicators(self.table[name])[0] for name in self.ids]
        sources = np.repeat(self.numbers + self.ids, [block.shape[1] for block in blocks])
        return sp.hstack(blocks, format="csr"), sources

    def arguments(self, form: str, folder: Path, reads: list[int], share: float = 1.0) -> tuple:
        """X, y, sample_weight and offset for the first `share` of the rows.

        A Dask input notes in `reads` each block that it computes. Files are written to `folder`.
        """
        table = self.table.iloc[: int(share * len(self.table))]
        if form in ARRAYS:
            X = table[self.numbers + self.ids].to_numpy(float)
            if form == "csr":
                X = sp.csr_matrix(self.one_hot()[0][: len(table)])
            elif form == "dask array":
                X = stored(X, self.n_blocks, reads)
            return X, *(table[name].to_numpy() if name in table else None for name in "ywo")
        roles = [name if name in table else None for name in "ywo"]
        roles[0] = None if "formula" in self.options else "y"
        if form == "pandas":
            return table, *roles
        parts = [table.iloc[rows] for rows in np.array_split(range(len(table)), self.n_blocks)]
        if form == "dask frame":

            def read(index: int) -> pd.DataFrame:
                reads.append(index)
                return parts[index]

            blocks = [dask.delayed(read)(index) for index in range(len(parts))]
            return dd.from_delayed(blocks, meta=table.iloc[:0]), *roles
        for index, part in enumerate(parts):
            getattr(part, f"to_{form}")(folder / f"{len(table)}-{index}.{form}", index=False)
        return str(folder / f"{len(table)}-*.{form}"), *roles

    def __str__(self) -> str:
        keys = "input", "classes", "weights", "offset", "levels", "second", "warm_start"
        facts = [f"{key}={self.drawn[key]!r}" for key in keys if self.drawn[key]]
        with np.printoptions(threshold=12, linewidth=1000):
            options = [f"{key}={value!r}" for key, value in (self.options | self.path).items()]
        return f"{len(self.table)} rows, {', '.join(facts)}; {', '.join(options)}"


def indicators(column: pd.Series) -> tuple[sp.csr_array, pd.Index]:
    """A column of 0 and 1 for each level, and the levels in order."""
    codes, levels = pd.factorize(column, sort=True)
    return sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes))), levels


def documented_refusal(drawn: dict[str, Any]) -> str | None:
    """When the docs let this combination be refused: "at once", "after a read" or not at all.

    Only a read can tell the number of classes.
    """
    loss, solver = drawn["loss"], drawn["solver"]
    absorbs = drawn["ids"] in ("absorb", "absorbed slopes")
    has_lasso = drawn["penalty"] not in ("none", "ridge")
    unsuited = (
        absorbs and (drawn["path"] or loss in CORNERED or drawn["input"] in ARRAYS),
        drawn["penalty"] == "groups" and drawn["bounds"] in ("box", "named"),
        solver != "appm" and (absorbs or drawn["bounds"] or drawn["path"]),
        solver != "appm" and drawn["parameter"] == "auto" and loss == "negative_binomial",
        solver == "sketch" and (loss != "squared" or has_lasso),
        solver in PUBLISHED and (loss in CORNERED or "own" in loss or drawn["penalty_weights"]),
    )
    if any(unsuited):
        return "at once"
    needs_two = absorbs or solver in PUBLISHED or loss in ("probit", "own classifier")
    return "after a read" if drawn["classes"] == 3 and (needs_two or drawn["offset"]) else None


def generate(seed: int) -> Case:
    """The seed's case. One in ten is a combination that the docs refuse."""
    rng = np.random.default_rng([21, seed])
    is_refused = rng.random() < 0.1
    while bool(documented_refusal(drawn := _draw(rng))) != is_refused:
        pass
    table = _table(drawn, rng)
    path = {"holdout": {"holdout": 0.25}, "cv": {"cv": 3}}.get(drawn["path"], {})
    if path:
        path["alphas"] = 4 if rng.random() < 0.5 else [1e-2, 1e-3, 1e-4]
    case = Case(seed, drawn, table, {}, path, int(rng.integers(2, 7)))
    case.options.update(_model_options(case, rng) | _penalty_options(case, rng))
    return case


def _draw(rng: np.random.Generator) -> dict[str, Any]:
    """Independent draws, less what has no meaning beside the others."""
    drawn = {name: bool(rng.random() < chance) for name, chance in CHANCES.items()}
    for name, shares in CHOICES.items():
        chances = np.array([*shares.values()]) / sum(shares.values())
        drawn[name] = [*shares][rng.choice(len(shares), p=chances)]
    values = PARAMETERS.get(drawn["loss"], ("", [None]))[1]
    drawn["parameter"] = values[rng.integers(len(values))]
    if drawn["loss"] not in CLASSIFYING:
        drawn |= {"classes": 0, "class_weight": False}
    if drawn["solver"] != "appm":  # these hold dense matrices of the full width
        drawn["levels"] = min(drawn["levels"], 12)
    needs_names = drawn["ids"] != "categorical" and drawn["input"] in ARRAYS
    if not drawn["levels"]:
        drawn |= {"ids": None, "second": None}
    elif needs_names and (drawn["ids"] != "absorb" or rng.random() < 0.9):
        drawn["input"] = TABLES[rng.integers(len(TABLES))]
    if drawn["path"]:  # a path sets alpha itself, and fits a clone
        drawn["warm_start"] = False
        drawn["penalty"] = drawn["penalty"].replace("none", "ridge")
    return drawn


def _table(drawn: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    levels, d = drawn["levels"], int(rng.integers(3, 8))
    n = int(rng.integers(4 * levels, 5 * levels) if levels > 12 else rng.integers(2000, 12_000))
    X = rng.standard_normal((n, d)) @ (np.eye(d) + 0.4 * rng.standard_normal((d, d)))
    X /= X.std(axis=0)
    X[:, 2] *= rng.random(n) < 0.3
    z = X @ (rng.normal(0, d**-0.5, d) * (rng.random(d) < 0.8))
    ids, is_core = {}, np.arange(n) < 3 * levels  # the first rows give each level three
    if levels:
        ids["id"] = np.where(is_core, np.arange(n) // 3, levels * rng.random(n) ** 3).astype(int)
        effect = rng.normal(0, 0.5, levels)[ids["id"]]
        z, X[:, 1] = z + effect, X[:, 1] + effect
        if "slopes" in drawn["ids"]:
            z += rng.normal(0, 0.3, levels)[ids["id"]] * X[:, 0]
    if drawn["second"]:
        count = int(rng.integers(20, 120)) if levels > 12 else 4
        other = ids["id"] % count if drawn["second"] == "nested" else rng.integers(count, size=n)
        z += rng.normal(0, 0.4, count)[other]
        ids["other"] = other if drawn["input"] in ARRAYS else np.char.add("k", other.astype(str))
    X *= 10 ** rng.uniform(-1, 1, d)
    if "slopes" in (drawn["ids"] or "") or rng.random() < 0.3:
        X[:, 0] += rng.choice([10, 300]) * X[:, 0].std()
    table = pd.DataFrame({f"x{j}": X[:, j] for j in range(d)} | ids)
    offset = rng.normal(0, 0.3, n) * drawn["offset"]
    y = _targets(drawn, z + offset, rng)
    if not drawn["pure_levels"]:  # so that no level separates the targets
        position = np.arange(n) % 3
        if drawn["classes"]:
            y = np.where(is_core & (position < drawn["classes"]), position, y)
        elif drawn["loss"] in COUNTING:
            y = np.where(is_core & (position == 0) & (y == 0), 1, y)
    table["y"] = y.astype(int) if drawn["classes"] else y
    if drawn["weights"] == "counts":
        table["w"] = rng.integers(1, 5, n)
    elif drawn["weights"] == "reals":
        table["w"] = rng.lognormal(0, 0.7, n) * (is_core | (rng.random(n) < 0.85))
    if drawn["offset"]:
        table["o"] = offset
    is_sorted = levels and rng.random() < 0.25  # then each block brings new levels
    order = np.argsort(ids["id"], kind="stable") if is_sorted else rng.permutation(n)
    return table.iloc[order].reset_index(drop=True)


def _targets(drawn: dict[str, Any], z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if drawn["classes"]:
        return targets("multinomial" if drawn["classes"] == 3 else "logistic", z, rng)
    if drawn["loss"] in (*COUNTING, "gamma"):
        z = 3 * np.tanh(z / 3)
    if drawn["loss"] == "negative_binomial":
        return rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(z + 1.5))) * 1.0
    return targets(drawn["loss"], z, rng)


def _model_options(case: Case, rng: np.random.Generator) -> dict[str, Any]:
    drawn, ids, form = case.drawn, case.ids, case.drawn["input"]
    loss, solver = drawn["loss"], drawn["solver"]
    options = {"loss": PseudoHuber() if "own" in loss else loss, "random_state": case.seed}
    if loss in PARAMETERS:
        options[PARAMETERS[loss][0]] = drawn["parameter"]
    if drawn["ids"] == "absorb":
        options["absorb"] = ids if rng.random() < 0.75 else ["id"]
    elif drawn["ids"] == "categorical" and form in TABLES:
        options["categorical"] = ids
    elif drawn["ids"] == "categorical" and form != "csr":
        options["categorical"] = [len(case.numbers) + j for j in range(len(ids))]
    elif drawn["ids"] == "slopes":
        terms = [*case.numbers[1:], "C(id)", "x0:C(id)", *ids[1:]]
        options["formula"] = f"y ~ {' + '.join(terms)}"
    elif drawn["ids"] == "absorbed slopes":
        options["formula"] = f"y ~ {' + '.join(case.numbers[1:])} + x0:C(id) | {' + '.join(ids)}"
    if drawn["drop_first"] and "categorical" in options:
        options["drop_first"] = True
    if drawn["no_intercept"]:
        options["fit_intercept"] = False
    if drawn["class_weight"]:
        options["class_weight"] = "balanced" if rng.random() < 0.5 else {0: 0.5, 1: 3.0}
    if drawn["sample_size"]:
        options["sample_size"] = int(len(case.table) * rng.uniform(0.15, 0.4))
    if solver != "appm":
        options["solver"] = solver
    if solver not in ONE_PASS:
        options["tol"] = drawn["tol"]
    takes_sampling = solver in ("appm", *PUBLISHED) and "absorb" not in (drawn["ids"] or "")
    if takes_sampling and drawn["sampling"] != "local":
        options["sampling"] = drawn["sampling"]
    return options


def _penalty_options(case: Case, rng: np.random.Generator) -> dict[str, Any]:
    drawn, penalty = case.drawn, case.drawn["penalty"]
    # A level of a few rows has a small gradient, and a larger alpha would set all of them to 0.
    exponent = rng.uniform(-5, -3) if drawn["levels"] > 12 else rng.uniform(-4, -1.5)
    options: dict[str, Any] = {"alpha": 0.0 if penalty == "none" else float(f"{10**exponent:.2g}")}
    if case.path or (penalty == "ridge" and rng.random() < 0.5):
        del options["alpha"]
    if penalty not in ("none", "ridge"):
        options["l1_ratio"] = {"lasso": 1.0, "elastic net": 0.5}.get(penalty, rng.choice([0.8, 1]))
        options["l1_ratio"] = float(options["l1_ratio"])
    if penalty == "groups" and not case.ids:
        options["groups"] = np.arange(len(case.numbers)) // 2
    elif penalty == "groups":
        is_coded = drawn["input"] == "csr"
        sources = np.unique(case.one_hot()[1], return_inverse=True)[1]
        options["groups"] = sources if is_coded else "columns"
    if drawn["bounds"]:
        named = {"x1": (0.0, 0.05), "x2": (None, -0.01)}
        options["bounds"] = {"signs": (0, None), "box": (-0.2, 0.3), "named": named}[
            drawn["bounds"]
        ]
    if drawn["penalty_weights"]:
        options["penalty_weights"] = {"x1": 0.0, "x2": 5.0}
        if drawn["ids"] == "categorical" and drawn["input"] in TABLES:
            options["penalty_weights"][case.ids[-1]] = float(rng.choice([0, 0.3]))
    if drawn["standardize"]:
        options["standardize"] = True
    return options
