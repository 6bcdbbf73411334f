import pytest

from lss_dask.retraining.job import load_job
from lss_dask.retraining.window import find_window, series_of
from tests.days import write_job

NULL = "__HIVE_DEFAULT_PARTITION__"


def window_of(folder, names, **data):
    for name in names.split():
        (folder / "data" / name).mkdir(parents=True, exist_ok=True)
        (folder / "data" / name / "part.parquet").touch()
    found = find_window(load_job(write_job(folder, data={"path": "data", **data})))
    return " ".join(partition.name for partition in found.partitions)


@pytest.mark.parametrize(
    ("names", "newest"),
    [
        ("c=DE/day=9 c=DE/day=10 c=FR/day=8 c=FR/day=9", "c=FR/day=9 c=DE/day=10"),
        ("store=1/dt=1 store=1/dt=2 store=2/dt=1", "store=2/dt=1 store=1/dt=2"),
        ("DE/2026-01-01 DE/2026-01-02 FR/2026-01-02", "DE/2026-01-02 FR/2026-01-02"),
        ("year=2025/month=12 year=2026/month=1", "year=2026/month=1"),
        ("2025/12/31 2026/01/01", "2026/01/01"),
        ("batch=1/run=2 batch=2/run=1", "batch=2/run=1"),
        (f"day=1 day=2 day={NULL}", "day=2"),
        (f"c={NULL}/day=1 c=DE/day=1 c=DE/day={NULL}", f"c=DE/day=1 c={NULL}/day=1"),
    ],
)
def test_the_newest_of_each_series(tmp_path, names, newest):
    assert window_of(tmp_path, names, window=1) == newest


def test_partitions_are_compared_within_their_series():
    assert series_of("c=DE/day=1") == series_of("day=2/c=DE") != series_of("c=FR/day=1")
    assert series_of("year=1/month=1") == series_of("year=2/month=2") != series_of(f"year={NULL}")


@pytest.mark.parametrize(
    ("glob", "left"),
    [
        ("day=2", "c=DE/day=1 c=FR/day=1"),
        ("c=DE", "c=FR/day=1"),
        ("data/*/day=1/*.parquet", "c=DE/day=2"),
        ("**/c=F?/**", "c=DE/day=1 c=DE/day=2"),
        ("dat*", "c=DE/day=1 c=FR/day=1 c=DE/day=2"),
    ],
)
def test_exclude(tmp_path, glob, left):
    assert window_of(tmp_path, "c=DE/day=1 c=DE/day=2 c=FR/day=1", exclude=[glob]) == left
