"""DATA on the command line, opened on the cluster."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from lss_dask.cli.console import say
from lss_dask.cli.flags.cluster_options import connect
from lss_dask.cli.flags.data_options import read_options

if TYPE_CHECKING:
    from lss_dask.data.source import Source
    from lss_dask.engine.dataset import Dataset

DATA_HELP = "a file, folder, glob or URL: Zarr, Parquet, CSV, LIBSVM or .npy"


@contextmanager
def open_data(args: argparse.Namespace, **request: Any) -> Iterator[tuple[Source, Dataset]]:
    """`args.data` as a source and its blocks; `request` goes to `open_source`."""
    from lss_dask.data.source import list_files, open_source
    from lss_dask.engine.dataset import Dataset
    from lss_dask.engine.runner import TaskRunner

    options = read_options(args)
    list_files(args.data, options)  # a wrong path should not wait for a cluster to start
    with connect(args), open_source(args.data, TaskRunner(), options=options, **request) as source:
        for note in source.notes:
            say(note)
        with Dataset.from_partitions(source.partitions, source.schema.n_features) as data:
            yield source, data
