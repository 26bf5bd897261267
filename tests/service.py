"""The service on loopback: in a thread of the test's process, or as the real `serve` process."""

import asyncio
import json
import select
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from aiohttp import web

from mediator.core import Mediator
from mediator.server.running import listen, serving


@dataclass
class Service:
    url: str
    mediator: Mediator
    app: web.Application
    postgres_url: str | None = None


@dataclass
class ServiceProcess:
    url: str
    process: subprocess.Popen
    log_path: Path

    def log(self):
        return [json.loads(line) for line in self.log_path.read_text().splitlines()]


@contextmanager
def service(source, *, pg_port=None, **options):
    """Serve a Mediator, or Settings with `options` for its `[service]`."""
    with ExitStack() as stack:
        mediator = source
        if not isinstance(source, Mediator):
            chosen = replace(source.service, **{"grace": 0, **options})
            mediator = stack.enter_context(Mediator(replace(source, service=chosen)))
        listener = listen(mediator.settings.service, "127.0.0.1", 0, pg_port)
        loop = asyncio.new_event_loop()
        thread = threading.Thread(target=loop.run_forever, name="service", daemon=True)
        thread.start()
        stack.callback(loop.close)
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        running = serving(mediator, listener)
        app = asyncio.run_coroutine_threadsafe(running.__aenter__(), loop).result()
        try:
            yield Service(listener.url, mediator, app, listener.postgres and listener.postgres.url)
        finally:
            asyncio.run_coroutine_threadsafe(running.__aexit__(None, None, None), loop).result()


@contextmanager
def service_process(settings_file, *arguments, env=None):
    """`bypass-yield serve` on a free port, stopped with SIGTERM if it still runs at the end."""
    command = [sys.executable, "-m", "bypass_yield", "serve", "-c", settings_file, "--port", "0"]
    with (
        tempfile.NamedTemporaryFile(prefix="serve-", suffix=".log") as log,
        subprocess.Popen(
            [*command, *arguments], stdout=subprocess.PIPE, stderr=log, text=True, env=env
        ) as process,
    ):
        try:
            ready, _, _ = select.select([process.stdout], [], [], 120)
            url = process.stdout.readline().strip() if ready else ""
            assert url, f"the service did not start: {Path(log.name).read_text()}"
            yield ServiceProcess(url, process, Path(log.name))
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def eventually(condition, seconds=20):
    """Wait for `condition()` to be true, and return it."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return found
