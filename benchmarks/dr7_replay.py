"""The start of a real SkyServer log, unchanged, against a generated sky in PostgreSQL.

    python -m benchmarks.dr7_replay LOG [--rows 5000000] [--statements 10000]

It is replayed with no cache and with the default one, each through a proxy that counts bytes both
ways. Every answer is compared. The exit status is 1 if any differs.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from benchmarks.proxy import Proxy
from federation.settings import Settings
from federation.settings_file import load_settings
from federation.sizes import format_bytes, parse_size
from mediator.core import Mediator, scratch_mediator
from tests.servers import start_postgres
from traces.logs import Log, read_log
from traces.replay.player import play
from traces.replay.references import Mismatch, References
from traces.runs import DECISIONS
from traces.sky import generate_sky


def behind_proxy(stack: ExitStack, settings: Settings, **cache: object) -> tuple[Mediator, Proxy]:
    proxy = stack.enter_context(Proxy.before(settings.sites["sdss"].url))
    sites = {"sdss": replace(settings.sites["sdss"], url=proxy.url)}
    own = replace(settings, sites=sites, cache=replace(settings.cache, **cache))
    return stack.enter_context(scratch_mediator(own, sequential=True)), proxy


def measure(log: Log, settings: Settings, size: str) -> int:
    mismatches: list[Mismatch] = []
    with ExitStack() as stack:
        uncached, plain_link = behind_proxy(stack, settings, policy="none")
        references = References(uncached, stack.enter_context(tempfile.TemporaryFile()))
        plain = play(uncached, log, references.keep).run
        # Taken now, since looking for ties asks this site again.
        without = plain_link.bytes
        mediator, link = behind_proxy(stack, settings, size=parse_size(size))
        run = play(mediator, log, references.checker(mismatches)).run
        with_cache = link.bytes
    skipped = plain.workload.skipped
    print(f"{run.policy}, {run.granularity}, {size}: {run.workload.queries:,} statements answered")
    print(f"{len(skipped):,} fail with no cache too")
    for reason, count in Counter(skip.reason for skip in skipped).most_common(10):
        print(f"  {count:,}: {reason}")
    print("decisions:", dict(Counter(DECISIONS[each] for each in run.decisions)))
    print(f"rows returned: {int(plain.workload.rows.clip(0).sum()):,}")
    for who, before, after in (
        ("proxy", without, with_cache),
        ("ledger", plain.total_bytes, run.total_bytes),
    ):
        figures = f"{format_bytes(before)} with no cache, {format_bytes(after)} with one"
        print(f"{who}: {figures}; saving {before / after:.2f}×")
    print(f"mismatches: {len(mismatches)}")
    for mismatch in mismatches[:20]:
        print(f"  line {mismatch.line}: {mismatch.problem}\n    {mismatch.statement}")
    return 1 if mismatches else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log", type=Path, help="dr7_browsing.csv.gz")
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--statements", type=int, default=10_000)
    parser.add_argument("--cache-size", default="2GB")
    parser.add_argument("--sky", type=Path, help="the settings of a sky generated before")
    options = parser.parse_args()
    log = read_log(options.log)
    log = Log(log.records[: options.statements], [])
    with ExitStack() as stack:
        if options.sky is None:
            server = stack.enter_context(start_postgres(shared_buffers="512MB"))
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            options.sky = generate_sky(folder, options.rows, 0, {"sdss": server.create_database()})
        return measure(log, load_settings(options.sky), options.cache_size)


if __name__ == "__main__":
    sys.exit(main())
