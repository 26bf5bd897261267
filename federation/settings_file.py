"""Reads `federation.toml`.

Each section is a table from key to reader, and a reader takes a `TomlEntry`. To add a key, add the
field to its dataclass in `settings` and a line to the table here. No message shows a secret.
"""

from __future__ import annotations

import ipaddress
import logging
import os
import re
import tomllib
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from federation.catalogue import Cone
from federation.cluster_settings import ClusterSettings
from federation.errors import InputError, SettingsError
from federation.files.text import TextFile
from federation.kinds import kind_of
from federation.peer_settings import CACHINGS, CONTROLS, SEARCHES, PeerSettings, peer_url
from federation.settings import (
    ADMIN_NAME,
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
from federation.settings_entries import (
    Readers,
    TomlEntry,
    choice,
    each,
    flag,
    memory,
    number_that_is,
    timeout,
    whole_from,
)

ADMIN_TOKEN_VARIABLE = "BYPASS_YIELD_ADMIN_TOKEN"

_DEGREES = {"deg": 1.0, "degree": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}


def load_settings(path: Path | str) -> Settings:
    file = Path(path)
    text = TextFile(file)
    try:
        written = re.sub(r"\r\n?", "\n", text.read())
        document = tomllib.loads(written)
    except InputError as error:
        raise SettingsError(error.message) from None
    except tomllib.TOMLDecodeError as error:
        mend = _toml_mend(written, error)
        raise SettingsError(f"{file} is not valid TOML: {error}; {mend}") from None
    for note in text.notes.values():
        logging.getLogger(__name__).warning(note)
    found = TomlEntry(file, (), document).fields(_SECTIONS)
    if not found.get("sites"):
        raise SettingsError(f'{file} names no site; add [sites.NAME] with url = "sqlite:///a.db"')
    found.setdefault("cache", _cache(TomlEntry(file, ("cache",), {})))
    found.setdefault("service", _service(TomlEntry(file, ("service",), {})))
    if "cluster" in found:
        entry = TomlEntry(file, ("cluster", "direct_loads"), {})
        found["sites"] = _sharing_connections(found["sites"], found["cluster"], entry)
    return Settings(**found)


def _toml_mend(written: str, error: tomllib.TOMLDecodeError) -> str:
    """Pasting from a page brings characters that tomllib's message does not name."""
    place = re.search(r"line (\d+), column (\d+)", str(error))
    rest = written.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :] if place else ""
    if rest.startswith("```"):
        return "remove the lines of backticks"
    if rest and not rest[0].isprintable() and not rest[0].isascii():
        return f"an invisible character (U+{ord(rest[0]):04X}) stands there; retype the line"
    return "text goes in straight quotes, and in single ones if it holds a backslash"


def _sky(entry: TomlEntry) -> tuple[str, str]:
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


def read_url(entry: TomlEntry) -> str:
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


def _cache(entry: TomlEntry) -> CacheSettings:
    default = entry.resolve(str(CacheSettings().path))
    return CacheSettings(**{"path": default, **entry.fields(_CACHE)})


def _service(entry: TomlEntry) -> ServiceSettings:
    token = os.environ.get(ADMIN_TOKEN_VARIABLE, "").strip() or None
    return ServiceSettings(**{"admin_token": token, **entry.fields(_SERVICE)})


def _query_tokens(entry: TomlEntry) -> tuple[str, ...] | dict[str, str]:
    """A list of tokens, or a table from a user's name to the token."""
    if not isinstance(entry.value, dict):
        return entry.names()
    tokens: dict[str, str] = {}
    for name, child in entry.children().items():
        if not re.fullmatch(r"\w[\w .@-]{0,63}", name) or name.lower() == ADMIN_NAME:
            mend = f"use up to 64 letters, digits and .@-_, and any name but {ADMIN_NAME}"
            raise child.error(f"is no name for a user; {mend}")
        if isinstance(child.value, dict):
            raise child.error('must be a token; put a name with a dot in quotes: "a.b" = "…"')
        for other in (other for other in tokens if tokens[other] == child.text()):
            raise child.error(f"has the same token as {other}; give each user their own")
        tokens[name] = child.text()
    return tokens


def _cone(entry: TomlEntry) -> Cone:
    found = entry.fields(_CONE, required=("table", "unit"))
    return Cone(found["table"], _DEGREES[found["unit"]])


