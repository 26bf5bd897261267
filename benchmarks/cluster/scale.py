"""How much a cluster holds, how fast it scans and matches, and what a task costs."""

import statistics
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks.cluster.catalogues import COLUMNS, generated_sites, settings_in
from federation.io_context import Cancellation
from mediator.core import Mediator
from mediator.engine.bounded import BoundedEngine
from mediator.sources.cluster import tasks
from mediator.sources.cluster.connection import ClusterJob
from mediator.sources.cluster.messages import ChunkList
from tests.federations import rows_of, same_rows
from tests.mediator.sources.cluster.processes import DaskProcesses, until, workers_of

SCAN = "SELECT type, count(*), avg(mag), max(dec) FROM star WHERE mag < 22 GROUP BY type"
MATCH = """SELECT a.id, b.id FROM star a JOIN source b
    ON DISTANCE(a.ra, a.dec, b.ra, b.dec) < 1 / 3600.0"""


@contextmanager
def served(mediator, sql):
    with mediator.query(sql) as answer:
        yield answer
    assert {o.decision for o in answer.subqueries} == {"cache"}, answer.subqueries[0].reason
    assert answer.cost.total_bytes == 0


@contextmanager
def on_cluster(cluster, folder, memory, **changes):
    settings = cluster.settings(settings_in(folder, memory), **changes)
    with Mediator(settings, sequential=True) as mediator:
        until(lambda: len(workers_of(mediator)) == len(cluster.processes) - 1)
        yield mediator


@contextmanager
def watched(what, size):
    """Prints this process's peak memory, and its CPU time."""
    process, peak, done = psutil.Process(), [0], threading.Event()

    def watch():
        while not done.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    began, cpu = time.perf_counter(), time.process_time()
    yield
    done.set()
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    print(
        f"{what}: {seconds:.1f} s; the mediator's peak memory {peak[0] / 1e6:.0f} MB, "
        f"its CPU {cpu:.2f} s ({size / cpu / 1e6:.0f} MB of table a CPU-second)"
    )


def capacity(folder, rows):
    size = rows * 8 * (COLUMNS["star"].count(",") + 1)
    with (
        generated_sites(rows),
        DaskProcesses(folder / "dask", 4, memory="600MB") as cluster,
        on_cluster(cluster, folder / "cache", 200_000_000, worker_size=size // 3) as mediator,
    ):
        print(f"at the start: {psutil.Process().memory_info().rss / 1e6:.0f} MB")
        with watched("load", size):
            loaded = mediator.load("star")
        held = [worker["used_bytes"] / 1e6 for worker in workers_of(mediator).values()]
        print(f"{loaded['bytes'] / 1e6:.0f} MB as {held}, of {size // 3 / 1e6:.0f} MB each")
        workers = [psutil.Process(p.pid) for n, p in cluster.processes.items() if n != "scheduler"]
        before = _cpu(workers)
        with watched("scan with GROUP BY", size), served(mediator, SCAN) as answer:
            assert len(answer.read_all()) == 20
        print(f"  workers read {rows * 24 / (_cpu(workers) - before) / 1e6:.0f} MB a CPU-second")
        with watched("every row", size), served(mediator, "SELECT * FROM star") as answer:
            assert sum(batch.num_rows for batch in answer) == rows
        _task_cost(mediator, cluster)


def _cpu(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _task_cost(mediator, cluster, count=400):
    source = mediator.sources["cluster"]
    workers, trips = source.directory.workers, []
    ends = {"scheduler": psutil.Process(cluster.processes["scheduler"].pid)}
    ends["mediator"] = psutil.Process()
    with ClusterJob(source.connection, Cancellation()) as job:
        for _ in range(20):
            began = time.perf_counter()
            job.result(job.submit(workers[0], tasks.get_chunks, ChunkList([])))
            trips.append(time.perf_counter() - began)
        before = {name: _cpu([process]) for name, process in ends.items()}
        places = (workers[n % len(workers)] for n in range(count))
        for future in [job.submit(worker, tasks.get_chunks, ChunkList([])) for worker in places]:
            job.result(future)
    costs = (
        f"{name} {(_cpu([p]) - before[name]) / count * 1e3:.1f} ms" for name, p in ends.items()
    )
    trip = statistics.median(trips) * 1e3
    print(f"an empty task: {trip:.0f} ms there and back; CPU at the {', at the '.join(costs)}")


def speed(folder, rows, repeats, hats):
    memory = max(2 * 10**9, 200 * rows)
    with generated_sites(rows), ExitStack() as stack:
        enter = stack.enter_context
        with patch("mediator.core.BoundedEngine", partial(BoundedEngine, threads=1)):
            alone = Mediator(settings_in(folder / "alone", memory), sequential=True)
        mediators = {"embedded": enter(alone)}
        for name, count in (("one worker", 1), ("two workers", 2)):
            cluster = enter(DaskProcesses(folder / f"dask{count}", count, memory=f"{memory}B"))
            mediators[name] = enter(on_cluster(cluster, folder / name, 2_000_000_000))
        for mediator in mediators.values():
            for table in COLUMNS:
                mediator.load(table)

        def scan(mediator):
            with served(mediator, SCAN) as answer:
                return rows_of(answer.read_all())

        def match(mediator):
            with served(mediator, MATCH) as answer:
                return [column.to_numpy() for column in answer.read_all().columns]

        scans = {name: partial(scan, mediator) for name, mediator in mediators.items()}
        _race("scan, from the file", scans, 1, same_rows)
        _race("scan, from memory", scans, 3 * repeats, same_rows)
        matches = {name: partial(match, mediator) for name, mediator in mediators.items()}
        if hats is not None:
            from benchmarks.cluster import lsdb_peer

            lsdb_peer.write_catalogues(hats, rows)
            for sides in (("source", "star"), ("star", "source")):
                peer = partial(lsdb_peer.pairs, cluster.address, hats, *sides)
                matches[f"LSDB on the two workers, trees on {sides[1]}"] = peer
        found = _race("cross-match", matches, repeats, _same_pairs)
        print(f"all gave the same {len(found[0]):,} pairs")


def _same_pairs(ours, theirs):
    return np.array_equal(*(np.sort(a * 2**31 + b) for a, b in (ours, theirs)))


def _race(what, contenders, repeats, same):
    """They take turns, and must agree. The best time counts, since the machine may be shared."""
    times, first = {name: [] for name in contenders}, None
    for _ in range(repeats):
        for name, run in contenders.items():
            began = time.perf_counter()
            answer = run()
            times[name].append(time.perf_counter() - began)
            print(f"{what}, {name}: {times[name][-1]:.2f} s", file=sys.stderr)
            first = first or answer
            assert same(first, answer), f"{name} gives another answer"
    print(what)
    for name, each in times.items():
        ratio, shown = min(each) / min(times["one worker"]), " ".join(f"{t:.2f}" for t in each)
        print(
            f"  {name}: {min(each):.2f} s, {ratio:.2f} of one worker's time ({shown})", flush=True
        )
    return first
