"""Finding the tables that a statement for an archive names, without parsing the rest of it.

An archive takes statements from anyone and checks them itself, and each has its own grammar. So a
statement need only be one query, cut into tokens as the archive will cut it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from federation.errors import QueryError
from federation.sql.verbatim import Rename, not_a_query

_ENDS_FROM = ("where", "group", "having", "order", "union", "except", "intersect", "select")
_BEFORE_SELECT = ("", "(", "union", "except", "intersect", "minus", "all", "distinct")
_WRITES = frozenset(("insert", "update", "delete", "merge", "into", "drop", "create", "alter"))
_VOLATILE = re.compile(
    r"rand|\w*random\w*|newid|now|get(utc)?date|sys(utc)?date\w*|current_\w+|localtime\w*"
    r"|\w*_timestamp|timeofday|tablesample|sample"
)


class Token(NamedTuple):
    #: `word`, `quoted`, `text`, `number` or `sign`.
    kind: str
    #: In lower case for a word, and without its quotes for a quoted name.
    value: str
    start: int
    end: int

    @property
    def syntax(self) -> str:
        """What it may be to the grammar; a quoted name or a constant is nothing."""
        return self.value if self.kind in ("word", "sign") else "?"


class DottedName(NamedTuple):
    """A name such as `schema.table`, and where it stands."""

    parts: tuple[str, ...]
    #: Whether its last part is quoted.
    quoted: bool
    start: int
    end: int

    @property
    def folded(self) -> tuple[str, ...]:
        return tuple(part.lower() for part in self.parts)


@dataclass(slots=True)
class Outline:
    """The names in one query."""

    tables: list[DottedName] = field(default_factory=list)
    functions: list[DottedName] = field(default_factory=list)
    #: All other names of several parts, which are columns.
    columns: list[DottedName] = field(default_factory=list)
    volatile: bool = False
    #: Drops a closing semicolon.
    ending: tuple[Rename, ...] = ()

    def renames(self, new_names: Sequence[tuple[DottedName, str]]) -> tuple[Rename, ...]:
        """For these tables, and for the columns that are qualified by their old names."""
        changes = [Rename(name.start, name.end, text) for name, text in new_names]
        moved = {name.folded: text for name, text in new_names if len(name.parts) > 1}
        for column in self.columns:
            if text := moved.get(column.folded):
                changes.append(Rename(column.start, column.end, text))
        return (*sorted(changes), *self.ending)


@dataclass(slots=True)
class _Level:
    """What stands between one pair of parentheses."""

    selects: bool = False
    in_from: bool = False
    in_with: bool = False
    recursive: bool = False
    ctes: set[str] = field(default_factory=set)
    #: The common table expression that is being defined. Its own body cannot see it.
    defining: str = ""


def lexer(*, brackets: bool) -> re.Pattern[str]:
    """With `brackets`, as for T-SQL, `[a b]` is a name and one may start with `#` or `@`."""
    bracketed, starts = (r"|\[(?:[^\]]|\]\])*+\]", "[#@]*") if brackets else ("", "")
    return re.compile(
        r"(?P<space>\s+|--[^\n\r]*|/\*(?:(?!/\*).)*?\*/)"
        r"|(?P<text>'(?:[^']|'')*+')"
        rf'|(?P<quoted>"(?:[^"]|"")*+"{bracketed})'
        r"|(?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
        rf"|(?P<word>{starts}[^\W\d][\w$]*)"
        r"""|(?P<unclear>['"`$\\\0]|/\*)"""
        r"|(?P<sign>.)",
        re.DOTALL,
    )


def tokens_of(sql: str, pattern: re.Pattern[str]) -> Iterator[Token]:
    for found in pattern.finditer(sql):
        kind, text = found.lastgroup or "", found[0]
        if kind == "unclear":
            place = f"at character {found.start() + 1}"
            raise QueryError(f"cannot read the {text!r} {place}", code="syntax_error")
        if kind == "quoted":
            text = text[1:-1].replace(text[-1] * 2, text[-1])
        if kind != "space":
            yield Token(kind, text.lower() if kind == "word" else text, *found.span())


def outline(sql: str, tokens: list[Token], writes: Iterable[str] = ()) -> Outline:
    """`writes` are further words that no query has."""
    found, refused = Outline(), _WRITES.union(writes)
    while tokens and tokens[-1].syntax == ";":
        found.ending = (Rename(tokens.pop().start, len(sql), ""),)
    if next((t.syntax for t in tokens if t.syntax != "("), "") not in ("select", "with"):
        raise QueryError("a query starts with SELECT or WITH", code="syntax_error")
    levels, wants_table, before, at = [_Level()], False, "", 0
    while at < len(tokens):
        token, level = tokens[at], levels[-1]
        word, after = token.syntax, at + 1
        if word in refused:
            raise not_a_query(f"this one has {word.upper()}")
        if word == ";" or (word == "select" and level.selects and before not in _BEFORE_SELECT):
            raise QueryError("send one statement at a time", code="syntax_error")
        if word == "(":
            levels.append(_Level(in_from=wants_table))
        elif word == ")":
            if len(levels) == 1:
                raise QueryError("a parenthesis closes that never opened", code="syntax_error")
            levels.pop()
            if not (after < len(tokens) and tokens[after].syntax == "as"):
                levels[-1].ctes.add(levels[-1].defining)
            wants_table = False
        elif word in _ENDS_FROM or (word == "values" and before == "("):
            level.selects |= word == "select"
            level.in_from = level.in_with = wants_table = False
        elif word in ("join", "apply", "table") or (word == "," and level.in_from):
            wants_table = True
        elif word == "from":
            compares = before == "distinct" and tokens[at - 2].syntax in ("is", "not")
            if level.selects and not compares:
                level.in_from = wants_table = True
        elif word == "with" and not level.selects and before in ("", "("):
            level.in_with, level.in_from, wants_table = True, False, False
        elif word == "recursive" and level.in_with:
            level.recursive = True
        elif wants_table and word in ("lateral", "only"):
            pass
        elif token.kind in ("word", "quoted"):
            name, after = _dotted(sql, tokens, at)
            following = [each.syntax for each in tokens[after : after + 2]]
            called = following[:1] == ["("] and following[1:] != ["nolock"]
            if level.in_with and before in ("with", "recursive", ","):
                level.defining = name.folded[-1]
                level.ctes.update([level.defining] * level.recursive)
            elif called:
                found.functions.append(name)
            elif wants_table:
                if len(name.parts) > 1 or not any(name.folded[0] in each.ctes for each in levels):
                    found.tables.append(name)
            elif len(name.parts) > 1:
                starred = following == [".", "*"]
                found.columns.append(
                    name if starred else _dotted(sql, tokens[at : after - 2], 0)[0]
                )
            timely = called or name.folded[-1].startswith(("current_", "local", "sysdate", "table"))
            found.volatile |= timely and _VOLATILE.fullmatch(name.folded[-1]) is not None
            wants_table = False
        elif wants_table and token.kind != "number":
            raise QueryError(f"a table is missing at {token.value[:20]!r}", code="syntax_error")
        else:
            wants_table = False
        before, at = tokens[after - 1].syntax if after == at + 1 else "?", after
    return found


def _dotted(sql: str, tokens: Sequence[Token], at: int) -> tuple[DottedName, int]:
    """The name that starts at this token, and the place of the token after it."""
    own, after = [tokens[at]], at + 1
    while True:
        ahead = after
        while ahead < len(tokens) and tokens[ahead].syntax == ".":
            ahead += 1
        if ahead in (after, len(tokens)) or tokens[ahead].kind not in ("word", "quoted"):
            break
        own.append(tokens[ahead])
        after = ahead + 1
    parts = tuple(t.value if t.kind == "quoted" else sql[t.start : t.end] for t in own)
    return DottedName(parts, own[-1].kind == "quoted", own[0].start, own[-1].end), after


def not_offered(name: DottedName, schemas: Iterable[str]) -> QueryError:
    offered = ", ".join(sorted(schemas))
    message = f"{'.'.join(name.parts)[:200]} is not in the schemas that are offered: {offered}"
    return QueryError(message, code="unknown_table")
