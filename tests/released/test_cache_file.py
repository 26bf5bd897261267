"""The release's cache file: its objects, its ledger and its policies' states."""

import json
from pathlib import Path

import pytest

import bypass_yield
from tests.released import scenes
from tests.released.federation import cut_to, http, recorded, select_from

_LEDGER = f"""SELECT id, query, time, site, kind, decision, reason, estimate, rows, detail,
    {", ".join(scenes.BYTES)}, peer_bytes FROM ledger ORDER BY id"""


@pytest.mark.parametrize("holder", scenes.HELD)
def test_a_new_query_is_served_with_no_load(enter, holder):
    enter("", "cache")
    site, sql = scenes.HELD[holder]
    with bypass_yield.connect("federation.toml") as federation:
        result = federation.query(sql)
        fetched = federation.stats()["fetch_bytes"]
    assert [each.decision for each in result.subqueries] == ["cache"]
    assert fetched == recorded("reopened")["stats"]["fetch_bytes"]
    assert len(result) > 5
    assert result.rows == select_from(f"{site}.db", sql)


def test_it_serves_while_its_sites_are_down(enter):
    enter("", "cache")
    expected = [select_from(f"{site}.db", sql) for site, sql in scenes.HELD.values()]
    for site in ("sky", "radio"):
        Path(f"{site}.db").unlink()
    with bypass_yield.connect("federation.toml") as federation:
        assert [federation.query(sql).rows for _, sql in scenes.HELD.values()] == expected


def test_every_column_and_cell_is_listed(service):
    released = [each for each in recorded("reopened")["cache"]["objects"] if not each["fragment"]]
    found = {each["object"]: each for each in http.get(f"{service}/cache").json()["objects"]}
    assert {(bool(each["cell"]), each["held"]) for each in released} == {
        (False, False),
        (False, True),
        (True, False),
    }
    assert [cut_to(found.get(each["object"]), each) for each in released] == released


def test_the_ledger_has_the_same_totals(service):
    released, found = recorded("reopened")["stats"], http.get(f"{service}/stats").json()
    names = ("queries", *scenes.BYTES, "peer_bytes", "total_bytes")
    pairs = [(found, released), *((found["sites"][s], v) for s, v in released["sites"].items())]
    for now, then in pairs:
        assert {name: now[name] for name in names} == {name: then[name] for name in names}


def test_the_ledger_has_the_same_history(service):
    released = recorded("reopened")["history"]
    assert cut_to(http.get(f"{service}/history").json(), released) == released


def test_the_ledger_keeps_its_entries_and_goes_on(enter):
    enter("", "cache")
    before = select_from("cache.db", _LEDGER)
    with bypass_yield.connect("federation.toml") as federation:
        federation.query("SELECT id FROM source")
        assert federation.stats()["queries"] == recorded("reopened")["stats"]["queries"] + 1
    after = select_from("cache.db", _LEDGER)
    assert len(after) > len(before) > 25
    assert after[: len(before)] == before


def test_the_report_of_the_ledger_has_the_same_figures(enter):
    enter("", "cache")
    released = recorded("ledger-report")
    del released["cubes"]
    assert cut_to(scenes.report_tables("cache.db"), released) == released


@pytest.mark.parametrize("policy", ["rate-profile", "online-by", "space-eff-by", "bundle-by"])
def test_a_policy_loads_as_early_as_if_it_had_never_stopped(enter, policy):
    enter(scenes.policy_settings(policy), policy)
    released = recorded("policy-states")[policy]
    assert released["left with no state"] > released["left"] + 10
    left = scenes.bypasses_before_a_hit(released["asked"])
    if policy == "bundle-by":
        # It now waits until the rent is measured: the 40 slices of the table, less those paid.
        assert left == 40 - released["asked"] + 1
    else:
        assert left == released["left"]


def test_gds_keeps_its_priorities(enter):
    def state():
        return json.loads(
            *select_from("cache.db", "SELECT value FROM state WHERE name='adviser'")[0]
        )

    enter(scenes.policy_settings("gds"), "gds")
    before = state()
    with bypass_yield.connect("federation.toml") as federation:
        federation.query("SELECT flux FROM source")
    after = state()
    assert after["time"] == before["time"] + 1
    assert cut_to(after["learnt"], before["learnt"]) == before["learnt"]