def _site(entry: TomlEntry) -> SiteSettings:
    name = entry.keys[-1]
    if name == "url" and isinstance(entry.value, str):
        raise entry.error("belongs to no site; write [sites.NAME] above it")
    if not re.fullmatch(r"[\w-]+", name):
        raise entry.error("is no name for a site; use letters, digits and underscores")
    site = SiteSettings(name=name, **entry.fields(_SITE, required=("url",)))
    listed = {function.lower() for function in site.functions}
    implied = (function for function in site.cones if function.lower() not in listed)
    return replace(site, functions=(*site.functions, *implied))


def _bearer_token(entry: TomlEntry) -> str:
    token = entry.text().strip()
    if not (token.isascii() and token.isprintable()):
        raise entry.error("is a token that no HTTP header can carry; use plain ASCII")
    return token


def _clauses(entry: TomlEntry) -> tuple[str, ...]:
    """Pieces of SQL, whose commas are their own."""
    return entry.names() if isinstance(entry.value, list) else (entry.text(),)


def _levels(entry: TomlEntry) -> tuple[str, ...]:
    levels = _clauses(entry) if "(" in str(entry.value) else entry.names()
    if not levels:
        raise entry.error('must name its levels, coarse to fine, such as ["year", "month"]')
    return levels


def _cube(entry: TomlEntry) -> CubeSettings:
    name = entry.keys[-1]
    if not isinstance(entry.value, dict):
        raise entry.error("belongs to no cube; write [cubes.NAME] above it")
    if not re.fullmatch(r"[\w-]+", name):
        raise entry.error("is no name for a cube; use letters, digits and underscores")
    found = entry.fields(_CUBE, required=("table",))
    if not found.get("dimensions"):
        raise entry.error('has no dimensions; add dimensions = { time = ["year", "month"] }')
    return CubeSettings(name=name, **found)


def _peer_url(entry: TomlEntry) -> str:
    if (url := peer_url(entry.text())) is None:
        raise entry.error("must be a mediator's URL, such as http://cache2.example.org:8080")
    return url


def _network(entry: TomlEntry) -> str:
    try:
        return str(ipaddress.ip_network(entry.text(), strict=False))
    except ValueError:
        raise entry.error('must list networks, such as ["192.0.2.0/24"]') from None


def _peers(entry: TomlEntry) -> PeerSettings:
    found = entry.fields(_PEERS, required=("token",))
    if not (found["token"].isascii() and found["token"].isprintable()):
        raise entry.error("has a token that no HTTP header can carry; use plain ASCII")
    peers = PeerSettings(**{"control": CONTROLS["broker" in found], **found})
    if peers.control != "autonomous" and not peers.broker:
        raise entry.error(f'has {peers.control} control and no broker; add broker = "http://…"')
    return peers


def _scheduler(entry: TomlEntry) -> str:
    if not re.fullmatch(r"(tcp|tls)://[^/@\s]+:\d+", address := entry.text()):
        raise entry.error("must be a Dask scheduler's address, such as tcp://head.example.org:8786")
    return address


def _cluster(entry: TomlEntry) -> ClusterSettings:
    cluster = ClusterSettings(**entry.fields(_CLUSTER, required=("scheduler",)))
    if not cluster.scheduler.startswith("tls"):
        if cluster.tls_authority or cluster.tls_certificate or cluster.tls_key:
            raise entry.error("has certificates, so its scheduler must start with tls://")
    elif not (cluster.tls_authority and cluster.tls_certificate):
        raise entry.error("has a tls:// scheduler; add tls_authority and tls_certificate")
    return cluster


def _sharing_connections(
    sites: dict[str, SiteSettings], cluster: ClusterSettings, entry: TomlEntry
) -> dict[str, SiteSettings]:
    """The sites, less the connections that workers may open to them."""
    for name, count in cluster.direct_loads.items():
        if name not in sites:
            raise entry.error(f"names {name}, which is no site")
        if kind_of(sites[name].url).is_archive:
            raise entry.error(f"names {name}, an archive, whose rate limits one process must keep")
        if count >= (limit := sites[name].max_connections):
            raise entry.error(f"must leave the mediator one of the {limit} connections to {name}")
        sites = {**sites, name: replace(sites[name], max_connections=limit - count)}
    return sites


