"""Reading a statement as a command: the grammar of transactions, settings, cursors and COPY."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NoReturn, TypeVar

from mediator.server.postgres import commands
from mediator.server.postgres.commands import Command
from mediator.server.postgres.errors import PostgresError, unsupported
from mediator.server.postgres.tokens import Lexeme, identifier, split_statements, tokenize
from mediator.server.postgres.types import type_named
from mediator.server.postgres.values.copy import CopyOptions

T = TypeVar("T")

ALL_ROWS = 2**63 - 1

_PLAIN_QUERY = re.compile(r"\s*(select|with)\b", re.IGNORECASE)
_WRITES = re.compile(
    "alter|analy[sz]e|call|checkpoint|cluster|comment|create|delete|do|drop|grant|import|insert"
    "|load|lock|merge|notify|reassign|refresh|reindex|revoke|security|truncate|update|vacuum"
)
_LEVELS = ("serializable", "repeatable read", "read committed", "read uncommitted")
_MODES = {
    **{f"isolation level {level}": ("isolation", level) for level in _LEVELS},
    "read only": ("read_only", "on"),
    "read write": ("read_only", "off"),
    "deferrable": ("deferrable", "on"),
    "not deferrable": ("deferrable", "off"),
}
_SPELLED_OUT = {
    "time zone": "timezone",
    "transaction isolation level": "transaction_isolation",
    "session authorization": "session_authorization",
    "names": "client_encoding",
    "schema": "search_path",
}
_STEPS = {"next": ("forward", 1), "prior": ("forward", -1)}
_STEPS |= {"first": ("absolute", 1), "last": ("absolute", -1)}
_COPY_OPTIONS = ("format", "delimiter", "null", "header", "quote", "escape", "force_quote")


def parse_command(sql: str) -> Command:
    """One statement, with no semicolon."""
    if _PLAIN_QUERY.match(sql):
        return commands.RunQuery("SELECT", query=sql)
    return _CommandParser(sql).command()


def parse_single(sql: str) -> tuple[str, Command | None]:
    """The text of a Parse message without its semicolon, and its command unless it is empty."""
    statements = split_statements(sql)
    if len(statements) > 1:
        raise PostgresError("42601", "cannot insert multiple commands into a prepared statement")
    return (statements[0], parse_command(statements[0])) if statements else ("", None)


class _CommandParser:
    def __init__(self, sql: str) -> None:
        self._sql, self._tokens, self._at = sql, tokenize(sql), 0

    def command(self) -> Command:
        verb = self._next().text.lower()
        command = self._after(verb)
        if self._at < len(self._tokens):
            raise self._unexpected()
        return command

    def _after(self, verb: str) -> Command:
        match verb:
            case "select" | "with" | "values" | "(":
                self._at = len(self._tokens)
                return commands.RunQuery("SELECT", query=self._sql)
            case "table":
                return commands.RunQuery("SELECT", query=f"SELECT * FROM {self._rest()}")
            case "explain":
                if self._accept("analyze", "analyse", "verbose", "("):
                    raise unsupported("EXPLAIN takes no options here")
                return commands.Explain("EXPLAIN", query=_query(self._rest()))
            case "begin" | "start":
                self._accept("work", "transaction")
                tag = "BEGIN" if verb == "begin" else "START TRANSACTION"
                return commands.Begin(tag, self._modes("transaction_"))
            case "commit" | "end" | "rollback" | "abort":
                return self._end("COMMIT" if verb in ("commit", "end") else "ROLLBACK")
            case "savepoint" | "release":
                self._accept("savepoint")
                return commands.Savepoint(verb.upper(), self._name())
            case "set":
                return self._set()
            case "reset":
                values = {} if self._accept("all") else {self._variable(): None}
                return commands.SetVariables("RESET", values)
            case "show":
                return commands.Show("SHOW", self._variable())
            case "declare":
                return self._declare()
            case "fetch" | "move":
                return self._fetch(verb.upper())
            case "close" if self._accept("all"):
                return commands.CloseCursor("CLOSE CURSOR ALL", None)
            case "close":
                return commands.CloseCursor("CLOSE CURSOR", self._name())
            case "deallocate" if self._accept("all", "prepare all"):
                return commands.Deallocate("DEALLOCATE ALL", None)
            case "deallocate":
                self._accept("prepare")
                return commands.Deallocate("DEALLOCATE", self._name())
            case "prepare":
                return self._prepare()
            case "execute":
                return commands.ExecutePrepared("SELECT", self._name(), self._list(self._item))
            case "copy":
                return self._copy()
            case "discard" if self._accept("all"):
                return commands.DiscardAll("DISCARD ALL")
            case "discard":
                return Command(f"DISCARD {self._expect('plans', 'sequences', 'temp').upper()}")
            case "unlisten":
                self._next()
                return Command("UNLISTEN")
            case "listen":
                raise unsupported("LISTEN is not supported")
        if _WRITES.fullmatch(verb):
            raise _read_only(verb.upper())
        self._at -= 1
        raise self._unexpected()

    def _modes(self, prefix: str) -> dict[str, str]:
        modes = {}
        while phrase := self._accept(*_MODES):
            name, value = _MODES[phrase]
            modes[prefix + name] = value
            self._accept(",")
        return modes

    def _end(self, tag: str) -> Command:
        self._accept("work", "transaction")
        if tag == "ROLLBACK" and self._accept("to savepoint", "to"):
            return commands.Savepoint(tag, self._name())
        return commands.EndTransaction(
            tag, self._accept("and chain", "and no chain") == "and chain"
        )

    def _set(self) -> Command:
        if self._accept("session characteristics as transaction"):
            return commands.SetVariables("SET", self._modes("default_transaction_") or self._fail())
        if self._accept("transaction"):
            return commands.SetVariables("SET", self._modes("transaction_") or self._fail(), True)
        scope = "" if self._sees("session authorization") else self._accept("session", "local")
        name = self._variable()
        self._accept("to", "=")
        if self._accept("default", "local"):
            return commands.SetVariables("SET", {name: None}, scope == "local")
        values = [self._value()]
        while self._accept(","):
            values.append(self._value())
        value = ", ".join(map(identifier, values) if name == "search_path" else values)
        return commands.SetVariables("SET", {name: value}, scope == "local")

    def _variable(self) -> str:
        parts = [_SPELLED_OUT.get(self._accept(*_SPELLED_OUT)) or self._name()]
        while self._accept("."):
            parts.append(self._name())
        return ".".join(parts).lower()

    def _declare(self) -> Command:
        name, options = self._name(), set()
        while option := self._accept("binary", "asensitive", "insensitive", "scroll", "no scroll"):
            options.add(option)
        self._expect("cursor")
        hold = self._accept("with hold", "without hold") == "with hold"
        self._expect("for")
        flags = ("binary" in options, "scroll" in options, hold)
        return commands.Declare("DECLARE CURSOR", name, *flags, query=_query(self._rest()))

    def _fetch(self, tag: str) -> Command:
        word = self._accept(*_STEPS, "absolute", "relative", "forward", "backward")
        direction, count = _STEPS.get(word, (word if word in ("absolute", "relative") else "", 1))
        if word not in _STEPS:
            sign = -1 if self._accept("-", "+") == "-" else 1
            if not direction and self._accept("all"):
                count = ALL_ROWS
            elif re.fullmatch(r"[0-9]{1,18}", self._peek().text):
                count = sign * int(self._next().text)
            count *= -1 if word == "backward" else 1
        self._accept("from", "in")
        return commands.FetchRows(tag, self._name(), direction or "forward", count)

    def _prepare(self) -> Command:
        name, written = self._name(), self._list(self._item)
        types = tuple(found.oid if found else 0 for found in map(type_named, written))
        self._expect("as")
        return commands.Prepare("PREPARE", name, types, query=_query(self._rest()))

    def _copy(self) -> Command:
        if self._accept("("):
            query = _query(self._item(ends=(")",)))
            self._expect(")")
        else:
            table = self._item(ends=("(", "to", "from"))
            query = f"SELECT {', '.join(self._list(self._item)) or '*'} FROM {table}"
        if self._expect("to", "from") == "from":
            raise _read_only("COPY FROM")
        if not self._accept("stdout"):
            raise PostgresError("42501", "COPY can only write to STDOUT; in psql, use \\copy")
        self._accept("with")
        given = dict(self._list(self._copy_option))
        while self._at < len(self._tokens):
            given.update([self._older_copy_option()])
        return commands.CopyOut("COPY", _copy_options(given), query=query)

    def _copy_option(self) -> tuple[str, tuple[str, ...]]:
        name = self._name()
        bare = self._sees(",") or self._sees(")")
        return name, ("on",) if bare else self._list(self._name) or (self._value(),)

    def _older_copy_option(self) -> tuple[str, tuple[str, ...]]:
        if word := self._accept("csv", "binary", "header"):
            return ("header", ("on",)) if word == "header" else ("format", (word,))
        if self._accept("force quote"):
            names = [self._value()]
            while self._accept(","):
                names.append(self._name())
            return "force_quote", tuple(names)
        name = self._expect("delimiter", "null", "quote", "escape", "encoding")
        self._accept("as")
        return name, (self._value(),)

    def _list(self, read: Callable[[], T]) -> tuple[T, ...]:
        """The items between parentheses, if one opens here."""
        if not self._accept("("):
            return ()
        items = [read()]
        while self._expect(",", ")") == ",":
            items.append(read())
        return tuple(items)

    def _item(self, ends: tuple[str, ...] = (",", ")")) -> str:
        """The text up to one of these tokens, outside any brackets."""
        first, depth = self._peek(), 0
        if first.text.lower() in ends:
            raise self._unexpected()
        while depth or self._peek().text.lower() not in ends:
            last = self._next()
            depth += (last.text in ("(", "[")) - (last.text in (")", "]"))
        return self._sql[first.start : last.end]

    def _rest(self) -> str:
        start, self._at = self._next().start, len(self._tokens)
        return self._sql[start:]

    def _value(self) -> str:
        return self._accept("-", "+") + self._next().value

    def _name(self) -> str:
        return self._next().value if self._peek().kind in ("word", "name") else self._fail()

    def _peek(self) -> Lexeme:
        return self._tokens[self._at] if self._at < len(self._tokens) else Lexeme("", "", 0)

    def _next(self) -> Lexeme:
        token = self._peek()
        if not token.kind:
            raise self._unexpected()
        self._at += 1
        return token

    def _sees(self, phrase: str) -> bool:
        words = phrase.split()
        return [t.text.lower() for t in self._tokens[self._at : self._at + len(words)]] == words

    def _accept(self, *phrases: str) -> str:
        """Pass over the first of these that comes next, and return it."""
        phrase = next(filter(self._sees, phrases), "")
        self._at += len(phrase.split())
        return phrase

    def _expect(self, *phrases: str) -> str:
        return self._accept(*phrases) or self._fail()

    def _fail(self) -> NoReturn:
        raise self._unexpected()

    def _unexpected(self) -> PostgresError:
        near = self._peek().text[:80]
        place = f'or near "{near}"' if near else "end of input"
        return PostgresError("42601", f"syntax error at {place}")


def _query(sql: str) -> str:
    # Only a query can stand inside another command, so nothing nests deeper than this.
    if not re.match(r"(?i)\s*(explain|declare|prepare|copy)\b", sql):
        command = parse_command(sql)
        if isinstance(command, commands.RunQuery):
            return command.query
    raise PostgresError("42601", f"a query must stand here, not {sql[:40]}")


def _read_only(what: str) -> PostgresError:
    return PostgresError("25006", f"cannot execute {what} in a read-only transaction")


def _copy_options(given: dict[str, tuple[str, ...]]) -> CopyOptions:
    first = {name: values[0] for name, values in given.items()}
    if first.pop("encoding", "utf8").lower().replace("-", "") != "utf8":
        raise unsupported("COPY writes UTF8 only")
    format, header = first.get("format", "text"), first.get("header", "off").lower()
    allowed = {"csv": _COPY_OPTIONS, "text": _COPY_OPTIONS[:4], "binary": ("format",)}
    if format not in allowed:
        raise PostgresError("22023", f'COPY format "{format}" not recognized')
    for name in first.keys() - allowed[format]:
        raise unsupported(f"COPY in the format {format} has no option {name}")
    if header not in ("on", "true", "1", "off", "false", "0"):
        raise PostgresError("42601", "header requires a Boolean value")
    csv, quote = format == "csv", first.get("quote", '"')
    delimiter, escape = first.get("delimiter", "," if csv else "\t"), first.get("escape", quote)
    null = first.get("null", "" if csv else "\\N")
    if not all(len(each.encode()) == 1 for each in (delimiter, quote, escape)):
        raise unsupported("COPY's delimiter, quote and escape must each be a one-byte character")
    if delimiter in null or re.match(r"[\r\n]" if csv else r"[\r\n\\.a-z0-9]", delimiter):
        raise PostgresError("22023", f'COPY delimiter cannot be "{delimiter}"')
    has_header, forced = header in ("on", "true", "1"), given.get("force_quote", ())
    return CopyOptions(format, delimiter, null, has_header, quote, escape, forced)
