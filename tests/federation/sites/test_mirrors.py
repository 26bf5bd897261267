import socket

import pytest

from benchmarks.proxy import Proxy
from federation.errors import SettingsError, SiteError
from federation.settings import SiteSettings
from federation.sites import open_site
from federation.sites.identity import address_of
from mediator.core import Mediator
from tests.federations import ask, settings_for
from tests.servers import execute

TABLE = ["CREATE TABLE t (id int PRIMARY KEY)", "INSERT INTO t VALUES (1), (2)"]
SQL = "SELECT id FROM t ORDER BY id"


@pytest.fixture
def copies(postgres_server):
    return [postgres_server.create_database(statements=TABLE) for _ in range(2)]


def mirrored(folder, first, second, **site):
    return Mediator(settings_for(folder, {"pg": first}, site={"mirrors": (second,), **site}))


def test_bypasses_go_to_the_quicker_mirror_and_fail_over(tmp_path, copies):
    with (
        Proxy.before(copies[0]) as slow,
        Proxy.before(copies[1]) as quick,
        mirrored(tmp_path, slow.url, quick.url) as mediator,
    ):
        mediator.statistics(mediator.catalogue.find_table("t"))
        slow.latency = 1.0
        for _ in range(2):
            ask(mediator, SQL)
        before = slow.bytes
        assert [ask(mediator, SQL)[0] for _ in range(4)] == [[(1,), (2,)]] * 4
        assert slow.bytes == before
        quick.close()
        slow.latency = 0
        assert ask(mediator, SQL)[0] == [(1,), (2,)]
        slow.close()
        with pytest.raises(SiteError, match="pg"):
            ask(mediator, SQL)


def test_it_starts_and_loads_from_a_mirror_while_the_first_is_down(tmp_path, copies):
    with Proxy.before(copies[0]) as gone:
        pass
    with mirrored(tmp_path, gone.url, copies[1]) as mediator:
        mediator.load("t")
        rows, answer = ask(mediator, SQL)
        assert (rows, answer.subqueries[0].decision) == ([(1,), (2,)], "cache")


@pytest.mark.parametrize(
    "change", ["DELETE FROM t WHERE id = 2", "ALTER TABLE t ALTER id TYPE text"]
)
def test_a_mirror_of_another_version_or_schema_is_not_used(tmp_path, copies, change):
    execute(copies[1], change)
    with mirrored(tmp_path, *copies, version_query="SELECT count(*) FROM t") as mediator:
        assert [ask(mediator, SQL)[0] for _ in range(4)] == [[(1,), (2,)]] * 4


def test_a_mirror_that_changes_later_is_neither_used_nor_believed(tmp_path, copies, caplog):
    with (
        Proxy.before(copies[0]) as first,
        mirrored(
            tmp_path, first.url, copies[1], version_query="SELECT count(*) FROM t"
        ) as mediator,
    ):
        first.latency = 0.05
        for _ in range(2):
            ask(mediator, SQL)
        execute(copies[1], "DELETE FROM t WHERE id = 2")
        # Which of the two looks quicker depends on the machine, but each has its turn at last.
        for _ in range(300):
            assert ask(mediator, SQL)[0] == [(1,), (2,)]
            if "another version" in caplog.text:
                break
        mediator.load("t")
        first.close()
        assert ask(mediator, SQL)[0] == [(1,), (2,)]


def test_mirrors_are_of_one_kind():
    with pytest.raises(SettingsError, match="must be sqlite sites too"):
        open_site(SiteSettings("a", "sqlite:///a.db", mirrors=("mysql://127.0.0.1/a",)))


def test_an_address_is_the_same_for_any_account_and_differs_by_database_and_machine(monkeypatch):
    same = [
        "postgresql://anna:p%40ss@127.0.0.1/dr7",
        "postgres://LOCALHOST:5432/dr7?user=ben&password=x&sslmode=require",
        "postgresql://dr7@localhost",
    ]
    others = [
        "postgresql://anna@127.0.0.1/dr8",
        "postgresql://anna@127.0.0.1:5433/dr7",
        "postgresql://anna@127.0.0.1/dr7?options=-csearch_path%3Dmine",
        "mysql://anna@127.0.0.1:5432/dr7",
    ]
    (address,) = set(map(address_of, same))
    assert len({address, *map(address_of, others)}) == 5
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    assert address_of(same[0]) != address
