"""Real mediator processes that cooperate, in front of one PostgreSQL behind a counting proxy.

    python -m benchmarks.peers sharing [--rows 10000] [--queries 2000] [--workload sdss]
    python -m benchmarks.peers faults

`sharing` deals the sessions of one generated trace among four mediators, which run at the same
time. It compares their wide-area bytes with those of four isolated ones, and of one with their
combined cache. `faults` kills, stalls and cuts off a peer or the broker while it is at work.
Every answer is compared with the site's. The exit status is 1 if any differs.
"""

from __future__ import annotations

import argparse
import json
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

import bypass_yield
from benchmarks.proxy import Proxy
from bypass_yield.result import Result
from federation.settings import Settings
from federation.settings_file import load_settings
from federation.sizes import format_bytes
from mediator.core import Mediator, scratch_mediator
from tests.servers import start_postgres
from tests.service import eventually, service_process
from traces.compare import difference
from traces.logs import Record
from traces.network.group import RunningMediator, start_group
from traces.replay.references import Mismatch, References
from traces.sky import generate_sky
from traces.workloads import generate_trace
from traces.workloads.survey import survey

MEDIATORS = 4

#: Seconds. Five processes share the machine here, and a busy one must not look stalled.
_PATIENT = 30


@dataclass(frozen=True)
class Archive:
    """A generated sky's `sdss` site."""

    folder: Path
    url: str
    settings: Settings
    uncached: Mediator

    def sites(self, url: str) -> str:
        text = (self.folder / "federation.toml").read_text().partition("[sites.twomass]")[0]
        return text.replace(self.url, url)

    def answer(self, sql: str) -> pa.Table:
        """The site's own, in the types that the Python API gives."""
        rows = self.uncached.query(sql).read_all()
        return Result(rows, {"cost": {}, "subqueries": []}).to_arrow()

    def scratch(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))


@dataclass(frozen=True)
class Traffic:
    wan_bytes: int
    #: The ledgers' own count of them.
    booked_bytes: int
    peer_bytes: int
    decisions: Counter[str]
    mismatches: list[Mismatch]


@contextmanager
def open_archive(url: str, rows: int) -> Iterator[Archive]:
    with tempfile.TemporaryDirectory() as folder:
        settings = load_settings(generate_sky(folder, rows, 0, {"sdss": url}))
        uncached = replace(settings.cache, policy="none")
        settings = replace(settings, sites={"sdss": settings.sites["sdss"]}, cache=uncached)
        with scratch_mediator(settings) as mediator:
            yield Archive(Path(folder), url, settings, mediator)


def make_trace(archive: Archive, queries: int, workload: str) -> list[Record]:
    live = survey(archive.settings)
    return generate_trace(live.catalogue, live.statistics, queries, 0, workload, live.samples)


def compare_sharing(
    archive: Archive,
    trace: Sequence[Record],
    size: int,
    step: int = 40,
    keep: bool = True,
    **peers: object,
) -> dict[str, Traffic]:
    """Each of the four has a cache of `size` bytes. They meet at every `step` queries."""
    with tempfile.TemporaryFile() as file:
        references = References(archive.uncached, file)
        for record in trace:
            references.keep(record, archive.answer(record.statement))
        apart, peers = (
            [{"size": size, "keep_answers": keep}] * MEDIATORS,
            {"deadline": _PATIENT, **peers},
        )
        one = [{"size": size * MEDIATORS, "keep_answers": keep}]
        return {
            "isolated": _traffic(archive, trace, references, apart, None, step),
            "cooperating": _traffic(archive, trace, references, apart, peers, step),
            "combined": _traffic(archive, trace, references, one, None, step),
        }


def _traffic(
    archive: Archive,
    trace: Sequence[Record],
    references: References,
    caches: list[dict[str, object]],
    peers: dict[str, object] | None,
    step: int,
) -> Traffic:
    answers: dict[int, pa.Table] = {}
    decisions: list[str] = []
    clients = {client: n for n, client in enumerate(dict.fromkeys(r.client for r in trace))}
    # The four run at once, but none runs ahead into another era of the trace.
    in_step = threading.Barrier(MEDIATORS)

    def institute(number: int, member: RunningMediator) -> None:
        with bypass_yield.connect(member.url) as connection:
            for place, record in enumerate(trace):
                if place % step == 0:
                    in_step.wait(600)
                if clients[record.client] % MEDIATORS == number:
                    result = connection.query(record.statement)
                    answers[record.line] = result.to_arrow()
                    decisions.extend(each.decision for each in result.subqueries)

    with (
        Proxy.before(archive.url) as proxy,
        start_group(archive.scratch(), archive.sites(proxy.url), caches, peers) as members,
        ThreadPoolExecutor(MEDIATORS) as pool,
    ):
        list(pool.map(institute, range(MEDIATORS), members * MEDIATORS))
        for member in members:
            with bypass_yield.connect(member.url) as connection:
                eventually(lambda: not connection.contents()["loading"], 600)
        stats, moved = [member.stats() for member in members], proxy.bytes
    mismatches: list[Mismatch] = []
    check = references.checker(mismatches)
    for record in trace:
        check(record, answers[record.line])
    booked, lent = (sum(each[key] for each in stats) for key in ("total_bytes", "peer_bytes"))
    return Traffic(moved, booked, lent, Counter(decisions), mismatches)


