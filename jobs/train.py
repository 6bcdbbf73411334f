"""Fit a classifier to a Parquet data set from your own driver, and save it.

    python train.py DATA TARGET MODEL [--scheduler ADDRESS]

Copy this where rows need preparing with Dask first. Otherwise `lss-dask train` does the same.
"""

import argparse

import dask.dataframe as dd
from distributed import Client

from lss_dask import LSSClassifier, load_model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("data", "target", "model"):
        parser.add_argument(name)
    parser.add_argument("--scheduler", help="default: a cluster on this machine")
    args = parser.parse_args()

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(args.scheduler) if args.scheduler else Client(**local):
        rows = dd.read_parquet(args.data).dropna(subset=[args.target])
        train, test = rows.random_split([0.9, 0.1], random_state=0)

        estimator = LSSClassifier(random_state=0)
        estimator.fit(train.drop(columns=args.target), train[args.target])
        print(f"{estimator.status_} after {estimator.n_passes_} passes")
        estimator.save(args.model)

        metrics = load_model(args.model).evaluate(test.drop(columns=args.target), test[args.target])
        print(f"held-out accuracy {metrics['accuracy']:.4f}")


if __name__ == "__main__":  # the local cluster's processes import this file
    main()
