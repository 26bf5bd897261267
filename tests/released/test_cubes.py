"""The release's cube: its fragment, its dimensions' members, its figures and its settings."""

import pytest

import bypass_yield
from tests.released import interface, scenes
from tests.released.federation import CUBE, cut_to, recorded, select_from


@pytest.mark.parametrize("sql", scenes.ROLL_UPS)
def test_the_fragment_rolls_up_with_no_fetch(enter, sql):
    enter(CUBE, "cache")
    before = recorded("reopened")["stats"]
    with bypass_yield.connect("federation.toml") as federation:
        result = federation.query(sql)
        after = federation.stats()
    assert [each.decision for each in result.subqueries] == ["cache"]
    assert result.rows == select_from("sky.db", sql)
    # Asking the site for the members again would count as a fetch.
    assert after["fetch_bytes"] == before["fetch_bytes"]
    assert after["cubes"]["spectra"]["hits"] == before["cubes"]["spectra"]["hits"] + 1


def test_the_fragment_the_members_and_the_figures_are_kept(enter):
    enter(CUBE, "cache")
    released = recorded("reopened")
    assert released["stats"]["cubes"]["spectra"]["fragments"] == 1
    spectra = [each for each in released["cache"]["objects"] if each["table"] == "sky.spectrum"]
    assert [each["fragment"] for each in spectra] == [True] * 3
    with bypass_yield.connect("federation.toml") as federation:
        assert cut_to(federation.contents(), released["cache"]) == released["cache"]
        assert cut_to(federation.stats(), released["stats"]) == released["stats"]


def test_the_report_has_the_cube(enter):
    enter(CUBE, "cache")
    released = recorded("ledger-report")["cubes"]
    for row in released:
        # The policy now keeps answers by default, so a run that kept none says so.
        row["run"] = row["run"].replace("bundle-by", "bundle-by without keeping")
    assert cut_to(scenes.report_tables("cache.db")["cubes"], released) == released


def test_options_and_settings(tmp_path):
    assert interface.lost_command_facts("cubes") == []
    assert interface.refused_settings(tmp_path, "cubes") == []
