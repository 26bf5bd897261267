"""A packed result is the plain one, in fewer bytes."""

import pyarrow as pa
import pytest

from benchmarks.proxy import Proxy
from federation.errors import QueryError
from federation.io_context import IOContext
from mediator.core import Mediator
from tests.federation.sites.members import rows_of
from tests.federation.sites.test_values import TYPES, literal
from tests.federations import ask, settings_for


@pytest.fixture
def kind():
    return "postgresql"


def send(member, sql, rows=None, limit=None, batch_rows=4096):
    """Any text, as the adapter sends it. Only a result with expected `rows` may be packed."""
    io = IOContext(expected_rows=rows, row_limit=limit)
    return pa.Table.from_batches(list(member.site._results(sql, io, batch_rows))), io


def earn_stake(member):
    send(member, "SELECT i, i FROM generate_series(1, 20000) i", 20_000)


@pytest.mark.parametrize(("limit", "batch_rows"), [(600, 4096), (None, 4096), (None, 7)])
def test_every_type_and_null_comes_through_in_order(member_of, kind, limit, batch_rows):
    types = TYPES[kind]
    first, second = zip(*(values for _, values in types.values()), strict=True)
    mixed = [value if n % 3 else None for n, value in enumerate(first)]
    rows = [[None] * len(types), first, mixed, second]
    values = ", ".join(f"({', '.join(literal(kind, v) for v in row)})" for row in rows)
    columns = ", ".join(f"c{n} {declared}" for n, declared in enumerate(types))
    member = member_of(kind, f"CREATE TABLE t ({columns})", f"INSERT INTO t VALUES {values}")
    earn_stake(member)
    sql = "SELECT t.*, i FROM t, generate_series(1, 150) i ORDER BY i % 7 DESC, i, c0, c1"
    plain, _ = send(member, sql)
    send(member, sql, 600, limit, batch_rows)
    # The first has taught it the types.
    packed, io = send(member, sql, 600, limit, batch_rows)
    assert packed.schema.equals(plain.schema, check_metadata=True)
    assert rows_of(packed) == rows_of(plain)
    assert io.packed > 10_000


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT id, mag FROM star ORDER BY mag DESC NULLS FIRST, id",
        "SELECT id s, mag s, ra _p, name a FROM star ORDER BY name; ",
        "WITH s AS (SELECT * FROM star) SELECT id, NULL, 'x' FROM s ORDER BY 1 DESC -- last",
        "SELECT 'NaN'::float8 + id > 0, -0.0::float4, 'infinity'::date FROM star",
        "SELECT id FROM star UNION ALL SELECT plate FROM star",
        f"SELECT {', '.join(['mag'] * 130)} FROM star WHERE id < 2000",
    ],
    ids=range(6),
)
def test_a_first_large_result_is_packed_and_booked_against_the_plain_one(sky, sql):
    if len(sql) > 500:
        earn_stake(sky)
    plain, direct = send(sky, sql.rstrip("; "))
    packed, io = send(sky, sql, 30_000)
    assert packed.equals(plain, check_metadata=True)
    assert io.bytes < 0.7 * direct.bytes
    assert io.bytes + io.packed == pytest.approx(direct.bytes, rel=0.005)


@pytest.mark.parametrize("limit", [None, 10])
def test_an_empty_result_keeps_its_types(sky, limit):
    earn_stake(sky)
    sql = "SELECT id, name, 1.5::numeric(4, 2), ra, ra, ra, ra, ra, ra FROM star WHERE id < {}"
    full, _ = send(sky, sql.format(3000), 3000)
    empty, io = send(sky, sql.format(0), 3000, limit and 3000)
    assert (empty.num_rows, empty.schema) == (0, full.schema)
    assert io.packed < 0


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("ALTER x TYPE float8", "ALTER x TYPE float4"),
        ("ALTER x TYPE numeric(9,1)", "ALTER x TYPE numeric(9,3)"),
        ("ALTER x TYPE int", "ALTER x TYPE text"),
        ("ALTER x TYPE text", "ALTER x TYPE inet USING '127.0.0.1'"),
        ("ALTER x TYPE int", "ADD y int"),
        ("ALTER x TYPE numeric(9,1)", "ALTER x TYPE numeric(9,1) USING 'NaN'"),
    ],
)
def test_a_wrong_guess_at_the_types_is_sent_again_as_it_is(member_of, kind, before, after):
    member = member_of(kind, "CREATE TABLE t AS SELECT generate_series(1, 3000) x")
    member.direct(f"ALTER TABLE t {before}")
    assert send(member, "SELECT * FROM t", 3000)[1].packed > 0
    member.direct(f"ALTER TABLE t {after}")
    assert send(member, "SELECT * FROM t", 3000)[0].equals(send(member, "SELECT * FROM t")[0])


@pytest.mark.parametrize("bad", ["1 / (id - 50) > 0", "nothing > 0", "1 / (id - 29000) > -5"])
def test_an_error_is_the_sites_own(sky, bad):
    assert send(sky, "SELECT id FROM star WHERE id > 0", 30_000)[1].packed > 0
    errors = []
    for rows in (None, 30_000):
        with pytest.raises(QueryError) as caught:
            send(sky, f"SELECT id FROM star WHERE {bad}", rows)
        errors.append(caught.value.message)
    assert errors[0] == errors[1]


def test_the_first_rows_come_before_the_site_has_made_the_rest(sky):
    """The site fails at its 10,000th row, so any batch that comes was sent before that."""
    sql = "SELECT id, 1 / (id - 10000) FROM star"
    batches = sky.site._results(sql, io := IOContext(expected_rows=30_000), 4096)
    assert next(batches).num_rows == 4096
    with pytest.raises(QueryError, match="division by zero"):
        list(batches)
    assert io.packed > 0


def test_wrong_estimates_cost_little(sky):
    send(sky, "SELECT 1")
    statements = [f"SELECT id {'x' * n}, ra FROM star WHERE id < 0" for n in range(1, 60)]
    plain, guessed = (sum(send(sky, s, r)[1].bytes for s in statements) for r in (None, 10**6))
    assert plain < guessed <= 1.05 * plain + 2_300


@pytest.mark.parametrize("pack", [True, False])
def test_the_ledger_shows_packing_apart(tmp_path, sky_url, pack):
    with Proxy.before(sky_url) as proxy:
        settings = settings_for(tmp_path, {"sky": proxy.url}, site={"pack_results": pack})
        with Mediator(settings) as mediator:
            ask(mediator, "SELECT id, ra, mag FROM star WHERE id = 1")
            before = proxy.bytes
            rows, answer = ask(mediator, "SELECT id, ra, mag FROM star")
            assert answer.cost.total_bytes == pytest.approx(proxy.bytes - before, rel=0.01)
    cost = answer.cost
    assert cost.sequence_bytes == pytest.approx(len(rows) * (7 + 12 + 19.6), rel=0.005)
    assert cost.sequence_bytes == cost.bypass_bytes + cost.packed_bytes
    assert cost.cache_bytes == 0
    assert cost.packed_bytes == pytest.approx(pack * len(rows) * 18.6, rel=0.02)
