"""Putting parameters into a statement as constants, so that it is cached like any other.

A value is written as a person would write it wherever that means the same. Where its type could
make a difference, as for an integer divided by a double, it is cast.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import psycopg
from sqlglot import exp

from federation.catalogue import Catalogue, Table
from federation.kinds import STANDARD
from mediator.server.postgres import types
from mediator.server.postgres.errors import PostgresError
from mediator.server.postgres.syntax import syntax_of, tables_in
from mediator.server.postgres.tokens import quoted, tokenize
from mediator.server.postgres.types import FLOAT4, FLOAT8, INT2, INT4, INT8, NUMERIC, WireType
from mediator.server.postgres.values.conversions import array_elements

MOST_PARAMETERS = 65_535

#: From the narrowest to the widest.
_NUMBERS = (*types.INTEGERS, NUMERIC, *types.FLOATS)
_STRINGS = (types.TEXT, types.VARCHAR, types.NAME)
_WHOLE = re.compile(r"-?[0-9]{1,19}")
_NUMBER = re.compile(r"(?!-[0.]*$)-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_TRUTHS = {"t": "TRUE", "true": "TRUE", "f": "FALSE", "false": "FALSE"}
_CAST = re.compile(
    r"\s*::\s*(?:double precision|\w+)(?:\[\])?(?!\w|\s*[(\[.]|\s+(?:with|vary))", re.I
)
_ANY = re.compile(r"((?<![<>!])=\s*ANY|(?:<>|!=)\s*ALL)\s*\(\s*$", re.IGNORECASE)
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod)
_SAME_TYPE = (exp.Paren, exp.Neg, exp.Abs, exp.Min, exp.Max, exp.Coalesce)
#: The names of the system catalogue's columns of the type `oid`.
_HOLDS_OID = re.compile(r"\w*(oid|relid|typid|namespace|owner)")
_GEOMETRY = ("point", "circle", "box", "polygon", "distance", "contains", "intersects")


@dataclass(frozen=True, slots=True)
class _Use:
    """One `$n`, and what is known of its surroundings."""

    index: int
    #: The type that it is cast to, and the type of what it stands beside. 0 where unknown.
    cast: int = 0
    beside: int = 0
    #: `compared`, `listed` (in an IN), `any` (the array of `= ANY`), `ordinal`, or empty.
    role: str = ""
    #: The `::type` that follows it, where that could be left out.
    suffix: str = ""

    @property
    def expected(self) -> int:
        if self.role == "any" and self.beside in types.BUILT_IN:
            return self.cast or types.BUILT_IN[self.beside].array_oid
        return self.cast or self.beside


class Template:
    """A statement with `$1`, `$2`, ... in it."""

    def __init__(self, sql: str, query: str, catalogue: Catalogue) -> None:
        """`query` is the part that is a query."""
        tokens = [token for token in tokenize(sql) if token.kind == "parameter"]
        bounds = [0, *(at for token in tokens for at in (token.start, token.end)), len(sql)]
        self._pieces = [
            sql[start:end] for start, end in zip(bounds[::2], bounds[1::2], strict=True)
        ]
        self._uses = [_Use(int(token.text[1:]) - 1) for token in tokens]
        for use in self._uses:
            if not 0 <= use.index < MOST_PARAMETERS:
                raise PostgresError("42P02", f"there is no parameter ${use.index + 1}")
        self.count = max((use.index + 1 for use in self._uses), default=0)
        #: Whether PostgreSQL's rules for types apply to all of it.
        self._strict = True
        if self._uses and (tree := syntax_of(_numbered(query))) is not None:
            tables = tables_in(tree, catalogue)
            self._strict = all(catalogue.kinds[t.site] == STANDARD.name for t in tables.values())
            self._survey(tree, _Typing(tables, catalogue))

    def expected_types(self) -> list[int]:
        """Each parameter's type as far as its surroundings tell, and else 0."""
        found = [0] * self.count
        for use in self._uses:
            found[use.index] = found[use.index] or use.expected
        return found

    def size_with(self, values: Sequence[str | None]) -> int:
        return sum(len(values[use.index] or "") for use in self._uses)

    def with_sql(self, arguments: Sequence[str]) -> str:
        texts = [arguments[use.index] + use.suffix for use in self._uses]
        return "".join(map(str.__add__, self._pieces, [*texts, ""]))

    def with_values(self, values: Sequence[str | None], oids: Sequence[int]) -> str:
        """Each value is text of its type, or of no stated type where that is 0."""
        parts = [self._pieces[0]]
        for use, after in zip(self._uses, self._pieces[1:], strict=True):
            value, oid, before = values[use.index], oids[use.index], parts[-1]
            listed = self._listed(value, oid, use) if use.role == "any" and value else ""
            if listed and (found := _ANY.search(before)):
                operator = " IN (" if found[1][0] == "=" else " NOT IN ("
                parts[-1], text = before[: found.start()].rstrip() + operator, listed
            else:
                text = self._constant(value, oid, use)
            if text[0] == "-" and after.lstrip()[:1] in (":", "["):
                text = f"({text})"
            # No constant may run into its neighbours, and make a comment or another token.
            gap = (
                "" if parts[-1][-1:] in " \n(," or (text[0] != "-" and before[-1] in "=<>") else " "
            )
            parts += gap + text, after if after[:1] in " \n)," else " " + after
        return "".join(parts)

    def _survey(self, tree: exp.Expr, typing: _Typing) -> None:
        for node in tree.find_all(exp.Parameter):
            if not node.name.isdigit() or int(node.name) >= len(self._uses):
                continue
            place = int(node.name)
            use = typing.use(node, self._uses[place].index)
            found = _CAST.match(self._pieces[place + 1])
            if found and use.cast and use.role in ("compared", "listed", "any"):
                self._pieces[place + 1] = self._pieces[place + 1][found.end() :]
                use = replace(use, suffix=found[0])
            self._uses[place] = use

    def _listed(self, value: str, oid: int, use: _Use) -> str:
        """An array's elements as a list of constants, which every site and the cache can take."""
        element = types.ELEMENTS.get(oid or use.cast, 0)
        if (oid and use.cast and not _alike(element, types.ELEMENTS.get(use.cast, 0))) or not (
            value.startswith("{") and value.endswith("}")
        ):
            return ""
        try:
            values = array_elements(value)
        except (psycopg.Error, ValueError, LookupError):
            return ""
        if any(isinstance(each, list) for each in values):
            return ""
        if (use.beside, element) == (FLOAT4, NUMERIC):
            # ANY compares these as doubles, where a list would round its constants to reals.
            element = FLOAT8
        inner = _Use(use.index, beside=use.beside, role="listed")
        return ", ".join(self._constant(each, element, inner) for each in values)

    def _constant(self, value: str | None, oid: int, use: _Use) -> str:
        if use.suffix:
            if _alike(oid, use.cast) and (value is None or _fits(value, use.cast)):
                return self._constant(value, use.cast, replace(use, cast=0, suffix=""))
            text = self._constant(value, oid, replace(use, suffix=""))
            return (f"({text})" if text[0] == "-" else text) + use.suffix
        if use.cast:
            use = _Use(use.index, use.cast)
        elif not oid and value is not None and use.beside in _NUMBERS and _fits(value, use.beside):
            oid = use.beside
        if value is not None and oid in _NUMBERS and _fits(value, oid):
            if oid == FLOAT4 and use.role in ("compared", "listed") and abs(float(value)) < 1e38:
                value, oid = repr(float(np.float32(value))), FLOAT8
            if oid in types.FLOATS and _WHOLE.fullmatch(value) and use.beside not in types.FLOATS:
                value += ".0"
            if use.role != "ordinal" and (not self._strict or _means_the_same(value, oid, use)):
                return value
        elif value is not None and oid == types.BOOL and value.lower() in _TRUTHS:
            return _TRUTHS[value.lower()]
        elif oid == types.BYTEA and not self._strict and re.fullmatch(r"\\x[0-9a-f]*", value or ""):
            return f"x'{str(value)[2:]}'"
        text = "NULL" if value is None else quoted(value)
        name = WireType(oid).name
        untyped = oid in (use.beside, use.cast) and (use.cast or use.role in ("compared", "listed"))
        textual = oid in _STRINGS and (
            use.beside in _STRINGS or (oid, use.beside) == (types.TEXT, 0)
        )
        if use.role == "ordinal":
            name = name or "text"
        elif not name or untyped or not self._strict or (textual and value is not None):
            return text
        return (
            f"CAST({value if oid in _NUMBERS and value and _fits(value, oid) else text} AS {name})"
        )


