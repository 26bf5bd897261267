"""Listening: the address, TLS, and stopping on a signal."""

from __future__ import annotations

import asyncio
import ipaddress
import os
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from functools import partial

from aiohttp import web

from federation.errors import InputError, SettingsError
from federation.settings import ServiceSettings
from federation.settings_file import ADMIN_TOKEN_VARIABLE
from mediator.core import Mediator
from mediator.server.app import create_app
from mediator.server.connections import ClientConnection, connection_options
from mediator.server.logs import log

_BACKLOG = 1024


@dataclass(frozen=True, slots=True)
class Listener:
    socket: socket.socket
    tls: ssl.SSLContext | None
    url: str


def listen(settings: ServiceSettings, host: str, port: int) -> Listener:
    """Take the port. This is quick, so it comes before the mediator is opened."""
    tls = _tls(settings)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"cannot listen on {host!r}: it is no address or known name") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    if not settings.admin_token and not ipaddress.ip_address(address[0]).is_loopback:
        mend = f"set admin_token under [service], or {ADMIN_TOKEN_VARIABLE}"
        raise SettingsError(f"listening on {host} needs an admin token; {mend}")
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
        loop, options = asyncio.get_running_loop(), connection_options(mediator.settings.service)
        assert runner.server is not None
        accept = partial(ClientConnection, runner.server, loop=loop, **options)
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


async def serve(mediator: Mediator, listener: Listener, ready: Callable[[], object]) -> None:
    """Until SIGTERM or SIGINT. A second one ends the process at once."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    signals = signal.SIGTERM, signal.SIGINT
    for number in signals:
        loop.add_signal_handler(number, stop.set)
    async with serving(mediator, listener):
        log.info("listening", extra={"facts": {"url": listener.url}})
        ready()
        await stop.wait()
        for number in signals:
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)
        log.info("stopping")


def _tls(settings: ServiceSettings) -> ssl.SSLContext | None:
    certificate, key = settings.tls_certificate, settings.tls_key
    if certificate is None:
        if key is not None:
            raise SettingsError("tls_key is set without tls_certificate; set both")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password given, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        wrong = "they must be a PEM certificate and its unencrypted key"
        cause = wrong if isinstance(error, ssl.SSLError) else error.strerror
        files = f"{certificate} and {key or 'no tls_key'}"
        raise SettingsError(f"cannot serve TLS with {files}: {cause}") from None
    return context
