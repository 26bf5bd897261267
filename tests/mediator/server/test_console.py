"""The console in Chromium."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from astropy.table import Table
from playwright.sync_api import expect

from federation.settings import TableSettings
from tests.browser import chromium, find_chromium
from tests.federations import settings_for, sqlite_site
from tests.served import (
    LONG_ID,
    MARKUP,
    NAP,
    active_at,
    bearer,
    http,
    post_query,
    postgres_settings,
    small_settings,
)
from tests.service import eventually, service

pytestmark = pytest.mark.skipif(not find_chromium(), reason="chromium is not installed")

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def console(browser):
    """Opens a service's console, and fails on any script error, alert or foreign request."""

    @contextmanager
    def opened(running):
        faults = []
        with browser.new_context() as context:
            page = context.new_page()
            page.on("pageerror", faults.append)
            page.on("dialog", faults.append)
            page.on("console", lambda note: "Security Policy" in note.text and faults.append(note))
            page.on("request", lambda sent: running.url in sent.url or faults.append(sent))
            page.goto(running.url)
            yield page
        assert faults == []

    return opened


def run(page, sql):
    page.fill("#sql", sql)
    page.keyboard.press("Control+Enter")


def tab_to(page, selector):
    for _ in range(40):
        page.keyboard.press("Tab")
        if page.locator(selector).first.evaluate("element => element === document.activeElement"):
            return
    pytest.fail(f"{selector} cannot be reached by keyboard")


def test_browse_run_and_download_by_keyboard(tmp_path, console):
    with service(small_settings(tmp_path)) as running, console(running) as page:
        expect(page.locator("#tables summary")).to_have_text(["source", "odd", "star"])
        tab_to(page, "#filter")
        page.keyboard.type("twin")
        expect(page.locator("#tables summary")).to_have_text(["star"])
        for target in ("#tables summary", ".sample"):
            tab_to(page, target)
            page.keyboard.press("Enter")
        ids = [str(LONG_ID + n) for n in range(3)]
        expect(page.locator("#rows td:first-child")).to_have_text(ids)
        expect(page.locator("#decisions summary")).to_contain_text("bypassskythe policy is none")
        expect(page.locator("#figure-queries")).to_have_text("1")
        tab_to(page, "#format")
        page.keyboard.press("ArrowDown")
        tab_to(page, "#download")
        with page.expect_download() as download:
            page.keyboard.press("Enter")
        assert f"'{LONG_ID + 2},359.9,89.0,'=1+1," in download.value.path().read_text()


def test_hostile_names_and_values_stay_text(tmp_path, console):
    name = f"{MARKUP}\"'</td><script>alert(2)</script>"
    quoted, literal = name.replace('"', '""'), name.replace("'", "''")
    script = f"""CREATE TABLE "{quoted}" (id INTEGER PRIMARY KEY, "{quoted}" TEXT);
        INSERT INTO "{quoted}" VALUES (1, '{literal}'), (2, '12 \\" 3')"""
    with service(settings_for(tmp_path, {"s": sqlite_site(tmp_path / "s.db", script)})) as running:
        running.mediator.load(f"s.{name}")
        with console(running) as page:
            page.click("#tables summary")
            page.click(".sample")
            expect(page.locator("#rows td")).to_have_text(["1", name, "2", '12 \\" 3'])
            for place in ("#tables summary", "#tables li >> nth=1", "#rows thead", "#contents"):
                expect(page.locator(place)).to_contain_text(name)
            run(page, f'SELECT * FROM "x{quoted}"')
            expect(page.locator("#error")).to_contain_text(f"unknown table x{name}")
            assert page.locator("img, script").count() == 2


def test_it_asks_for_a_token(tmp_path, console):
    settings = small_settings(tmp_path)
    with service(settings, query_tokens=("s3crét",)) as running, console(running) as page:
        for why, token in (("needs a token", "guess"), ("not accepted", "s3crét")):
            expect(page.locator("#token-why")).to_contain_text(why)
            page.keyboard.type(token)
            page.keyboard.press("Enter")
        expect(page.locator("#tables summary")).to_have_count(3)
        run(page, "SELECT count(*) FROM star")
        expect(page.locator("#rows td")).to_have_text(["3"])


