import csv
import io
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from bypass_yield.cli import main
from mediator.core import Mediator
from tests.shared_data import SDSS, needs_sdss
from tests.traces.replay.small_sky import random_trace, small_sky
from traces.logs import Record, write_trace

REQUIRED = {"queries", "skipped", "sequence_bytes", "bypass_bytes", "fetch_bytes", "total_bytes"}


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_trace("trace.csv", random_trace(1, 40).records)
    return small_sky(tmp_path)


def run(line):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_replay_record_schema_simulate_and_report(settings):
    options = "--policy online-by --granularity region --cache-size 50% --json"
    replayed = json.loads(run(f"replay trace.csv {options} --verify --record measured.jsonl"))
    assert replayed.keys() >= REQUIRED
    assert (replayed["queries"], replayed["mismatches"]) == (40, 0)
    run("schema schema")
    simulated = json.loads(run(f"simulate measured.jsonl --schema schema {options} --save runs"))
    for key in ("cache_size", "fetch_bytes", "used_bytes"):
        assert simulated[key] == replayed[key] > 0
    assert json.loads(run("report runs --json"))["breakdown"] == [simulated]
    assert "Cost breakdown" in run("report runs")
    rows = list(csv.DictReader(io.StringIO(run("report runs --csv - --table sites"))))
    assert [row["site"] for row in rows] == ["optical", "vla"]


@pytest.mark.parametrize("command", ["replay", "simulate"])
def test_keeping_follows_the_policy_unless_an_option_says_otherwise(settings, command):
    write_trace("twice.csv", [Record(1, "SELECT mag FROM star WHERE mag > 2", rows=50)] * 2)

    def kept(option):
        line = f"{command} twice.csv -c federation.toml --policy none,bundle-by --json {option}"
        return [(each["keep_answers"], each["kept_bytes"] > 0) for each in json.loads(run(line))]

    assert kept("") == [(False, False), (True, True)]
    assert kept("--keep-answers") == [(True, True)] * 2
    assert kept("--no-keep-answers") == [(False, False)] * 2


def test_several_runs_are_a_list_in_the_order_asked_for(settings):
    line = "replay trace.csv --limit 5 --policy static,none --policy GDS --cache-size 0B,1MB --json"
    found = [
        (each["policy"], each["cache_size"], each["queries"]) for each in json.loads(run(line))
    ]
    assert found == [(p, size, 5) for p in ("static", "none", "gds") for size in (0, 10**6)]


def test_a_mismatch_is_shown_and_fails_the_command(settings, monkeypatch):
    monkeypatch.setattr("traces.replay.references.difference", lambda *_: "a row is missing")
    result = CliRunner().invoke(main, ["replay", "trace.csv", "--policy=gds", "--verify", "--json"])
    assert result.exit_code == 1
    assert result.stderr.count("a row is missing") == json.loads(result.stdout)["mismatches"] > 0


def test_report_reads_a_running_service(settings):
    with Mediator(settings) as mediator:
        mediator.query("SELECT mag FROM star").read_all()
        mediator.ledger.flush()
        for source in ("-c federation.toml", "cache.db"):
            (row,) = json.loads(run(f"report {source} --json"))["breakdown"]
            assert row["total_bytes"] == mediator.stats()["total_bytes"]
        run("report --html ledger.html")
    assert "optical.star.mag" in Path("ledger.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("replay trace.csv --policy onlineby", "did you mean online-by"),
        ("replay trace.csv --cache-size lots", "cannot read the size"),
        ("replay trace.csv --cache-size 8,000", "a comma separates sizes"),
        ("replay trace.csv --cache-size 1,5GB", "a comma separates sizes"),
        ("replay trace.csv --csv trace.csv", "choose another file"),
        ("replay trace.csv --html no/where.html", "no writable folder"),
        ("replay trace.csv --record r.csv --policy all", "one run"),
        ("replay trace.csv --record r.sql", "keeps no measurements"),
        ("replay absent.csv", "absent.csv"),
        ("simulate trace.csv --schema absent", "no folder"),
        ("report trace.csv", "no saved runs"),
        ("report absent.npz", "absent.npz"),
        ("report", "no cache file"),
        ("schema .", "--replace"),
        ("demo .", "not a demo's"),
    ],
)
def test_a_mistake_gets_one_line(settings, line, message):
    before = Path("trace.csv").read_bytes()
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr and result.stderr.count("\n") == 1
    assert Path("trace.csv").read_bytes() == before


def test_the_demo_runs_twice_in_one_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (run("demo --rows 500 --queries 12") for _ in range(2))
    assert first == second
    assert all(word in first for word in ("bundle-by", "online-by", "0 mismatches", "generated"))
    assert "are generated" in Path("bypass-yield-demo/report.html").read_text()


@needs_sdss
@pytest.mark.parametrize(
    ("log", "schema"),
    [
        ("dr7_browsing.csv.gz", "dr7"),
        ("dr16_sqllog_2020.csv", "dr16"),
        ("sqllog_2019_multiline.csv", "dr16"),
    ],
)
def test_real_logs_simulate_as_they_are(log, schema):
    arguments = [str(SDSS / "logs" / log), "--schema", str(SDSS / "schema" / schema)]
    options = ["--granularity=column", "--no-keep-answers", "--json"]
    result = CliRunner().invoke(main, ["simulate", *arguments, *options])
    found = json.loads(result.stdout)
    assert found["queries"] >= 0.99 * (found["queries"] + found["skipped"])
    assert found["lower_bound"] <= found["total_bytes"]
