"""`serve`, forked from a process that has imported the product, so that a start costs little."""

import multiprocessing
import os
import sys
from contextlib import contextmanager

from federation.sites import protocol
from mediator.core import SOURCES

_PRELOADED = [
    "bypass_yield.cli",
    "bypass_yield.commands.serve",
    "mediator.server.running",
    *(f"mediator.sources.{name}" for name in SOURCES),
    *(f"federation.sites.{kind}.site" for kind in ("postgresql", "sqlite")),
    *(f"federation.semantics.{kind}.dialect" for kind in ("postgresql", "sqlite")),
    *(f"sqlglot.dialects.{name}" for name in ("postgres", "tsql")),
    "pyarrow.dataset",
    "pandas",
]

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([__name__, *_PRELOADED])


@contextmanager
def forked_service(settings_file, range_rows):
    """Its URL and its process, which is killed at the end. Its log goes beside the settings.

    A load commits every `range_rows` rows.
    """
    ours, theirs = _CONTEXT.Pipe(duplex=False)
    process = _CONTEXT.Process(target=_serve, args=[settings_file, range_rows, theirs])
    process.start()
    theirs.close()
    try:
        with ours:
            url = os.read(ours.fileno(), 1000).decode().strip() if ours.poll(120) else ""
        assert url, f"the service did not start; see {settings_file.with_suffix('.log')}"
        yield url, process
    finally:
        process.kill()
        process.join()
        process.close()


def _serve(settings_file, range_rows, output):
    from bypass_yield.cli import main

    protocol.RANGE_ROWS = range_rows
    sys.stdout = os.fdopen(output.fileno(), "w")
    os.dup2(os.open(settings_file.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    main(["serve", "-c", str(settings_file), "--port", "0", "--log-level", "warning"])
