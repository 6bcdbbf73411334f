"""The split keys of plain arrays, by which tests find the rows that a fit holds out."""

from lss_dask.block import Block
from lss_dask.sampling.holdout import SplitKeys, feature_keys


def split_keys_of(X, names):
    return SplitKeys(feature_keys(names)).of(Block(X))
