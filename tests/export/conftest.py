import pytest

from tests.export.runtimes import DuckDB, Onnx, Postgres, SQLite, postgres_server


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
def graph():
    return Onnx()


@pytest.fixture(scope="session", params=["duck", "lite", "postgres"])
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session", params=["duck", "lite", "postgres", "graph"])
def runtime(request):
    return request.getfixturevalue(request.param)
