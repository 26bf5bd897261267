"""Cubes as a user meets them: the settings file, the commands, the console and the manual."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from bypass_yield.cli import main
from federation.errors import SettingsError
from federation.settings_file import load_settings
from mediator.core import Mediator
from tests.browser import chromium, find_chromium
from tests.federations import ask
from tests.service import service
from traces.sky import generate_sky

CUBE = """
[cubes.sales]
table = "shop.sales"
joins = ["stores ON store = stores.id"]
dimensions = { time = ["year", "month"], place = ["region", "city"] }
measures = ["amount"]
"""
FINE = "SELECT year, month, sum(amount) FROM sales GROUP BY year, month"
COARSE = "SELECT year, sum(amount) FROM sales GROUP BY year"


@pytest.fixture
def config(shop, tmp_path):
    def write(cube=CUBE):
        (tmp_path / "federation.toml").write_text(f'[sites.shop]\nurl = "{shop}"\n{cube}')
        return tmp_path / "federation.toml"

    return write


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shop.sales", "shop.sale", "cubes.sales: unknown table shop.sale"),
        ('"month"', '"moth"', "cubes.sales: unknown column moth"),
        ('"month"', '"year"', "a level is named twice"),
        ('"month"', '"random()"', "cannot group by random()"),
        ('"amount"', '"amount * 2"', "measures and version name columns"),
        ("store = stores.id", "store > stores.id", "a join must equate columns"),
        ("store = stores.id", "store = month", "the join of stores must equate a column of it"),
        ("store = stores.id", "stores.id = stores.id", "with an earlier table's"),
        ('"stores ON', '"LEFT JOIN stores ON', "joins are inner"),
        ("shop.sales", "shop.sales WHERE 1 = 1 --", "cubes.sales"),
        ("measures", 'version = "city"\nmeasures', "version must be a column of shop.sales"),
        ("measures", 'policy = "lru"\nmeasures', "must be one of spf"),
        ("measures", 'prefetch = "no"\nmeasures', "must be true or false"),
        ('["year", "month"]', "[]", "must name its levels"),
        ("dimensions", "#", "has no dimensions"),
        ("cubes.sales", "cubes", "write [cubes.NAME] above it"),
    ],
)
def test_a_mistake_in_the_settings_is_named(config, old, new, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        Mediator(load_settings(config(CUBE.replace(old, new)))).close()


def test_explain_names_the_fragment_and_a_report_has_the_saving(config, tmp_path):
    file = config('[cache]\npolicy = "none"\n' + CUBE)
    run("query", "-c", file, FINE)
    plan = run("explain", "-c", file, COARSE)
    assert "cache" in plan and re.search(r"reads +sales#\w+", plan)
    run("query", "-c", file, COARSE)
    assert "sales: totals by month" in run("cache", "list", "-c", file)
    (figures,) = json.loads(run("report", tmp_path / "cache.db", "--json"))["cubes"]
    assert (figures["queries"], figures["hits"], figures["fragments"]) == (2, 1, 1)


@pytest.mark.parametrize("workload", ["cube-hot", "cube-users"])
def test_a_generated_trace_replays(config, tmp_path, workload):
    """The shop has NULL members, and a city in two regions."""
    file, trace, saved = config(), tmp_path / "trace.csv", tmp_path / "runs.npz"
    run("generate", "trace", "-c", file, "--workload", workload, "--queries", 30, "-o", trace)
    replayed = json.loads(run("replay", trace, "-c", file, "--verify", "--json", "--save", saved))
    assert (replayed["queries"], replayed["mismatches"]) == (30, 0)
    assert replayed["cubes"]["sales"]["queries"] == 30
    assert "DCSR" in run("report", saved)
    uncached = json.loads(run("replay", trace, "-c", file, "--policy", "none", "--json"))
    assert "cubes" not in uncached and uncached["cache_bytes"] == 0


@pytest.mark.skipif(not find_chromium(), reason="chromium is not installed")
def test_the_console_shows_fragments_and_dcsr(config):
    from playwright.sync_api import expect

    with service(load_settings(config())) as running, chromium() as browser:
        page = browser.new_page()
        page.goto(running.url)
        page.fill("#sql", FINE)
        page.keyboard.press("Control+Enter")
        expect(page.locator("#cubes")).to_contain_text(
            re.compile(r"sales 1 fragment.*%"), timeout=30_000
        )


def test_the_manuals_example(tmp_path):
    page = (Path(__file__).parents[4] / "docs" / "cubes.md").read_text()
    cube, queries = (
        re.search(f"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("toml", "sql")
    )
    file = generate_sky(tmp_path, 4000, 0, {})
    file.write_text(f"{file.read_text()}\n{cube}")
    settings = load_settings(file)
    # In so small a sky, the first query alone would pay for its columns.
    with Mediator(replace(settings, cache=replace(settings.cache, policy="none"))) as mediator:
        first, *others = (ask(mediator, sql) for sql in queries.split(";")[:-1])
    assert first[0] and others
    for rows, answer in others:
        assert rows and answer.cost.total_bytes == 0
        assert "rolled up" in answer.subqueries[0].reason
