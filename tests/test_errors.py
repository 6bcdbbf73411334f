"""Messages carry the options that they name, and each front end spells them."""

import ast
import pickle
import re
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pytest

import lss_dask
from lss_dask.cli.flags.spelling import as_flag
from lss_dask.cli.main import build_parser
from lss_dask.data.columns.cells import CellError
from lss_dask.data.options import Columns, ReadOptions
from lss_dask.errors import (
    COLUMN_ARGUMENTS,
    READ_OPTIONS,
    InputError,
    InputWarning,
    Option,
    as_argument,
    option,
    spell,
)
from lss_dask.retraining.job import as_key
from lss_dask.solvers.options import FitOptions


def test_no_string_below_the_command_line_has_a_flag():
    package = Path(lss_dask.__file__).parent
    flag = re.compile(r"(?<![\w-])--[a-z]|\s--$")  # the second comes before an f-string's field
    found = [
        f"{path}:{node.lineno}"
        for path in package.rglob("*.py")
        if not path.is_relative_to(package / "cli")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        if flag.search(node.value)
    ]
    assert not found


@pytest.mark.parametrize(
    ("named", "flag", "argument", "key"),
    [
        (Option("drop_first"), "--drop-first", "`drop_first`", "data.drop_first"),
        (Option("weight"), "--weight", "`sample_weight`", "data.weight"),
        (Option("hashed"), "--hash", 'read_options["hashed"]', "data.hashed"),
        (Option("solver", "sgd"), "--solver sgd", "solver='sgd'", 'model.solver = "sgd"'),
        (Option("seed", 0), "--seed 0", "random_state=0", "model.seed = 0"),
        (Option("absorb", ["a"]), "--absorb a", "absorb=['a']", 'model.absorb = ["a"]'),
        (Option("classify", True), "--loss logistic", "LSSClassifier", 'model.loss = "logistic"'),
        (Option("cv", 3), "--cv 3", "cv=3", None),
    ],
)
def test_each_front_end_spells_an_option(named, flag, argument, key):
    assert (as_flag(named), as_argument(named), as_key(named)) == (flag, argument, key)


def test_every_option_of_a_fit_has_its_flag():
    train = build_parser("train")._subparsers._group_actions[0].choices["train"]
    names = [*(field.name for field in fields(FitOptions)), "cv", "holdout", "alphas"]
    flags = {as_flag(Option(name)).split()[0] for name in [*names, *READ_OPTIONS]}
    assert flags <= train._option_string_actions.keys()


def test_python_can_give_every_option_for_reading():
    names = {field.name for options in (Columns, ReadOptions) for field in fields(options)}
    assert names == {*READ_OPTIONS, *COLUMN_ARGUMENTS}


@pytest.mark.parametrize(
    "kind", [InputError, InputWarning, lambda text: CellError(0, "x", text).after(2)]
)
def test_options_survive_pickling(kind):
    error = pickle.loads(pickle.dumps(kind(f"see {option('quote')} or {option('alpha', 0.5)}")))
    assert error.options == [Option("quote"), Option("alpha", 0.5)]
    assert str(error).endswith('see read_options["quote"] or alpha=0.5')
    assert spell(error.message, as_flag).endswith("see --quote or --alpha 0.5")


def test_a_users_text_is_not_respelled():
    frame = pd.DataFrame({"--drop": [1.0, 2.0], '["cv", 3]': [1.0, 2.0], "\ufdd0": [0.0, 1.0]})
    with pytest.raises(InputError) as caught:
        lss_dask.LSSRegressor().fit(frame, "--weight")
    assert "no column '--weight', which `y` needs" in str(caught.value)
    assert 'Its columns are --drop, ["cv", 3], ' in str(caught.value)
