from contextlib import ExitStack

import pytest

from tests.dachs import start_dachs
from tests.servers import MissingServerError
from tests.skyserver_stand_in import start_skyserver


@pytest.fixture(scope="session")
def dachs():
    with ExitStack() as stack:
        try:
            started = stack.enter_context(start_dachs())
        except MissingServerError as error:
            pytest.skip(str(error))
        yield started


@pytest.fixture(scope="session")
def running_skyserver():
    with start_skyserver() as stand_in:
        yield stand_in


@pytest.fixture
def skyserver(running_skyserver):
    running_skyserver.reset()
    return running_skyserver
