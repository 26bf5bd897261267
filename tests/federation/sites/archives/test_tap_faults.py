"""TAP services that are busy, cut their replies, or limit them in bytes: mocks on loopback."""

import gzip
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from email.utils import formatdate

import pytest

from federation.catalogue import Column, Table
from federation.errors import CancelledError, QueryError, SettingsError, SiteError
from federation.io_context import Cancellation, IOContext
from federation.settings import SiteSettings, TableSettings
from federation.sites import http, open_site
from federation.sites.protocol import KeyRange, RepeatedKeyError
from federation.sql.tree import Call, Cast, Item, Ref, Scan, Select
from federation.types import ColumnType, Kind
from tests.servers import free_port
from tests.tap_archive import with_limits
from tests.web_mock import Answer, web_mock

ROWS = 90
COLUMNS = tuple(Column(name, ColumnType(Kind.INTEGER)) for name in ("id", "run", "place"))
BYTE_LIMIT = b'<capabilities><outputLimit><hard unit="byte">600</hard></outputLimit></capabilities>'


def table(*key):
    return Table("vo", "numbers", COLUMNS, key=key)


def ids_of(source):
    return Select((Item("id", Ref("t", "id")),), Scan(source, "t"))


def votable(rows, width=1, after=""):
    fields = "".join(f'<FIELD name="c{n}" datatype="long"/>' for n in range(width))
    cells = "".join(f"<TR>{''.join(f'<TD>{v}</TD>' for v in row)}</TR>" for row in rows)
    data = f"<TABLE>{fields}<DATA><TABLEDATA>{cells}</TABLEDATA></DATA></TABLE>"
    return f"<VOTABLE><RESOURCE>{data}{after}</RESOURCE></VOTABLE>".encode()


def status(value, text=""):
    return f'<INFO name="QUERY_STATUS" value="{value}">{text}</INFO>'


WHOLE = votable([(n,) for n in range(ROWS)])


