import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from click.testing import CliRunner

from bypass_yield.cli import main
from federation.io_context import IOContext
from federation.settings import CubeSettings
from federation.sites import protocol
from mediator.sources.peers import look_up
from mediator.sources.peers.lender import Lender
from tests.federations import ask, settings_for
from tests.mediator.sources.peers.conftest import BOX, ON_SKY, TOKEN, held, known, wan
from tests.served import http
from tests.servers import execute
from tests.service import eventually, service

BRIGHT = "SELECT id, r FROM star WHERE r < 15"
EVERY = "SELECT id, r, name FROM star"
VERSIONED = {"version_query": "SELECT min(r) FROM star"}
BUYING = {"policy": "online-by"}


def test_without_peers_there_is_no_route_and_no_figure(tmp_path, sky):
    with service(settings_for(tmp_path, {"sky": f"sqlite:///{sky}"})) as alone:
        reply = http.post(f"{alone.url}/peers/1/ask", headers={"Authorization": f"Bearer {TOKEN}"})
        assert reply.status_code == 404
        assert "peers" not in alone.mediator.stats()


def test_a_peer_answers_under_another_site_name_and_asks_its_site_nothing(group):
    holder = group.holder("id", "r", name="theirs")
    asker, before = group.start(holder), wan(holder)
    assert asker.mediator.explain(BRIGHT)["subqueries"][0]["decision"] == "peer"
    explaining = asker.mediator.stats()["peer_bytes"]
    outcome = group.check(asker, BRIGHT)
    assert (outcome.decision, outcome.reason) == ("peer", f"{holder.url} has its columns")
    assert outcome.cost.total_bytes == 0 < outcome.cost.peer_bytes < 50_000
    assert asker.mediator.stats()["peer_bytes"] - outcome.cost.peer_bytes == explaining > 0
    assert known(asker)[holder.url]["hits"] == 1
    assert group.check(asker, EVERY).decision == "bypass"
    assert wan(holder) == before


@pytest.mark.parametrize("view", ["dwarf", "giant"], ids=["most rows", "few rows"])
def test_a_peer_answers_for_a_view_from_its_tables_columns(group, view):
    holder = group.holder("id", "r", "type")
    asker = group.start(holder)
    assert group.check(asker, f"SELECT id, type FROM {view} WHERE r < 15").decision == "peer"


def test_a_peer_that_knows_an_older_definition_of_a_view_does_not_answer_by_it(group, tmp_path):
    group.sky = shutil.copy(group.sky, tmp_path)
    holder = group.holder("id", "r", "type")
    redefined = "CREATE VIEW dwarf AS SELECT * FROM star WHERE type < 6"
    execute(f"sqlite:///{group.sky}", "DROP VIEW dwarf", redefined)
    group.check(group.start(holder), "SELECT id, type FROM dwarf WHERE r < 15")


def test_statistics_come_from_a_peer_until_the_site_is_said_to_have_changed(group):
    holder = group.holder("id", "r")
    asker, sql = group.start(holder), "SELECT id FROM star WHERE r < 15 AND dec < 1"
    before = wan(asker)
    assert group.check(asker, BRIGHT).decision == "peer"
    assert wan(asker) == before
    estimates = [
        m.mediator.explain(sql)["subqueries"][0]["estimated_rows"] for m in (asker, holder)
    ]
    assert estimates[0] == estimates[1] == pytest.approx(20_000 / 32, rel=0.2)
    asker.mediator.invalidate("sky")
    table, before = asker.mediator.catalogue.find_table("star"), wan(asker)
    asker.mediator.site_stats.learn(table, [table.column("r")], io := IOContext())
    assert io.bytes


def test_a_link_that_costs_nothing_is_used_and_nothing_is_copied(group):
    asker = group.start(group.holder("id", "r", "name"), cache=BUYING, cost_per_byte=0.0)
    assert [group.check(asker, EVERY).decision for _ in range(2)] == ["peer"] * 2
    assert not held(asker)


def test_a_dear_link_is_not_used(group):
    holder = group.holder("id", "r")
    assert group.check(group.start(holder, costs={holder.url: 2.0}), BRIGHT).decision == "bypass"


def test_columns_of_two_peers_and_its_own_make_one_answer(group):
    first, second = group.holder("id"), group.holder("name")
    asker = group.holder("r", known=[first, second])
    outcome = group.check(asker, EVERY)
    assert outcome.decision == "peer"
    assert first.url in outcome.reason and second.url in outcome.reason
    assert held(asker) == {"sky.star.r"}


