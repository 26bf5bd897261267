"""Statements that differ only in their constants share one parse.

Parsing and resolving names cost some twenty times what the rest of planning does, and archives'
logs are a few templates repeated. A constant that the tree holds as a `Literal` is swapped for
the new statement's; any other (an ordinal, a type's length, one in a comment) must be the same.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from federation.errors import QueryError
from federation.sql.tree import Literal, Node, Query
from federation.sql.walk import find

_LONGEST_NUMBER = 1000
_LEXEME = re.compile(
    r"""(?=[-/"\[`'.\dxX])
    (?: --[^\n]* | /\*.*?\*/ | "[^"]*" | \[[^\]]*\] | `[^`]*`
      | (?<![\w$'])[xX]'(?P<bits>[0-9a-fA-F]+)'
      | (?<![\w$&])'(?P<text>(?:[^']|'')*+)'
      | '(?:[^']|'')*+'
      | (?<![\w$.])(?:
            0[xX](?P<hex>[0-9a-fA-F]+)
          | (?P<float>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)[eE][-+]?[0-9]++)
          | (?P<decimal>[0-9]++\.[0-9]*+|\.[0-9]++)
          | (?P<integer>[0-9]++)
        )(?!\w)
    )""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True, slots=True)
class LexedSql:
    """A statement's text, split into its constants and the text between them."""

    sql: str
    #: The text between the constants, and their kinds.
    key: tuple[str, ...]
    constants: tuple[re.Match[str], ...]

    def value(self, slot: int) -> str:
        found = self.constants[slot]
        text = found[found.lastindex or 0]
        return text.replace("''", "'") if found.lastgroup == "text" else text

    def anchor(self, offset: int) -> tuple[int, int]:
        """An offset as (constants before it, distance past them), which holds for the template."""
        before = sum(found.end() <= offset for found in self.constants)
        return before, offset - self.offset((before, 0))

    def offset(self, anchor: tuple[int, int]) -> int:
        before, distance = anchor
        return (self.constants[before - 1].end() if before else 0) + distance


def lex(sql: str) -> LexedSql:
    key: list[str] = []
    constants = []
    position = 0
    for found in _LEXEME.finditer(sql):
        if found.lastgroup is not None:
            key += sql[position : found.start()], found.lastgroup
            position = found.end()
            constants.append(found)
            if len(found[0]) > _LONGEST_NUMBER and found.lastgroup not in ("text", "bits"):
                message = f"a number has more than {_LONGEST_NUMBER} digits"
                raise QueryError(message, code="too_large")
    key.append(sql[position:])
    return LexedSql(sql, tuple(key), tuple(constants))


def fixed_slots(query: Query, lexed: LexedSql) -> tuple[int, ...]:
    """The constants that shaped the tree instead of becoming part of it."""
    free = {literal.slot for literal in find(query, Literal)}
    return tuple(slot for slot in range(len(lexed.constants)) if slot not in free)


def refiller(query: Query) -> Callable[[LexedSql], Query]:
    """What gives this tree with the constants of another statement of its template."""
    return _refiller(query) or (lambda lexed: query)


def _refiller(value: Any) -> Callable[[LexedSql], Any] | None:
    """None for a part that holds no constant: it is shared, not rebuilt."""
    if isinstance(value, Literal):
        kind, slot = value.kind, value.slot
        sign = "-" if kind != "text" and value.text.startswith("-") else ""
        return None if slot is None else lambda lexed: Literal(kind, sign + lexed.value(slot), slot)
    build: Callable[..., Any]
    if isinstance(value, tuple):
        parts, build = list(value), lambda *each: each
    elif isinstance(value, Node):
        parts, build = [getattr(value, field.name) for field in fields(value)], type(value)
    else:
        return None
    changing = [(place, fill) for place, part in enumerate(parts) if (fill := _refiller(part))]

    def refill(lexed: LexedSql) -> Any:
        filled = parts.copy()
        for place, fill in changing:
            filled[place] = fill(lexed)
        return build(*filled)

    return refill if changing else None
