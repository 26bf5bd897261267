"""The service against PostgreSQL, Pgpool-II's cache and bare aiohttp, on generated rows.

    python -m benchmarks.postgres_protocol [--rows 1000000] [--seconds 3] [--rounds 5]

The contenders take turns, and each figure is the median of its rounds.
"""

import argparse
import json
import multiprocessing
import os
import re
import selectors
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
from aiohttp import web

from benchmarks.pgpool import start_pgpool
from benchmarks.service.rig import Client, medians, objects, settings_file, table
from tests.servers import HOST, start_postgres
from tests.service import service_process

PGBENCH = shutil.which("pgbench") or "/usr/lib/postgresql/15/bin/pgbench"
SCAN = "SELECT id, ra, dec, r FROM obj"
FIRST_ID, HOT_ROWS, CLIENTS = 1237648720000000000, 100, 4
LOOK_UP = "SELECT ra, dec, r FROM obj WHERE id = {}"


def receive(connection, binary, rows, _):
    """Until psycopg holds all rows. Turning them into Python's objects costs the same for both."""
    assert connection.execute(SCAN, binary=binary).rowcount == rows


def processor_seconds(pid):
    """Unlike the clock's, these do not depend on what else the machine is doing."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def pgbench(url, script, mode, seconds):
    options = ["-n", "-M", mode, "-c", str(CLIENTS), "-T", str(seconds), "-f", script]
    done = subprocess.run([PGBENCH, *options, url], capture_output=True, text=True, check=True)
    return float(re.search(r"tps = ([\d.]+)", done.stdout)[1])


def http_rate(url, body, reply, seconds):
    """Requests a second, from a client that costs much less than either server."""
    place, selector = urlsplit(url), selectors.DefaultSelector()
    head = f"POST /query HTTP/1.1\r\nHost: {place.netloc}\r\nContent-Type: application/json\r\n"
    request = f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode()
    with ExitStack() as lines:
        for _ in range(CLIENTS):
            line = lines.enter_context(socket.create_connection((place.hostname, place.port)))
            selector.register(line, selectors.EVENT_READ, bytearray())
            line.sendall(request)
        count, started = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - started) < seconds:
            for key, _ in selector.select(1):
                key.data.extend(key.fileobj.recv(65536))
                if key.data.endswith(reply):
                    key.data.clear()
                    key.fileobj.sendall(request)
                    count += 1
    return count / elapsed


def bare_aiohttp(listening, reply):
    async def query(request):
        await request.read()
        return web.Response(body=reply, content_type="application/json")

    app = web.Application()
    app.router.add_post("/query", query)
    web.run_app(app, sock=listening, access_log=None, print=None)


def rates(contenders, rounds):
    turns = [[contender() for contender in contenders] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*turns, strict=True)]


def compare_scans(ours, pid, direct, options):
    for binary in (False, True):
        with psycopg.connect(ours, autocommit=True) as a, psycopg.connect(direct) as b:
            assert a.execute(f"{SCAN} ORDER BY id LIMIT 999", binary=binary).fetchall() == (
                b.execute(f"{SCAN} ORDER BY id LIMIT 999", binary=binary).fetchall()
            )
            contenders = [partial(receive, each, binary, options.rows) for each in (a, b)]
            servers = (pid, b.info.backend_pid)
            before = list(map(processor_seconds, servers))
            mine, theirs = medians(contenders, range(options.rounds))
            used = [
                (processor_seconds(p) - t) / options.rounds
                for p, t in zip(servers, before, strict=True)
            ]
        what = f"{options.rows:,} rows, {'binary' if binary else 'text'}"
        yield what, f"{mine:.3f} s", f"PostgreSQL {theirs:.3f} s", f"{theirs / mine:.2f}×"
        cost = f"{used[0]:.2f} s", f"PostgreSQL {used[1]:.2f} s", f"{used[1] / used[0]:.2f}×"
        yield "the server's CPU for that", *cost


def compare_look_ups(ours, direct, folder, options):
    script = folder / "look-up.sql"
    script.write_text(f"\\set id {FIRST_ID} + 7 * random(1, {HOT_ROWS})\n{LOOK_UP.format(':id')};")
    with start_pgpool(direct, num_init_children=2 * CLIENTS) as pooled:
        for mode in ("simple", "prepared"):
            contenders = [partial(pgbench, url, script, mode) for url in (ours, pooled)]
            for warm_up in contenders:
                warm_up(1)
            mine, theirs = rates([partial(c, options.seconds) for c in contenders], options.rounds)
            peer = f"Pgpool-II {theirs:,.0f}/s"
            yield f"pgbench, {mode}", f"{mine:,.0f}/s", peer, f"{mine / theirs:.2f}×"
        with psycopg.connect(pooled, autocommit=True) as connection:
            hits, misses, *_ = connection.execute("SHOW pool_cache").fetchone()
        assert int(hits) > 10 * int(misses), "Pgpool-II did not answer from its cache"


def compare_http(url, options):
    client, fields = Client(url), {"sql": LOOK_UP.format(FIRST_ID + 7)}
    *_, reply = (client.send("/query", fields).read() for _ in range(3))
    with socket.create_server((HOST, 0)) as listening:
        bare = multiprocessing.get_context("spawn").Process(
            target=bare_aiohttp, args=[listening, reply]
        )
        bare.start()
        try:
            urls = (url, f"http://{HOST}:{listening.getsockname()[1]}")
            assert Client(urls[1]).send("/query", fields).read() == reply
            body = json.dumps(fields)
            contenders = [partial(http_rate, each, body, reply, options.seconds) for each in urls]
            mine, theirs = rates(contenders, options.rounds)
        finally:
            bare.terminate()
            bare.join()
    yield "HTTP", f"{mine:,.0f}/s", f"aiohttp {theirs:,.0f}/s", f"{mine / theirs:.2f}×"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with start_postgres(shared_buffers="512MB") as server, tempfile.TemporaryDirectory() as name:
        direct, folder = objects(server, options.rows), Path(name)
        with service_process(settings_file(folder, {"sky": direct}), "--pg-port", "0") as running:
            ours, client = running.process.stdout.readline().strip(), Client(running.url)
            client.json("/cache/load", {"table": "obj", "columns": ["id", "ra", "dec", "r"]})
            lines = [
                *compare_scans(ours, running.process.pid, direct, options),
                *compare_look_ups(ours, direct, folder, options),
                *compare_http(running.url, options),
            ]
            stats = client.json("/stats")
    table(("work", "bypass-yield", "peer", "speed against the peer"), lines)
    repeated, shipped = stats["repeats"]["queries"], stats["bypass_bytes"]
    print(f"{stats['queries']:,} statements, {repeated:,} by the quick way; {shipped:,} B shipped")


if __name__ == "__main__":
    main()
