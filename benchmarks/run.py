"""Runs the benchmarks, and writes their tables and plots into docs/benchmarks.md."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    combinations,
    cost_model,
    costs,
    effects,
    events,
    formulas,
    honesty,
    in_memory,
    lanes,
    lasso,
    mixed,
    object_storage,
    on_cluster,
    out_of_core,
    reads,
    scaling,
)
from benchmarks.page import Page

PARTS = {
    part.__name__: part
    for part in (
        in_memory.peers,
        in_memory.sparse,
        in_memory.classes,
        lasso.lasso,
        in_memory.sampling,
        on_cluster.cluster,
        reads.reads,
        reads.seeds,
        reads.paths,
        effects.effects_reads,
        effects.effects_options,
        effects.effects,
        effects.effects_clicks,
        effects.effects_large,
        formulas.formulas,
        events.events,
        events.events_memory,
        events.one_event,
        mixed.variances,
        mixed.variances_large,
        mixed.variances_coverage,
        mixed.variances_held_out,
        honesty.honesty,
        combinations.combinations,
        out_of_core.storage,
        costs.passes,
        lanes.lanes,
        costs.memory,
        costs.start,
        costs.commands,
        scaling.waiting,
        scaling.files,
        scaling.workers,
        object_storage.requests,
        object_storage.fetched,
        object_storage.mishaps,
        cost_model.cost_model,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="fewer rows, written to build/")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if len(args.parts) == 1:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[args.parts[0]](Page(args.quick, Path(scratch)))
        return
    for part in args.parts or PARTS:  # a process each, since a race cannot fork beside threads
        command = [sys.executable, "-m", "benchmarks.run", part, *["--quick"] * args.quick]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
