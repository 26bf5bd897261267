"""The ledger against a proxy that counts every byte, in front of real servers."""

import pytest

from benchmarks.proxy import Proxy
from mediator.core import Mediator
from tests.federations import ask, decisions, settings_for
from tests.servers import execute

ROWS = {
    "postgres_server": "generate_series(1, {}) AS numbers(seq)",
    "mariadb_server": "seq_1_to_{}",
}


def filled(request, server, name, rows):
    create = f"CREATE TABLE {name} (id bigint PRIMARY KEY, x float4, y float8, label varchar(20))"
    values = (
        f"SELECT seq * 7, seq / 3e0, sqrt(seq), concat('n', seq) FROM {ROWS[server].format(rows)}"
    )
    return request.getfixturevalue(server).create_database(
        statements=[create, f"INSERT INTO {name} {values}"]
    )


@pytest.mark.parametrize("server", ROWS)
def test_the_ledger_is_what_the_wire_carries(request, tmp_path, server):
    with (
        Proxy.before(filled(request, server, "t", 120_000)) as proxy,
        Mediator(settings_for(tmp_path, {"a": proxy.url})) as mediator,
    ):
        stages = [
            lambda: [ask(mediator, f"SELECT y FROM t WHERE id = {n}") for n in range(50)],
            lambda: ask(mediator, "SELECT * FROM t WHERE x < 10000"),
            lambda: mediator.load("t"),
        ]
        for stage in stages:
            stage()
            assert mediator.stats()["total_bytes"] == pytest.approx(proxy.bytes, rel=0.05)
        moved = proxy.bytes
        _, served = ask(mediator, "SELECT * FROM t WHERE x < 10000")
        assert (decisions(served), proxy.bytes) == (["cache"], moved)
        mediator.evict("t")
        _, shipped = ask(mediator, "SELECT * FROM t WHERE x < 10000")
        unpacked = proxy.bytes - moved + shipped.cost.packed_bytes
        assert served.cost.cache_bytes == pytest.approx(unpacked, rel=0.05)


@pytest.mark.parametrize(("column", "width"), [("x", 4), ("y", 8), ("id", 8)])
def test_a_numeric_column_loads_at_about_its_raw_size(request, tmp_path, column, width):
    with Proxy.before(filled(request, "postgres_server", "t", 120_000)) as proxy:
        with Mediator(settings_for(tmp_path, {"a": proxy.url})) as mediator:
            mediator.load("t", [column])
        assert proxy.bytes <= 1.15 * 120_000 * width


@pytest.mark.parametrize("server", ROWS)
def test_a_small_table_narrows_a_large_one(request, tmp_path, server):
    large = filled(request, server, "large", 1_000_000)
    small = filled(request, "postgres_server", "small", 100)
    with (
        Proxy.before(large) as proxy,
        Mediator(settings_for(tmp_path, {"a": small, "b": proxy.url})) as mediator,
    ):
        rows, _ = ask(
            mediator, "SELECT l.id, l.y FROM large l JOIN small s ON s.id = l.id ORDER BY 1"
        )
        assert rows == execute(large, "SELECT id, y FROM large WHERE id <= 700 ORDER BY 1")
        assert proxy.bytes < 0.01 * 1_000_000 * 16


def test_many_keys_go_in_batches(request, tmp_path):
    urls = {
        "a": filled(request, "postgres_server", "small", 250),
        "b": filled(request, "postgres_server", "large", 50_000),
    }
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        mediator.registry.sites["b"].key_batch = 100
        for key in ("id", "label"):
            sql = f"SELECT count(*), sum(l.id) FROM large l JOIN small s USING ({key})"
            rows, answer = ask(mediator, sql)
            assert [(n, int(total)) for n, total in rows] == [(250, 7 * sum(range(251)))]
            assert [outcome.rows for outcome in answer.subqueries] == [250, 250]
        rows, _ = ask(mediator, "SELECT l.y FROM large l JOIN small s USING (id) WHERE s.x < 0")
        assert rows == []
