"""The addresses that a mediator may contact, whatever its peers tell it."""

from __future__ import annotations

import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import urlsplit

from federation.peer_settings import PeerSettings, peer_url


class Networks:
    def __init__(self, settings: PeerSettings) -> None:
        self._networks = [ip_network(each, strict=False) for each in settings.networks]
        listed = () if self._networks else filter(None, (*settings.urls, settings.broker))
        self._hosts: dict[str, set[IPv4Address | IPv6Address | None]] = {
            urlsplit(url).hostname or "": set() for url in listed
        }
        self.resolve()

    def resolve(self) -> None:
        """Look up the hosts that the settings name. It blocks."""
        for host in self._hosts:
            with suppress(OSError, UnicodeError):
                found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
                self._hosts[host] = {_address(str(each[4][0])) for each in found}

    def allows(self, written: str) -> bool:
        """Whether a socket may connect to this numeric address."""
        address = _address(written)
        if address is None:
            return False
        listed = any(address in addresses for addresses in self._hosts.values())
        return listed or any(address in network for network in self._networks)

    def may_allow(self, url: str) -> bool:
        """False for a URL that is known, without looking it up, to lead nowhere allowed."""
        if peer_url(url) != url:
            return False
        host = urlsplit(url).hostname or ""
        return _address(host) is None or self.allows(host)


def _address(written: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(written)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
