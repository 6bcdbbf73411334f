import os

import pytest

from tests.export.runtimes import DuckDB, Onnx, Postgres, Spark, SQLite, postgres_server

# Spark needs pyspark and Java, and takes minutes.
DATABASES = ["duck", "lite", "postgres", *["spark"] * bool(os.environ.get("LSS_DASK_TEST_SPARK"))]


@pytest.fixture(scope="session")
def duck():
    return DuckDB()


@pytest.fixture(scope="session")
def lite():
    return SQLite()


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as connection:
        yield Postgres(connection)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = {
        "spark.master": "local[1]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        with SparkSession.builder.config(map=settings).getOrCreate() as session:
            yield Spark(session)


@pytest.fixture(scope="session")
def graph():
    return Onnx()


@pytest.fixture(scope="session", params=DATABASES)
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session", params=[*DATABASES, "graph"])
def runtime(request):
    return request.getfixturevalue(request.param)
