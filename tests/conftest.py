import pytest

from tests.servers import MissingServerError, start_mariadb, start_postgres


def _server(start):
    try:
        with start() as server:
            yield server
    except MissingServerError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def postgres_server():
    yield from _server(start_postgres)


@pytest.fixture(scope="session")
def mariadb_server():
    yield from _server(start_mariadb)
