"""The Python API, which must behave alike on a settings file and on a service."""

import asyncio
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest

import bypass_yield
from federation.settings_file import load_settings
from tests.served import (
    BAD_STATEMENTS,
    BIG_ROWS,
    FAILS_MIDWAY,
    LONG_ID,
    NAP,
    active_at,
    postgres_file,
    postgres_url,
    small_file,
)
from tests.servers import execute
from tests.service import eventually, service


@pytest.fixture(params=["local", "remote"])
def reach(request):
    """Turns a settings file into what `connect` is given."""
    with ExitStack() as stack:
        if request.param == "local":
            yield lambda file: file
        else:
            yield lambda file: stack.enter_context(service(load_settings(file))).url


@pytest.fixture
def small(tmp_path, reach):
    with bypass_yield.connect(reach(small_file(tmp_path, '[cache]\npolicy="none"'))) as connection:
        yield connection


@pytest.fixture
def postgres(tmp_path, reach, postgres_server):
    with bypass_yield.connect(reach(postgres_file(tmp_path, postgres_server))) as connection:
        yield connection


@contextmanager
def raises(kind, code, words=""):
    with pytest.raises(kind) as caught:
        yield
    assert (type(caught.value), caught.value.code) == (kind, code)
    assert words in caught.value.message


def test_a_result(small):
    result = small.query("SELECT twin, twin, ra FROM star ORDER BY id")
    twins = [LONG_ID + 2, None, LONG_ID]
    assert result.columns == ["twin", "twin", "ra"]
    assert list(result) == result.rows == list(zip(twins, twins, [10, 180.5, 359.9], strict=True))
    assert result.to_arrow().column(1).to_pylist() == twins
    frame = result.to_pandas()
    assert list(frame.columns) == result.columns
    assert frame.iloc[:, 0].tolist() == [LONG_ID + 2, pd.NA, LONG_ID]
    assert result.cost.bypass_bytes == result.cost["bypass_bytes"] == result.cost["total_bytes"] > 0
    assert dict(result.cost)["cache_bytes"] == 0
    (subquery,) = result.subqueries
    assert (subquery.site, subquery["decision"], subquery.rows) == ("sky", "bypass", 3)


def test_mixed_and_empty_results(small):
    values = [LONG_ID, 1.5, "a", b"\x00\xff", None]
    assert small.query("SELECT value FROM odd ORDER BY id").to_pandas()["value"].tolist() == values
    empty = small.query("SELECT id, name FROM star WHERE id < 0")
    assert (len(empty), empty.rows, empty.to_pandas().shape) == (0, [], (0, 2))


def test_the_cache_by_hand(small):
    assert small.load("star", ["ra", "dec"])["columns"] == ["ra", "dec"]
    assert small.explain("SELECT ra FROM star")["subqueries"][0]["decision"] == "cache"
    assert small.query("SELECT ra FROM star").cost.cache_bytes == small.stats()["cache_bytes"] > 0
    assert small.evict("star", "ra") == {"evicted": ["sky.star.ra"]}
    assert small.invalidate("sky") == {"evicted": ["sky.star.dec"]}
    assert (small.contents()["objects"], len(small.tables()["tables"])) == ([], 3)


def test_errors(small):
    for sql, code, words in BAD_STATEMENTS:
        with raises(bypass_yield.QueryError, code, words):
            small.query(sql)
    with raises(bypass_yield.InputError, "bad_input", "at least one"):
        small.load("star", [])
    with raises(bypass_yield.CacheError, "cache_error", "mixed"):
        small.load("odd", ["value"])
    small.close()
    with raises(bypass_yield.InputError, "bad_input", "closed"):
        small.stats()


