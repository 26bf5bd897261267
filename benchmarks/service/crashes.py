"""`kill -9` at random moments of loads, evictions and queries, and what is there afterwards."""

import http.client
import random
import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from benchmarks.service.churn import COLUMNS, Churn
from benchmarks.service.rig import Client, table
from tests.servers import start_postgres
from tests.service import eventually, service_process


def main(folder, options):
    with start_postgres() as server:
        seen = run(folder, server.create_database(), options.kills)
    table(
        ["what", "count"],
        [(what, f"{count:,.3f}".removesuffix(".000")) for what, count in seen.items()],
    )


def run(folder, site, kills):
    churn, rng = Churn(folder, site, 250_000, "gds"), random.Random(0)
    faults = ["wrong answers", "half-loaded objects shown", "damaged files", "oldest lost query, s"]
    seen = Counter(dict.fromkeys(["kills", "kills in mid-load", "answers", *faults], 0))
    counted, ages = 0, []
    for left in range(kills, -1, -1):
        with service_process(churn.settings) as running, closing(Client(running.url)) as client:
            # Answers that were given but are not in the ledger must be the latest ones.
            kept = client.json("/stats")["queries"] - counted
            seen[faults[3]] = max(seen[faults[3]], *ages[kept:], 0)
            _inspect(client, churn, seen)
            counted = client.json("/stats")["queries"]
            if left:
                ages = _kill_under_load(running, churn, rng, seen)
                _inspect_file(folder / "cache.db", seen)
    return seen


def _kill_under_load(running, churn, rng, seen):
    """For each answer, oldest first, how long before the kill it came."""
    answered = []

    def work(rng):
        with closing(Client(running.url)) as client, suppress(OSError, http.client.HTTPException):
            for _ in range(10_000):
                if rng.random() < 0.1:
                    client.json("/cache/evict", {"table": "t", "columns": [rng.choice(COLUMNS)]})
                sql, expected = churn.question(rng)
                right = client.json("/query", {"sql": sql})["rows"] == expected
                answered.append((time.monotonic(), right))

    with ThreadPoolExecutor(3) as pool:
        workers = [pool.submit(work, random.Random(rng.random())) for _ in range(3)]
        if not seen["kills"]:
            # However slow the machine, the first kill leaves something to check.
            eventually(lambda: answered, 60)
        time.sleep(rng.uniform(0.05, 2))
        running.process.kill()
        killed = time.monotonic()
        running.process.wait()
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


def _inspect(client, churn, seen):
    for each in client.json("/cache")["objects"]:
        seen["half-loaded objects shown"] += each["rows"] != churn.rows
        name = each["column"]
        reply = client.json("/query", {"sql": f"SELECT count(*), sum({name}) FROM t"})
        assert reply["subqueries"][0]["decision"] == "cache"
        seen["answers"] += 1
        seen["wrong answers"] += [*map(int, reply["rows"][0])] != [
            churn.rows,
            churn.data[name].sum(),
        ]
