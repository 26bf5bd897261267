"""Pooling, cancelling, and sites that misbehave."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from federation.errors import CancelledError, QueryError, SiteError
from federation.io_context import Cancellation, IOContext
from federation.sites.protocol import KeyRange
from tests.federation.sites.conftest import ROWS
from tests.federation.sites.members import SERVERS, rows_of
from tests.servers import execute

ENDLESS = "SELECT count(*) FROM star a, star b, star c WHERE a.ra + b.ra + c.ra < 0"
HUGE = "SELECT a.name, b.ra FROM star a, star b"
RUNNING = {
    "postgresql": "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() "
    "AND state = 'active' AND application_name = 'bypass-yield'",
    "mysql": "SELECT 1 FROM information_schema.processlist "
    "WHERE db = DATABASE() AND command <> 'Sleep' AND id <> CONNECTION_ID()",
}


def comes_to_rest(member):
    for _ in range(200):
        if member.kind == "sqlite" or not member.direct(RUNNING[member.kind]):
            return True
        time.sleep(0.05)
    return False


def cancelled_soon():
    io = IOContext()
    threading.Timer(0.2, io.cancellation.cancel).start()
    return io


@pytest.mark.parametrize("code", ["cancelled", "timeout"])
def test_a_cancelled_query_stops_at_the_site(sky_url, connected, code):
    member = connected(sky_url, max_connections=1)
    member.bind(ENDLESS)
    with pytest.raises(CancelledError) as raised:
        member.run(
            ENDLESS, cancelled_soon() if code == "cancelled" else IOContext(Cancellation(0.2))
        )
    assert raised.value.code == code
    assert comes_to_rest(member)
    assert rows_of(member.run("SELECT count(*) FROM star")) == [(ROWS,)]


@pytest.mark.parametrize("kind", SERVERS)
def test_closing_a_stream_stops_the_site(sky):
    with closing(sky.site.run(sky.bind(HUGE), io := IOContext())) as batches:
        assert len(next(batches))
    assert comes_to_rest(sky)
    assert 0 < io.bytes < 30_000_000


def test_waiting_for_a_connection_can_be_cancelled(sky_url, connected):
    member = connected(sky_url, max_connections=1)
    table = member.table("star")
    with closing(member.site.load(table, table.columns, None, KeyRange(), IOContext())) as holder:
        next(holder)
        with pytest.raises(CancelledError):
            member.run("SELECT 1", cancelled_soon())
    assert rows_of(member.run("SELECT 1")) == [(1,)]


def test_threads_share_connections_and_streams(sky_url, connected):
    member = connected(sky_url, max_connections=2)
    batches = member.site.run(member.bind("SELECT * FROM star"), IOContext())
    rows = 0
    while True:
        with ThreadPoolExecutor(1) as thread:
            if (batch := thread.submit(next, batches, None).result()) is None:
                break
        rows += len(batch)
    assert rows == ROWS
    with ThreadPoolExecutor(8) as threads:
        answers = threads.map(
            member.run, [f"SELECT id FROM star WHERE id = {n}" for n in range(1, 41)]
        )
    assert [answer[0][0].as_py() for answer in answers] == list(range(1, 41))


@pytest.mark.parametrize("statement", ["DELETE FROM t RETURNING x", "CREATE TABLE u (x integer)"])
def test_the_site_itself_refuses_writes(kind, member_of, statement):
    member = member_of(
        kind, "CREATE TABLE t (x integer)", "INSERT INTO t VALUES (1)", version_query=statement
    )
    with pytest.raises(QueryError, match="site sky"):
        member.site.version(IOContext())
    assert member.direct("SELECT x FROM t") == [(1,)]
    assert len(member.catalogue.tables) == 1


def test_sqlite_attaches_no_other_file(member_of, tmp_path):
    member = member_of("sqlite", version_query=f"ATTACH '{tmp_path}/other.db' AS other")
    with pytest.raises(QueryError, match="not authorized"):
        member.site.version(IOContext())


def test_the_version_follows_the_data(kind, member_of):
    member = member_of(kind, "CREATE TABLE t (x integer)", version_query="SELECT count(*) FROM t")
    before = member.site.version(IOContext())
    member.direct("INSERT INTO t VALUES (1)")
    assert (before, member.site.version(IOContext())) == ("0", "1")


def test_sqlite_follows_a_replaced_file(member_of, tmp_path):
    member = member_of("sqlite", version_query="PRAGMA user_version")
    assert member.site.version(IOContext()) == "1"
    execute(f"sqlite:///{tmp_path}/new.db", "PRAGMA user_version = 2")
    os.replace(tmp_path / "new.db", member.url.removeprefix("sqlite:///"))
    assert member.site.version(IOContext()) == "2"


@pytest.mark.parametrize("kind", SERVERS)
class TestFaultyLinks:
    def test_a_rejected_query_keeps_its_connection(self, proxy, connected):
        member = connected(proxy.url)
        for sql in ("SELECT sin(1, 2, 3)", "SELECT id * 9223372036854775807 FROM star"):
            with pytest.raises(QueryError, match="site sky rejects"):
                member.run(sql)
        assert (rows_of(member.run("SELECT 1")), proxy.connections) == ([(1,)], 1)

    def test_a_stale_connection_is_replaced(self, proxy, connected):
        member = connected(proxy.url)
        member.run("SELECT 1")
        proxy.cut()
        assert (rows_of(member.run("SELECT 1")), proxy.connections) == ([(1,)], 2)

    def test_a_reply_that_breaks_off_is_an_error(self, proxy, connected):
        member = connected(proxy.url)
        member.run("SELECT 1")
        proxy.reset()
        proxy.cut(after=1_000_000)
        with pytest.raises(SiteError, match="site sky"):
            member.run("SELECT * FROM star", io := IOContext())
        assert io.bytes == pytest.approx(proxy.bytes, rel=0.05)
        assert len(member.run("SELECT * FROM star")) == ROWS

    @pytest.mark.parametrize("warm", [True, False])
    def test_a_stalled_site_ends_at_the_deadline(self, sky, proxy, connected, warm, monkeypatch):
        monkeypatch.setattr(f"federation.sites.{sky.kind}.connection.CANCEL_TIMEOUT", 0.2)
        site, query = connected(proxy.url).site, sky.bind("SELECT 1")
        if warm:
            list(site.run(query, IOContext()))
        proxy.stall()
        with pytest.raises(CancelledError, match="deadline"):
            list(site.run(query, IOContext(Cancellation(0.2))))
        proxy.resume()
        assert len(next(site.run(query, IOContext()))) == 1

    def test_a_refused_login_names_the_site_and_not_the_password(self, sky_url, connected):
        scheme, _, address = sky_url.replace("@", "://").split("://")
        with pytest.raises(SiteError, match="site sky") as raised:
            connected(f"{scheme}://stranger:secret@{address}").site.reflect(IOContext())
        assert "secret" not in str(raised.value)
