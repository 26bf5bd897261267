"""Site URLs. No message here repeats one, since it may hold a password."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from federation.errors import SettingsError

if TYPE_CHECKING:
    from sqlalchemy import URL

_KINDS = {
    "sqlite": "sqlite",
    "postgresql": "postgresql",
    "postgres": "postgresql",
    "mysql": "mysql",
    "mariadb": "mysql",
    "tap": "tap",
    "skyserver": "skyserver",
}
_STARTS = "sqlite:///, postgresql://, mysql://, tap+https:// or skyserver+https://"
_DRIVERS = {"sqlite": "sqlite", "postgresql": "postgresql+psycopg", "mysql": "mysql+pymysql"}


def kind_of(url: str) -> str:
    scheme = re.match(r"(\w+)(\+\w+)?://", url)
    if scheme is None or scheme[1].lower() not in _KINDS:
        problem = f"unknown URL scheme {scheme[1]}" if scheme else "the URL has no scheme"
        raise SettingsError(f"{problem}; start it with {_STARTS}")
    return _KINDS[scheme[1].lower()]


def sqlalchemy_url(url: str) -> URL:
    """A database's URL with the driver that we ship, whichever one it names."""
    from sqlalchemy import make_url
    from sqlalchemy.exc import ArgumentError

    driver = _DRIVERS.get(kind_of(url))
    if driver is None:
        raise SettingsError("an archive is no database; give a SQLite, PostgreSQL or MariaDB URL")
    mend = "write it as scheme://user:password@host:port/database, with any @ in a password as %40"
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        raise SettingsError(f"cannot read the URL; {mend}") from None
    if "@" in (parsed.host or ""):
        raise SettingsError(f"cannot read the URL's host; {mend}")
    return parsed.set(drivername=driver)
