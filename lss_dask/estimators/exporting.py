"""A fitted estimator as SQL or ONNX."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sklearn.utils.validation import check_is_fitted

if TYPE_CHECKING:
    import pandas as pd

    from lss_dask.export.scoring import Scoring
    from lss_dask.model.model import Model


class Exporting:
    _model: Model

    def to_sql(
        self,
        dialect: str = "duckdb",
        *,
        output: str = "prediction",
        label: Any = None,
        offset: str | float | None = None,
        exposure: str | float | None = None,
        lookup: str | None = None,
    ) -> str:
        """One SQL expression over the raw columns, which is NULL where `predict` would refuse.

        `dialect` is "duckdb", "sqlite", "postgres" or "spark". `output` is "prediction",
        "probability" or "margin"; the last two are of the class `label`, by default the second of
        two. `offset` or `exposure`, a column's name or a number, replaces the model's. With
        `lookup`, the name of a table that holds `lookup_table()`, categories of over 1,000 levels
        are read from there. The text grows with the number of features that stay in it.
        """
        from lss_dask.export.sql import to_sql

        return to_sql(self._scoring(offset, exposure), dialect, output, label, lookup)

    def lookup_table(self) -> pd.DataFrame:
        """The rows for `to_sql(lookup=...)`: a text key, which needs an index, and a double.

        There is a row for each level and output of each category of over 1,000 levels.
        """
        from lss_dask.export.sql import lookup_table

        return lookup_table(self._scoring(0.0, None)).to_pandas()

    def to_onnx(
        self,
        *,
        output: str | None = None,
        label: Any = None,
        offset: str | float | None = None,
        exposure: str | float | None = None,
    ) -> Any:
        """An `onnx.ModelProto` with an input for each raw column, of shape (n,).

        Categories are strings, and all else is double. The outputs are `prediction` and, where
        there are any, `probabilities` of shape (n, classes); or the one `output`, as in `to_sql`.
        """
        from lss_dask.export.onnx_graph import to_onnx

        return to_onnx(self._scoring(offset, exposure), output, label)

    def _scoring(self, offset: str | float | None, exposure: str | float | None) -> Scoring:
        from lss_dask.export.scoring import Scoring

        check_is_fitted(self)
        return Scoring(self._model, offset, exposure)
