"""A private Pgpool-II with its query cache on, from Debian's `pgpool2`."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg

from tests.servers import HOST, MissingServerError, free_port


@contextmanager
def start_pgpool(url: str, **settings: object) -> Iterator[str]:
    """The URL of the loopback database `url`, through a Pgpool-II with these further settings."""
    program = shutil.which("pgpool", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if program is None:
        raise MissingServerError("Pgpool-II is not installed (Debian's package is pgpool2)")
    backend, port = urlsplit(url), free_port()
    with tempfile.TemporaryDirectory(prefix="pgpool-") as name:
        folder = Path(name)
        settings = {
            "backend_clustering_mode": "raw",
            "listen_addresses": HOST,
            "port": port,
            "pcp_listen_addresses": HOST,
            "pcp_port": free_port(),
            "backend_hostname0": backend.hostname,
            "backend_port0": backend.port,
            "num_init_children": 4,
            "sr_check_period": 0,
            "memory_cache_enabled": "on",
            "memqcache_method": "shmem",
            "pid_file_name": folder / "pid",
            **dict.fromkeys(("socket_dir", "pcp_socket_dir", "logdir", "memqcache_oiddir"), folder),
            **settings,
        }
        lines = (f"{key} = '{value}'\n" for key, value in settings.items())
        (folder / "pgpool.conf").write_text("".join(lines))
        (folder / "pcp.conf").touch()
        command = [program, "-n", "-f", folder / "pgpool.conf", "-F", folder / "pcp.conf"]
        with (folder / "log").open("wb") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
        pooled = backend._replace(netloc=f"{backend.username}@{HOST}:{port}").geturl()
        try:
            if not _answers(pooled, process):
                raise RuntimeError(f"Pgpool-II did not start:\n{(folder / 'log').read_text()}")
            yield pooled
        finally:
            process.send_signal(signal.SIGINT)
            process.wait()


def _answers(url: str, process: subprocess.Popen[bytes]) -> bool:
    deadline = time.monotonic() + 90
    while process.poll() is None and time.monotonic() < deadline:
        try:
            psycopg.connect(url).close()
        except psycopg.OperationalError:
            time.sleep(0.1)
        else:
            return True
    return False
