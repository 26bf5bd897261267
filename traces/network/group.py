"""Real mediators on loopback, each a `bypass-yield serve` process with a cache of its own."""

from __future__ import annotations

import json
import secrets
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from federation.errors import BusyError

_STOPPING_SECONDS, _MEETING_SECONDS = 30, 60


@dataclass(frozen=True, slots=True)
class RunningMediator:
    url: str
    settings: Path
    process: subprocess.Popen[str]

    def stats(self) -> dict[str, Any]:
        with build_opener(ProxyHandler({})).open(f"{self.url}/stats", timeout=60) as reply:
            stats: dict[str, Any] = json.load(reply)
        return stats


@contextmanager
def start_group(
    folder: Path,
    sites: str,
    caches: Sequence[Mapping[str, object]],
    peers: Mapping[str, object] | None = None,
) -> Iterator[list[RunningMediator]]:
    """One mediator for each `[cache]` section, with the sites of this TOML text.

    With `peers`, further keys for that section, they cooperate. Each is told of the first alone.
    """
    shared = {"token": secrets.token_urlsafe(), "networks": ["127.0.0.1/32"], **(peers or {})}
    with ExitStack() as stack:

        def start(number: int, known: list[str]) -> tuple[Path, subprocess.Popen[str]]:
            path = folder / f"mediator{number + 1}.toml"
            text = _section("cache", {"path": f"{path.stem}.db", **caches[number]})
            text += "" if peers is None else _section("peers", {"urls": known, **shared})
            path.touch(0o600)
            path.write_text(f"{sites}\n{text}", encoding="utf-8")
            return path, stack.enter_context(_serving(path))

        members = [] if peers is None else [_ready(*start(0, []))]
        known = [member.url for member in members]
        starting = [start(number, known) for number in range(len(members), len(caches))]
        members += [_ready(*each) for each in starting]
        deadline = time.monotonic() + _MEETING_SECONDS
        while peers is not None and len(members[0].stats()["peers"]["known"]) < len(members) - 1:
            if time.monotonic() > deadline:
                raise BusyError("the mediators did not find each other on 127.0.0.1")
            time.sleep(0.1)
        yield members


def _section(name: str, keys: Mapping[str, object]) -> str:
    return f"\n[{name}]\n" + "".join(f"{key} = {json.dumps(each)}\n" for key, each in keys.items())


@contextmanager
def _serving(settings: Path) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-m", "bypass_yield", "serve", "-c", str(settings), "--port", "0"]
    with (
        settings.with_suffix(".log").open("wb") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(_STOPPING_SECONDS)
            finally:
                process.kill()


def _ready(settings: Path, process: subprocess.Popen[str]) -> RunningMediator:
    assert process.stdout is not None
    if not (url := process.stdout.readline().strip()):
        last = settings.with_suffix(".log").read_text(errors="replace").strip().rpartition("\n")[2]
        raise BusyError(f"a mediator did not start: {last}")
    return RunningMediator(url, settings, process)