@pytest.mark.parametrize("size", ["1kB", "100MB"], ids=["borrowed", "copied"])
def test_cells_of_two_peers_and_the_site_make_one_answer(group, size):
    eager = {"site": ON_SKY, "cache": {"policy": "gds", "granularity": "region"}}
    first, second = group.start(**eager), group.start(**eager)
    group.check(first, BOX.format(10.01, 10.49))
    group.check(second, BOX.format(10.51, 10.99))
    asker = group.start(
        first, second, site=ON_SKY, cache=BUYING | {"size": size, "granularity": "region"}
    )
    outcome = group.check(asker, BOX.format(10.01, 11.1))
    assert outcome.decision == "peer" and "the site sends the rest" in outcome.reason
    assert known(asker)[first.url]["hits"] and known(asker)[second.url]["hits"]
    assert 0 < outcome.cost.bypass_bytes < outcome.measured / 2


def test_what_is_used_enough_is_copied_and_outlives_its_peer(group):
    holder = group.holder("id", "r", "name")
    asker = group.start(holder, cache=BUYING)
    outcomes = [group.check(asker, EVERY) for _ in range(3)]
    assert outcomes[0].decision == "peer"
    assert asker.mediator.stats()["fetch_bytes"] == 0
    holder.mediator.evict("star")
    assert group.check(asker, EVERY).decision == "cache"


@pytest.mark.parametrize("control", ["autonomous", "semi-centralized", "centralized"])
def test_rent_is_pooled_and_a_column_crosses_once(group, control):
    broker = group.start()
    options = {"cache": {"policy": "online-by"}, "control": control, "broker": broker.url}
    members = [group.start(broker, **options) for _ in range(3)]
    # Each alone pays some 70% of the column's price.
    sql, decisions = "SELECT r FROM star WHERE r < 16.8", []
    for member in members * 2:
        decisions.append(group.check(member, sql).decision)
        eventually(
            lambda m=member: (
                not m.mediator.sources["peers"].transport.own_cache.pool.changed
                or not m.mediator.sources["peers"].transport.node.brokered
            )
        )
    assert decisions[0] == "bypass" and set(decisions[3:]) == {"cache", "peer"}
    assert sum(member.mediator.stats()["fetch_bytes"] > 0 for member in members) == 1


def test_a_load_that_a_peer_wins_after_the_search_is_a_copy(group, monkeypatch):
    holder, find = group.start(), look_up.find
    asker = group.start(holder, cache={"policy": "gds"})
    monkeypatch.setattr(
        look_up, "find", lambda *a: (find(*a), holder.mediator.load("star", ["r"]))[0]
    )
    assert group.check(asker, "SELECT r FROM star").cost.fetch_bytes == 0
    assert len(list(asker.mediator.sources["peers"].transport.own_cache.pool.copies)) == 1


def test_mediators_that_load_at_once_fetch_each_column_once(group):
    first = group.start()
    members = [first, *(group.start(first) for _ in range(3))]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda member: member.mediator.load("star", ["id", "name"]), members))
    fetched = sorted(member.mediator.stats()["fetch_bytes"] for member in members)
    assert fetched[-1] > 100_000 and fetched[-2] < 1000
    for member in members:
        assert group.check(member, "SELECT id, name FROM star").decision == "cache"


def test_a_load_takes_ranges_from_a_peer_and_other_columns_from_the_site(
    group, postgres_server, monkeypatch
):
    monkeypatch.setattr(protocol, "RANGE_ROWS", 700)
    rows = "SELECT n id, md5(n::text) a, n * 2 b FROM generate_series(1, 2000) n"
    statements = [f"CREATE TABLE t AS {rows}", "ALTER TABLE t ADD PRIMARY KEY (id)", "ANALYZE"]
    url = postgres_server.create_database(statements=statements)
    execute(url, "CREATE ROLE second_institute LOGIN", "GRANT SELECT ON t TO second_institute")
    holder = group.holder("a", table="t", url=url)
    other = url.replace("postgres@127.0.0.1", "second_institute:secret@localhost")
    asker = group.holder("id", "a", "b", table="t", known=[holder], url=other, name="archive")
    stats = asker.mediator.stats()
    assert stats["fetch_bytes"] < 32 * 2000 < stats["peer_bytes"]
    rows, answer = ask(asker.mediator, "SELECT id, a, b FROM t ORDER BY id")
    assert answer.subqueries[0].decision == "cache"
    assert rows == execute(url, "SELECT id, a, b FROM t ORDER BY id")


def test_rows_in_no_order_are_answered_from_but_never_lent(group):
    both = group.holder("ra", "r", table="loose")
    sql = "SELECT ra, r FROM loose"
    assert group.check(group.start(both, cache=BUYING), sql).reason.endswith("has its columns")
    halves = group.holder("ra", table="loose"), group.holder("r", table="loose")
    assert group.check(group.start(*halves), sql).decision == "bypass"


def test_a_declared_identity_joins_copies_and_a_release_parts_them(group, tmp_path):
    copy = f"sqlite:///{shutil.copy(group.sky, tmp_path / 'copy.db')}"
    holder = group.holder("id", "r", site={"identity": "survey", "release": "7"})
    for url, site, decision in [
        (copy, {"identity": "survey", "release": "7"}, "peer"),
        (copy, {"release": "7"}, "bypass"),
        (None, {"identity": "survey", "release": "8"}, "bypass"),
    ]:
        assert group.check(group.start(holder, url=url, site=site), BRIGHT).decision == decision


