"""Ten times the rows within 1 GB: loads, scans and streamed results, and a slow client."""

import time
from contextlib import closing

from benchmarks.service.rig import Client, medians, memory, objects, seconds, settings_file, table
from benchmarks.service.speed import SCANS
from tests.servers import start_postgres
from tests.service import service_process

EVERYTHING = {"sql": "SELECT id, ra, dec, g, r FROM obj", "format": "arrow"}


def main(folder, options):
    with start_postgres(
        shared_buffers="4GB", maintenance_work_mem="1GB", max_wal_size="8GB"
    ) as server:
        urls = [objects(server, rows) for rows in (options.rows, 10 * options.rows)]
        small, large = (_measured(folder / str(n), url) for n, url in enumerate(urls))
    table(
        ["what", f"{options.rows:,} rows", f"{10 * options.rows:,} rows", "ratio"],
        [(k, f"{small[k]:.3f}", f"{large[k]:.3f}", f"{large[k] / small[k]:.1f}") for k in small],
    )


def _measured(folder, url):
    path = settings_file(folder, {"sky": url}, size="4GB", policy="none", service='memory = "1GB"')
    with service_process(path) as running, closing(Client(running.url)) as client:
        pid = running.process.pid
        client.json("/explain", EVERYTHING)
        found = {"bypassed result, s": seconds(lambda: _drain(client.send("/query", EVERYTHING)))}
        found |= _dawdle(running, "bypassed")
        found["load, s"] = seconds(lambda: client.json("/cache/load", {"table": "obj"}))
        for name, template in SCANS.items():
            (found[f"{name}, s"],) = medians([client.arrow], map(template.format, range(10, 15)))
        (found["cached result, s"],) = medians(
            [lambda _: _drain(client.send("/query", EVERYTHING))], range(3)
        )
        found |= _dawdle(running, "cached")
        found["peak memory, GB"] = memory(pid, "VmHWM") / 1e9
    return found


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
