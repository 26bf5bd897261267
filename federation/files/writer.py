"""Writes Arrow batches as a table of a SQLite file, a PostgreSQL or a MariaDB database."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import pyarrow as pa

from federation.errors import InputError, SiteError
from federation.files.destination import Destination, Mode, NewTable
from federation.kinds import kind_of
from federation.sites.urls import sqlalchemy_url


def write_table(
    site: Path | str,
    table: str,
    schema: pa.Schema,
    batches: Iterable[pa.RecordBatch],
    *,
    key: Sequence[str] = (),
    indexes: Sequence[Sequence[str]] = (),
    mode: Mode = "create",
) -> None:
    """Write the whole table or nothing. `site` is a SQLite file's path, or a URL."""
    with open_destination(site) as destination:
        write_into(destination, NewTable(table, schema, key, indexes), batches, mode)


def write_into(
    destination: Destination, table: NewTable, batches: Iterable[pa.RecordBatch], mode: Mode
) -> None:
    existing = find_table(destination, table.name, mode)
    if existing is None:
        destination.create(table, batches, replace=False)
    elif mode == "replace":
        renamed = NewTable(existing[0], table.schema, table.key, table.indexes)
        destination.create(renamed, batches, replace=True)
    else:
        spelling = {name.lower(): name for name in existing[1]}
        names = [spelling.get(name.lower(), name) for name in table.schema.names]
        destination.append(existing[0], (batch.rename_columns(names) for batch in batches))


def find_table(
    destination: Destination, table: str, mode: Mode
) -> tuple[str, dict[str, str]] | None:
    """The existing table, if there is one and `mode` says what to do with it."""
    if not table.strip():
        raise InputError("the table needs a name")
    existing = destination.find(table)
    if existing is not None and mode == "create":
        raise InputError(f"table {existing[0]} exists already; pass --replace or --append")
    return existing


@contextmanager
def open_destination(site: Path | str) -> Iterator[Destination]:
    path = sqlite_path(site)
    if path is not None:
        from federation.files.to_sqlite import open_sqlite

        with open_sqlite(path) as file:
            yield file
        return

    import sqlalchemy

    from federation.files.to_mysql import open_mysql
    from federation.files.to_postgresql import open_postgresql

    url = sqlalchemy_url(str(site))
    label = f"database {url.database or ''} at {url.host or 'localhost'}"
    try:
        pooled = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).raw_connection()
    except Exception as error:
        # Each driver has its own errors, and raw connections are not wrapped in SQLAlchemy's.
        cause = " ".join(str(getattr(error, "orig", error)).split())
        raise SiteError(f"cannot reach {label}: {cause}") from None
    opener = open_postgresql if kind_of(str(site)).name == "postgresql" else open_mysql
    with closing(pooled), opener(pooled.driver_connection, label) as server:
        yield server


def sqlite_path(site: Path | str) -> Path | None:
    """The file that a path or a SQLite URL names; None for a server's URL."""
    if "://" in str(site):
        if not kind_of(str(site)).is_file:
            return None
        site = sqlalchemy_url(str(site)).database or ""
    elif re.match(r"\w\w+:.*@", str(site)):
        raise InputError("the site looks like a URL with a slip; write postgresql://user@host/db")
    if site in ("", ":memory:"):
        raise InputError("the site needs a file name, such as sdss.db")
    return Path(site)
