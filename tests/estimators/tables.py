"""One table in every form that users have it."""

import dask.dataframe as dd
import polars as pl
import pyarrow as pa


def _written(write, name):
    def save(table, folder):
        getattr(table, write)(folder / name, index=False)
        return str(folder / name)

    return save


FRAMES = {
    "pandas": lambda table, folder=None: table,
    "dask": lambda table, folder=None: dd.from_pandas(table, npartitions=3),
    "polars": lambda table, folder=None: pl.from_pandas(table),
    "lazy polars": lambda table, folder=None: pl.from_pandas(table).lazy(),
    "arrow": lambda table, folder=None: pa.Table.from_pandas(table, preserve_index=False),
}
FILES = {"parquet": _written("to_parquet", "t.parquet"), "csv": _written("to_csv", "t.csv")}
FORMS = FRAMES | FILES
