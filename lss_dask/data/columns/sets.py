"""Columns with several levels in a cell. Conformed, they are lists of a dictionary's texts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.data.columns.cells import (
    CellError,
    Spelling,
    conform,
    is_list,
    missing_cells,
    only_chunk,
    without_views,
)
from lss_dask.data.levels.order import MISSING_LEVEL, is_null
from lss_dask.data.levels.tokens import Tokens, words_of


def conform_set(column: Any, tokens: Tokens, name: str, spelling: Spelling) -> pa.ListArray:
    """Each cell's levels, without empty ones. A missing cell is null."""
    column = only_chunk(column) if isinstance(column, pa.ChunkedArray) else column
    if is_list(column.type):
        if tokens.words:
            raise CellError(0, name, "words() needs text, and this column holds lists: use C()")
        return _lists(*_elements(column, name), is_null(column), tokens)
    texts = _texts(column, name, spelling)
    if tokens.words:
        ends, codes, levels = _words(texts, tokens.pairs)
    else:
        ends, codes, levels = _elements(pc.split_pattern(texts, tokens.separator), name)
    return _lists(ends, codes, levels, is_null(texts), tokens)


def members_of(cells: pa.Array) -> tuple[Array, pa.Array]:
    """Where each row's levels start among all, shape (n + 1,), and those levels.

    A column of single levels is taken as sets of one.
    """
    if isinstance(cells, pa.ListArray):
        return _ends(cells), cells.flatten()
    is_present = ~missing_cells(cells)
    return np.append(0, np.cumsum(is_present)), cells.filter(is_present)


def count_matrix(ends: Array, codes: Array, width: int) -> Features:
    """The CSR array that counts each row's codes. A code of -1 counts for nothing."""
    ends, codes = _without(ends, codes, codes < 0)
    parts = np.ones(len(codes)), codes.astype(np.int32), ends.astype(np.int32)
    matrix = scipy.sparse.csr_array(parts, shape=(len(ends) - 1, width))
    matrix.sum_duplicates()
    return matrix


def ranges(starts: Array, lengths: Array) -> Array:
    """The runs of numbers from each start on, one after the other."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def _texts(column: pa.Array, name: str, spelling: Spelling) -> pa.Array:
    """Trimmed texts, with null for what is missing."""
    column = without_views(column) if "view" in str(column.type) else column
    if pa.types.is_dictionary(column.type):
        return _texts(column.dictionary, name, spelling).take(column.indices)
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        column = conform(column, "text", name, spelling).dictionary_decode()
    texts = pc.utf8_trim_whitespace(column)
    is_missing = pc.is_in(texts, pa.array(spelling.missing_text, texts.type))
    return pc.if_else(is_missing, None, texts) if is_missing.true_count else texts


def _elements(lists: pa.Array, name: str) -> tuple[Array, Array, pa.Array]:
    """Each row's start, each element's code, and the clean levels that the codes stand for."""
    ends = _ends(lists)
    try:
        cells = conform(lists.flatten(), "text", name, Spelling())
    except CellError as error:
        raise CellError(0, name, error.problem) from None
    distinct = cells.dictionary.dictionary_encode()
    return ends, distinct.indices.to_numpy()[cells.indices.to_numpy()], distinct.dictionary


def _words(texts: pa.Array, with_pairs: bool) -> tuple[Array, Array, pa.Array]:
    """Arrow splits at spaces, so that Python sees only the distinct pieces that need more."""
    lists = pc.ascii_split_whitespace(pc.ascii_lower(texts))
    ends, pieces = _ends(lists), lists.flatten().dictionary_encode()
    codes, levels = pieces.indices.to_numpy(), pieces.dictionary.cast(pa.string())
    is_odd = ~pc.ascii_is_alnum(levels).to_numpy(zero_copy_only=False)
    if is_odd.any():
        split = pa.array(map(words_of, levels.filter(is_odd).to_pylist()), pa.list_(pa.string()))
        starts, lengths = np.arange(len(levels)), np.ones(len(levels), int)
        starts[is_odd], lengths[is_odd] = len(levels) + _ends(split)[:-1], np.diff(_ends(split))
        words = pa.concat_arrays([levels, split.flatten()]).dictionary_encode()
        ends = np.append(0, np.cumsum(lengths[codes]))[ends]
        codes = words.indices.to_numpy()[ranges(starts[codes], lengths[codes])]
        levels = words.dictionary
    return _with_pairs(ends, codes, levels) if with_pairs else (ends, codes, levels)


def _with_pairs(ends: Array, codes: Array, levels: pa.Array) -> tuple[Array, Array, pa.Array]:
    """Each word is followed by its pair with the next, or by -1 at the end of a row."""
    is_last = np.zeros(len(codes) + 1, bool)
    is_last[ends - 1] = True
    firsts = np.flatnonzero(~is_last[:-1])
    pairs = pa.array(codes[firsts].astype(np.int64) * len(levels) + codes[firsts + 1])
    pairs = pairs.dictionary_encode()
    left, right = np.divmod(pairs.dictionary.to_numpy(), max(len(levels), 1))
    both = np.column_stack([codes, np.full(len(codes), -1, codes.dtype)])
    both[firsts, 1] = len(levels) + pairs.indices.to_numpy()
    joined = pc.binary_join_element_wise(levels.take(left), levels.take(right), " ")
    return 2 * ends, both.ravel(), pa.concat_arrays([levels, joined])


def _lists(
    ends: Array, codes: Array, levels: pa.Array, is_missing: Array, tokens: Tokens
) -> pa.ListArray:
    is_empty = np.append(pc.equal(levels, MISSING_LEVEL).to_numpy(zero_copy_only=False), True)
    ends, codes = _without(ends, codes, is_empty[codes])
    if not tokens.counts:
        distinct = count_matrix(ends, codes, max(len(levels), 1))
        ends, codes = distinct.indptr, distinct.indices
    members = pa.DictionaryArray.from_arrays(codes.astype(np.int32, copy=False), levels, safe=False)
    mask = pa.array(is_missing) if is_missing.any() else None
    return pa.ListArray.from_arrays(pa.array(ends, pa.int32()), members, mask=mask)


def _ends(lists: pa.Array) -> Array:
    return np.append(0, np.cumsum(pc.list_value_length(lists).fill_null(0).to_numpy()))


def _without(ends: Array, codes: Array, is_gone: Array) -> tuple[Array, Array]:
    if not is_gone.any():
        return ends, codes
    return np.append(0, np.cumsum(~is_gone))[ends], codes[~is_gone]
