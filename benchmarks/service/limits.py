"""Queries that would take all memory or disk: how each ends, and what the service takes."""

import gzip
import http.client
import json
import re
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.service.rig import Client, memory, settings_file, table
from tests.federations import sqlite_site
from tests.mediator.engine.test_limits import GREEDY, PLACES, ROWS, SWOLLEN
from tests.service import service_process

_MEMORY = 300_000_000
_LIMITS = f'memory = {_MEMORY}\nquery_spill = "100MB"\ntimeout = "8s"'
#: Bytes of address space, so that a failure here cannot take the machine.
_CAP = 4_000_000_000
_STATEMENTS = {name: sql for name, (sql, _) in GREEDY.items()} | {
    "endless recursion": (
        "WITH RECURSIVE r(n) AS (SELECT a.id FROM {0} a JOIN {1} b ON a.id = b.id"
        " UNION ALL SELECT n + 3000 FROM r) SELECT count(DISTINCT n) FROM r"
    )
}


def main(folder, options):
    urls = {f"at_{n}": sqlite_site(folder / f"{n}.db", ROWS.format(n)) for n in ("held", "far")}
    file = settings_file(folder, urls, service=_LIMITS, policy="none")
    constant = f"SELECT length({SWOLLEN})".replace("a.name", "'aaaaaaaaaa'")
    with service_process(file) as running, closing(Client(running.url)) as client:
        resource.prlimit(running.process.pid, resource.RLIMIT_DATA, (_CAP, _CAP))
        client.json("/cache/load", {"table": "held"})
        trials = [("swelling", "no table", "/query", _query(constant), {})]
        trials += [
            (name, place, "/query", _query(sql.format(*tables)), {})
            for name, sql in _STATEMENTS.items()
            for place, tables in PLACES.items()
        ]
        trials.append(("1 GB of gzip", "upload", "/tap/sync", *_bomb()))
        header = ["query", "where", "refusal", "s", "most memory ÷ `memory`", "other answers"]
        table(header, ((*trial[:2], *_trial(running, client, *trial[2:])) for trial in trials))
        print(f"The main process's peak: {memory(running.process.pid, 'VmHWM') / _MEMORY:.2f}")


def _query(sql):
    return json.dumps({"sql": sql})


def _bomb():
    head = b'--b\r\nContent-Disposition: form-data; name="t"; filename="t"\r\n\r\n'
    headers = {"Content-Type": "multipart/form-data; boundary=b", "Content-Encoding": "gzip"}
    return gzip.compress(head + bytes(10**7)) + gzip.compress(bytes(10**7)) * 99, headers


def _trial(running, client, path, body, headers):
    def send():
        with closing(http.client.HTTPConnection(urlsplit(running.url).netloc)) as connection:
            started = time.monotonic()
            connection.request("POST", path, body, headers)
            reply = connection.getresponse()
            code = re.search(r'"code": "(\w+)"|$', reply.read(2000).decode())[1]
            return f"{reply.status} {code or ''}", f"{time.monotonic() - started:.1f}"

    def sample():
        most = 0
        while not greedy.done():
            most = max(most, _memory_with_children(running.process.pid))
            time.sleep(0.01)
        return most

    with ThreadPoolExecutor() as pool:
        greedy, answers = pool.submit(send), 0
        most = pool.submit(sample)
        while not greedy.done():
            answers += 1
            sql = f"SELECT count(*) FROM held a JOIN far b USING (id) WHERE a.id <= {answers}"
            assert client.json("/query", {"sql": sql})["rows"] == [[answers]]
            time.sleep(0.05)
    return *greedy.result(), f"{most.result() / _MEMORY:.2f}", answers


def _memory_with_children(pid):
    """A child's libraries are the same pages as its parent's, so only its own data is added."""
    size = memory(pid)
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError, TypeError):
            # Until it has started its own program, a child shows its parent's memory.
            own = (c for c in listing.read_text().split() if "isolated" in _command(c))
            size += sum(memory(child, "RssAnon") for child in own)
    return size


def _command(pid):
    return Path(f"/proc/{pid}/cmdline").read_text()
