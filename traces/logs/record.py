"""What a log holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any


@dataclass(frozen=True, slots=True)
class Record:
    #: Where the record starts in its file.
    line: int
    statement: str
    rows: int | None = None
    bytes: int | None = None
    client: str | None = None
    #: In UTC.
    time: datetime | None = None
    #: `estimate` and `subqueries`, where the log has them.
    extra: Mapping[str, Any] = field(default_factory=dict, hash=False)
    #: None unless the file or its format tells.
    dialect: str | None = None


@dataclass(frozen=True, slots=True)
class Skip:
    line: int
    reason: str
    statement: str = ""


@dataclass(frozen=True, slots=True)
class Log:
    #: In time order; in file order where times are equal or absent.
    records: list[Record]
    skipped: list[Skip]
    #: What was assumed in reading, for the user to see.
    notes: tuple[str, ...] = ()
