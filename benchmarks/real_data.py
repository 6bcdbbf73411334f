"""Real problems as dense matrices."""

from __future__ import annotations

import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd

from lss_dask.cli.commands.demo import CATEGORIES, NUMBERS, read_flights

PUBLIC_DATA = Path(os.environ.get("LSS_DASK_DATA", Path(__file__).parents[2] / "shared" / "data"))
FASHION = Path("/usr/share/datasets/fashion-mnist")  # from Debian's dataset-fashion-mnist


def flights(loss: str = "logistic") -> tuple[np.ndarray, np.ndarray]:
    """327,346 x 138. The target is the arrival delay, or whether it is over 15 minutes."""
    table = read_flights()
    X = pd.get_dummies(table[NUMBERS + CATEGORIES]).to_numpy(float)
    delay = table["arr_delay"].to_numpy(float)
    return np.ascontiguousarray(X), (delay > 15).astype(float) if loss == "logistic" else delay


def claims(folder: Path = PUBLIC_DATA) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """freMTPL2freq, 678,013 x 42 without first levels: features, claim counts and exposures."""
    table = pd.read_csv(folder / "csv" / "freMTPL2freq.csv.gz")
    features = table.drop(columns=["IDpol", "ClaimNb", "Exposure"])
    X = np.ascontiguousarray(pd.get_dummies(features, drop_first=True).to_numpy(float))
    return X, table["ClaimNb"].to_numpy(float), table["Exposure"].to_numpy(float)


def fashion(folder: Path = FASHION) -> tuple[np.ndarray, np.ndarray]:
    """Fashion-MNIST's 60,000 images (Zalando Research), with pixels from 0 to 1 in float32."""
    images, labels = (
        np.frombuffer(gzip.decompress((folder / f"train-{name}-ubyte.gz").read_bytes()), np.uint8)
        for name in ("images-idx3", "labels-idx1")
    )
    return images[16:].reshape(-1, 784) / np.float32(255), labels[8:].astype(float)
