"""A consistent copy of a cache file, which a service may be writing to meanwhile."""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from federation.errors import CacheError
from mediator.store.file import open_read_only


def back_up(cache: Path, target: Path) -> None:
    """It is copied in one read transaction, which holds up no writer."""
    with closing(open_read_only(cache)) as source:
        try:
            with closing(sqlite3.connect(target)) as copy:
                source.backup(copy)
                # One file, with no log beside it.
                copy.execute("PRAGMA journal_mode = DELETE")
            with target.open("rb") as file:
                os.fsync(file.fileno())
        except (sqlite3.Error, OSError) as error:
            raise CacheError(f"cannot copy the cache file {cache}: {error}", status=507) from None