def test_rows_are_what_psycopg_gives(postgres, postgres_server):
    sql = "SELECT * FROM kinds WHERE id < 4 ORDER BY id"
    result, expected = postgres.query(sql), execute(postgres_url(postgres_server), sql)
    assert result.rows[1:] == expected[1:]
    assert result.rows[0][:2] + result.rows[0][3:] == expected[0][:2] + expected[0][3:]
    loose = result.to_arrow()["loose"]
    assert loose.type == pa.decimal128(38, 3)
    assert loose.to_pylist() == result.to_pandas()["loose"].tolist() == [r[4] for r in expected]
    assert result.to_pandas()["moment"][0] == pd.Timestamp(expected[0][7])

    extreme = postgres.query("SELECT loose, day, moment, clock FROM kinds WHERE id = 4")
    assert repr(extreme.rows) == repr([(Decimal("NaN"), "infinity", "-infinity", "24:00:00")])
    assert extreme.to_arrow()["loose"].to_pylist() == ["NaN"]
    assert extreme.to_pandas().iloc[0, 1:].tolist() == ["infinity", "-infinity", "24:00:00"]


def test_a_failure_in_mid_result_is_the_sites_error(postgres):
    with pytest.raises(bypass_yield.QueryError, match="division by zero"):
        postgres.query(FAILS_MIDWAY)
    assert len(postgres.query("SELECT id FROM big")) == BIG_ROWS


async def test_both_twins_work_in_a_running_loop(tmp_path, reach):
    source = reach(small_file(tmp_path))
    with bypass_yield.connect(source) as blocking:
        assert blocking.query("SELECT count(*) FROM star").rows == [(3,)]
    async with bypass_yield.connect_async(source) as connection:
        asked = (connection.query(f"SELECT count(*) + {n} FROM star") for n in range(8))
        assert [each.rows[0][0] for each in await asyncio.gather(*asked)] == list(range(3, 11))
    connection = await bypass_yield.connect_async(source)
    assert (await connection.stats())["queries"] == 9
    await connection.close()
    with raises(bypass_yield.InputError, "bad_input", "closed"):
        await connection.stats()


async def test_cancelling_a_task_cancels_its_query(tmp_path, reach, postgres_server):
    async with bypass_yield.connect_async(reach(postgres_file(tmp_path, postgres_server))) as db:
        task = asyncio.create_task(db.query(NAP))
        await asyncio.to_thread(eventually, lambda: active_at(postgres_server, "nap"))
        task.cancel()
        await asyncio.to_thread(eventually, lambda: not active_at(postgres_server, "nap"), 10)
        assert (await db.query("SELECT id FROM one")).rows == [(1,)]


def test_tokens_and_a_service_that_goes_away(tmp_path):
    settings = load_settings(small_file(tmp_path))
    with service(settings, query_tokens=("s3cret",), max_statement=100) as running:
        with raises(bypass_yield.AccessError, "unauthorized"):
            bypass_yield.connect(running.url).stats()
        connection = bypass_yield.connect(running.url.replace("//", "//me:s3cret@"))
        with raises(bypass_yield.InputError, "too_large"):
            connection.query(" " * 5_000_000)
        assert connection.query("SELECT 1").rows == connection.query("SELECT 1").rows == [(1,)]
        assert len(connection._backend._idle) == 1
    with raises(bypass_yield.BusyError, "unreachable", f"cannot reach {running.url}:"):
        connection.stats()


@pytest.mark.parametrize("url", ["postgresql://u:p@h/db", "http://", "http://h:x", "http://a b"])
def test_a_url_that_is_no_services(url):
    with raises(bypass_yield.InputError, "bad_input", "looks like"):
        bypass_yield.connect(url)


def test_importing_is_light_and_an_unclosed_connection_keeps_its_ledger(tmp_path):
    script = f"""import sys, bypass_yield
assert not {{"pyarrow", "aiohttp", "duckdb"}} & set(sys.modules)
from bypass_yield import *
federation = connect({small_file(tmp_path)!r})
federation.query("SELECT * FROM star")"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    with bypass_yield.connect(tmp_path / "federation.toml") as connection:
        assert connection.stats()["queries"] == 1