def test_a_huge_result_is_paged_and_escape_cancels(tmp_path, postgres_server, console):
    with service(postgres_settings(tmp_path, postgres_server)) as running, console(running) as page:
        run(page, "SELECT a.id, b.pad FROM big a, big b")
        expect(page.locator("#status")).to_contain_text("First 1,000 rows")
        page.click("#next")
        expect(page.locator("#page")).to_have_text("Rows 101 to 200 of 1,000")
        expect(page.locator("#rows tbody tr")).to_have_count(100)
        run(page, NAP)
        eventually(lambda: active_at(postgres_server, "nap"))
        page.keyboard.press("Escape")
        expect(page.locator("#status")).to_have_text("Cancelled.")
        eventually(lambda: not active_at(postgres_server, "nap"), 10)


def test_cells_and_savings_are_drawn(tmp_path, console):
    script = """CREATE TABLE sky (id INTEGER PRIMARY KEY, ra REAL, dec REAL);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 50000)
        INSERT INTO sky SELECT i, i * 7 % 3600 / 10.0, i * 13 % 1201 / 10.0 - 60 FROM n"""
    site = {"tables": {"sky": TableSettings(sky=("ra", "dec"))}}
    urls = {"s": sqlite_site(tmp_path / "s.db", script)}
    settings = settings_for(tmp_path, urls, site=site, policy="bundle-by", keep_answers=False)
    with service(settings) as running:
        box = "SELECT id, ra, dec FROM sky WHERE ra BETWEEN 33 AND 47 AND dec BETWEEN 1 AND 15"
        for _ in range(20):
            running.mediator.query(box).read_all()
            running.mediator.wait_for_loads()
        cells = {str(each["cell"]) for each in running.mediator.contents()["objects"]}
        with console(running) as page:
            expect(page.locator("#sky-caption")).to_contain_text(f"{len(cells)} cell")
            expect(page.locator("#sky .cells").first).to_be_visible()
            expect(page.locator("#figure-saved")).to_contain_text("%")
            moved, without = (page.locator(f"#savings .{line}") for line in ("total", "sequence"))
            assert 0 < moved.bounding_box()["height"] < without.bounding_box()["height"]


def test_a_page_of_another_origin_cannot_change_the_cache(tmp_path, browser):
    send = """url => fetch(url + "/cache/load",
        {method: "POST", mode: "no-cors", body: '{"table": "star"}'}).catch(() => null)"""
    files = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with (
        service(small_settings(tmp_path)) as running,
        ThreadingHTTPServer(("127.0.0.1", 0), files) as other,
        browser.new_context() as context,
    ):
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page, rebound = context.new_page(), running.url.replace("127.0.0.1", "rebound.test")

        def loads(origin, target):
            page.goto(origin)
            page.evaluate(send, target)
            return bool(running.mediator.contents()["objects"])

        try:
            assert not loads(f"http://127.0.0.1:{other.server_port}", running.url)
            assert not loads(f"http://other.test:{other.server_port}", running.url)
            assert not loads(rebound, rebound)
            assert loads(running.url, running.url)
        finally:
            other.shutdown()


def test_a_query_is_shared_sorted_kept_over_a_reload_and_downloaded(tmp_path, console):
    with service(small_settings(tmp_path)) as running, console(running) as page:
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        expect(page.locator("#tap-address")).to_have_value(f"{running.url}/tap")
        sql = "SELECT twin, ra, name\nFROM star WHERE name <> 'a&b=#é+' ORDER BY id"
        run(page, sql)
        twins, as_they_came = page.locator("#rows td:first-child"), [LONG_ID + 2, "NULL", LONG_ID]
        for order in ([LONG_ID, LONG_ID + 2, "NULL"], [LONG_ID + 2, LONG_ID, "NULL"], as_they_came):
            page.click("#rows th button")
            expect(twins).to_have_text(list(map(str, order)))
        page.reload()
        expect(page.locator("#sql")).to_have_value(sql)
        expect(twins).to_have_text(list(map(str, as_they_came)))
        for format in ("votable", "fits"):
            page.select_option("#format", format)
            with page.expect_download() as download:
                page.click("#download")
            table = Table.read(download.value.path(), format=format)
            assert table["twin"].tolist() == [LONG_ID + 2, None, LONG_ID]
        page.click("#share")
        expect(page.locator("#status")).to_contain_text("copied")
        colleague = page.context.new_page()
        colleague.goto(page.evaluate("navigator.clipboard.readText()"))
        expect(colleague.locator("#sql")).to_have_value(sql)
        # One run and two downloads: neither the reload nor the link ran it.
        expect(colleague.locator("#figure-queries")).to_have_text("3")


