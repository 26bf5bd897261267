"""What a statement asks for. A query is passed on whole; the rest belong to the session."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from mediator.server.postgres.values.copy import CopyOptions


@dataclass(frozen=True, slots=True)
class Command:
    """The base of all commands. By itself it does nothing, and is answered with its `tag`."""

    tag: str
    #: The text of the query that it is, or that it holds.
    query: str = field(default="", kw_only=True)


@dataclass(frozen=True, slots=True)
class RunQuery(Command):
    pass


@dataclass(frozen=True, slots=True)
class Explain(Command):
    pass


@dataclass(frozen=True, slots=True)
class CopyOut(Command):
    options: CopyOptions


@dataclass(frozen=True, slots=True)
class Begin(Command):
    #: The isolation level and the like, by their settings' names.
    modes: Mapping[str, str]


@dataclass(frozen=True, slots=True)
class EndTransaction(Command):
    chain: bool


@dataclass(frozen=True, slots=True)
class Savepoint(Command):
    """Its tag is `SAVEPOINT`, `RELEASE` or `ROLLBACK`."""

    name: str


@dataclass(frozen=True, slots=True)
class SetVariables(Command):
    #: None is a setting's default. No settings at all stand for `RESET ALL`.
    values: Mapping[str, str | None]
    local: bool = False


@dataclass(frozen=True, slots=True)
class Show(Command):
    name: str


@dataclass(frozen=True, slots=True)
class Declare(Command):
    name: str
    binary: bool
    scroll: bool
    hold: bool


@dataclass(frozen=True, slots=True)
class FetchRows(Command):
    """Its tag is `FETCH` or `MOVE`."""

    name: str
    #: `forward`, `absolute` or `relative`. A count may be negative, and `ALL` is a very large one.
    direction: str
    count: int


@dataclass(frozen=True, slots=True)
class CloseCursor(Command):
    #: None for all.
    name: str | None


@dataclass(frozen=True, slots=True)
class Prepare(Command):
    name: str
    types: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class ExecutePrepared(Command):
    name: str
    #: Each as SQL.
    arguments: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Deallocate(Command):
    name: str | None


@dataclass(frozen=True, slots=True)
class DiscardAll(Command):
    pass
