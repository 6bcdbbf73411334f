"""Standard errors, term tests and fit statistics on the command line."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lss_dask.block import BlockFunction
from lss_dask.cli.console import say
from lss_dask.cli.results import tell_statistics
from lss_dask.data.columns.combined import JOIN
from lss_dask.data.names import fold
from lss_dask.data.options import Columns
from lss_dask.data.request import Request, listed
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.opening import open_rows
from lss_dask.errors import InputError, option
from lss_dask.inference.clusters import Clustering, check_clusters
from lss_dask.inference.covariance import Covariance
from lss_dask.inference.likelihood import SumLikelihood, has_likelihood
from lss_dask.inference.standard_errors import covariance
from lss_dask.inference.stored import inference_details
from lss_dask.inference.table import REASONS, checked_level, coefficient_frame
from lss_dask.inference.wald import wald_frame
from lss_dask.model.model import Model
from lss_dask.report.leading import largest_first
from lss_dask.report.text import frame_text

_MOST_LEVELS, _SHOWN_LEVELS = 100, 10


def without_clusters(columns: Columns, args: argparse.Namespace) -> Columns:
    """Drop the cluster columns that are not features. That also checks their names early."""
    names = check_clusters(args.cluster, args.cluster_correction or "gk")
    named = set(map(fold, (*columns.features, *columns.categorical, *columns.hashed)))
    parts = (part.strip() for name in names for part in name.split(JOIN))
    others = [part for part in dict.fromkeys(parts) if fold(part) not in named]
    if others and not columns.features:
        say(f"used for the clusters, and not as features (see --features): {', '.join(others)}")
    return replace(columns, drop=(*columns.drop, *others))


@contextmanager
def naming_clusters(args: argparse.Namespace, columns: Columns) -> Iterator[None]:
    """An error about a column that only `without_clusters` dropped names the user's own flag."""
    try:
        yield
    except InputError as error:
        for name in set(columns.drop) - set(args.drop or ()):
            if (words := f"{name!r}, which {option('drop')} needs") in error.message:
                text = error.message.replace(words, f"{name!r}, which {option('cluster')} needs")
                raise InputError(text) from error
        raise


def _covariance(
    model: Model,
    data: Dataset,
    clustering: Clustering | None,
    location: Any,
    request: Request,
    beside: Sequence[BlockFunction[Any]],
) -> tuple[Covariance, Sequence[Any]]:
    """Compute the covariance, opening `location` again if a cluster column is not a feature."""
    if clustering is None or not clustering.needs_levels:
        reader = clustering.reader(model.schema) if clustering else None
        return covariance(model, data, None, reader, beside)
    data.release()
    request.schema, request.extend = clustering.schema, True
    with open_rows(location, request) as rows:
        for note in request.new_notes():
            if note.startswith("warning: "):
                say(note)
        for name in rows.source.counts.get("filled", {}).keys() - set(model.schema.source_names):
            say(f"warning: the rows that lack {name!r} count as one cluster")
        found = covariance(model, rows.data, None, clustering.reader(rows.schema), beside)
        data.count_passes(rows.data.passes)
    return found


def with_inference(
    model: Model, data: Dataset, args: argparse.Namespace, request: Request
) -> Model:
    """Prints the table, the tests and the statistics, and stores them in the model's details."""
    clustering, beside = None, [SumLikelihood(model)] * has_likelihood(model)
    if args.cluster is not None:
        correction = args.cluster_correction or "gk"
        clustering = Clustering.of(model.reading_schema, args.cluster, correction)
    again = Request(options=request.options, classify=request.classify, files=request.files)
    again.notes, again.told = list(request.notes), len(request.notes)  # so that none is repeated
    found, sums = _covariance(model, data, clustering, args.data, again, beside)
    table = coefficient_frame(model, found, checked_level(args.level))
    tests = wald_frame(model, found)
    if not args.json:
        _print_coefficients(model, found, table)
    if (tests["df"] > 1).any():  # the test of one coefficient is in the table already
        text = frame_text(tests, 6)
        say(f"Wald tests that a term adds nothing:\n{text}", "terms")
    _explain(table, tests)
    for caution in found.cautions:
        say(f"warning: {caution}")
    if "note" in table.attrs:
        say(table.attrs["note"])
    statistics = sums[0].statistics(model, found.n_coefficients, found.marginal) if sums else None
    if statistics:
        tell_statistics(model, statistics)
    details = inference_details(model, found, table, tests, statistics)
    return replace(model, n_passes=data.passes, details=model.details | details)


def _print_coefficients(model: Model, found: Covariance, table: pd.DataFrame) -> None:
    """Print the table. A category with many levels shows only those with the most rows."""
    is_shown, shortened = np.ones(len(found.values), bool), []
    for term in model.schema.terms:
        features = np.arange(term.features.start, term.features.stop)
        if term.is_categorical and len(features) > _MOST_LEVELS and len(found.places(features)):
            commonest = features[largest_first(model.means[features], _SHOWN_LEVELS)]
            is_shown[found.places(np.setdiff1d(features, commonest))] = False
            shortened.append(term.name)
    hidden = ["robust_lower", "robust_upper"]
    hidden += ["z", "p_value", "robust_z", "robust_p_value"] * bool(found.clustering)
    shown = table[is_shown[: len(table)]].drop(columns=hidden)
    print(frame_text(shown, 6), flush=True)
    if shortened:
        say(
            f"only the {_SHOWN_LEVELS} commonest levels of {listed(shortened)} are shown: --json, "
            "or export --format csv, gives them all"
        )


def _explain(table: pd.DataFrame, tests: pd.DataFrame) -> None:
    told = {""}
    for frame, lacked in (table, "standard error or test"), (tests, "test"):
        for reason in dict.fromkeys(frame.get("note", ())):
            if reason not in told:
                names = frame.index.get_level_values(0)[frame["note"] == reason].unique()
                say(f"warning: no {lacked} for {listed(names)} ({reason}): {REASONS[reason]}")
                told.add(reason)
