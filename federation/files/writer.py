"""Writes Arrow batches as a table of a SQLite file, a PostgreSQL or a MariaDB database."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import pyarrow as pa

from federation.errors import InputError, SiteError
from federation.files.destination import Destination, Mode, NewTable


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
    scheme, mark, rest = str(site).partition("://")
    kind = scheme.lower().partition("+")[0]
    if not mark and re.match(r"\w\w+:.*@", scheme):
        raise InputError("the site looks like a URL with a slip; write postgresql://user@host/db")
    if not mark or kind == "sqlite":
        from federation.files.to_sqlite import open_sqlite

        with open_sqlite(Path(rest[1:].partition("?")[0] if mark else site)) as file:
            yield file
        return
    if kind not in ("postgresql", "postgres", "mysql", "mariadb"):
        raise InputError(f"cannot write to a {kind} site; give a SQLite, PostgreSQL or MySQL one")

    import sqlalchemy

    from federation.files.to_mysql import open_mysql
    from federation.files.to_postgresql import open_postgresql
    from federation.sites.urls import sqlalchemy_url

    try:
        url = sqlalchemy.make_url(sqlalchemy_url(str(site)))
    except (ValueError, sqlalchemy.exc.ArgumentError):
        raise InputError(f"cannot read the URL; write {kind}://user:password@host/db") from None
    if "@" in (url.host or ""):
        raise InputError("cannot read the URL; write an @ in a password as %40")
    label = f"database {url.database or ''} at {url.host or 'localhost'}"
    try:
        pooled = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).raw_connection()
    except Exception as error:
        # Each driver has its own errors, and raw connections are not wrapped in SQLAlchemy's.
        cause = " ".join(str(getattr(error, "orig", error)).split())
        raise SiteError(f"cannot reach {label}: {cause}") from None
    opener = open_postgresql if kind.startswith("postgres") else open_mysql
    with closing(pooled), opener(pooled.driver_connection, label) as server:
        yield server
