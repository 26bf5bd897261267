"""Refuse what is not ADQL 2.1, which the parser, being made for many dialects, would let through.

This follows the standard's grammar and builds nothing. It also takes what archives commonly add:
CASE, bit operators, `0x` masks, TRUE and FALSE, `/* */` comments and a closing semicolon. Whether
an unknown function exists is the binder's question.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from enum import StrEnum
from typing import NoReturn, TypeVar

from federation.counts import format_count
from federation.sql.adql_names import RESERVED
from mediator.planner.tokens import syntax_error

T = TypeVar("T")


class _Type(StrEnum):
    NUMBER = "a number"
    TEXT = "text"
    SHAPE = "a geometry"
    CONDITION = "a condition"
    #: A column, or anything else whose type the text does not show.
    VALUE = "a value"


_LEXEME = re.compile(
    r"""(?P<gap>\s+|--[^\n]*|/\*.*?\*/)
      | (?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?!\w)
      | (?P<word>[A-Za-z][A-Za-z0-9_]*+)(?!\w)
      | (?P<text>'(?:[^']|'')*+')
      | (?P<name>"(?:[^"]|"")++")
      | (?P<sign><>|!=|<=|>=|\|\||[-+*/(),.;<>=&|^~])
      | (?P<stray>.)""",
    re.VERBOSE | re.DOTALL,
)
_ONE_NUMBER = "abs acos asin atan ceiling cos cot degrees exp floor log log10 radians sin sqrt tan"
#: The fewest and the most arguments, what they must be, and the result. The binder checks shapes.
_FUNCTIONS: dict[str, tuple[int, int, _Type, _Type]] = {
    **dict.fromkeys(_ONE_NUMBER.split(), (1, 1, _Type.NUMBER, _Type.NUMBER)),
    **dict.fromkeys(("atan2", "mod", "power"), (2, 2, _Type.NUMBER, _Type.NUMBER)),
    **dict.fromkeys(("round", "truncate"), (1, 2, _Type.NUMBER, _Type.NUMBER)),
    **dict.fromkeys(("avg", "sum"), (1, 1, _Type.NUMBER, _Type.NUMBER)),
    **dict.fromkeys(("max", "min"), (1, 1, _Type.VALUE, _Type.VALUE)),
    **dict.fromkeys(("lower", "upper"), (1, 1, _Type.TEXT, _Type.TEXT)),
    **dict.fromkeys(("area", "coord1", "coord2"), (1, 1, _Type.SHAPE, _Type.NUMBER)),
    **dict.fromkeys(("contains", "intersects"), (2, 2, _Type.SHAPE, _Type.NUMBER)),
    **dict.fromkeys(("box", "circle", "point", "polygon"), (2, 10**6, _Type.VALUE, _Type.SHAPE)),
    "centroid": (1, 1, _Type.SHAPE, _Type.SHAPE),
    "coalesce": (1, 10**6, _Type.VALUE, _Type.VALUE),
    "coordsys": (1, 1, _Type.SHAPE, _Type.TEXT),
    "count": (1, 1, _Type.VALUE, _Type.NUMBER),
    "distance": (2, 4, _Type.VALUE, _Type.NUMBER),
    "in_unit": (2, 2, _Type.VALUE, _Type.NUMBER),
    "nullif": (2, 2, _Type.VALUE, _Type.VALUE),
    "pi": (0, 0, _Type.VALUE, _Type.NUMBER),
    "rand": (0, 1, _Type.NUMBER, _Type.NUMBER),
    "region": (1, 1, _Type.TEXT, _Type.SHAPE),
}
_CASTS = {
    **dict.fromkeys(("smallint", "integer", "bigint", "real", "double"), _Type.NUMBER),
    **dict.fromkeys(("char", "varchar"), _Type.TEXT),
    **dict.fromkeys(("point", "circle", "polygon"), _Type.SHAPE),
    "timestamp": _Type.VALUE,
}
_JOINS = ("natural", "inner", "left", "right", "full", "cross", "join")
_CLAUSES = ("select", "from", "where", "group", "having", "order", "offset", "on", "and", "or")


def validate_adql(sql: str) -> None:
    _Parser(sql).statement()


class _Parser:
    def __init__(self, sql: str) -> None:
        self._sql = sql
        found = [each for each in _LEXEME.finditer(sql) if each.lastgroup != "gap"]
        ends = 3
        self._kinds = [each.lastgroup for each in found] + ["end"] * ends
        self._texts = [each[0].lower() for each in found] + [""] * ends
        self._starts = [each.start() for each in found] + [len(sql)] * ends
        self._at = 0

    def statement(self) -> None:
        if self._take("with"):
            self._list(self._named_query)
        self._query()
        self._take(";")
        if self._kinds[self._at] != "end":
            self._fail("the query should end here")

    def _named_query(self) -> None:
        self._name()
        if self._take("("):
            self._list(self._name)
            self._need(")")
        self._need("as")
        self._subquery()

    def _subquery(self) -> None:
        self._need("(")
        self._query()
        self._need(")")

    def _query(self) -> None:
        while True:
            if self._sees("("):
                self._subquery()
            else:
                self._select()
            if not self._take("union", "except", "intersect"):
                break
            self._take("all")
        if self._take("order"):
            self._need("by")
            self._list(self._sort_key)
        if self._take("offset"):
            self._count()

    def _select(self) -> None:
        self._need("select")
        self._take("all", "distinct")
        if self._take("top"):
            self._count()
        self._list(self._item)
        self._need("from")
        self._list(self._joined)
        if self._take("where"):
            self._of(_Type.CONDITION)
        if self._take("group"):
            self._need("by")
            self._list(self._of)
        if self._take("having"):
            self._of(_Type.CONDITION)

    def _sort_key(self) -> None:
        self._of()
        self._take("asc", "desc")

    def _item(self) -> None:
        start = self._at
        while self._kinds[self._at] in ("word", "name") and self._texts[self._at + 1] == ".":
            self._name()
            self._at += 1
        if not self._take("*"):
            self._at = start
            self._of()
            self._alias()

    def _joined(self) -> None:
        self._table()
        while self._sees(*_JOINS):
            bare = self._take("natural", "cross")
            if self._take("left", "right", "full"):
                self._take("outer")
            else:
                self._take("inner")
            self._need("join")
            self._table()
            if bare:
                continue
            if self._take("using"):
                self._need("(")
                self._list(self._name)
                self._need(")")
            else:
                self._need("on")
                self._of(_Type.CONDITION)

    def _table(self) -> None:
        if not self._sees("("):
            self._path()
            if self._take("("):
                self._arguments(_Type.VALUE)
            self._alias()
        elif self._opens_query():
            self._subquery()
            if not self._alias():
                self._fail("a sub-select in FROM needs a name; add AS and one")
        else:
            self._at += 1
            self._joined()
            self._need(")")

    def _opens_query(self) -> bool:
        """Whether this parenthesis holds a query, as against a join or an expression."""
        at = self._at + 1
        while self._texts[at] == "(":
            depth = 1
            start, at = at, at + 1
            while depth and self._kinds[at] != "end":
                depth += (self._texts[at] == "(") - (self._texts[at] == ")")
                at += 1
            if self._texts[at] in ("union", "except", "intersect", "order", "offset"):
                return True
            if self._texts[at] != ")":
                return False
            at = start + 1
        return self._texts[at] == "select"

    def _of(self, wanted: _Type = _Type.VALUE, read: Callable[[], _Type] | None = None) -> _Type:
        start = self._at
        return self._check((read or self._expression)(), wanted, start)

    def _check(self, found: _Type, wanted: _Type, start: int) -> _Type:
        either = (found, wanted)
        if found is not wanted and (_Type.CONDITION in either or _Type.VALUE not in either):
            self._fail(f"{wanted} is needed here, not {found}", start)
        return found

    def _expression(self) -> _Type:
        return self._chain(self._negation, ("and", "or"), _Type.CONDITION)

    def _chain(self, read: Callable[[], _Type], signs: tuple[str, ...], sort: _Type) -> _Type:
        start, found = self._at, read()
        while self._take(*signs):
            self._check(found, sort, start)
            self._of(sort, read)
            found = sort
        return found

    def _negation(self) -> _Type:
        if self._take("not"):
            return self._of(_Type.CONDITION, self._negation)
        if self._take("exists"):
            self._subquery()
            return _Type.CONDITION
        start, found = self._at, self._value()
        if self._take("=", "<>", "!=", "<", "<=", ">", ">="):
            self._of(read=self._value)
        elif self._take("is"):
            self._take("not")
            self._need("null")
        elif self._sees("not", "between", "in", "like", "ilike"):
            self._take("not")
            self._range_or_pattern(found, start)
        else:
            return found
        self._check(found, _Type.VALUE, start)
        return _Type.CONDITION

    def _range_or_pattern(self, left: _Type, start: int) -> None:
        if self._take("between"):
            self._of(read=self._value)
            self._need("and")
            self._of(read=self._value)
        elif self._take("like", "ilike"):
            self._check(left, _Type.TEXT, start)
            self._of(_Type.TEXT, self._value)
        else:
            self._need("in")
            if self._sees("(") and self._opens_query():
                self._subquery()
            else:
                self._need("(")
                self._list(self._of)
                self._need(")")

    def _value(self) -> _Type:
        return self._chain(self._arithmetic, ("||",), _Type.TEXT)

    def _arithmetic(self) -> _Type:
        return self._chain(self._factor, ("+", "-", "*", "/", "&", "|", "^"), _Type.NUMBER)

    def _factor(self) -> _Type:
        if self._take("+", "-", "~"):
            self._of(_Type.NUMBER, self._primary)
            return _Type.NUMBER
        return self._primary()

    def _primary(self) -> _Type:
        kind, word = self._kinds[self._at], self._texts[self._at]
        if kind in ("number", "text"):
            self._at += 1
            while kind == self._kinds[self._at] == "text":
                self._at += 1
            return _Type.NUMBER if kind == "number" else _Type.TEXT
        if word == "(":
            if self._opens_query():
                self._subquery()
                return _Type.VALUE
            self._at += 1
            found = self._expression()
            self._need(")")
            return found
        if self._take("case"):
            self._case()
        elif self._texts[self._at + 1] == "(" and (word in _FUNCTIONS or word == "cast"):
            self._at += 2
            return self._cast() if word == "cast" else self._function(word)
        elif not self._take("null", "true", "false"):
            self._path()
            if self._take("("):
                self._arguments(_Type.VALUE)
        return _Type.VALUE

    def _function(self, name: str) -> _Type:
        start = self._at - 2
        fewest, most, wanted, result = _FUNCTIONS[name]
        if name == "count" and self._take("*"):
            self._need(")")
            return result
        if name in ("avg", "count", "max", "min", "sum"):
            self._take("all", "distinct")
        count = self._arguments(wanted)
        if not fewest <= count <= most:
            self._fail(f"{name.upper()} cannot take {format_count(count, 'argument')}", start)
        return result

    def _arguments(self, wanted: _Type) -> int:
        count = 0 if self._sees(")") else len(self._list(lambda: self._of(wanted)))
        self._need(")")
        return count

    def _cast(self) -> _Type:
        self._of()
        self._need("as")
        target = self._texts[self._at]
        if not self._take(*_CASTS):
            known = ", ".join(_CASTS).replace("double", "double precision").upper()
            self._fail(f"ADQL's types are {known}")
        if target == "double":
            self._need("precision")
        if _CASTS[target] is _Type.TEXT and self._take("("):
            self._count()
            self._need(")")
        self._need(")")
        return _CASTS[target]

    def _case(self) -> None:
        tests = _Type.CONDITION
        if not self._sees("when"):
            self._of()
            tests = _Type.VALUE
        self._need("when")
        while True:
            self._of(tests)
            self._need("then")
            self._of()
            if not self._take("when"):
                break
        if self._take("else"):
            self._of()
        self._need("end")

    def _path(self) -> None:
        self._name()
        while self._take("."):
            self._name()

    def _alias(self) -> bool:
        plain = self._is_name() and not self._sees_limit()
        if plain or self._take("as"):
            self._name()
            return True
        return False

    def _is_name(self) -> bool:
        return self._kinds[self._at] in ("name", "word") and self._texts[self._at] not in RESERVED

    def _name(self) -> None:
        if not self._is_name():
            start, word = self._starts[self._at], self._texts[self._at]
            if word in RESERVED and word not in _CLAUSES:
                word = self._sql[start : start + len(word)]
                self._fail(f'{word} is a reserved word in ADQL; as a name, write "{word}"')
            self._fail("a name or a value is missing")
        self._at += 1

    def _count(self) -> None:
        if not (self._kinds[self._at] == "number" and self._texts[self._at].isdigit()):
            self._fail("a whole number is needed here")
        self._at += 1

    def _list(self, read: Callable[[], T]) -> list[T]:
        found = [read()]
        while self._take(","):
            found.append(read())
        return found

    def _sees(self, *words: str) -> bool:
        return self._texts[self._at] in words

    def _sees_limit(self) -> bool:
        return self._sees("limit") and self._kinds[self._at + 1] == "number"

    def _take(self, *words: str) -> bool:
        found = self._texts[self._at] in words
        self._at += found
        return found

    def _need(self, word: str) -> None:
        if not self._take(word):
            self._fail(f"expected {word.upper()}")

    def _fail(self, cause: str, at: int | None = None) -> NoReturn:
        if self._sees_limit():
            cause, at = "ADQL has no LIMIT; write SELECT TOP n", None
        elif self._kinds[self._at] == "stray":
            cause, at = "this is not ADQL; an irregular name goes in double quotes", None
            if self._sees("%"):
                cause = "ADQL has no % operator; write MOD(x, y)"
        raise syntax_error(self._sql, self._starts[self._at if at is None else at], cause)
