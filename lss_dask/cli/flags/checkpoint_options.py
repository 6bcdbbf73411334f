"""The flags that place a fit's checkpoint."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from lss_dask.cli.console import say
from lss_dask.errors import InputError, RunError

if TYPE_CHECKING:
    from lss_dask.data.request import Request
    from lss_dask.engine.checkpoint import Checkpoint
    from lss_dask.solvers.options import FitOptions


def add_checkpoint_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("checkpoint (the same command resumes from it)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--checkpoint", metavar="FOLDER", help="a folder or URL (default: MODEL.checkpoint)")
    add("--no-checkpoint", action="store_true", help="neither write nor use one")


@contextmanager
def checkpointing(
    args: argparse.Namespace, request: Request, options: FitOptions
) -> Iterator[Checkpoint | None]:
    """A store of each pass of a fit, which answers from an earlier run. Success removes it."""
    if args.no_checkpoint:
        yield None
        return
    from lss_dask.data.data_file import file_stamps
    from lss_dask.data.listing import list_files
    from lss_dask.engine.checkpoint import Checkpoint, OtherDataError
    from lss_dask.files.fingerprint import fingerprint
    from lss_dask.solvers.resuming import setting_of

    def data_now() -> str:
        return fingerprint(file_stamps(list_files(args.data, request.options)))

    reading = replace(request.options, storage_options=None, scratch=None), request.columns
    checkpoint = Checkpoint(
        args.checkpoint or f"{args.out}.checkpoint",
        fingerprint(file_stamps(request.files or ())),
        setting_of(options, *reading),
        request.options.storage_options,
        say,
    )
    try:
        yield checkpoint
    except OtherDataError:
        raise
    except InputError:  # the data will be corrected, and the checkpoint would then be in the way
        checkpoint.clear()
        raise
    except (Exception, KeyboardInterrupt):
        with suppress(InputError, RunError):
            if data_now() != checkpoint.data:
                checkpoint.clear()
        if not checkpoint.is_empty:
            say(f"the same command will resume from {checkpoint.folder}")
        raise
    checkpoint.clear()
