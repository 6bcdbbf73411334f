"""Prices rows with nothing but a rating table's workbook."""

import numpy as np
import pandas as pd
from openpyxl import load_workbook


def rated(path, rows):
    """The base rate times each sheet's relativity."""
    book = load_workbook(path, read_only=True)
    found = np.full(len(rows), next(book.worksheets[0].values)[1])
    for sheet in book.worksheets[1:]:
        header, *lines = sheet.values
        count = header.index("relativity")
        table = {line[:count]: line[count] for line in lines}
        keys = [
            _keys(rows[name], {key[k] for key in table}) for k, name in enumerate(header[:count])
        ]
        found = found * [table[key] for key in zip(*keys, strict=True)]
    return found


def _keys(column, listed):
    def key(value):
        if pd.isna(value):
            return "(missing)" if "(missing)" in listed else "(other)"
        if "(other)" in listed:
            return str(value) if str(value) in listed else "(other)"
        return float(f"{value:.16g}")  # as a workbook holds it

    distinct = {value: key(value) for value in column.dropna().unique()}
    return column.astype(object).map(distinct).fillna(key(None)).tolist()
