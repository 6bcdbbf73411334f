"""Fit a robust regression to rows that can be read only once, saving the model as they arrive.

    produce-rows | python stream.py TARGET MODEL [--rows N]

Copy this and replace `batches` with your own source: a queue, a cursor or a socket. Memory holds
one batch and a summary of fixed size, however long the stream is. For CSV that needs no
preparing, `lss-dask sketch build -` also reads once.
"""

import argparse
import sys
from collections.abc import Iterator

import pandas as pd

from lss_dask import LSSRegressor


def batches(rows: int) -> Iterator[pd.DataFrame]:
    yield from pd.read_csv(sys.stdin, chunksize=rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("target")
    parser.add_argument("model")
    parser.add_argument("--rows", type=int, default=500_000, help="in a batch")
    args = parser.parse_args()

    estimator = LSSRegressor("huber", solver="sampled-newton", warm_start=True, random_state=0)
    seen = 0
    for batch in batches(args.rows):
        if args.target not in batch:
            parser.error(f"no column {args.target!r} among {list(batch.columns)}")
        labelled = batch.dropna(subset=[args.target])
        if labelled.empty:
            continue
        X, y = labelled.drop(columns=args.target), labelled[args.target]
        # Scoring a batch before it is learnt gives a held-out figure for nothing.
        score = f"; R^2 of this batch beforehand {estimator.score(X, y):.4f}" if seen else ""
        estimator.partial_fit(X, y).save(args.model)  # atomic, so readers never see half a model
        seen += len(y)
        print(f"fitted to {seen:,} rows{score}", flush=True)
    if not seen:
        parser.error("the stream had no row with a target")


if __name__ == "__main__":
    main()
