"""A loopback TCP proxy that counts bytes, and can make the link slow or faulty.

with Proxy.before(url, latency=0.05, bandwidth=12.5e6) as proxy:
    ...  # connect to proxy.url
    print(proxy.sent, proxy.received)
"""

from __future__ import annotations

import queue
import socket
import threading
import time
from contextlib import suppress
from typing import Any, Self
from urllib.parse import urlsplit

_HOST = "127.0.0.1"
_BLOCK = 65536


class Proxy:
    """`latency` is the seconds added to a round trip. `bandwidth` is bytes a second each way,
    shared by all connections. `sent` counts toward the server, and `received` from it."""

    def __init__(self, port: int, *, latency: float = 0.0, bandwidth: float | None = None) -> None:
        self.latency = latency
        self.bandwidth = bandwidth
        self.sent = self.received = self.connections = 0
        self.url = ""
        self._target = (_HOST, port)
        self._listener = socket.create_server((_HOST, 0), backlog=512)
        self.port: int = self._listener.getsockname()[1]
        self._lock = threading.Lock()
        self._sockets: set[socket.socket] = set()
        self._flowing = threading.Event()
        self._flowing.set()
        self._free_at = {True: 0.0, False: 0.0}
        self._cut_at: int | None = None
        _spawn(self._accept)

    @classmethod
    def before(cls, url: str, **link: Any) -> Self:
        """A proxy for the loopback server of this URL; its own `url` leads there through it."""
        parts = urlsplit(url)
        if parts.port is None or parts.hostname not in (_HOST, "localhost"):
            raise ValueError("the proxy needs a URL with a loopback host and a port")
        proxy = cls(parts.port, **link)
        account, at, _ = parts.netloc.rpartition("@")
        proxy.url = parts._replace(netloc=f"{account}{at}{_HOST}:{proxy.port}").geturl()
        return proxy

    @property
    def bytes(self) -> int:
        return self.sent + self.received

    def reset(self) -> None:
        with self._lock:
            self.sent = self.received = self.connections = 0

    def stall(self) -> None:
        """Pass nothing on, and keep the connections open, until `resume`."""
        self._flowing.clear()

    def resume(self) -> None:
        self._flowing.set()

    def cut(self, after: int = 0) -> None:
        """Break every open connection: now, or once `after` more bytes have been received."""
        with self._lock:
            self._cut_at = self.received + after if after else None
            ends = [] if after else list(self._sockets)
        for end in ends:
            _shut(end)

    def close(self) -> None:
        _shut(self._listener)
        self._listener.close()
        self.cut()
        self.resume()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                _spawn(self._relay, self._listener.accept()[0])

    def _relay(self, client: socket.socket) -> None:
        with suppress(OSError), client, socket.create_connection(self._target) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                # What waits in this buffer is counted, though a closing peer never gets it.
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BLOCK)
            with self._lock:
                self.connections += 1
                self._sockets |= {client, server}
            upward = _spawn(self._carry, client, server, True)
            self._carry(server, client, False)
            upward.join()
            with self._lock:
                self._sockets -= {client, server}

    def _carry(self, source: socket.socket, sink: socket.socket, upward: bool) -> None:
        # Reading runs ahead of delivery, so that latency delays bytes without slowing them.
        in_flight: queue.Queue[tuple[float, Any]] = queue.Queue(64)
        delivery = _spawn(self._deliver, in_flight, source, sink, upward)
        with suppress(OSError):
            while block := source.recv(_BLOCK):
                in_flight.put((self._arrival(len(block), upward), block))
        in_flight.put((0.0, b""))
        delivery.join()

    def _arrival(self, size: int, upward: bool) -> float:
        leaves = time.monotonic()
        if self.bandwidth:
            with self._lock:
                leaves = max(leaves, self._free_at[upward]) + size / self.bandwidth
                self._free_at[upward] = leaves
        return leaves + self.latency / 2

    def _deliver(
        self,
        in_flight: queue.Queue[tuple[float, Any]],
        source: socket.socket,
        sink: socket.socket,
        upward: bool,
    ) -> None:
        broken = False
        for due, block in iter(in_flight.get, (0.0, b"")):
            if broken:
                continue
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            self._flowing.wait()
            passed = self._count(len(block), upward)
            try:
                sink.sendall(block[:passed])
            except OSError:
                broken = True
                _shut(source)
            if passed < len(block):
                broken = True
                self.cut()
        _shut(sink, socket.SHUT_WR)

    def _count(self, size: int, upward: bool) -> int:
        """Counted before delivery, so that whoever has a reply finds it in the totals."""
        with self._lock:
            if upward:
                self.sent += size
                return size
            if self._cut_at is not None:
                size = max(0, min(size, self._cut_at - self.received))
            self.received += size
            return size


def _spawn(work: Any, *args: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=args, daemon=True)
    thread.start()
    return thread


def _shut(end: socket.socket, how: int = socket.SHUT_RDWR) -> None:
    with suppress(OSError):
        end.shutdown(how)
