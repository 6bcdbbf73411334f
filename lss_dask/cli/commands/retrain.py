"""lss-dask retrain"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import pass_display, print_json, say, showing_progress
from lss_dask.cli.flags.cluster_options import add_cluster_arguments, given_cluster_flags
from lss_dask.errors import InputError, spell

if TYPE_CHECKING:
    from lss_dask.retraining.run import Outcome

_SHOWN = (
    "reasons",
    "left_out",
    "metrics",
    "holdout",
    "status",
    "objective",
    "gap",
    "passes",
    "n_rows",
    "n_features",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", metavar="JOB.toml", help="the job file; cluster flags take precedence over it")
    add("--json", action="store_true", help="print the outcome as one JSON object")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--force", action="store_true", help="fit even if data and options are unchanged")
    mode("--check", action="store_true", help="only check the job file, and read no data")
    add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from lss_dask.retraining.job import as_key, load_job

    job = load_job(args.job, given_cluster_flags(args))
    if args.check:
        say(f"{args.job} is a valid job file")
        if args.json:
            print_json({"action": "checked"})
        return 0

    from lss_dask.retraining.run import Retraining

    try:
        retraining = Retraining(job, lambda text: say(spell(text, as_key)), pass_display)
        with showing_progress(job.verbose):
            outcome = retraining.run(args.force)
    except InputError as error:
        raise InputError(spell(error.message, as_key)) from error
    facts: dict[str, Any] = {
        "action": outcome.action,
        "version": outcome.record["number"],
        "current": outcome.current,
        "rows_read": outcome.rows_read,
        **{name: outcome.record.get(name) for name in _SHOWN},
    }
    say(_sentence(outcome), "retrained", **facts)
    if args.json:
        print_json(facts)
    return 4 if outcome.action == "refused" else 0


def _sentence(outcome: Outcome) -> str:
    record, number = outcome.record, outcome.record["number"]
    stays = f"version {outcome.current} stays current" if outcome.current else "none is current"
    if outcome.action == "unchanged":
        return f"data and options are as for version {number}: nothing to do, and {stays}"
    if outcome.action == "refused":
        reasons = "; ".join(record["reasons"])
        if reasons.startswith("partition "):
            reasons += (
                ". Mend the files, name them in data.exclude, or if the change is real run "
                "`lss-dask registry accept`"
            )
        return f"error: version {number} is refused, and {stays}: {reasons}"
    before = record["holdout"]["current"]
    return (
        f"version {number} is now current: {record['status']}, held-out loss "
        f"{record['metrics']['loss']:.6g}"
        + (f" against {before['mean']:.6g}" if before and before["mean"] is not None else "")
        + (f", without {', '.join(record['left_out'])}" if record["left_out"] else "")
    )