def test_the_admin_sees_and_acts(tmp_path, postgres_server, console):
    def sign_in(token):
        page.fill("#token", token)
        page.keyboard.press("Enter")

    settings = postgres_settings(tmp_path, postgres_server)
    settings = replace(settings, sites={**settings.sites, **small_settings(tmp_path).sites})
    tokens, ann = {"admin_token": "k-root", "query_tokens": {"ann": "k-ann"}}, bearer("k-ann")
    with (
        service(settings, **tokens) as running,
        console(running) as page,
        ThreadPoolExecutor() as pool,
    ):
        (tmp_path / "radio.db").unlink()
        assert post_query(running, "SELECT * FROM source", ann).status_code == 502
        http.post(f"{running.url}/tap/async", {"LANG": "ADQL", "QUERY": MARKUP}, headers=ann)
        nap = pool.submit(post_query, running, NAP, ann)
        sign_in("k-ann")
        expect(page.locator("#tables .state.down")).to_have_count(1)
        page.click("#view-operations")
        expect(page.locator("#sites tr", has_text="radio")).to_contain_text("cannot read the")
        expect(page.locator("#not-admin")).to_be_visible()
        expect(page.locator("#queries")).to_be_hidden()
        page.click("#change-token")
        sign_in("k-root")
        expect(page.locator("#queries tbody")).to_contain_text(f"ann{NAP}at pg")
        expect(page.locator("#errors")).to_contain_text("annsite radio: cannot read")
        expect(page.locator("#jobs")).to_contain_text(MARKUP)
        expect(page.locator("#users")).to_contain_text("ann2")
        page.click("#queries button")
        assert "admin cancelled" in nap.result().json()["error"]["message"]
        page.click("#jobs button")
        expect(page.locator("#jobs")).to_have_text("There is no job.")
        page.fill("#manage-table", "sky.star")
        for action, columns, outcome in (
            ("load", "ra, dec", "Cached 2 columns"),
            ("evict", "ra", "Evicted 1 object "),
            ("load", "nothing", "unknown column"),
            ("invalidate", "", "Evicted 1 object "),
        ):
            page.fill("#manage-columns", columns)
            page.click(f"#manage [value={action}]")
            expect(page.locator("#outcome")).to_contain_text(outcome)
        expect(page.locator("#contents")).to_have_text("Nothing is cached yet.")
        page.reload()
        expect(page.locator("#sites")).to_be_visible()


def test_an_audits_statement_is_shown_as_text_and_only_to_the_admin(tmp_path, console):
    url = sqlite_site(tmp_path / "s.db", "CREATE TABLE t AS SELECT 1 AS id, 'a' AS name")
    settings = settings_for(tmp_path, {"s": url}, policy="none", audit=1)
    with service(settings, admin_token="k-root") as running, console(running) as page:
        running.mediator.load("t")
        with closing(sqlite3.connect(tmp_path / "s.db")) as site, site:
            site.execute("UPDATE t SET id = 2")
        assert post_query(running, "SELECT id FROM t WHERE name <> '<b>mine</b>'").ok
        eventually(lambda: running.mediator.stats()["audits"]["differences"])
        assert "mine" not in http.get(f"{running.url}/stats").text
        page.click("#view-operations")
        expect(page.locator("#audits")).to_contain_text("A query of s.t")
        page.click("#change-token")
        page.fill("#token", "k-root")
        page.keyboard.press("Enter")
        expect(page.locator("#audits")).to_contain_text("<b>mine</b>")