def limited_in_bytes(request):
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE numbers(id, run, place)")
        numbers = [(n, n // 7, n % 7) for n in reversed(range(ROWS))]
        db.executemany("INSERT INTO numbers VALUES (?, ?, ?)", numbers)
        cursor = db.execute(with_limits(request.form["QUERY"]))
        rows, width = cursor.fetchall(), len(cursor.description)
    kept = len(rows)
    while len(votable(rows[:kept], width)) > 600:
        kept -= 1
    return Answer(200, votable(rows[:kept], width, status("OVERFLOW") * (kept < len(rows))))


@contextmanager
def site_that(*answers, account="", **settings):
    """Gives each answer in turn, and the last from then on. `site.asked` has the requests."""
    asked = []

    def answer(request):
        if request.path.endswith("capabilities"):
            return Answer(200, BYTE_LIMIT)
        asked.append((time.monotonic(), request))
        chosen = answers[min(len(asked), len(answers)) - 1]
        return chosen(request) if callable(chosen) else chosen

    with web_mock(answer) as url:
        url = f"tap+{url}/tap".replace("://", f"://{account}")
        with closing(open_site(SiteSettings("vo", url, **settings))) as site:
            site.asked = asked
            yield site


def values(batches):
    return [value for batch in batches for value in batch.column(0).to_pylist()]


def run(site, io=None):
    return values(site.run(ids_of(table()), io or IOContext()))


@pytest.fixture(autouse=True)
def brief_back_off(monkeypatch):
    monkeypatch.setattr(http, "_BACK_OFF", 0.01)


@pytest.mark.parametrize("wait", [lambda: 1, lambda: formatdate(time.time() + 2.5, usegmt=True)])
def test_retry_after_is_honoured(wait):
    def busy(_):
        return Answer(429, headers={"Retry-After": wait()})

    with site_that(busy, Answer(200, WHOLE)) as site:
        assert len(run(site)) == ROWS
    (first, _), (second, _) = site.asked
    assert second - first >= 1


def test_a_long_retry_after_fails_at_once_and_the_archive_is_left_alone():
    with site_that(Answer(503, headers={"Retry-After": 3600})) as site:
        for _ in range(2):
            with pytest.raises(SiteError, match=r"site vo is busy, and asks to be left for 3\d+ s"):
                run(site)
    assert len(site.asked) == 1


def test_retries_are_bounded():
    with site_that(Answer(503)) as site, pytest.raises(SiteError, match="HTTP 503"):
        run(site)
    assert len(site.asked) == http.ATTEMPTS


def test_a_cut_reply_is_asked_for_again_and_both_are_paid_for():
    io = IOContext()
    with site_that(Answer(200, WHOLE, cut=1500), Answer(200, WHOLE)) as site:
        assert run(site, io) == list(range(ROWS))
    assert io.bytes > 1500 + len(WHOLE)


GZIP = {"Content-Encoding": "gzip"}


@pytest.mark.parametrize(
    "answer",
    [
        Answer(200, WHOLE, cut=1500),
        Answer(200, WHOLE[:1500]),
        Answer(200, gzip.compress(WHOLE)[:-60], GZIP),
        Answer(200, votable([(1,)], after=status("ERROR", "the disk is full"))),
        Answer(200, votable([(1, 2)], 2)),
        Answer(200, b'<!DOCTYPE v [<!ENTITY a "1">]>' + WHOLE),
        Answer(500, b"<html>Oops</html>"),
    ],
)
def test_no_row_of_a_broken_reply_is_passed_on(answer):
    with site_that(answer) as site:
        load = site.load(table("id"), COLUMNS[:1], None, KeyRange(), IOContext())
        for batches in (site.run(ids_of(table()), IOContext()), load):
            with pytest.raises((SiteError, QueryError), match="site vo"):
                next(batches)


@pytest.mark.parametrize("key", [("id",), ("run", "place")])
def test_a_limit_in_bytes_is_paged_under(key):
    with site_that(limited_in_bytes, row_limit=41) as site:
        assert values(site.run(ids_of(table(*key)), IOContext())) == list(range(ROWS))
        ranges = site.key_ranges(table(*key), IOContext())
        assert [each.rows for each in ranges] == ([30, 30, 30] if key == ("id",) else [40, 40, 10])
        for parts in (ranges, [KeyRange()]):
            loads = (site.load(table(*key), COLUMNS, None, keys, IOContext()) for keys in parts)
            assert [value for load in loads for value in values(load)] == list(range(ROWS))


def test_pages_by_a_key_that_repeats_are_no_answer():
    with site_that(limited_in_bytes) as site:
        with pytest.raises(SiteError, match="do not add up"):
            list(site.run(ids_of(table("run")), IOContext()))
        with pytest.raises(RepeatedKeyError):
            list(site.load(table("run"), COLUMNS, None, KeyRange(), IOContext()))


def job(phase, error=""):
    summary = f"<u:errorSummary><u:message>{error}</u:message></u:errorSummary>"
    return Answer(200, f'<u:job xmlns:u="u"><u:phase>{phase}</u:phase>{summary}</u:job>'.encode())


def silent(_):
    time.sleep(1.5)
    return Answer(200, WHOLE)


MOVED = Answer(303, headers={"Location": "/tap/async/j1"})
TIMED_OUT = Answer(200, votable([], after=status("ERROR", "Query timed out (took too long).")))


@pytest.mark.parametrize("first", [silent, TIMED_OUT, Answer(504)])
def test_long_work_becomes_a_job(first):
    answers = (first, MOVED, MOVED, job("QUEUED"), job("COMPLETED"), Answer(200, WHOLE), MOVED)
    with site_that(*answers, sync_timeout=0.5) as site:
        assert len(run(site)) == ROWS
    assert site.asked[-1][1].form == {"ACTION": "DELETE"}


def test_a_failed_job_tells_why_and_is_deleted():
    with site_that(MOVED, MOVED, job("ERROR", "no such column"), MOVED, sync_timeout=0) as site:
        with pytest.raises(QueryError, match="site vo rejects the query: no such column"):
            run(site)
        assert site.asked[-1][1].form == {"ACTION": "DELETE"}


def test_cancellation_ends_a_request_that_waits():
    cancellation, release = Cancellation(), threading.Event()

    def stalled(_):
        threading.Thread(target=cancellation.cancel).start()
        release.wait(30)
        return Answer(200, WHOLE)

    with site_that(stalled, Answer(200, WHOLE), max_connections=1) as site:
        with pytest.raises(CancelledError):
            run(site, IOContext(cancellation))
        assert len(run(site)) == ROWS
        release.set()


def test_a_table_too_slow_to_count_has_the_size_that_the_settings_give():
    for tables, rows in (({}, None), ({"Numbers": TableSettings(rows=10**9)}, 10**9)):
        with site_that(TIMED_OUT, tables=tables) as site:
            assert site.statistics(table(), COLUMNS, IOContext()).rows == rows


def test_a_password_is_sent_and_never_shown():
    with site_that(Answer(401), account="ann:se%40cret@") as site:
        with pytest.raises(SiteError, match="check the user and password") as raised:
            run(site)
        assert site.asked[0][1].headers["Authorization"] == "Basic YW5uOnNlQGNyZXQ="
    assert "cret" not in str(raised.value)
    down = open_site(SiteSettings("vo", f"tap+http://ann:secret@127.0.0.1:{free_port()}/tap"))
    with closing(down), pytest.raises(SiteError, match="site vo cannot be reached") as raised:
        down.reflect(IOContext())
    assert "secret" not in str(raised.value)
    with pytest.raises(SettingsError, match=r"site vo: .*tap\+https://host/path"):
        open_site(SiteSettings("vo", "tap://ann:secret@127.0.0.1/tap"))


def test_a_service_without_cast_is_sent_none():
    total = Call("sum", (Cast(Ref("t", "id"), "double"),))
    with site_that(Answer(200, votable([(1,)]))) as site:
        list(site.run(Select((Item("total", total),), Scan(table(), "t")), IOContext()))
    assert site.asked[0][1].form["QUERY"] == "SELECT SUM((t.id * 1e0)) AS c0 FROM numbers t"
