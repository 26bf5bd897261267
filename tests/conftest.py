import itertools

import pytest

from tests.servers import MissingServerError, execute, start_mariadb, start_postgres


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


@pytest.fixture(scope="session")
def new_database(request, tmp_path_factory):
    numbers = itertools.count()

    def create(kind, *statements):
        if kind == "sqlite":
            url = f"sqlite:///{tmp_path_factory.mktemp('site')}/sky {next(numbers)}.db"
            execute(url, "PRAGMA user_version = 1", *statements)
            return url
        fixture = "postgres_server" if kind == "postgresql" else "mariadb_server"
        return request.getfixturevalue(fixture).create_database(statements=statements)

    return create


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


def _fail_if_skipped(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which --no-skips forbids: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_if_skipped((yield), collector.config)
