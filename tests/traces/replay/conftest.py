import pytest

from tests.traces.replay.small_sky import small_sky


@pytest.fixture(scope="package")
def settings(tmp_path_factory):
    return small_sky(tmp_path_factory.mktemp("sky"))
