"""Priority sampling, which holds a weighted sample to a size while partial samples merge.

A row's key is u / rate for a uniform u. The rows with keys under a threshold t are a sample in
which each has the probability min(1, t rate). Sums stay unbiased if t is the least key left out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lss_dask.block import Array, Block


def threshold_for(keys: Array, size: int) -> float:
    """The least key that a sample of `size` rows leaves out, or infinity if it takes them all."""
    return float(np.partition(keys, size)[size]) if len(keys) > size else np.inf


def take_marked(pieces: Sequence[Block], is_kept: Array) -> tuple[Block, ...]:
    """The kept rows of each piece. `is_kept` runs over the rows of all the pieces."""
    masks = np.split(is_kept, np.cumsum([len(piece) for piece in pieces])[:-1])
    return tuple(p.take(np.flatnonzero(mask)) for p, mask in zip(pieces, masks, strict=True))