_CACHE: Readers = {
    "path": TomlEntry.path,
    "size": TomlEntry.size,
    "policy": choice(POLICIES),
    "granularity": choice(GRANULARITIES),
    "seed": whole_from(0),
    "episode_decay": number_that_is("a number from 0 to 1", lambda n: 0 <= n <= 1),
    "episode_idle": whole_from(1),
    "keep_answers": flag,
    "audit": number_that_is("a share from 0 to 1, such as 0.01", lambda n: 0 <= n <= 1),
}
_SERVICE: Readers = {
    "admin_token": TomlEntry.text,
    "timeout": timeout,
    "memory": memory,
    "query_log": TomlEntry.path,
    "spill": memory,
    "query_spill": memory,
    "query_tokens": _query_tokens,
    "trusted_proxies": lambda entry: tuple(map(_network, entry.items())),
    "hosts": TomlEntry.names,
    "tls_certificate": TomlEntry.path,
    "tls_key": TomlEntry.path,
    "max_statement": memory,
    "max_upload": memory,
    "max_queries": whole_from(1),
    "max_user_queries": whole_from(1),
    "max_waiting": whole_from(0),
    "max_wait": timeout,
    "grace": TomlEntry.duration,
    "max_jobs": whole_from(1),
    "job_space": memory,
    "job_lifetime": timeout,
    "max_user_jobs": whole_from(1),
    "user_job_space": memory,
}
_TABLE: Readers = {"key": TomlEntry.names, "sky": _sky, "rows": whole_from(0)}
_CONE: Readers = {"table": TomlEntry.text, "unit": choice(tuple(_DEGREES))}
_SITE: Readers = {
    "url": read_url,
    "cost_per_byte": number_that_is("a number above 0", lambda n: n > 0),
    "functions": TomlEntry.names,
    "cones": each(_cone),
    "tables": each(lambda entry: TableSettings(**entry.fields(_TABLE))),
    "schemas": TomlEntry.names,
    "max_connections": whole_from(1),
    "ttl": TomlEntry.duration,
    "version_query": TomlEntry.text,
    "version_interval": TomlEntry.duration,
    "row_limit": whole_from(2),
    "queries_per_minute": whole_from(1),
    "sync_timeout": TomlEntry.duration,
    "token": _bearer_token,
    "plain_text": flag,
    "plain_box": flag,
    "mirrors": lambda entry: tuple(map(read_url, entry.items())),
    "identity": TomlEntry.text,
    "release": TomlEntry.scalar,
    "pack_results": flag,
}
_CUBE: Readers = {
    "table": TomlEntry.text,
    "dimensions": each(_levels),
    "measures": TomlEntry.names,
    "joins": _clauses,
    "version": TomlEntry.text,
    "rewriting": choice(REWRITINGS),
    "policy": choice(CUBE_POLICIES),
    "size": TomlEntry.size,
    "bytes_per_second": memory,
    "prefetch": flag,
}
_LINK_COST = number_that_is("a number, 0 or more", lambda n: n >= 0)
_PEERS: Readers = {
    "urls": lambda entry: tuple(map(_peer_url, entry.items())),
    "token": TomlEntry.text,
    "url": _peer_url,
    "networks": lambda entry: tuple(map(_network, entry.items())),
    "cost_per_byte": _LINK_COST,
    "costs": lambda entry: {
        _peer_url(replace(cost, value=url)): _LINK_COST(cost)
        for url, cost in entry.children().items()
    },
    "deadline": timeout,
    "search": choice(SEARCHES),
    "hops": whole_from(1),
    "neighbours": whole_from(1),
    "reorganise": whole_from(0),
    "control": choice(CONTROLS),
    "broker": _peer_url,
    "caching": choice(CACHINGS),
    "voluntary": flag,
    "tls_authority": TomlEntry.path,
}
_CLUSTER: Readers = {
    "scheduler": _scheduler,
    "folder": TomlEntry.text,
    "worker_size": memory,
    "min_rows": whole_from(0),
    "min_scan": memory,
    "reload_after": TomlEntry.duration,
    "direct_loads": each(whole_from(1)),
    "tls_authority": TomlEntry.path,
    "tls_certificate": TomlEntry.path,
    "tls_key": TomlEntry.path,
}
_SECTIONS: Readers = {
    "cache": _cache,
    "service": _service,
    "sites": each(_site),
    "cubes": each(_cube),
    "peers": _peers,
    "cluster": _cluster,
}
