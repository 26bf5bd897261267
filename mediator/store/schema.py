"""The layout of the cache file, and the steps that bring an older file up to it.

The file's `user_version` is the number of steps applied. A released step never changes.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sqlite_utils import Database

#: "ByYd", which tells our files from other SQLite databases.
APPLICATION_ID = 0x42795964

_COSTS = {f"{name}_bytes": int for name in ("sequence", "bypass", "fetch", "cache", "peer")}


def _first(db: Database) -> None:
    db.create_table("state", {"name": str, "value": str}, pk="name")
    layouts = {"id": int, "extent": str, "ranges": str, "release": str, "made": float}
    db.create_table("layouts", {**layouts, "recipe": str}, pk="id")
    objects = {"id": int, "layout": int, "name": str, "status": str, "held": int, "seal": int}
    db.create_table("objects", objects, pk="id")
    db.execute("CREATE INDEX objects_by_layout ON objects (layout)")
    # The data has a table of its own, so that the manifest is read without paging through it.
    chunks = {"id": int, "object": int, "column": str, "position": int, "rows": int, "size": int}
    db.create_table("chunks", {**chunks, "bounds": str, "checksum": int}, pk="id")
    db.execute("CREATE INDEX chunks_by_object ON chunks (object)")
    db.create_table("buffers", {"chunk": int, "form": str, "data": bytes}, pk="chunk")
    entry = {"id": int, "query": int, "time": float, "site": str, "kind": str, "decision": str}
    measures = {"reason": str, "estimate": float, "rows": int, "detail": str}
    db.create_table("ledger", {**entry, **measures, **_COSTS}, pk="id")
    db.create_table("totals", {"site": str, "queries": int, **_COSTS}, pk="site")


def _owners(db: Database) -> None:
    """A stored result names the source that owns it. In the first version only cubes had any."""
    owned = "json_insert(recipe, '$[#]', 'cubes')"
    db.execute(f"UPDATE layouts SET recipe = {owned} WHERE json_valid(recipe) AND recipe != 'null'")


def _kinds_of_saving(db: Database) -> None:
    """The ledger tells what keeping and packing saved. Earlier versions did neither."""
    for table in ("ledger", "totals"):
        for column in ("kept_bytes", "packed_bytes"):
            db.execute(f"ALTER TABLE {table} ADD COLUMN {column} INTEGER NOT NULL DEFAULT 0")


def _users(db: Database) -> None:
    """The ledger names the user of each entry, and keeps totals for each."""
    db.execute("ALTER TABLE ledger ADD COLUMN user TEXT NOT NULL DEFAULT ''")
    costs = {**_COSTS, "kept_bytes": int, "packed_bytes": int}
    db.create_table("user_totals", {"user": str, "queries": int, **costs}, pk="user")


STEPS: tuple[Callable[[Database], None], ...] = (_first, _owners, _kinds_of_saving, _users)
FORMAT_VERSION = len(STEPS)


def migrate(connection: sqlite3.Connection, version: int) -> None:
    """Apply the steps that a file of this version lacks, each whole or not at all."""
    from sqlite_utils import Database

    db = Database(connection, execute_plugins=False)
    for number, step in enumerate(STEPS[version:], version + 1):
        with db.atomic():
            step(db)
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {number}")