@pytest.mark.parametrize("noticed_by", ["version", "notice"])
def test_what_a_peer_loaded_before_a_change_is_not_used(group, tmp_path, noticed_by):
    group.sky = shutil.copy(group.sky, tmp_path / "changing.db")
    site = {"version_query": "SELECT count(*) FROM star"} if noticed_by == "version" else {}
    asker = group.start(group.holder("id", "r", site=site), site=site)
    assert group.check(asker, BRIGHT).decision == "peer"
    with closing(sqlite3.connect(group.sky)) as db, db:
        db.execute("DELETE FROM star WHERE r < 14.5")
    if noticed_by == "notice":
        asker.mediator.invalidate("sky")
    assert group.check(asker, BRIGHT).decision == "bypass"


@pytest.fixture
def change(group, tmp_path):
    """Gives every star another magnitude. Mediators notice it if they have `VERSIONED`."""
    group.sky = shutil.copy(group.sky, tmp_path / "changing.db")

    def change():
        with closing(sqlite3.connect(group.sky)) as db, db:
            db.execute("UPDATE star SET r = r + 1")

    return change


def test_a_change_between_the_search_and_the_decision_copies_nothing_old(
    group, change, monkeypatch
):
    asker = group.start(group.holder("r", site=VERSIONED), site=VERSIONED, cache={"policy": "gds"})
    find = look_up.find

    def finding(*args):
        findings = find(*args)
        monkeypatch.setattr(look_up, "find", find)
        change()
        asker.mediator._freshness.confirm("sky", IOContext())
        return findings

    monkeypatch.setattr(look_up, "find", finding)
    for _ in range(2):
        group.check(asker, "SELECT r FROM star")


def test_a_peer_that_moves_to_a_new_version_in_mid_request_refuses(group, change, monkeypatch):
    holder = group.holder("r", site=VERSIONED)
    asker = group.start(holder, site=VERSIONED, cache={"policy": "gds"})

    def meanwhile(*args):
        change()
        holder.mediator._freshness.confirm("sky", IOContext())
        holder.mediator.load("star", ["r"])

    monkeypatch.setattr(Lender, "_await", meanwhile)
    assert "no longer" in group.check(asker, "SELECT r FROM star").reason


def test_a_gift_of_the_last_version_is_not_lent_for_the_next(group, change):
    options = {"site": VERSIONED, "voluntary": True}
    idle = group.start(cache=BUYING, **options)
    busy = group.start(idle, cache={"policy": "gds", "size": "200kB"}, **options)
    group.check(busy, "SELECT r FROM star")
    group.check(busy, "SELECT ra FROM star")
    eventually(lambda: held(idle) == {"sky.star.r"})
    change()
    for member in (busy, idle):
        assert group.check(member, "SELECT r FROM star").decision != "bypass"


def test_a_newcomer_needs_one_known_peer(group):
    first = group.start()
    holder = group.holder("id", "r", known=[first])
    newcomer = group.start(first, networks=())
    assert group.check(newcomer, BRIGHT).decision == "peer"
    assert known(newcomer)[holder.url]["neighbour"]


def test_a_volunteer_keeps_what_a_neighbour_evicts(group):
    idle = group.start(cache=BUYING, voluntary=True)
    busy = group.start(idle, cache={"policy": "gds", "size": "200kB"}, voluntary=True)
    group.check(busy, "SELECT r FROM star")
    group.check(busy, "SELECT ra FROM star")
    eventually(lambda: held(idle) == {"sky.star.r"})
    assert idle.mediator.stats()["fetch_bytes"] == 0
    assert group.check(busy, "SELECT r FROM star").decision == "peer"


def test_a_peer_rolls_up_its_fragments(group):
    cubes = {"c": CubeSettings("c", "star", {"kind": ("type",)}, ("id",))}
    holder = group.start(cubes=cubes)
    group.check(holder, "SELECT type, count(*), max(id) FROM star GROUP BY type")
    asker, before = group.start(holder, cubes=cubes, name="other"), wan(holder)
    outcome = group.check(asker, "SELECT count(*), max(id) FROM star WHERE type > 2")
    assert outcome.decision == "peer" and "fragments" in outcome.reason
    assert group.check(asker, "SELECT type, min(id) FROM star GROUP BY type").cost.sequence_bytes
    assert wan(holder) == before


def test_a_report_shows_what_peers_spared(group):
    asker = group.start(group.holder("id", "r"))
    outcome = group.check(asker, BRIGHT)
    asker.mediator.ledger.flush()
    arguments = ["report", str(asker.mediator.settings.cache.path), "--json"]
    (row,) = json.loads(CliRunner().invoke(main, arguments).stdout)["peers"]
    spared = {"spared_bytes": outcome.measured, "peer_bytes": asker.mediator.stats()["peer_bytes"]}
    assert row == {"site": "sky", "subqueries": 1, **spared}
