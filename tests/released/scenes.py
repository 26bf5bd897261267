"""What is done in the same way with the release, to record it, and with today's code."""

import bypass_yield
from tests.released.federation import DATA, http, printed_json

POLICIES = ("none", "rate-profile", "online-by", "space-eff-by", "gds", "bundle-by")
BYTES = ("sequence_bytes", "bypass_bytes", "fetch_bytes", "cache_bytes")

#: By what holds its rows in the release's cache file: the site, and a statement never sent before.
HELD = {
    "columns": ("sky", "SELECT objID, mag FROM star WHERE mag < 14.5 ORDER BY objID"),
    "a view's table": ("sky", "SELECT objID, mag FROM dwarf WHERE mag > 23 ORDER BY objID"),
    "cells": (
        "sky",
        "SELECT ra, dec, name FROM star WHERE ra BETWEEN 194 AND 195.5 AND dec BETWEEN 9 AND 11 "
        "ORDER BY ra, dec, name",
    ),
    "a load by hand": ("radio", "SELECT * FROM source ORDER BY id"),
}
FINEST = "SELECT class, year, plate, count(*), sum(z), max(z) FROM spectrum GROUP BY 1, 2, 3"
#: The totals pin the policies, and the release spent nothing on audits.
NO_AUDITS = "[cache]\naudit = 0\n"
ROLL_UPS = (
    "SELECT class, count(*), max(z) FROM spectrum GROUP BY 1 ORDER BY 1",
    "SELECT year, sum(z) FROM spectrum WHERE class IN (1, 2) GROUP BY 1 ORDER BY 1",
    "SELECT plate, count(*) FROM spectrum WHERE year = 2002 GROUP BY 1 ORDER BY 1",
)


def policy_settings(policy):
    return f'[cache]\npolicy = "{policy}"\ngranularity = "column"\n'


def slice_of_stars(number):
    """No two slices share a row, so only the columns can serve a new one."""
    low = 14 + number / 4
    return f"SELECT objID, mag FROM star WHERE mag >= {low} AND mag < {low + 0.25}"


def bypasses_before_a_hit(first):
    """How many slices, from this one on, go to the site before the cache serves one."""
    with bypass_yield.connect("federation.toml") as federation:
        for number in range(first, 80):
            if federation.query(slice_of_stars(number % 40)).subqueries[0].decision == "cache":
                return number - first
    raise AssertionError("the columns were never loaded")


def totals(command, policy):
    """The figures of the release's trace under a policy, by granularity and size."""
    source, sizes = ["-c", "federation.toml", "--limit", 100], "40%,100%"
    if command == "simulate":
        source, sizes = ["--schema", DATA / "schema"], "15%,40%,100%"
    if policy == "bundle-by":
        # The totals pin the policies. Keeping has tests of its own.
        source.append("--no-keep-answers")
    runs = printed_json(
        *(command, DATA / "trace.jsonl", *source, "--policy", policy, "--granularity", "all"),
        *("--cache-size", sizes, "--seed", 1, "--static-seconds", 60 if policy == "static" else 0),
    )
    names = ("queries", "skipped", *BYTES, "used_bytes")
    return {
        f"{run['granularity']} {run['cache_size']}": {name: run[name] for name in names}
        for run in runs
    }


def report_tables(file):
    """A report's figures, without its sentences."""
    report = printed_json("report", file)
    return {name: table for name, table in report.items() if name not in ("text", "findings")}


def reply_to(url, request):
    """The status and media type of the reply to a recorded request."""
    reply = http.request(
        request["method"],
        url + request["path"],
        params=request.get("params"),
        json=request.get("json"),
        allow_redirects=False,
    )
    return [reply.status_code, reply.headers.get("Content-Type", "").partition(";")[0]]