@dataclass(frozen=True)
class Mishap:
    decision: str
    #: Beyond what the same query took as a plain bypass, counted from the fault.
    added_seconds: float
    problem: str | None


FAULTS = ("kill", "stall", "cut")
_SQL = "SELECT objID, ra, dec FROM PhotoObjAll WHERE ra < 200"


def try_fault(archive: Archive, victim: str, fault: str, deadline: float) -> Mishap:
    """A fault of the `peer` that is sending an answer, or of the `broker` as it replies."""
    token = {"token": "for this benchmark", "deadline": deadline, "hops": 1}
    sites, trusted = archive.sites(archive.url), archive.answer(_SQL)
    with ExitStack() as stack:
        group = start_group(archive.scratch(), sites, [{}] * (1 + (victim == "broker")), token)
        members = stack.enter_context(group)
        holder, target = members[0], members[-1]
        link = stack.enter_context(Proxy.before(target.url))
        with bypass_yield.connect(holder.url) as connection:
            connection.load("PhotoObjAll", ["objID", "ra", "dec"])
        peers = (
            {"urls": [link.url]} if victim == "peer" else {"urls": [holder.url], "broker": link.url}
        )
        keys = "".join(f"{key} = {json.dumps(each)}\n" for key, each in (token | peers).items())
        path = archive.scratch() / "asker.toml"
        path.write_text(f'{sites}[cache]\npolicy = "none"\n[peers]\n{keys}')
        asker = stack.enter_context(
            bypass_yield.connect(stack.enter_context(service_process(path)).url)
        )
        asker.query(_SQL)
        acts: dict[str, Callable[[], object]] = {
            "kill": target.process.kill,
            "stall": lambda: target.process.send_signal(signal.SIGSTOP),
            "cut": link.cut,
        }
        stack.callback(target.process.send_signal, signal.SIGCONT)
        # A slow link keeps the reply in flight. What it has taken in is lost with the process.
        link.bandwidth, link.latency = 2e6, 0.2
        sent, received = link.sent, link.received
        with ThreadPoolExecutor(1) as pool:
            asking = pool.submit(asker.query, _SQL)
            while not asking.done() and (
                link.received < received + 20_000 if victim == "peer" else link.sent == sent
            ):
                time.sleep(0.001)
            link.stall()
            acts[fault]()
            if fault == "kill":
                link.close()
            struck = time.monotonic()
            result = asking.result()
            seconds = time.monotonic() - struck
        started = time.monotonic()
        asker.query(f"{_SQL} AND r IS NOT NULL")
        plain = time.monotonic() - started
    return Mishap(
        result.subqueries[0].decision, seconds - plain, difference(result.to_arrow(), trusted)
    )


def _sharing(archive: Archive, options: Any) -> int:
    trace = make_trace(archive, options.queries, options.workload)
    whole, before = archive.uncached.federation_bytes(), archive.uncached.stats()["sequence_bytes"]
    size = int(whole * options.cache / 100)
    runs = compare_sharing(archive, trace, size)
    plain = archive.uncached.stats()["sequence_bytes"] - before
    print(f"{options.workload}: {len(trace):,} queries, {format_bytes(plain)} with no cache")
    print(f"each cache {format_bytes(size)}, of a site of {format_bytes(whole)}")
    for name, run in runs.items():
        counts = (run.wan_bytes, run.booked_bytes, run.peer_bytes)
        wan, booked, lent = map(format_bytes, counts)
        print(f"{name}: proxy {wan}, ledgers {booked}, peers {lent}, {dict(run.decisions)}")
    for name, target in (("isolated", 0.5), ("combined", 1.25)):
        ratio = runs["cooperating"].wan_bytes / runs[name].wan_bytes
        print(f"cooperating / {name}: {ratio:.2f} (at most {target} wanted)")
    mismatches = [each for run in runs.values() for each in run.mismatches]
    print(f"mismatches: {len(mismatches)}", *mismatches[:10], sep="\n")
    return 1 if mismatches else 0


def _faults(archive: Archive, options: Any) -> int:
    wrong = 0
    for victim in ("peer", "broker"):
        for fault in FAULTS:
            mishap = try_fault(archive, victim, fault, options.deadline)
            wrong += mishap.problem is not None
            added = f"{mishap.added_seconds / options.deadline:.2f} of the deadline added"
            answer = mishap.problem or "same answer"
            print(f"{fault} the {victim}: {mishap.decision}, {added}, {answer}")
    return 1 if wrong else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["sharing", "faults"])
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--queries", type=int, default=2_000)
    parser.add_argument("--workload", default="sdss")
    parser.add_argument("--cache", type=float, default=25, help="each, in percent of the site")
    parser.add_argument("--deadline", type=float, default=2.0, help="seconds, for faults")
    options = parser.parse_args()
    with (
        start_postgres() as server,
        open_archive(server.create_database(), options.rows) as archive,
    ):
        return (_sharing if options.what == "sharing" else _faults)(archive, options)


if __name__ == "__main__":
    sys.exit(main())
