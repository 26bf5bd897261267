"""SQL text to sqlglot's syntax tree, with the user's words left as they were written.

sqlglot is built to carry a meaning from one dialect to another, so it renames functions, reorders
their arguments and fills in NULL order. Here a query means what it means at its site, so the
tokens are adjusted first (see `tokens`), and one grammar, PostgreSQL's, reads all dialects.
"""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, ClassVar

from sqlglot import exp
from sqlglot.dialects.postgres import Postgres
from sqlglot.errors import ErrorLevel, ParseError, TokenError
from sqlglot.tokenizer_core import Token, TokenType

from federation.errors import QueryError, did_you_mean
from federation.sql.verbatim import not_a_query
from mediator.planner.tokens import MARK, SelectText, adjust, syntax_error
from mediator.planner.validate_adql import validate_adql

DIALECTS = ("default", "adql", "tsql", "postgresql", "mysql", "sqlite")
_OTHER_NAMES = {"postgres": "postgresql", "mariadb": "mysql", "t-sql": "tsql", "sql": "default"}

#: Of parentheses and CASEs. The parser takes some thirty of Python's frames for each level.
MAX_NESTING = 100
sys.setrecursionlimit(max(sys.getrecursionlimit(), 50 * MAX_NESTING))

_DEPTH_STEPS = {TokenType.L_PAREN: 1, TokenType.R_PAREN: -1, TokenType.CASE: 1, TokenType.END: -1}
_QUERY_STARTS = {TokenType.SELECT, TokenType.WITH, TokenType.L_PAREN, TokenType.VALUES}
_NO_QUERY = re.compile(
    r"(alter|analyze|attach|begin|call|checkpoint|close|comment|commit|copy|create|deallocate"
    r"|declare|delete|describe|detach|discard|do|drop|end|exec|execute|explain|export|fetch|grant"
    r"|import|insert|install|listen|load|lock|merge|pragma|prepare|reindex|replace|reset|revoke"
    r"|rollback|savepoint|set|show|start|truncate|update|use|vacuum)\b",
    re.IGNORECASE,
)
_ADDED = re.compile(f"{MARK}([0-9]+|nulls first|nulls last)")
_OUT_OF_PLACE = "something is missing or out of place"
_WRITES = (exp.Insert, exp.Update, exp.Delete, exp.Merge, exp.Into, exp.Lock)


class _Grammar(Postgres):
    class Tokenizer(Postgres.Tokenizer):
        IDENTIFIERS: ClassVar[list[Any]] = ['"', "`", ("[", "]")]
        HEX_STRINGS: ClassVar[list[Any]] = [("x'", "'"), ("X'", "'"), ("0x", ""), ("0X", "")]


_GRAMMAR = _Grammar()


@dataclass(frozen=True, slots=True)
class Syntax:
    tree: exp.Expr
    selects: list[SelectText]
    #: As they were parsed, less those that `tokens` adds.
    tokens: list[Token]

    def items_of(self, select: exp.Select) -> tuple[list[exp.Expr], SelectText | None]:
        """A SELECT's own items and its text; no text for one that sqlglot made up."""
        *items, last = select.expressions
        if isinstance(last, exp.Column) and last.name.startswith(MARK):
            return items, self.selects[int(last.name[1:])]
        return select.expressions, None


def dialect_named(name: str | None) -> str:
    folded = (name or "default").lower()
    folded = _OTHER_NAMES.get(folded, folded)
    if folded not in DIALECTS:
        hint = did_you_mean(folded, DIALECTS) or f"; use one of {', '.join(DIALECTS)}"
        raise QueryError(f"unknown dialect {name}{hint}", code="unknown_dialect")
    return folded


def parse(sql: str, dialect: str, *, site_forms: bool = False) -> Syntax:
    tokens = _one_statement(sql)
    if dialect == "adql":
        validate_adql(sql)
    tokens, selects = adjust(tokens, sql, dialect, site_forms=site_forms)
    try:
        tree = _GRAMMAR.parser().parse(tokens, sql)[0]
    except ParseError as error:
        raise _located(error, tokens, sql) from None
    if tree is None or tree.find(*_WRITES):
        raise not_a_query("this one writes, locks or has an INTO")
    for name in tree.find_all(exp.Identifier):
        if _is_misplaced(name):
            raise syntax_error(sql, name.meta.get("start", len(sql)), _OUT_OF_PLACE)
    own: dict[int, Token] = {}
    for token in tokens:
        own.setdefault(token.start, token)
    return Syntax(tree, selects, list(own.values()))


