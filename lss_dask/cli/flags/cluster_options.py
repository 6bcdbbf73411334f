"""Where a command's work runs."""

from __future__ import annotations

import argparse
from contextlib import AbstractContextManager
from typing import Any

from lss_dask.cli.flags.data_options import given_flags
from lss_dask.engine.cluster import CONNECT_SECONDS, WORKER_SECONDS, ClusterOptions, use_cluster


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("cluster").add_argument
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="a running scheduler (default: DASK_SCHEDULER_ADDRESS, or else threads here)",
    )
    add("--scheduler-file", metavar="FILE", help="the file that a scheduler writes its address to")
    add("--tls-ca-file", metavar="FILE", help="the authority of the cluster's certificates")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="its key, unless the certificate's file holds it")
    add("--wait-for-workers", type=int, metavar="N", help="start once there are N (default 1)")
    add(
        "--connect-timeout",
        type=float,
        metavar="SECONDS",
        help=f"to reach the scheduler (default {CONNECT_SECONDS:g})",
    )
    add(
        "--worker-timeout",
        type=float,
        metavar="SECONDS",
        help=f"to wait for workers, at the start or when all are gone (default {WORKER_SECONDS:g})",
    )
    add(
        "--workers",
        type=int,
        metavar="N",
        help="start a local cluster of N processes; 0 uses threads, and keeps no rows in memory",
    )
    add("--memory-limit", metavar="SIZE", help="of each local worker, such as 2GB")


def given_cluster_flags(args: argparse.Namespace) -> dict[str, Any]:
    return given_flags(args, ClusterOptions)


def connect(args: argparse.Namespace) -> AbstractContextManager[None]:
    """Make the cluster that the arguments name the current one."""
    return use_cluster(ClusterOptions(**given_cluster_flags(args)))