def _numbered(query: str) -> str:
    """The query with each parameter numbered by its place, from 0."""
    parts, at = list[str](), 0
    for place, token in enumerate(t for t in tokenize(query) if t.kind == "parameter"):
        parts += query[at : token.start], f"${place}"
        at = token.end
    return "".join(parts) + query[at:]


def _alike(given: int, cast: int) -> bool:
    """Whether a cast leaves any value that fits its type as it is."""
    families = ((*types.INTEGERS, types.OID), _STRINGS)
    return given in (0, cast) or any(given in each and cast in each for each in families)


def _fits(value: str, oid: int) -> bool:
    if oid in types.INTEGERS:
        half = 2 ** (8 * WireType(oid).size - 1)
        return bool(_WHOLE.fullmatch(value)) and -half <= int(value) < half
    return oid not in _NUMBERS or bool(_NUMBER.fullmatch(value))


def _means_the_same(value: str, oid: int, use: _Use) -> bool:
    """Whether PostgreSQL computes alike with a number of this type and with the bare constant."""
    compared = use.role in ("compared", "listed")
    if oid in types.INTEGERS:
        natural = INT4 if _fits(value, INT4) else INT8
        wider = use.beside in _NUMBERS and _NUMBERS.index(use.beside) >= max(1, _NUMBERS.index(oid))
        return oid == natural or compared or wider
    if oid == NUMERIC:
        return compared or not _WHOLE.fullmatch(value)
    # A list's constants take the type of what is tested, and one alone is widened to a double.
    widened = use.beside == FLOAT4 and oid == FLOAT8 and use.role != "listed"
    return use.beside == FLOAT8 or widened or (compared and use.beside in (INT2, INT4))


