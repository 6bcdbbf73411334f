"""DATA and the model that scores its rows: one that is given, or a quick fit."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from lss_dask.cli import opening
from lss_dask.cli.console import pass_display, say
from lss_dask.cli.flags.cluster_options import connect
from lss_dask.cli.flags.data_options import add_column_arguments, column_options, read_options
from lss_dask.cli.flags.model_options import add_objective_arguments, fit_options
from lss_dask.data.options import Columns
from lss_dask.errors import InputError

if TYPE_CHECKING:
    from lss_dask.data.request import Source
    from lss_dask.engine.dataset import Dataset
    from lss_dask.model.model import Model


def add_scoring_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=opening.DATA_HELP)
    add("--model", metavar="MODEL", help="a model file or a registry; else give --loss, to fit one")
    add("--seed", type=int, default=0, help="default 0")
    add("--json", action="store_true", help="print the result as one JSON object")
    add_column_arguments(parser)
    add_objective_arguments(parser, require_loss=False)
    opening.add_source_arguments(parser)


@contextmanager
def scored_data(
    args: argparse.Namespace, tol: float = 1e-8, keep: Sequence[str] = ()
) -> Iterator[tuple[Source, Dataset, Model]]:
    from lss_dask.model.registry import open_model
    from lss_dask.training import fit_request, open_fit

    if (args.model is None) == (args.loss is None):
        raise InputError("give either --model, or --loss to fit a model first")
    if args.seed < 0:
        raise InputError(f"--seed must be at least 0, not {args.seed}")
    storage, columns = read_options(args).storage_options, column_options(args)
    if args.model:
        _refuse_fitting_flags(args, columns)
        model = open_model(args.model, storage)
        with opening.open_for_model(args, model, keep=keep) as (source, data):
            yield source, data, model
        return
    options = replace(fit_options(args), tol=tol)
    request = fit_request(opening.listed_request(args, columns=columns, keep=keep), options)
    with connect(args), open_fit(partial(opening.open_listed, args, request), options) as training:
        model = training.solve(pass_display())
        if model.warning:
            say(f"warning: {model.warning}")
        yield training.rows.source, training.rows.data, model


def _refuse_fitting_flags(args: argparse.Namespace, columns: Columns) -> None:
    bare = argparse.ArgumentParser()
    add_objective_arguments(bare, require_loss=False)
    given = [key for key, unset in vars(bare.parse_args([])).items() if getattr(args, key) != unset]
    roles = ("target", "weight", "offset", "exposure", "missing", "where")
    defaults = {key: unset for key, unset in vars(Columns()).items() if key not in roles}
    given += [key for key, unset in defaults.items() if getattr(columns, key) != unset]
    if given:
        raise InputError(
            f"--model fixes the objective and the features, so {given[0]} does not apply"
        )
