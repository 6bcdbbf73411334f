"""One small table, and the options that send a fit of it down each route of the default solver."""

import numpy as np
import pandas as pd

N = 4000
# A sample of 300 rows spans the few features without the id, but not its 60 levels.
OPTIONS = {
    "driver": {},
    "sampled": {"sample_size": 800},
    "expansion": {"sample_size": 800},
    "pair_tables": {"sample_size": 300},
    "secant": {"sample_size": 300, "max_passes": 300},
}


def table(seed=0, n=N):
    """Its `margin` is the true one, for a test to turn into a target."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    codes = rng.integers(60, size=n)
    frame["id"] = pd.Categorical([f"u{code:02}" for code in codes])
    return frame, (0.6 * frame.a - 0.3 * frame.b + 0.4 * np.sin(codes)).to_numpy(), rng


def design(frame):
    """The features, with the id's levels last."""
    return pd.get_dummies(frame).to_numpy(float)


def fitted(route, kind, frame, y, folder, *arguments, **options):
    model = kind(*arguments, **{"random_state": 0} | OPTIONS[route] | options)
    return refitted(route, model, frame, y, folder)


def refitted(route, model, frame, y, folder):
    if route == "secant":  # a dense array does not say that its columns are levels
        frame = pd.DataFrame(design(frame), columns=[*pd.get_dummies(frame)])
    if route != "expansion":
        return model.fit(frame, y)
    for part in range(4):  # only rows that are dear to read again are sketched
        frame.assign(y=y)[part::4].to_parquet(folder / f"{part}.parquet", index=False)
    return model.fit(str(folder), "y")
