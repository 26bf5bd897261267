import pytest

from benchmarks.proxy import Proxy
from tests.federation.sites.members import KINDS, Member, series

ROWS = 30_000


@pytest.fixture
def connected():
    members = []

    def connect(url, **settings):
        members.append(Member(url, **settings))
        return members[-1]

    yield connect
    for member in members:
        member.site.close()


@pytest.fixture
def member_of(new_database, connected):
    return lambda kind, *sql, **settings: connected(new_database(kind, *sql), **settings)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def sky_urls():
    return {}


@pytest.fixture
def sky_url(kind, sky_urls, new_database):
    """Generated stars, which tests must leave as they are."""
    if kind not in sky_urls:
        single = "float" if kind == "mysql" else "real"
        name = "'star ' || i" if kind == "sqlite" else "concat('star ', i)"
        sky_urls[kind] = new_database(
            kind,
            "CREATE TABLE star (id bigint PRIMARY KEY, ra double precision NOT NULL, "
            f"mag {single}, plate integer, name varchar(20))",
            f"INSERT INTO star SELECT i, i * 360e0 / {ROWS}, "
            "CASE WHEN i % 10 > 0 THEN 14 + i % 64 / 8e0 END, i % 100, "
            f"{name} FROM {series(kind, ROWS)}",
            "CREATE VIEW bright AS SELECT id, mag FROM star WHERE mag < 15",
        )
    return sky_urls[kind]


@pytest.fixture
def sky(sky_url, connected):
    return connected(sky_url)


@pytest.fixture
def proxy(sky_url):
    with Proxy.before(sky_url) as proxy:
        yield proxy
