"""A large state that is saved by its changes.

The `state` table holds it whole under its name, and each later change under the name and a number,
as a JSON merge patch (RFC 7386). Once the changes outweigh the whole, the whole replaces them. So
saving takes time in proportion to what has changed, amortised.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Callable
from typing import Any

from mediator.store.file import CacheFile, recall, unless_damaged

#: Is told whether the whole is needed. Returns the state or its changes, and True for the state.
Snapshot = Callable[[bool], tuple[dict[str, Any], bool]]

_PATCHES = "name > ?1 || '+' AND name < ?1 || ','"


class Journal:
    def __init__(self, file: CacheFile, name: str) -> None:
        self._file = file
        self._name = name
        self._lock = threading.Lock()
        #: The bytes of changes that may still be written; none until the whole has been.
        self._room = 0
        self._patches = 0

    def recall(self) -> Any:
        with self._file.reading() as db:
            state = recall(db, self._name)
            sql = f"SELECT value FROM state WHERE {_PATCHES} ORDER BY name"
            patches = db.execute(sql, (self._name,)).fetchall()
        with unless_damaged(self._name):
            for (patch,) in patches if state is not None else ():
                _merge(state, json.loads(patch))
            return state
        return None

    def save(self, snapshot: Snapshot) -> None:
        with self._lock:
            state, whole = snapshot(self._room <= 0)
            text = json.dumps(state, separators=(",", ":"))
            # If the write fails, these changes are lost, and only the whole makes up for them.
            room, self._room = self._room, 0
            self._patches = 0 if whole else self._patches + 1
            with self._file.writing() as transaction:
                db, name = transaction.db, self._name
                if whole:
                    db.execute(f"DELETE FROM state WHERE {_PATCHES}", (name,))
                elif db.execute("SELECT 1 FROM state WHERE name = ?", (name,)).fetchone():
                    name = f"{name}+{self._patches:09}"
                else:
                    # The file was damaged, and has been begun afresh.
                    return
                db.execute("REPLACE INTO state VALUES (?, ?)", (name, text))
            self._room = len(text) if whole else room - len(text)


def _merge(target: dict[str, Any], patch: dict[str, Any]) -> None:
    for key, value in patch.items():
        if value is None:
            target.pop(key, None)
        elif isinstance(value, dict):
            _merge(target.setdefault(key, {}), value)
        else:
            target[key] = value
