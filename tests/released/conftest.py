import pytest

from tests.released.federation import HERE, SERVICE, prepare, serve


@pytest.fixture(scope="session")
def new_folder(tmp_path_factory):
    if not HERE.exists():
        pytest.skip(f"the release's sites are reached through {HERE}, which only Linux has")
    return lambda *arguments: prepare(tmp_path_factory.mktemp("released"), *arguments)


@pytest.fixture
def enter(new_folder, monkeypatch):
    """Prepares a folder, and makes it the working one."""
    return lambda *arguments: monkeypatch.chdir(new_folder(*arguments))


@pytest.fixture(scope="module")
def service(new_folder):
    """The URL of a service on the release's cache file and jobs."""
    with serve(new_folder(SERVICE, "cache")) as url:
        yield url
