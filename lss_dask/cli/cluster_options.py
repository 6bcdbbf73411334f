"""Where a command's work runs."""

from __future__ import annotations

import argparse
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from lss_dask.errors import InputError, RunError


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cluster")
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a running scheduler (default: DASK_SCHEDULER_ADDRESS, or else a local cluster)",
    )
    group.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="processes of the local cluster; 0 uses threads in this process instead",
    )
    group.add_argument("--memory-limit", metavar="SIZE", help="of each local worker, such as 2GB")


@contextmanager
def connect(args: argparse.Namespace) -> Iterator[None]:
    """Make the cluster that the arguments name the current one."""
    address = args.scheduler or (args.workers is None and os.environ.get("DASK_SCHEDULER_ADDRESS"))
    if address and (args.workers is not None or args.memory_limit):
        raise InputError("--workers and --memory-limit are for the local cluster, not --scheduler")
    if args.workers == 0 and not args.memory_limit:
        yield
        return
    if args.workers is not None and args.workers < 1:
        raise InputError("--workers must be at least 0, and at least 1 with --memory-limit")
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if not address:
            address = stack.enter_context(
                LocalCluster(
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    n_workers=args.workers,
                    memory_limit=args.memory_limit or "auto",
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            stack.enter_context(Client(address))
        except OSError as error:
            raise RunError(f"cannot reach the scheduler at {address}: {error}") from error
        yield
