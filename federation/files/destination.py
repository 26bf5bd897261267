"""What a database must offer for tables to be written into it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import pyarrow as pa

from federation.errors import InputError
from federation.files.table import told
from federation.sites.comments import write_comment

Mode = Literal["create", "replace", "append"]


class DuplicateKeyError(InputError):
    """Two rows have the same key."""


@dataclass(frozen=True, slots=True)
class NewTable:
    name: str
    schema: pa.Schema
    key: Sequence[str] = ()
    indexes: Sequence[Sequence[str]] = ()


class Destination(Protocol):
    """Each verb changes all that it should or nothing."""

    #: `sqlite`, `postgresql` or `mysql`.
    kind: str

    def find(self, table: str) -> tuple[str, dict[str, str]] | None:
        """The table of this name in any letter case: its spelling, and its columns' types."""

    def create(self, table: NewTable, batches: Iterable[pa.RecordBatch], replace: bool) -> None: ...

    def append(self, table: str, batches: Iterable[pa.RecordBatch]) -> None: ...

    def execute(self, statement: str) -> None: ...


def comment_on(owner: pa.Field | pa.Schema, longest: int | None = None) -> str:
    """What the metadata say of a column or a table, as the comment that a site keeps for it."""
    return write_comment(
        told(owner, "description"), told(owner, "unit"), told(owner, "ucd"), longest
    )


def write_error(where: object, cause: object, *, repeated: bool) -> InputError:
    return (DuplicateKeyError if repeated else InputError)(f"cannot write to {where}: {cause}")


def quoted(name: str, mark: str = '"') -> str:
    return mark + name.replace(mark, mark * 2) + mark


def listed(names: Iterable[str], mark: str = '"') -> str:
    return ", ".join(quoted(name, mark) for name in names)


def python_rows(batch: pa.RecordBatch) -> Iterable[tuple[object, ...]]:
    def values(column: pa.Array) -> list[object]:
        plain = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        fast = plain and not column.null_count
        return list(column.to_numpy().tolist() if fast else column.to_pylist())

    return zip(*map(values, batch.columns), strict=True)
