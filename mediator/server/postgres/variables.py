"""A session's settings. One that could change an answer is honoured or refused, never ignored."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

from mediator.server.postgres.errors import PostgresError
from mediator.server.postgres.tokens import tokenize

#: The release of PostgreSQL whose catalogue tables are imitated.
SERVER_VERSION = "15.0 (bypass-yield)"
DEFAULT_PATH = '"$user", public'

_BOOLEANS = dict.fromkeys(("on", "true", "yes", "1", "t", "y"), "on")
_BOOLEANS |= dict.fromkeys(("off", "false", "no", "0", "f", "n"), "off")
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_UTC_NAMES = re.compile(r"(?i)(etc/)?(utc|uct|gmt|zulu|universal|greenwich)([-+]?0)?")
_POSIX_ZONE = re.compile(r"(?:[A-Za-z]{3,}|<[^>]*>)([-+]?)([01]?[0-9])(?::([0-5][0-9]))?")


class _UnhonouredError(Exception):
    """A value that the mediator cannot honour. The message says what will do."""


@dataclass(frozen=True, slots=True)
class _Variable:
    name: str
    default: str
    #: Returns the value as it is shown. None for a setting that cannot be changed.
    check: Callable[[str], str] | None = str
    #: Whether clients are told of its value unasked.
    reported: bool = False


def _only(name: str, value: str, pattern: str = "", *, reported: bool = False) -> _Variable:
    def check(given: str) -> str:
        if not re.fullmatch(pattern or re.escape(value), _BOOLEANS.get(given, given), re.I):
            raise _UnhonouredError(f"it is always {value} here")
        return value

    return _Variable(name, value, check, reported)


def _boolean(value: str) -> str:
    if value.lower() not in _BOOLEANS:
        raise _UnhonouredError("it must be on or off")
    return _BOOLEANS[value.lower()]


def _encoding(value: str) -> str:
    """SQL_ASCII asks for no conversion, so it gets UTF-8 too."""
    names = {"utf8": "UTF8", "unicode": "UTF8", "sqlascii": "SQL_ASCII"}
    if (name := names.get(re.sub(r"[\W_]", "", value.lower()))) is None:
        raise _UnhonouredError("use UTF8")
    return name


def _digits(value: str) -> str:
    if value not in ("1", "2", "3"):
        raise _UnhonouredError("floats are always exact here, so use 1, 2 or 3")
    return value


def _isolation(value: str) -> str:
    if not re.fullmatch("read (un)?committed|repeatable read|serializable", value.lower()):
        raise _UnhonouredError("it is no isolation level")
    return value.lower()


@lru_cache(256)
def _seconds(value: str) -> float:
    found = re.fullmatch(r"\s*([0-9]{1,10}(?:\.[0-9]*)?)\s*(us|ms|s|min|h|d|)\s*", value)
    if found is None:
        raise _UnhonouredError("give milliseconds, or a time such as '30s'")
    return float(found[1]) * _SECONDS[found[2] or "ms"]


def _duration(value: str) -> str:
    millis = round(1000 * _seconds(value))
    sizes = {unit: round(1000 * _SECONDS[unit]) for unit in ("d", "h", "min", "s", "ms")}
    unit = next(unit for unit, size in sizes.items() if not millis % size)
    return f"{millis // sizes[unit]}{unit}" if millis else "0"


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _zone_name(value: str) -> str:
    if value.upper() == "UTC":
        return "UTC"
    if _POSIX_ZONE.fullmatch(value):
        return value
    if re.fullmatch(r"[-+]?[01]?[0-9]", value):
        return f"<{int(value):+03}>{-int(value):+03}"
    if value.lower() not in _zone_names():
        raise _UnhonouredError("name a zone, such as Europe/Paris")
    return _zone_names()[value.lower()]


@lru_cache(256)
def _zone(name: str) -> tzinfo:
    if _UTC_NAMES.fullmatch(name):
        return UTC
    if found := _POSIX_ZONE.fullmatch(name):
        # POSIX counts hours westward.
        west = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(west if found[1] == "-" else -west) if west else UTC
    return ZoneInfo(name)


def _path(value: str) -> str:
    tokenize(value)
    return value


#: Settings of the planner, of resources and of logging, which change no answer.
_HARMLESS = {
    "client_min_messages": "notice",
    "cursor_tuple_fraction": "0.1",
    "default_table_access_method": "heap",
    "effective_cache_size": "4GB",
    "idle_in_transaction_session_timeout": "0",
    "idle_session_timeout": "0",
    "jit": "off",
    "lc_messages": "C",
    "lock_timeout": "0",
    "max_parallel_workers_per_gather": "2",
    "plan_cache_mode": "auto",
    "random_page_cost": "4",
    "synchronous_commit": "on",
    "work_mem": "4MB",
    **{f"enable_{way}": "on" for way in ("bitmapscan", "hashagg", "hashjoin", "indexscan")},
    **{f"enable_{way}": "on" for way in ("mergejoin", "nestloop", "seqscan", "sort")},
}
_DECLARED = (
    _Variable("server_version", SERVER_VERSION, None, reported=True),
    _Variable("server_version_num", "150000", None),
    _Variable("server_encoding", "UTF8", None, reported=True),
    _Variable("integer_datetimes", "on", None, reported=True),
    _Variable("is_superuser", "off", None, reported=True),
    _Variable("in_hot_standby", "off", None, reported=True),
    _Variable("session_authorization", "", None, reported=True),
    _Variable("max_identifier_length", "63", None),
    _Variable("max_index_keys", "32", None),
    _Variable("application_name", "", reported=True),
    _Variable("client_encoding", "UTF8", _encoding, reported=True),
    _Variable("TimeZone", "UTC", _zone_name, reported=True),
    _Variable("search_path", DEFAULT_PATH, _path),
    _Variable("statement_timeout", "0", _duration),
    _Variable("extra_float_digits", "1", _digits),
    _Variable("default_transaction_isolation", "read committed", _isolation),
    _Variable("transaction_isolation", "", _isolation),
    _Variable("default_transaction_read_only", "on", _boolean, reported=True),
    _Variable("transaction_read_only", "", _boolean),
    _Variable("default_transaction_deferrable", "off", _boolean),
    _Variable("transaction_deferrable", "", _boolean),
    _only("DateStyle", "ISO, MDY", r"((iso|mdy|us)[, ]*)+", reported=True),
    _only("IntervalStyle", "postgres", reported=True),
    _only("standard_conforming_strings", "on", reported=True),
    _only("bytea_output", "hex"),
    _only("role", "none"),
    _only("row_security", "on"),
    *(_Variable(name, default) for name, default in _HARMLESS.items()),
)
_VARIABLES = {variable.name.lower(): variable for variable in _DECLARED}

#: What `SET` and what `SET LOCAL` have changed.
Changes = tuple[Mapping[str, str], Mapping[str, str]]


class Variables:
    """The values that one session has. `changes` can be kept, and put back to undo later ones."""

    def __init__(self, user: str, given: Mapping[str, str], unchanging: Callable[[], bool]) -> None:
        """`unchanging` says if the sites never change, so that a transaction sees one snapshot."""
        self._unchanging = unchanging
        self._defaults = {key: variable.default for key, variable in _VARIABLES.items()}
        self._defaults["session_authorization"] = user
        for name, value in given.items():
            self._defaults[name.lower()] = self._checked(name.lower(), value)
        self.changes: Changes = ({}, {})
        self._reported: dict[str, str] = {}
        self._reported_at: Changes | None = None
        self._bearing_at: Changes | None = None

    def __getitem__(self, name: str) -> str:
        key, (lasting, local) = name.lower(), self.changes
        value = local.get(key, lasting.get(key, self._defaults.get(key)))
        if value is None:
            raise _unknown(name)
        return self[f"default_{key}"] if not value and key.startswith("transaction_") else value

    def set(self, name: str, value: str | None, *, local: bool = False) -> None:
        """None is the default."""
        key = name.lower()
        value = self._default(key) if value is None else self._checked(key, value)
        lasting, brief = map(dict, self.changes)
        brief.pop(key, None)
        (brief if local or key.startswith("transaction_") else lasting)[key] = value
        self.changes = (lasting, brief)

    def shown(self) -> dict[str, str]:
        return {variable.name: self[key] for key, variable in sorted(_VARIABLES.items())}

    def unreported(self) -> Iterator[tuple[str, str]]:
        """The settings that the client must be told of, and has not been."""
        if self._reported_at is not self.changes:
            self._reported_at = self.changes
            for variable in (each for each in _DECLARED if each.reported):
                if self._reported.get(variable.name) != (value := self[variable.name]):
                    self._reported[variable.name] = value
                    yield variable.name, value

    @property
    def bearing(self) -> tuple[str, str]:
        """The settings that a reply's bytes depend on."""
        if self._bearing_at is not self.changes:
            self._bearing, self._bearing_at = (self["timezone"], self["search_path"]), self.changes
        return self._bearing

    @property
    def zone(self) -> tzinfo:
        return _zone(self["timezone"])

    @property
    def timeout(self) -> float | None:
        return _seconds(self["statement_timeout"]) or None

    @property
    def search_path(self) -> tuple[str, ...] | None:
        """None while it is the default."""
        path = self["search_path"]
        if path == DEFAULT_PATH:
            return None
        return tuple(token.value for token in tokenize(path) if token.kind != "symbol")

    def _default(self, key: str) -> str:
        if key not in self._defaults:
            raise _unknown(key)
        return self._defaults[key]

    def _checked(self, key: str, value: str) -> str:
        variable = _VARIABLES.get(key)
        if variable is None:
            raise _unknown(key)
        if variable.check is None:
            raise PostgresError("55P02", f'parameter "{variable.name}" cannot be changed')
        try:
            value = variable.check(value)
            snapshot = key.endswith("isolation") and not value.startswith("read ")
            if snapshot and not self._unchanging():
                raise _UnhonouredError("a site's data may change between two statements")
        except _UnhonouredError as error:
            message = f'cannot set {variable.name} to "{value[:80]}": {error}'
            raise PostgresError("22023", message) from None
        return value


def shown_name(name: str) -> str:
    return _VARIABLES[name].name if name in _VARIABLES else name


def _unknown(name: str) -> PostgresError:
    return PostgresError("42704", f'unrecognized configuration parameter "{name[:80]}"')
