"""`kill -9` at random moments of loads, evictions and queries, and what is there afterwards."""

import http.client
import random
import sqlite3
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from benchmarks.service.churn import COLUMNS, Churn
from benchmarks.service.forking import forked_service
from benchmarks.service.rig import Client, table
from tests.servers import start_postgres

FAULTS = ["wrong answers", "half-loaded objects shown", "lost loads", "damaged files"]
#: Small, for quick rounds, and in several ranges, so that a kill can fall between a load's commits.
_ROWS, _RANGE_ROWS = 50_000, 10_000
_OLDEST = "oldest query missing from the ledger, s"


def main(folder, options):
    with start_postgres() as server:
        seen = run(folder, server.create_database(), options.kills, options.seed)
    seen["errors in the log"] = (folder / "federation.log").read_text().count('"level": "error"')
    table(
        ["what", "count"],
        [(what, f"{count:,.3f}".removesuffix(".000")) for what, count in seen.items()],
    )


def run(folder, site, kills, seed=0):
    churn, rng = Churn(folder, site, _ROWS), random.Random(seed)
    counts = ["kills", "kills in mid-load", "answers", "from rows kept before a kill"]
    seen = Counter(dict.fromkeys([*counts, *FAULTS, _OLDEST], 0))
    # Ctrl-C ends a long run with the counts so far.
    with suppress(KeyboardInterrupt):
        _rounds(folder, churn, rng, kills, seen)
    return seen


def _rounds(folder, churn, rng, kills, seen):
    counted, ages, held, asked = 0, [], set(), []
    for left in range(kills, -1, -1):
        with (
            forked_service(churn.settings, _RANGE_ROWS) as (url, process),
            closing(Client(url)) as client,
        ):
            # Answers that were given but are not in the ledger must be the latest ones.
            before = client.json("/stats")["queries"]
            seen[_OLDEST] = max(seen[_OLDEST], *ages[before - counted :], 0)
            _inspect(client, churn, held, rng.sample(asked, min(2, len(asked))), seen)
            # This writes the ledger, so only what follows can be missing from it.
            client.json("/history")
            counted = client.json("/stats")["queries"]
            if left:
                ages = _kill_under_load(url, process, churn, rng, held, asked, seen)
                _inspect_file(folder / "cache.db", seen)


def _kill_under_load(url, process, churn, rng, held, asked, seen):
    """For each answer, oldest first, how long before the kill it came."""
    answered, wanted, enough = [], rng.randint(1, 16), threading.Event()

    def ask(client, rng):
        sql, expected = question = churn.question(rng)
        right = client.json("/query", {"sql": sql})["rows"] == expected
        answered.append((time.monotonic(), right))
        asked[:] = [*asked[-20:], question]
        if len(answered) >= wanted:
            enough.set()

    def operate(client, rng):
        """`held` has the columns whose load was confirmed, and whose eviction was not asked for."""
        loaded = {each["column"] for each in client.json("/cache")["objects"] if each["held"]}
        for column in rng.sample(sorted(loaded), max(0, len(loaded) - 1)):
            held.discard(column)
            client.json("/cache/evict", {"table": "t", "columns": [column]})
        column = rng.choice(COLUMNS)
        reply = client.send("/cache/load", {"table": "t", "columns": [column]})
        # The cache may be full of columns that running queries use.
        assert reply.read() and reply.status in (200, 409)
        held.update([column] if reply.status == 200 else [])

    def repeat(step, rng):
        try:
            with closing(Client(url)) as client, suppress(OSError, http.client.HTTPException):
                while True:
                    step(client, rng)
        finally:
            enough.set()

    with ThreadPoolExecutor(3) as pool:
        workers = [pool.submit(repeat, s, random.Random(rng.random())) for s in (ask, ask, operate)]
        try:
            enough.wait(60)
            time.sleep(rng.uniform(0, 0.02))
        finally:
            process.kill()
        killed = time.monotonic()
        process.join()
        for worker in workers:
            worker.result()
    seen.update({"kills": 1, "answers": len(answered)})
    seen["wrong answers"] += sum(not right for _, right in answered)
    return sorted((killed - moment for moment, _ in answered), reverse=True)


def _inspect_file(path, seen):
    """Read-only, so that the service itself is the one to recover the file."""
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        seen["damaged files"] += db.execute("PRAGMA quick_check").fetchall() != [("ok",)]
        seen["kills in mid-load"] += bool(
            db.execute("SELECT 1 FROM objects WHERE status = 'partial'").fetchone()
        )


def _inspect(client, churn, held, earlier, seen):
    objects = client.json("/cache")["objects"]
    seen["half-loaded objects shown"] += sum(each["rows"] != churn.rows for each in objects)
    seen["lost loads"] += len(held - {each["column"] for each in objects})
    for sql, expected in earlier:
        reply = client.json("/query", {"sql": sql})
        seen.update({"answers": 1, "wrong answers": int(reply["rows"] != expected)})
        seen["from rows kept before a kill"] += reply["cost"]["kept_bytes"] > 0
    names = [each["column"] for each in client.json("/cache")["objects"]]
    if names:
        # The constant makes it a statement whose answer has not been kept.
        sums = ", ".join(f"sum({name})" for name in names)
        reply = client.json("/query", {"sql": f"SELECT {seen['kills']}, {sums} FROM t"})
        assert reply["subqueries"][0]["decision"] == "cache"
        right = [*map(int, reply["rows"][0][1:])] == [churn.data[name].sum() for name in names]
        seen.update({"answers": 1, "wrong answers": int(not right)})
