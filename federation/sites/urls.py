"""Site URLs. No message here repeats one, since it may hold a password."""

from __future__ import annotations

from typing import TYPE_CHECKING

from federation.errors import SettingsError
from federation.kinds import kind_of

if TYPE_CHECKING:
    from sqlalchemy import URL


def sqlalchemy_url(url: str) -> URL:
    """A database's URL with the driver that we ship, whichever one it names."""
    from sqlalchemy import make_url
    from sqlalchemy.exc import ArgumentError

    driver = kind_of(url).driver
    if not driver:
        raise SettingsError("an archive is no database; give a SQLite, PostgreSQL or MariaDB URL")
    mend = "write it as scheme://user:password@host:port/database, with any @ in a password as %40"
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        raise SettingsError(f"cannot read the URL; {mend}") from None
    if "@" in (parsed.host or ""):
        raise SettingsError(f"cannot read the URL's host; {mend}")
    return parsed.set(drivername=driver)
