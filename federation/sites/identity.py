"""Which database a URL leads to, whoever logs in to it and from whichever machine."""

from __future__ import annotations

import ipaddress
import re
import socket
from contextlib import suppress
from urllib.parse import parse_qsl, unquote, urlsplit

from federation.kinds import kind_of

#: Options that say how to connect, and not to what.
_INCIDENTAL = re.compile(
    r"user(name)?|.*passw(or)?d|passfile|.*token|ssl.*|.*timeout|keepalives.*|application_name"
)


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def address_of(url: str) -> str:
    """A file, a socket or a loopback address means something only with this machine's name."""
    kind = kind_of(url)
    if kind.is_file:
        return f"{kind.name}://{socket.gethostname()}/{url.partition(':///')[2].partition('?')[0]}"
    scheme, _, rest = url.partition("://")
    # A password may hold any character but a slash.
    authority, slash, tail = rest.partition("/")
    account, _, place = authority.rpartition("@")
    parts = urlsplit(f"//{place}{slash}{tail}")
    host, given = parts.hostname or "", dict(parse_qsl(parts.query))
    if not host or is_loopback(host):
        host = f"{socket.gethostname()}/{host.replace('localhost', '127.0.0.1')}"
    port = parts.port or kind.port or (443 if scheme.lower().endswith("https") else 80)
    path = unquote(parts.path).strip("/")
    if kind.name == "postgresql" and not path:
        # PostgreSQL then takes the database that is named as the account.
        path = given.get("user", unquote(account.partition(":")[0]))
    options = sorted(pair for pair in given.items() if not _INCIDENTAL.fullmatch(pair[0].lower()))
    return f"{kind.name}://{host}:{port}/{path}" + "".join(f"&{k}={v}" for k, v in options)
