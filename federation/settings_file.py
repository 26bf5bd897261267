"""Reads `federation.toml`.

Each section is a table from key to reader, and a reader takes an `Entry`. To add a key, add the
field to its dataclass in `settings` and a line to the table here. No message shows a secret.
"""

from __future__ import annotations

import ipaddress
import logging
import math
import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from federation.catalogue import Cone
from federation.errors import InputError, SettingsError, did_you_mean
from federation.files.text import TextFile
from federation.peer_settings import CACHINGS, CONTROLS, SEARCHES, PeerSettings, peer_url
from federation.settings import (
    CUBE_POLICIES,
    GRANULARITIES,
    POLICIES,
    REWRITINGS,
    CacheSettings,
    CubeSettings,
    ServiceSettings,
    Settings,
    SiteSettings,
    TableSettings,
)
from federation.sizes import Size, parse_size

T = TypeVar("T")
Readers = Mapping[str, Callable[["Entry"], Any]]

ADMIN_TOKEN_VARIABLE = "BYPASS_YIELD_ADMIN_TOKEN"

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)\}")
_DURATION = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*")
_SECONDS = {
    "ms": 0.001,
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_DEGREES = {"deg": 1.0, "degree": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}


def load_settings(path: Path | str) -> Settings:
    file = Path(path)
    text = TextFile(file)
    try:
        document = tomllib.loads(re.sub(r"\r\n?", "\n", text.read()))
    except InputError as error:
        raise SettingsError(error.message) from None
    except tomllib.TOMLDecodeError as error:
        mend = "text goes in straight quotes, and in single ones if it holds a backslash"
        raise SettingsError(f"{file} is not valid TOML: {error}; {mend}") from None
    for note in text.notes.values():
        logging.getLogger(__name__).warning(note)
    found = Entry(file, (), document).fields(_SECTIONS)
    if not found.get("sites"):
        raise SettingsError(f'{file} names no site; add [sites.NAME] with url = "sqlite:///a.db"')
    found.setdefault("cache", _cache(Entry(file, ("cache",), {})))
    found.setdefault("service", _service(Entry(file, ("service",), {})))
    return Settings(**found)


@dataclass(frozen=True, slots=True)
class Entry:
    """A value and its place in the file."""

    file: Path
    keys: tuple[str, ...]
    value: object

    def error(self, problem: str) -> SettingsError:
        return SettingsError(f"{self.file}: {'.'.join(self.keys) or 'the file'} {problem}")

    def children(self) -> dict[str, Entry]:
        if not isinstance(self.value, dict):
            raise self.error(f"must be a section; write [{'.'.join(self.keys)}] above its keys")
        children: dict[str, Entry] = {}
        for key, value in self.value.items():
            if key.lower() in map(str.lower, children):
                raise self.error(f"has {key} twice, in different letter case; remove one")
            children[key] = Entry(self.file, (*self.keys, key), value)
        return children

    def fields(self, readers: Readers, required: Sequence[str] = ()) -> dict[str, Any]:
        found = {}
        for written, child in self.children().items():
            key = written.strip().lower().replace("-", "_")
            if key not in readers:
                hint = did_you_mean(key, readers) or f"; the keys are {', '.join(readers)}"
                raise self.error(f"has an unknown key {written}{hint}")
            if key in found:
                raise self.error(f"has {key} twice; remove one")
            found[key] = readers[key](child)
        for key in required:
            if key not in found:
                raise self.error(f'has no {key}; add {key} = "…"')
        return found

    def text(self, escape: Callable[[re.Match[str], str], str] = lambda _, value: value) -> str:
        """With each `${NAME}` replaced from the environment; `$${NAME}` stays, less one `$`."""

        def expand(found: re.Match[str]) -> str:
            if found[1]:
                return found[0][1:]
            if found[2] not in os.environ:
                raise self.error(f"needs the environment variable {found[2]}, which is not set")
            return escape(found, os.environ[found[2]])

        if not isinstance(self.value, str):
            raise self.error("must be text in quotes")
        text = _VARIABLE.sub(expand, self.value).strip()
        if not text:
            raise self.error("is empty; give it a value or remove it")
        return text

    def scalar(self) -> str:
        """A number or a text, as text."""
        return str(self.value) if type(self.value) in (int, float) else self.text()

    def names(self) -> tuple[str, ...]:
        if isinstance(self.value, list):
            return tuple(replace(self, value=item).text() for item in self.value)
        return tuple(name.strip() for name in self.text().split(",") if name.strip())

    def items(self) -> list[Entry]:
        """Those of a list, or the one value."""
        values = self.value if isinstance(self.value, list) else [self.value]
        return [replace(self, value=value) for value in values]

    def path(self) -> Path:
        return self.resolve(self.text())

    def resolve(self, written: str) -> Path:
        return Path(os.path.abspath(self.file.parent / os.path.expanduser(written)))

    def size(self) -> Size:
        written = self.scalar()
        try:
            return parse_size(written)
        except InputError as error:
            raise self.error(f"is no size: {error.message}") from None

    def duration(self) -> float:
        written = self.scalar().lower()
        parts = _DURATION.findall(written)
        if _DURATION.sub("", written) or any(unit not in _SECONDS for _, unit in parts):
            raise self.error('must be seconds, or a duration such as "30s", "10m", "2h" or "1d"')
        return sum(float(amount) * _SECONDS[unit] for amount, unit in parts)


def _each(read: Callable[[Entry], T]) -> Callable[[Entry], dict[str, T]]:
    return lambda entry: {name: read(child) for name, child in entry.children().items()}


def _choice(choices: Sequence[str]) -> Callable[[Entry], str]:
    def read(entry: Entry) -> str:
        written = entry.text().lower().replace("_", "-")
        if written not in choices:
            hint = did_you_mean(written, choices)
            raise entry.error(f"must be one of {', '.join(choices)}, not {written}{hint}")
        return written

    return read


def _number(wanted: str, fits: Callable[[float], bool]) -> Callable[[Entry], float]:
    def read(entry: Entry) -> float:
        try:
            number = float(entry.scalar())
        except (ValueError, SettingsError) as error:
            if isinstance(error, SettingsError) and isinstance(entry.value, str):
                raise
            number = math.nan
        if not (math.isfinite(number) and fits(number)):
            raise entry.error(f"must be {wanted}")
        return number

    return read


def _whole(least: int) -> Callable[[Entry], int]:
    read = _number(f"a whole number, {least} or more", lambda n: n >= least and n.is_integer())

    def whole(entry: Entry) -> int:
        number = read(entry)
        return entry.value if isinstance(entry.value, int) else int(number)

    return whole


def _timeout(entry: Entry) -> float:
    if not (seconds := entry.duration()):
        raise entry.error("must be longer than 0 seconds")
    return seconds


def _memory(entry: Entry) -> int:
    size = entry.size()
    if size.percent or size.amount < 1:
        raise entry.error('must be a number of bytes, such as "2GB"')
    return int(size.amount)


def _sky(entry: Entry) -> tuple[str, str]:
    names = entry.names()
    if len(names) != 2 or names[0].lower() == names[1].lower():
        raise entry.error('must name two columns, such as ["ra", "dec"]')
    return names[0], names[1]


def _escape_in_url(found: re.Match[str], value: str) -> str:
    """A variable that stands for a password or a parameter may hold any character."""
    before, after = found.string[: found.start()], found.string[found.end() :]
    scheme, _, rest = before.partition("://")
    if scheme.strip().lower().startswith("sqlite") or scheme == before:
        return value
    if "/" not in rest and "@" in after.partition("/")[0]:
        return quote(value, safe="" if ":" in rest else ":")
    return quote(value, safe="") if "?" in rest and rest.endswith("=") else value


def read_url(entry: Entry) -> str:
    url = entry.text(_escape_in_url)
    found = re.fullmatch(r"([A-Za-z][\w+.-]*)://(.*)", url, re.DOTALL)
    if found is None:
        raise entry.error("must be a URL, such as sqlite:///a.db or postgresql://user@host/db")
    scheme, rest = found[1].lower(), found[2]
    if not scheme.startswith("sqlite"):
        # A bare @ in a password would make its tail the host's name, which messages show.
        authority, slash, tail = rest.partition("/")
        account, at, host = authority.rpartition("@")
        return f"{scheme}://{account.replace('@', '%40')}{at}{host}{slash}{tail}"
    file, mark, options = rest[1:].partition("?")
    if not rest.startswith("/") or file in ("", ":memory:"):
        raise entry.error("must name a file after three slashes, as in sqlite:///a.db")
    return f"{scheme}:///{entry.resolve(file)}{mark}{options}"


def _cache(entry: Entry) -> CacheSettings:
    default = entry.resolve(str(CacheSettings().path))
    return CacheSettings(**{"path": default, **entry.fields(_CACHE)})


def _service(entry: Entry) -> ServiceSettings:
    token = os.environ.get(ADMIN_TOKEN_VARIABLE, "").strip() or None
    return ServiceSettings(**{"admin_token": token, **entry.fields(_SERVICE)})


def _cone(entry: Entry) -> Cone:
    found = entry.fields(_CONE, required=("table", "unit"))
    return Cone(found["table"], _DEGREES[found["unit"]])


def _site(entry: Entry) -> SiteSettings:
    name = entry.keys[-1]
    if name == "url" and isinstance(entry.value, str):
        raise entry.error("belongs to no site; write [sites.NAME] above it")
    if not re.fullmatch(r"[\w-]+", name):
        raise entry.error("is no name for a site; use letters, digits and underscores")
    site = SiteSettings(name=name, **entry.fields(_SITE, required=("url",)))
    listed = {function.lower() for function in site.functions}
    implied = (function for function in site.cones if function.lower() not in listed)
    return replace(site, functions=(*site.functions, *implied))


def _flag(entry: Entry) -> bool:
    if not isinstance(entry.value, bool):
        raise entry.error("must be true or false, without quotes")
    return entry.value


def _clauses(entry: Entry) -> tuple[str, ...]:
    """Pieces of SQL, whose commas are their own."""
    return entry.names() if isinstance(entry.value, list) else (entry.text(),)


def _levels(entry: Entry) -> tuple[str, ...]:
    levels = _clauses(entry) if "(" in str(entry.value) else entry.names()
    if not levels:
        raise entry.error('must name its levels, coarse to fine, such as ["year", "month"]')
    return levels


def _cube(entry: Entry) -> CubeSettings:
    name = entry.keys[-1]
    if not isinstance(entry.value, dict):
        raise entry.error("belongs to no cube; write [cubes.NAME] above it")
    if not re.fullmatch(r"[\w-]+", name):
        raise entry.error("is no name for a cube; use letters, digits and underscores")
    found = entry.fields(_CUBE, required=("table",))
    if not found.get("dimensions"):
        raise entry.error('has no dimensions; add dimensions = { time = ["year", "month"] }')
    return CubeSettings(name=name, **found)


def _peer_url(entry: Entry) -> str:
    if (url := peer_url(entry.text())) is None:
        raise entry.error("must be a mediator's URL, such as http://cache2.example.org:8080")
    return url


def _network(entry: Entry) -> str:
    try:
        return str(ipaddress.ip_network(entry.text(), strict=False))
    except ValueError:
        raise entry.error('must list networks, such as ["192.0.2.0/24"]') from None


def _peers(entry: Entry) -> PeerSettings:
    found = entry.fields(_PEERS, required=("token",))
    if not (found["token"].isascii() and found["token"].isprintable()):
        raise entry.error("has a token that no HTTP header can carry; use plain ASCII")
    peers = PeerSettings(**{"control": CONTROLS["broker" in found], **found})
    if peers.control != "autonomous" and not peers.broker:
        raise entry.error(f'has {peers.control} control and no broker; add broker = "http://…"')
    return peers


_CACHE: Readers = {
    "path": Entry.path,
    "size": Entry.size,
    "policy": _choice(POLICIES),
    "granularity": _choice(GRANULARITIES),
    "seed": _whole(0),
    "episode_decay": _number("a number from 0 to 1", lambda n: 0 <= n <= 1),
    "episode_idle": _whole(1),
}
_SERVICE: Readers = {
    "admin_token": Entry.text,
    "timeout": _timeout,
    "memory": _memory,
    "query_log": Entry.path,
    "query_tokens": Entry.names,
    "hosts": Entry.names,
    "tls_certificate": Entry.path,
    "tls_key": Entry.path,
    "max_statement": _memory,
    "max_upload": _memory,
    "max_queries": _whole(1),
    "max_waiting": _whole(0),
    "max_wait": _timeout,
    "grace": Entry.duration,
    "max_jobs": _whole(1),
    "job_space": _memory,
    "job_lifetime": _timeout,
}
_TABLE: Readers = {"key": Entry.names, "sky": _sky, "rows": _whole(0)}
_CONE: Readers = {"table": Entry.text, "unit": _choice(tuple(_DEGREES))}
_SITE: Readers = {
    "url": read_url,
    "cost_per_byte": _number("a number above 0", lambda n: n > 0),
    "functions": Entry.names,
    "cones": _each(_cone),
    "tables": _each(lambda entry: TableSettings(**entry.fields(_TABLE))),
    "schemas": Entry.names,
    "max_connections": _whole(1),
    "ttl": Entry.duration,
    "version_query": Entry.text,
    "version_interval": Entry.duration,
    "row_limit": _whole(2),
    "queries_per_minute": _whole(1),
    "sync_timeout": Entry.duration,
    "mirrors": lambda entry: tuple(map(read_url, entry.items())),
    "identity": Entry.text,
    "release": Entry.scalar,
}
_CUBE: Readers = {
    "table": Entry.text,
    "dimensions": _each(_levels),
    "measures": Entry.names,
    "joins": _clauses,
    "version": Entry.text,
    "rewriting": _choice(REWRITINGS),
    "policy": _choice(CUBE_POLICIES),
    "size": Entry.size,
    "bytes_per_second": _memory,
    "prefetch": _flag,
}
_LINK_COST = _number("a number, 0 or more", lambda n: n >= 0)
_PEERS: Readers = {
    "urls": lambda entry: tuple(map(_peer_url, entry.items())),
    "token": Entry.text,
    "url": _peer_url,
    "networks": lambda entry: tuple(map(_network, entry.items())),
    "cost_per_byte": _LINK_COST,
    "costs": lambda entry: {
        _peer_url(replace(cost, value=url)): _LINK_COST(cost)
        for url, cost in entry.children().items()
    },
    "deadline": _timeout,
    "search": _choice(SEARCHES),
    "hops": _whole(1),
    "neighbours": _whole(1),
    "reorganise": _whole(0),
    "control": _choice(CONTROLS),
    "broker": _peer_url,
    "caching": _choice(CACHINGS),
    "voluntary": _flag,
    "tls_authority": Entry.path,
}
_SECTIONS: Readers = {
    "cache": _cache,
    "service": _service,
    "sites": _each(_site),
    "cubes": _each(_cube),
    "peers": _peers,
}
