"""Ten times the rows within 1 GB: loads, scans and streamed results, and a slow client."""

import time
from contextlib import ExitStack, closing
from functools import partial

from benchmarks.service.rig import Client, medians, memory, objects, settings_file, table
from benchmarks.service.speed import SCANS
from tests.servers import execute, start_postgres
from tests.service import service_process

EVERYTHING = {"sql": "SELECT id, ra, dec, g, r FROM obj", "format": "arrow"}


def main(folder, options):
    sizes = options.rows, 10 * options.rows
    postgres = start_postgres(shared_buffers="4GB", maintenance_work_mem="1GB", max_wal_size="8GB")
    with postgres as server, ExitStack() as stack:
        services = []
        for rows in sizes:
            urls, limit = {"sky": objects(server, rows)}, 'memory = "1GB"'
            path = settings_file(folder / str(rows), urls, size="4GB", policy="none", service=limit)
            services.append(stack.enter_context(service_process(path)))
        execute(server.url, "CHECKPOINT")
        found = _measured(services, [stack.enter_context(closing(Client(s.url))) for s in services])
    table(
        ["what", *(f"{rows:,} rows" for rows in sizes), "ratio"],
        [(k, f"{a:.3f}", f"{b:.3f}", f"{b / a:.1f}") for k, (a, b) in found.items()],
    )


def _measured(services, clients):
    """Each figure for both sizes, which take turns."""

    def timed(work, arguments=range(3)):
        return medians([partial(work, client) for client in clients], arguments)

    def everything(client, _):
        _drain(client.send("/query", EVERYTHING))

    def load(client, _):
        client.json("/cache/evict", {"table": "obj"})
        client.json("/cache/load", {"table": "obj"})

    def slowly(kind):
        small, large = (_dawdle(running, kind) for running in services)
        return {name: (small[name], large[name]) for name in small}

    for client in clients:
        client.json("/explain", EVERYTHING)
    found = {"bypassed result, s": timed(everything), **slowly("bypassed")}
    found["eviction and load, s"] = timed(load)
    for name, template in SCANS.items():
        found[f"{name}, s"] = timed(Client.arrow, map(template.format, range(10, 25)))
    found |= {"cached result, s": timed(everything, range(5)), **slowly("cached")}
    return found | {"peak memory, GB": [memory(s.process.pid, "VmHWM") / 1e9 for s in services]}


def _drain(reply):
    assert reply.status == 200
    while reply.read(2**20):
        pass


def _dawdle(running, kind):
    """Memory while a client takes 100 kB a second."""
    with closing(Client(running.url)) as client:
        reply, levels = client.send("/query", EVERYTHING), []
        for _ in range(120):
            assert reply.read(10_000)
            time.sleep(0.1)
            levels.append(memory(running.process.pid) / 1e9)
    return {
        f"memory 2 s into a slow client's {kind} result, GB": levels[20],
        f"and its most in the 10 s after ({kind}), GB": max(levels[20:]),
    }
