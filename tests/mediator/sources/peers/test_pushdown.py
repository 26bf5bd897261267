from dataclasses import replace

import pyarrow as pa
import pytest

from federation.catalogue import Column, TableId
from federation.sites import protocol
from federation.types import ColumnType, Kind
from mediator.sources.peers.holdings import CacheHoldings
from mediator.sources.peers.messages import Bounds
from mediator.sources.peers.pushdown import FilteredRows, PushedFilter, gather
from tests.federations import ask
from tests.servers import execute

BIG = 1237653204615561217
TABLES = [
    f"""CREATE TABLE t AS SELECT n + {BIG} id, md5(n::text) a, n % 50 k,
    (n * 37 % 3000 / 10.0)::real x,
    CASE WHEN n % 97 = 0 THEN 'NaN' WHEN n % 5 > 0 THEN n / 7.0 END::float8 y
    FROM generate_series(1, 3000) n""",
    "ALTER TABLE t ADD PRIMARY KEY (id)",
    "CREATE TABLE u AS SELECT n k FROM generate_series(0, 60) n",
    "ALTER TABLE u ADD PRIMARY KEY (k)",
    "ANALYZE",
]
NARROW = [
    f"SELECT id, a, x FROM t WHERE id = {BIG + 1401}",
    f"SELECT id, a, x FROM t WHERE id IN ({BIG + 699}, {BIG + 700}, {BIG + 701})",
    "SELECT id, a FROM t WHERE x BETWEEN 10.1 AND 10.7",
    "SELECT id, a, x FROM t WHERE y > 425",
    "SELECT id, a FROM t WHERE y < 30 AND x > 150 AND k <= 25",
    "SELECT id, a FROM t WHERE x < -1",
    "SELECT count(*), min(a), max(id) FROM t WHERE k = 7 AND y >= 100",
    "SELECT u.k, t.id, t.a FROM u LEFT JOIN t ON t.k = u.k WHERE t.x <= 0.3",
]


def test_only_the_rows_in_range_are_borrowed_and_no_answer_changes(
    group, postgres_server, monkeypatch
):
    monkeypatch.setattr(protocol, "RANGE_ROWS", 700)
    url = postgres_server.create_database(statements=TABLES)
    holders = [group.holder(*own, table="t", url=url) for own in (["id", "y"], ["a", "x"])]
    asker = group.holder("k", table="t", url=url, known=holders)
    asker.mediator.load("u")
    for sql in NARROW:
        rows, answer = ask(asker.mediator, sql)
        (outcome,) = answer.subqueries
        expected = execute(url, sql.replace(", x FROM", ", x::float8 FROM"))
        assert sorted(rows) == sorted(expected), sql
        assert "borrowed" in outcome.reason, sql
        # Column `a` alone has 108,000 bytes.
        assert outcome.cost.peer_bytes < 30_000, sql


def test_a_peer_without_pushdown_is_asked_for_whole_columns(group, monkeypatch):
    holding = CacheHoldings.holding
    monkeypatch.setattr(CacheHoldings, "holding", lambda *a: replace(holding(*a), sifts=False))
    asker = group.start(group.holder("id", "r"), group.holder("name"))
    outcome = group.check(asker, "SELECT id, r, name FROM star WHERE r < 15")
    assert outcome.decision == "peer" and outcome.cost.peer_bytes > 400_000


@pytest.mark.parametrize(
    ("positions", "total", "sound"),
    [
        ([1, 4], 9, True),
        ([1, 4], 8, False),
        ([4, 1], 9, False),
        ([1, 5], 9, False),
        ([1], 9, False),
        ([None, 4], 9, False),
    ],
)
def test_rows_at_other_positions_than_were_picked_are_refused(positions, total, sound):
    def holder(name, positions, total):
        rows = pa.table({"": pa.array(positions, pa.int64()), name: positions})
        return [Column(name, ColumnType(Kind.INTEGER))], lambda *_: FilteredRows(rows, total)

    pushed = PushedFilter(TableId("s", "t"), {"x": Bounds(0, 5)}, 0.1)
    arrays = gather(pushed, [holder("y", positions, total), holder("x", [1, 4], 9)])
    assert (arrays is not None) == sound
