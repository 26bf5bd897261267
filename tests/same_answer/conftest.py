import itertools

import pytest

from tests.same_answer.awkward import KINDS

_SERVERS = {"postgresql": "postgres_server", "mysql": "mariadb_server"}


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def new_database(kind, request, tmp_path_factory):
    """A function that gives the URL of a new, empty database of this kind."""
    if kind in _SERVERS:
        return request.getfixturevalue(_SERVERS[kind]).create_database
    folder, numbers = tmp_path_factory.mktemp("sites"), itertools.count()
    return lambda: f"sqlite:///{folder}/{next(numbers)}.db"
