"""PostgreSQL's lexical rules, as far as they are needed to find statements and parameters."""

from __future__ import annotations

import re
from typing import NamedTuple

from mediator.server.postgres.errors import PostgresError

_TOKEN = re.compile(
    r"""(?P<space>\s+|--[^\n\r]*)
    | (?P<comment>/\*)
    | (?P<string>[eE]'(?:[^'\\]|\\.|'')*+'|'(?:[^']|'')*+'
        |(?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag))
    | (?P<name>"(?:[^"]|"")*+")
    | (?P<unclosed>['"]|\$(?:[^\W\d]\w*)?\$)
    | (?P<parameter>\$[0-9]{1,9})
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<word>\w[\w$]*)
    | (?P<symbol>::|<>|!=|<=|>=|.)""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT_MARK = re.compile(r"/\*|\*/")
_ESCAPE = re.compile(r"\\([0-7]{1,3}|x[0-9a-fA-F]{1,2}|.)|''", re.DOTALL)
_LETTERS = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "'": "'"}


class Lexeme(NamedTuple):
    #: `word`, `name` (in double quotes), `string`, `number`, `parameter` or `symbol`.
    kind: str
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def value(self) -> str:
        """A word in lower case, or a name or a string without its quotes."""
        text = self.text
        if self.kind not in ("name", "string"):
            return text.lower()
        if text[0] == "$":
            tag = text.index("$", 1) + 1
            return text[tag:-tag]
        if text[0] in "eE":
            return _ESCAPE.sub(_unescaped, text[2:-1])
        return text[1:-1].replace(2 * text[0], text[0])


def tokenize(sql: str) -> list[Lexeme]:
    tokens, at = [], 0
    while found := _TOKEN.match(sql, at):
        kind, at = found.lastgroup or "", found.end()
        if kind == "unclosed":
            raise PostgresError("42601", f"a quote is not closed: {sql[found.start() :][:40]}")
        if kind == "comment":
            at = _comment_end(sql, at)
        elif kind != "space":
            tokens.append(Lexeme(kind, found[0], found.start()))
    return tokens


def split_statements(sql: str) -> list[str]:
    """The statements of a script, without their semicolons. Empty ones are left out."""
    if not re.search(r";|--|/\*", whole := sql.rstrip("; \t\r\n")):
        return [whole] if whole else []
    statements, start, depth, empty = [], 0, 0, True
    for token in [*tokenize(sql), None]:
        if token is None or (token.text == ";" and depth <= 0):
            statements += [] if empty else [sql[start : token and token.start]]
            start, empty = token.end if token else 0, True
        else:
            depth, empty = depth + (token.text == "(") - (token.text == ")"), False
    return statements


def quoted(text: str, quote: str = "'") -> str:
    return quote + text.replace(quote, 2 * quote) + quote


def identifier(name: str) -> str:
    return name if re.fullmatch(r"[a-z_][a-z0-9_$]*", name) else quoted(name, '"')


def _comment_end(sql: str, at: int) -> int:
    depth = 1
    for mark in _COMMENT_MARK.finditer(sql, at):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    raise PostgresError("42601", "a comment is not closed")


def _unescaped(found: re.Match[str]) -> str:
    code = found[1] or "'"
    if code[0] in "01234567" or len(code) > 1:
        return chr(int(code[1:], 16) if code[0] == "x" else int(code, 8))
    return _LETTERS.get(code, code)