def _is_misplaced(name: exp.Identifier) -> bool:
    """Whether one of the items that `tokens` adds was read as something else."""
    if not _ADDED.fullmatch(name.name):
        return False
    holder = name.parent.parent if isinstance(name.parent, exp.Column) else None
    if name.name[1:].isdigit():
        return not isinstance(holder, exp.Select) or holder.expressions[-1:] != [name.parent]
    return not isinstance(holder, exp.Ordered)


def _one_statement(sql: str) -> list[Token]:
    unwritable = re.search("[\0\ud800-\udfff]", sql)
    if unwritable:
        raise syntax_error(sql, unwritable.start(), "this character cannot be part of a query")
    tokenizer = _GRAMMAR.tokenizer()
    try:
        tokens = tokenizer.tokenize(sql)
    except TokenError:
        done = tokenizer.tokens[-1].end + 1 if tokenizer.tokens else 0
        start = len(sql) - len(sql[done:].lstrip())
        _refuse_other_statements(tokenizer.tokens)
        raise syntax_error(sql, start, "a quote or a comment is not closed") from None
    starts = [
        index
        for index, token in enumerate(tokens)
        if token.token_type is not TokenType.SEMICOLON
        and (index == 0 or tokens[index - 1].token_type is TokenType.SEMICOLON)
    ]
    if not starts:
        raise QueryError("the statement is empty", code="syntax_error")
    for index in starts:
        _refuse_other_statements(tokens[index:])
    if len(starts) > 1:
        raise syntax_error(sql, tokens[starts[1]].start, "send one statement at a time")
    if tokens[starts[0]].token_type not in _QUERY_STARTS:
        raise syntax_error(sql, tokens[starts[0]].start, "a query starts with SELECT or WITH")
    _check_nesting(tokens, sql)
    return [token for token in tokens if token.token_type is not TokenType.SEMICOLON]


def _check_nesting(tokens: list[Token], sql: str) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.token_type is TokenType.L_PAREN:
            opened.append(token)
        elif token.token_type is TokenType.R_PAREN and not opened:
            raise syntax_error(sql, token.start, "this parenthesis was never opened")
        elif token.token_type is TokenType.R_PAREN:
            opened.pop()
    if opened:
        raise syntax_error(sql, opened[-1].start, "this parenthesis is not closed")
    if max(accumulate(_DEPTH_STEPS.get(token.token_type, 0) for token in tokens)) > MAX_NESTING:
        message = f"the query is nested more than {MAX_NESTING} levels deep"
        raise QueryError(message, code="too_large")


def _refuse_other_statements(tokens: list[Token]) -> None:
    verb = _NO_QUERY.match(tokens[0].text) if tokens else None
    if verb:
        raise not_a_query(f"{verb[0].upper()} is not one")


def _located(error: ParseError, tokens: list[Token], sql: str) -> QueryError:
    detail = error.errors[0] if error.errors else {}
    place = (detail.get("line"), detail.get("col"))
    start = next((t.start for t in tokens if (t.line, t.col) == place), len(sql))
    cause = str(detail.get("description", ""))
    if "<" in cause or "keyword" in cause or not cause.startswith("Expect"):
        cause = _OUT_OF_PLACE
    return syntax_error(sql, start, cause[0].lower() + cause[1:])


def shown(node: exp.Expr) -> str:
    """Part of a statement, for a message."""
    return node.sql(Postgres, unsupported_level=ErrorLevel.IGNORE).replace(MARK, "")[:60]


def unsupported(what: str | exp.Expr) -> QueryError:
    if not isinstance(what, str):
        what = shown(what)
    return QueryError(f"{what} is not supported", code="unsupported")


def allow_only(node: exp.Expr, *clauses: str) -> None:
    """Refuse a clause that would otherwise be dropped in silence."""
    for clause, value in node.args.items():
        if value and clause not in clauses:
            raise unsupported(f"{clause.strip('_').upper()} in {node.key.upper()}")
