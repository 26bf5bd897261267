"""The bytes that a request books, against a proxy's count and the transfer model's prediction."""

from types import SimpleNamespace

import pytest

from federation.errors import QueryError
from federation.io_context import IOContext
from federation.sites.protocol import KeyRange
from tests.federation.sites.members import SERVERS

QUERIES = [
    "SELECT ra FROM star WHERE id = 7",
    "SELECT id, name FROM star WHERE id < 0",
    "SELECT plate, count(*), avg(mag), avg(id) FROM star GROUP BY plate",
    "SELECT * FROM star",
    f"SELECT mag FROM star WHERE id IN ({', '.join(map(str, range(2000)))})",
]


@pytest.mark.parametrize("kind", SERVERS)
@pytest.mark.parametrize("kernel", [True, False], ids=["kernel", "reckoned"])
def test_trips_agree_with_a_proxy(kind, proxy, connected, kernel, monkeypatch):
    if not kernel:
        monkeypatch.setattr("federation.sites.meter.sys", SimpleNamespace(platform="darwin"))
    member = connected(proxy.url, version_query="SELECT max(id) FROM star;")
    site = member.site

    def check(work):
        proxy.reset()
        work(io := IOContext())
        assert io.bytes == pytest.approx(proxy.bytes, rel=0.05)

    def rejected(io):
        with pytest.raises(QueryError):
            member.run("SELECT sin(1, 2, 3)", io)

    check(site.reflect)
    table = member.table("star")
    for sql in QUERIES:
        check(lambda io, sql=sql: member.run(sql, io))
    check(site.version)
    check(lambda io: site.statistics(table, table.columns, io))
    check(lambda io: member.load(table, ranges=site.key_ranges(table, io), io=io))
    check(lambda io: member.load(table, ["mag"], ranges=[KeyRange()], io=io))
    check(rejected)


@pytest.mark.parametrize("sql", QUERIES, ids=range(len(QUERIES)))
def test_the_wire_predicts_a_warm_trip(sky, sql):
    transfer, query = sky.site.transfer, sky.bind(sql)
    answer = sky.run(sql, io := IOContext())
    exchange = transfer.exchange_bytes(sky.site.write(query), answer.num_columns)
    for size in (77, 10**6):
        rows = sum(map(transfer.batch_bytes, answer.to_batches(size)))
        assert exchange + rows == pytest.approx(io.bytes, abs=4, rel=0.002)


@pytest.mark.parametrize("kind", ["sqlite"])
def test_sqlite_counts_values_and_long_key_lists(sky):
    def cost(sql):
        sky.run(sql, io := IOContext())
        return io.bytes

    assert cost("SELECT id, mag, name FROM star WHERE id IN (1, 10)") == 2 * 16 + 6 + 7
    assert cost(f"SELECT count(*) FROM star WHERE id IN {tuple(range(-50, 50))}") == 8 + 800
    assert cost(f"SELECT count(*) FROM star WHERE ra IN {(*[0.5] * 19, -1e-9)}") == 8 + 160
    assert cost(f"SELECT count(*) FROM star WHERE name IN {('a), b',) * 20}") == 8 + 100
