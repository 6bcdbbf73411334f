import pandas as pd
import pyarrow as pa
import pytest

from lss_dask.data.output import check_output, write_tables
from lss_dask.errors import InputError

TABLE = pa.table({"id": ["a,b", 'c"\nd'], "p": [-1.25, 1 / 1024]})


@pytest.mark.parametrize("name", ["out.csv", "out.TSV", "out.csv.gz", "out.parquet"])
def test_pandas_reads_it_back(name, tmp_path):
    path = tmp_path / name
    assert write_tables(iter([TABLE[:0], TABLE, TABLE]), path) == 4
    if name.endswith("parquet"):
        frame = pd.read_parquet(path)
    else:
        frame = pd.read_csv(path, sep="\t" if "TSV" in name else ",")
    assert frame.to_dict("list") == pa.concat_tables([TABLE, TABLE]).to_pydict()


def test_text_cannot_become_a_formula(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1"]
    texts = pa.array([*risky, "-5", "-1.5e3", "a=b"])
    table = pa.table({"=head": texts, "coded": texts.dictionary_encode(), "n": [-1] * 9})
    write_tables([table], tmp_path / "out.csv")
    frame = pd.read_csv(tmp_path / "out.csv", dtype=str)
    safe = ["'" + text for text in risky] + ["-5", "-1.5e3", "a=b"]
    assert frame.to_dict("list") == {"'=head": safe, "coded": safe, "n": ["-1"] * 9}


def test_a_failure_leaves_the_old_file(tmp_path):
    def tables():
        yield TABLE
        raise InputError("bad row")

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(InputError):
        write_tables(tables(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_unknown_extension_is_refused():
    with pytest.raises(InputError, match=r"must end in \.csv"):
        check_output("out.xlsx")
