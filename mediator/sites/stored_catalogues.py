"""The sites' catalogues in the cache file.

A small one is for a start while its site is down. A large archive's saves asking at every start.
"""

from __future__ import annotations

import base64
import json
import re
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from sqlite3 import Error as SQLiteError
from typing import Any, NamedTuple

from federation.catalogue import ListedTable, Table
from federation.settings import SiteSettings
from federation.sites.protocol import Reflection
from mediator.sites.snapshots import reflection_from, reflection_json
from mediator.store.file import CacheFile, unless_damaged

#: Seconds for which a large archive's stored catalogue is used without asking the archive.
_LIFETIME = 86400.0
#: A listing is stored in compressed pieces of so many tables, and is never all JSON at once.
_PIECE = 2000
_JSON_TEXT = re.compile(r'"(?:[^"\\]|\\.)*"')


class StoredCatalogue(NamedTuple):
    version: str | None
    reflection: Reflection
    #: Whether the site need not be asked at this start.
    current: bool


class StoredCatalogues:
    def __init__(self, file: CacheFile) -> None:
        self._file = file

    def recall(self, site: SiteSettings, address: str) -> StoredCatalogue | None:
        saved = self._file.recall(f"site {site.name}")
        with unless_damaged(f"site {site.name}"):
            if saved is None or saved["address"] != address:
                return None
            listing = self._file.recall(f"listing {site.name}") if saved.get("listed") else None
            if listing is None:
                return StoredCatalogue(saved["version"], reflection_from(saved), False)
            young = time.time() - listing["time"] < min(_LIFETIME, site.ttl or _LIFETIME)
            current = young and listing["schemas"] == list(site.schemas)
            return StoredCatalogue(
                saved["version"], reflection_from(saved, _unpacked(listing["tables"])), current
            )
        return None

    def save(
        self, site: SiteSettings, address: str, version: str | None, new: Reflection, listing: bool
    ) -> None:
        """With `listing`, that of a large archive too, which has just been read."""
        saved = {"address": address, "version": version, "listed": bool(new.listed)}
        # The site can be asked again, so a full disk need not stop anything.
        with suppress(SQLiteError), self._file.writing():
            self._file.remember(f"site {site.name}", saved | reflection_json(new))
            if listing and new.listed:
                listed = {
                    "time": time.time(),
                    "schemas": site.schemas,
                    "tables": _packed(new.listed),
                }
                self._file.remember(f"listing {site.name}", listed)

    def in_use(self, earlier: Reflection) -> list[Table]:
        """The tables to read again, of an archive that has too many to read them all."""
        if earlier.listed:
            return list(earlier.tables)
        # All were read before, so only those of which something is cached are wanted.
        with self._file.reading() as db:
            rows = db.execute("SELECT extent, recipe FROM layouts").fetchall()
        names = {
            json.loads(text) for row in rows for text in _JSON_TEXT.findall(f"{row[0]}{row[1]}")
        }
        return [table for table in earlier.tables if table.id.name in names]


def _packed(tables: Sequence[ListedTable]) -> list[str]:
    pieces = (json.dumps(tables[at : at + _PIECE]) for at in range(0, len(tables), _PIECE))
    return [base64.b64encode(zlib.compress(piece.encode(), 1)).decode() for piece in pieces]


def _unpacked(pieces: list[str]) -> Iterator[list[Any]]:
    for piece in pieces:
        try:
            yield from json.loads(zlib.decompress(base64.b64decode(piece)))
        except zlib.error as error:
            raise ValueError(error) from None


def with_earlier_keys(new: Reflection, earlier: Reflection | None) -> Reflection:
    """A table keeps the key that was once guessed for it, by which its cached rows line up."""
    known = {table.id: table for table in earlier.tables} if earlier else {}

    def kept(table: Table) -> Table:
        old = known.get(table.id)
        if old is None or not (table.written and old.key) or old.key == table.key:
            return table
        same = [column.name for column in old.columns] == [column.name for column in table.columns]
        return replace(table, key=old.key) if same else table

    return replace(new, tables=tuple(map(kept, new.tables)))
