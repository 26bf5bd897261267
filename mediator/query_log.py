"""The service's query log: a line of JSON a statement, which `simulate` and `replay` read."""

from __future__ import annotations

import json
import logging
import threading
from datetime import UTC, datetime
from pathlib import Path

from federation.errors import SettingsError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class QueryLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._failing = False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        except OSError as error:
            raise SettingsError(f"cannot write the query log {path}: {error.strerror}") from None

    def write(self, started: float, **fields: object) -> None:
        moment = datetime.fromtimestamp(started, UTC).isoformat()
        line = json.dumps({"version": FORMAT_VERSION, "time": moment, **fields})
        # Opened each time, so that the file can be rotated by renaming it.
        with self._lock:
            try:
                with self._path.open("a", encoding="utf-8") as file:
                    file.write(line + "\n")
            except OSError as error:
                if not self._failing:
                    log.error("cannot write the query log %s: %s", self._path, error.strerror)
                self._failing = True
            else:
                self._failing = False
