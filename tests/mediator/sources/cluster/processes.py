"""A real Dask scheduler and workers, each a process on 127.0.0.1, with no dashboard."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from federation.cluster_settings import ClusterSettings

ROOT = Path(__file__).parents[4]
# Even with no dashboard, each serves its health and metrics over HTTP.
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_ENVIRONMENT = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return found


def workers_of(mediator):
    """Those in use, by name."""
    return {w["name"]: w for w in mediator.stats()["cluster"]["workers"] if w["state"] == "up"}


class DaskProcesses:
    def __init__(self, folder, workers=2, *, memory="1GB", options=()):
        """`options` are given to the scheduler and to every worker."""
        self.folder, self.processes, self.address = Path(folder), {}, None
        self._memory, self._options = memory, list(options)
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self.start_scheduler()
            self.start_workers(*(f"w{number}" for number in range(1, workers + 1)))
        except BaseException:
            self.close()
            raise

    def settings(self, settings, **changes):
        """With a cluster on which even the smallest tables and queries are spread."""
        chosen = ClusterSettings(self.address, min_rows=0, min_scan=0)
        return replace(settings, cluster=replace(chosen, **changes))

    def start_scheduler(self):
        """At the address that it had before, if it had one."""
        file = self.folder / "scheduler.json"
        file.unlink(missing_ok=True)
        port = self.address.rpartition(":")[2] if self.address else "0"
        self._start("scheduler", "scheduler", "--port", port, "--scheduler-file", file)
        self._await("scheduler", lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start_workers(self, *names):
        for name in names:
            own = ["--name", name, "--local-directory", self.folder / name]
            limits = ["--nthreads", "1", "--memory-limit", self._memory]
            self._start(name, "worker", self.address, "--no-nanny", *own, *limits)
        for name in names:
            self._await(name, lambda name=name: "Registered to" in self.log(name))

    def kill(self, *names):
        for name in names:
            process = self.processes.pop(name)
            process.kill()
            process.wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def close(self):
        self.kill(*self.processes)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def _start(self, name, *arguments):
        program = Path(__file__).with_name("on_loopback.py")
        command = [sys.executable, "-P", program, *arguments, *_LOOPBACK, *self._options]
        environment = {**os.environ, **_ENVIRONMENT, "PYTHONPATH": str(ROOT)}
        environment["DASK_TEMPORARY_DIRECTORY"] = str(self.folder)
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, env=environment, cwd=self.folder
            )

    def _await(self, name, ready):
        until(lambda: self.processes[name].poll() is not None or ready())
        assert self.processes[name].poll() is None, self.log(name)
