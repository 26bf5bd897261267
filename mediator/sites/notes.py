"""Small things that were learnt from sites, within a bound, and saved in the cache file."""

from __future__ import annotations

import json
import sqlite3
import threading
import time
from contextlib import suppress
from typing import Any

from cachetools import LRUCache

from federation.settings import SiteSettings
from mediator.store.file import CacheFile, unless_damaged

_FORMAT = 1


class Notes:
    """JSON values by site and key. One is forgotten after its site's `ttl`, or to make room."""

    def __init__(self, file: CacheFile, name: str, size: int) -> None:
        self._file, self._name = file, name
        self._notes = LRUCache[tuple[str, str], tuple[float, str]](size, lambda n: len(n[1]) + 200)
        self._lock = threading.Lock()
        self._unsaved = False
        with unless_damaged(name):
            saved = file.recall(name)
            for site, key, when, text in (
                saved["notes"] if saved and saved["format"] == _FORMAT else ()
            ):
                self._notes[site, key] = when, text

    def get(self, site: SiteSettings, key: str) -> Any:
        with self._lock:
            when, text = self._notes.get((site.name, key), (0.0, "null"))
        return None if site.ttl is not None and when + site.ttl < time.time() else json.loads(text)

    def put(self, site: SiteSettings, key: str, value: object) -> None:
        text = json.dumps(value, separators=(",", ":"))
        # The cache refuses a value that is larger than all of it.
        with self._lock, suppress(ValueError):
            self._unsaved |= self._notes.get((site.name, key), (0.0, ""))[1] != text
            self._notes[site.name, key] = time.time(), text

    def forget(self, site: str) -> None:
        with self._lock:
            for key in [key for key in self._notes if key[0] == site]:
                del self._notes[key]
                self._unsaved = True

    def save(self) -> None:
        with self._lock:
            unsaved, self._unsaved = self._unsaved, False
            notes = [[*key, *note] for key, note in self._notes.items()] if unsaved else []
        if unsaved:
            # They can be learnt again, so a full disk need not stop anything.
            with suppress(sqlite3.Error):
                self._file.remember(self._name, {"format": _FORMAT, "notes": notes})
