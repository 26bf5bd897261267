"""The names of a result's columns, which each kind of site makes up in its own way."""

from __future__ import annotations

import re
from dataclasses import dataclass

from mediator.planner.templates import Shape

_COMMENTS = re.compile(r"(?:\s*(?:--[^\n]*|/\*.*?\*/))+", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Label:
    """All that a site might name an output column after."""

    alias: str = ""
    quoted: bool = False
    #: Of a plain column: its label where it comes from, and its name as the user wrote it.
    origin: Label | None = None
    written: str = ""
    #: Of an expression: PostgreSQL's name for it, and where it stands in the statement.
    derived: str = ""
    span: tuple[tuple[int, int], tuple[int, int]] | None = None

    @property
    def name(self) -> str:
        """What the rest of the statement calls it."""
        return self.alias or (self.origin.name if self.origin else self.derived)

    def shown(self, kind: str, dialect: str, shape: Shape, *, inner: bool = False) -> str:
        """Its name in the result, at a site of this kind."""
        if self.alias:
            folds = kind == "postgresql" and dialect in ("default", "postgresql")
            folds = folds or kind == "tap"
            return _fold(self.alias) if folds and not self.quoted else self.alias
        if self.origin is not None:
            if self.written and (
                kind in ("mysql", "skyserver") or dialect == "tsql" or (kind == "sqlite" and inner)
            ):
                return self.written
            return self.origin.shown(kind, dialect, shape, inner=True)
        if dialect in ("adql", "tsql"):
            # These mean one thing at any site. SQL Server gives an expression no name.
            return (self.derived or "expr") if dialect == "adql" else ""
        if kind in ("tap", "skyserver"):
            return self.derived or "expr"
        if kind not in ("sqlite", "mysql") or self.span is None:
            return self.derived or "?column?"
        start, end = map(shape.offset, self.span)
        comments = _COMMENTS.match(shape.sql, end) if kind == "sqlite" else None
        text = shape.sql[start : comments.end() if comments else end].rstrip()
        lone_text = text.startswith("'") and "'" not in text[1:-1].replace("''", "")
        return text[1:-1].replace("''", "'") if kind == "mysql" and lone_text else text


def declared(name: str) -> Label:
    return Label(alias=name, quoted=True)


def _fold(name: str) -> str:
    return "".join(letter.lower() if letter.isascii() else letter for letter in name)
