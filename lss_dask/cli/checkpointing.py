"""The checkpoint of `train`: where it lies, and when it is kept or removed."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from lss_dask.cli.console import say
from lss_dask.data.data_file import file_stamps
from lss_dask.data.listing import list_files
from lss_dask.data.request import Request
from lss_dask.engine.checkpoint import Checkpoint, OtherDataError
from lss_dask.errors import InputError, RunError
from lss_dask.files.fingerprint import fingerprint
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.resuming import setting_of


@contextmanager
def checkpointing(
    args: argparse.Namespace, request: Request, options: FitOptions
) -> Iterator[Checkpoint | None]:
    """Give the checkpoint that saves each pass for a rerun, and remove it if the fit succeeds."""
    if args.no_checkpoint:
        yield None
        return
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
            if fingerprint(file_stamps(list_files(args.data, request.options))) != checkpoint.data:
                checkpoint.clear()
        if not checkpoint.is_empty:
            say(f"the same command will resume from {checkpoint.folder}")
        raise
    checkpoint.clear()
