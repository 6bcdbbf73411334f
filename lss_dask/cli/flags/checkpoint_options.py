"""The flags that place a fit's checkpoint."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from lss_dask.cli.console import say
from lss_dask.cli.flags.data_options import column_options, read_options
from lss_dask.errors import InputError, RunError

if TYPE_CHECKING:
    from lss_dask.data.source import Source
    from lss_dask.solvers.problem import Fit


def add_checkpoint_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("checkpoint (the same command resumes from it)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--checkpoint", metavar="FOLDER", help="a folder or URL (default: MODEL.checkpoint)")
    add("--no-checkpoint", action="store_true", help="neither write nor use one")


@contextmanager
def checkpointing(args: argparse.Namespace, fit: Fit, source: Source) -> Iterator[None]:
    """Store each pass of `fit`, or answer it from an earlier run. Success removes the store."""
    if args.no_checkpoint:
        yield
        return
    from lss_dask.data.listing import file_stamps
    from lss_dask.data.source import list_files
    from lss_dask.engine.checkpoint import Checkpoint, OtherDataError
    from lss_dask.files.fingerprint import fingerprint
    from lss_dask.solvers.resuming import setting_of

    options = read_options(args)

    def data_now() -> str:
        return fingerprint(file_stamps(list_files(args.data, options)))

    reading = replace(options, storage_options=None, scratch=None), column_options(args)
    checkpoint = Checkpoint(
        args.checkpoint or f"{args.out}.checkpoint",
        fingerprint(file_stamps(source.files)),
        setting_of(fit, source.schema, *reading),
        options.storage_options,
        say,
    )
    fit.data.keep_journal(checkpoint)
    try:
        yield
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
    finally:
        fit.data.keep_journal(None)
    checkpoint.clear()