@dataclass(frozen=True, slots=True)
class _Typing:
    """Works out a parameter's surroundings from the query's syntax."""

    tables: Mapping[str, Table]
    catalogue: Catalogue

    def use(self, node: exp.Expr, index: int) -> _Use:
        cast = 0
        if isinstance(node.parent, exp.Cast):
            node = node.parent
            cast = self.of(node)
        while isinstance(node.parent, exp.Paren):
            node = node.parent
        parent = node.parent
        if isinstance(parent, exp.Any | exp.All) or (parent and parent.name.lower() == "all"):
            return _Use(index, cast, self._beside(parent), "any")
        if isinstance(parent, exp.Limit | exp.Offset | exp.Fetch):
            return _Use(index, cast, INT8, "compared")
        if isinstance(parent, exp.Ordered | exp.Group | exp.Tuple):
            return _Use(index, cast, role="" if cast else "ordinal" * self._is_key(parent))
        if isinstance(parent, exp.Like | exp.ILike):
            return _Use(index, cast, types.TEXT, "compared")
        if isinstance(parent, exp.Predicate):
            role = "listed" if isinstance(parent, exp.In) else "compared"
            return _Use(index, cast, self._beside(node), role)
        if isinstance(parent, _ARITHMETIC):
            beside = self._beside(node)
            return _Use(index, cast, beside if beside in _NUMBERS else 0)
        return _Use(index, cast, FLOAT8 if parent and self._takes_doubles(parent) else 0)

    def of(self, node: exp.Expr) -> int:
        if isinstance(node, exp.Column):
            named = self.tables.get(node.table.lower())
            tables = [named] if named else self.tables.values()
            found = {
                types.offered_type(column.type, self.catalogue.kinds[table.site]).oid
                for table in tables
                for column in table.columns
                if column.name.lower() == node.name.lower()
            }
            if not self.tables and _HOLDS_OID.fullmatch(node.name):
                return types.OID
            return found.pop() if len(found) == 1 else 0
        if isinstance(node, exp.Cast):
            type = types.type_named(node.to.sql("postgres"))
            return type.oid if type and type.modifier < 0 else 0
        if isinstance(node, _SAME_TYPE):
            return self.of(node.this)
        if isinstance(node, exp.Literal) and node.is_number:
            return INT4 if node.is_int else NUMERIC
        if isinstance(node, _ARITHMETIC):
            sides = {self.of(node.left), self.of(node.right)}
            if sides <= set(_NUMBERS):
                widest = max(sides, key=_NUMBERS.index)
                return FLOAT8 if widest == FLOAT4 and len(sides) > 1 else widest
            return FLOAT8 if FLOAT8 in sides else 0
        if isinstance(node, exp.Count):
            return INT8
        return FLOAT8 if node.name.lower() == "distance" and isinstance(node, exp.Func) else 0

    def _beside(self, node: exp.Expr) -> int:
        parent = node.parent
        if parent is None:
            return 0
        other = parent.expression if parent.this is node else parent.this
        return self.of(other) if isinstance(other, exp.Expr) else 0

    def _is_key(self, parent: exp.Expr) -> bool:
        """Whether a bare number here would mean a column of the result."""
        return not isinstance(parent, exp.Tuple) or isinstance(parent.parent, exp.Distinct)

    def _takes_doubles(self, call: exp.Expr) -> bool:
        name = call.name.lower() if isinstance(call, exp.Anonymous) else call.key
        return name in _GEOMETRY or any(each.cone for each in self.catalogue.find_functions(name))
