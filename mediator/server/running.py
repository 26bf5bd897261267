"""Listening: the address, TLS, and stopping on a signal."""

from __future__ import annotations

import asyncio
import os
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web

from federation.errors import InputError
from federation.settings import ServiceSettings
from mediator.core import Mediator
from mediator.server.access import require_admin_token
from mediator.server.app import create_app
from mediator.server.connections import ClientConnection, connection_options
from mediator.server.logs import log
from mediator.server.reload import Reloader
from mediator.server.tls import tls_context

_BACKLOG = 1024


@dataclass(frozen=True, slots=True)
class Listener:
    socket: socket.socket
    tls: ssl.SSLContext | None
    url: str


def listen(settings: ServiceSettings, host: str, port: int) -> Listener:
    """Take the port. This is quick, so it comes before the mediator is opened."""
    tls = tls_context(settings)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"cannot listen on {host!r}: it is no address or known name") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    require_admin_token(settings, str(address[0]))
    try:
        server = socket.create_server(address, family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        mend = "choose another --port or --host"
        raise InputError(f"cannot listen on {host} port {port}: {cause}; {mend}") from None
    name = f"[{host}]" if ":" in host else host
    return Listener(server, tls, f"http{'s' if tls else ''}://{name}:{server.getsockname()[1]}")


@asynccontextmanager
async def serving(mediator: Mediator, listener: Listener) -> AsyncIterator[web.Application]:
    # This timeout starts after admission control has given running queries their grace.
    runner = web.AppRunner(create_app(mediator), shutdown_timeout=0.5)
    await runner.setup()
    try:
        loop = asyncio.get_running_loop()

        def accept() -> ClientConnection:
            assert runner.server is not None
            options = connection_options(mediator.settings.service)
            return ClientConnection(runner.server, loop=loop, **options)

        with closing(
            await loop.create_server(
                accept, sock=listener.socket, ssl=listener.tls, backlog=_BACKLOG
            )
        ):
            for source in mediator.sources.values():
                source.listening(listener.url)
            yield runner.app
    finally:
        await runner.cleanup()


async def serve(
    mediator: Mediator, listener: Listener, ready: Callable[[], object], settings_file: Path
) -> None:
    """Until SIGTERM or SIGINT. A second one ends the process at once. SIGHUP reloads."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    signals = signal.SIGTERM, signal.SIGINT
    for number in signals:
        loop.add_signal_handler(number, stop.set)
    async with serving(mediator, listener) as app:
        reloader = Reloader(app, settings_file, listener.socket.getsockname()[0], listener.tls)
        loop.add_signal_handler(signal.SIGHUP, reloader.request)
        log.info("listening", extra={"facts": {"url": listener.url}})
        ready()
        await stop.wait()
        for number in signals:
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)
        log.info("stopping")
