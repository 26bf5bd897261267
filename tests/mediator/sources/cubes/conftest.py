import pytest

from tests.mediator.sources.cubes.shop import fill


@pytest.fixture(scope="module", params=["sqlite", "postgres", "mariadb"])
def new_site(request, tmp_path_factory):
    """Makes a shop that a test may change."""
    if request.param == "sqlite":
        return lambda: fill(f"sqlite:///{tmp_path_factory.mktemp('shop') / 'shop.db'}")
    server = request.getfixturevalue(f"{request.param}_server")
    return lambda: fill(server.create_database())


@pytest.fixture(scope="module")
def site(new_site):
    return new_site()


@pytest.fixture
def shop(tmp_path):
    return fill(f"sqlite:///{tmp_path / 'shop.db'}")
