"""The bytes that have crossed one connection."""

from __future__ import annotations

import socket
import struct
import sys
from contextlib import suppress

#: `tcpi_bytes_acked` and `tcpi_bytes_received` in Linux's `struct tcp_info`.
_COUNTERS = struct.Struct("=120xQQ")


class Meter:
    """Counts a connection's bytes. Linux's count includes TLS, logins and unread replies.

    Elsewhere it is the sizes of the protocol's messages, which the connection adds to `reckoned`.
    """

    def __init__(self, descriptor: int, login_bytes: int) -> None:
        # A duplicate outlives the driver's socket, which the driver closes at any failure.
        self.socket = socket.socket(fileno=socket.dup(descriptor))
        self.reckoned = login_bytes
        #: Bytes that went over other connections on this one's behalf, to cancel its work.
        self.aside = 0
        self._taken = 0

    def untaken(self) -> int:
        return max(0, (kernel_count(self.socket) or self.reckoned) + self.aside - self._taken)

    def take(self) -> int:
        """The bytes since the last call."""
        new = self.untaken()
        self._taken += new
        return new

    def close(self) -> None:
        self.socket.close()


def kernel_count(connection: socket.socket) -> int:
    """Both ways, or 0 where the system does not tell."""
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _COUNTERS.size)
            return int(sum(_COUNTERS.unpack(info)))
    return 0
