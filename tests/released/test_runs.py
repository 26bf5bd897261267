"""The release's saved runs and query log, and the byte totals of its replays and simulations."""

import pytest

from tests.released import scenes
from tests.released.federation import DATA, cut_to, printed_json, recorded


def test_the_report_of_saved_runs_has_the_same_figures():
    released = recorded("runs-report")
    assert cut_to(scenes.report_tables(DATA / "runs.npz"), released) == released


@pytest.mark.parametrize("command", ["replay", "simulate"])
def test_the_query_log_gives_the_same_figures(enter, command):
    enter()
    source = ["--schema", DATA / "schema"] if command == "simulate" else []
    released = recorded("query-log")[command]
    found = printed_json(command, DATA / "queries.jsonl", *source, "--policy", "none")
    assert cut_to(found, released) == released


@pytest.mark.parametrize("policy", [*scenes.POLICIES, "static"])
@pytest.mark.parametrize("command", ["replay", "simulate"])
def test_the_totals_are_equal_to_the_byte(enter, command, policy):
    enter(scenes.NO_AUDITS)
    mend = f"if this is meant, run: python -m tests.released.record totals {policy}"
    assert scenes.totals(command, policy) == recorded(f"totals/{policy}")[command], mend
