"""Adjustments to a statement's tokens, so that sqlglot's parser keeps what the user wrote.

- A function's name is marked, and so parses as an unknown function with its arguments untouched.
- `NULLS FIRST` becomes a marked sort key of its own, to tell it from a dialect's default.
- Each SELECT list ends in a marked item, which leads to where its items stand in the text.
- A type's name (`dec`, `text`) is a plain name where no type can stand.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from sqlglot.dialects.postgres import Postgres
from sqlglot.errors import TokenError
from sqlglot.tokenizer_core import Token
from sqlglot.tokenizer_core import TokenType as T

from federation.errors import QueryError
from federation.sql.functions import BUILT_INS, SYNONYMS

#: No statement holds this character, so no user's name is taken for a marked one.
MARK = "\0"

#: The marked call that stands for `x[1]`, and the operators that only a site can compute.
SUBSCRIPT = "[]"
SITE_OPERATORS = ("->", "->>", "#>", "#>>", "@>", "<@", "&&", "?", "?|", "?&", "<->", "@@", "~*")

_PARSER = Postgres.parser_class
_SPECIAL_FORMS = {"CAST", "EXTRACT", "TRIM"}
_OURS = {name.upper() for name in (*BUILT_INS, *SYNONYMS)} | {"GROUPING", "POINT", "BOX", "POLYGON"}
_THEIRS = {*_PARSER.FUNCTIONS, *_PARSER.FUNCTION_PARSERS, "IF"}
_TYPE_NAMES = _PARSER.TYPE_TOKENS - {T.INTERVAL, T.NULL, T.RANGE, T.UNION, T.UNKNOWN}
_QUOTED = {T.STRING, T.IDENTIFIER, T.NATIONAL_STRING, T.HEX_STRING, T.BYTE_STRING}
#: T-SQL lets these be written with a space inside.
_SPACED = {"!=": T.NEQ, "<>": T.NEQ, "<=": T.LTE, ">=": T.GTE, "!<": T.GTE, "!>": T.LTE}
_ENDS_LIST = {
    *(T.FROM, T.INTO, T.WHERE, T.GROUP_BY, T.HAVING, T.ORDER_BY, T.LIMIT, T.OFFSET, T.FETCH),
    *(T.UNION, T.INTERSECT, T.EXCEPT, T.WINDOW, T.R_PAREN),
}
_ENDS_VALUE = {T.R_PAREN, T.VAR, T.NUMBER, T.IDENTIFIER, T.END}
_KEYWORD_ARGUMENTS = {"SUBSTRING": ([T.FROM], [T.FOR], [T.FROM, T.FOR]), "POSITION": ([T.IN],)}
_SUBSCRIPT = re.compile(r"[0-9: ]*")
_NEEDS_MORE = {T.COMMA, T.ALIAS, T.DOT, T.WHERE, T.ON, T.GROUP_BY, T.ORDER_BY, T.HAVING, T.LIMIT}


@dataclass(frozen=True, slots=True)
class SelectText:
    """What the syntax tree does not keep of one SELECT."""

    #: Where each of its items starts and ends.
    spans: list[tuple[int, int]]
    parenthesised: bool


def syntax_error(sql: str, offset: int, cause: str) -> QueryError:
    line = sql.count("\n", 0, offset) + 1
    column = offset - sql.rfind("\n", 0, offset)
    rest = " ".join(sql[offset : offset + 24].split())
    near = f"near {rest!r}" if rest else "at the end"
    message = f"syntax error at line {line}, column {column}, {near}: {cause}"
    return QueryError(message, code="syntax_error")


def adjust(
    tokens: list[Token], sql: str, dialect: str, *, site_forms: bool = False
) -> tuple[list[Token], list[SelectText]]:
    """The tokens to parse, and each SELECT's text, by the number in its marked item."""
    if dialect not in ("tsql", "sqlite"):
        tokens = _arrays_as_calls(tokens, sql, site_forms)
    tokens = _whole_tokens(tokens, sql)
    if dialect == "tsql":
        tokens = _without_bare_hints(tokens)
    if site_forms:
        tokens = [each for token in tokens for each in _as_named_operator(token)]
    for index, token in enumerate(tokens):
        token.comments = []
        if _word(tokens, index) == "CONVERT" and _type(tokens, index + 1) is T.L_PAREN:
            _convert_to_cast(tokens, index)
        if _is_disguised_call(tokens, index):
            raise QueryError(f"the function {token.text} is not supported", code="unsupported")
        if token.token_type not in _QUOTED:
            _retag(tokens, index, dialect)
    _refuse_gaps(tokens, sql)
    selects: list[SelectText] = []
    list_ends: dict[int, int] = {}
    for index, token in enumerate(tokens):
        if token.token_type is T.SELECT:
            items = _select_items(tokens, index, sql)
            list_ends[items[-1][1]] = len(selects)
            spans = [(tokens[first].start, tokens[last].end + 1) for first, last in items]
            selects.append(SelectText(spans, _type(tokens, index - 1) is T.L_PAREN))
    adjusted: list[Token] = []
    for index, token in enumerate(tokens):
        if _word(tokens, index - 1) == "NULLS" and _word(tokens, index) in ("FIRST", "LAST"):
            adjusted[-1:] = _extra_item(token, f"nulls {token.text.lower()}")
        else:
            adjusted.append(token)
        if index in list_ends:
            adjusted += _extra_item(token, str(list_ends[index]))
    return adjusted, selects


def _whole_tokens(tokens: list[Token], sql: str) -> list[Token]:
    """Each number as one plain token in its own spelling, which keeps its place in the text."""
    whole: list[Token] = []
    for token in tokens:
        pair = _word(whole, len(whole) - 1) + token.text
        if token.token_type is T.NATIONAL_STRING:
            token.token_type = T.STRING
        elif len(token.text) == 1 and pair in _SPACED and token.token_type not in _QUOTED:
            first = whole.pop()
            token.start, token.text = first.start, first.text + token.text
            token.token_type = _SPACED[token.text]
        elif token.token_type is T.NUMBER and whole and whole[-1].token_type is T.DOT:
            token.start = whole.pop().start
            token.text = "." + token.text
        elif token.token_type in (T.HEX_STRING, T.NUMBER):
            written = sql[token.start : token.end + 1]
            if written[:2].lower() in ("0x", "x'"):
                token.token_type, token.text = T.NUMBER, written
        whole.append(token)
    return whole


def _without_bare_hints(tokens: list[Token]) -> list[Token]:
    """Older T-SQL writes `Star (NOLOCK)` with no WITH, which would read as a call."""
    hints = {
        index + step
        for index in range(len(tokens))
        if [_word(tokens, index + step) for step in range(3)] == ["(", "NOLOCK", ")"]
        and _word(tokens, index - 1) != "WITH"
        for step in range(3)
    }
    return [token for index, token in enumerate(tokens) if index not in hints]


def _arrays_as_calls(tokens: list[Token], sql: str, subscripts: bool) -> list[Token]:
    """Brackets quote a name here, so `ARRAY[1, 2]` and `flux[1]` would be read as aliases."""
    done = tokens[:1]
    for index, token in enumerate(tokens[1:], 1):
        before, after_array = done[-1], _word(tokens, index - 1) == "ARRAY"
        bracketed = token.token_type is T.IDENTIFIER and sql[token.start] == "["
        attached = bracketed and before.end + 1 == token.start
        is_value = before.token_type in _ENDS_VALUE or before.token_type in _TYPE_NAMES
        if bracketed and after_array and (attached or not token.text.isidentifier()):
            before.token_type, before.text = T.VAR, f"{MARK}array"
            done += _made(token, T.L_PAREN), *_inside(token), _made(token, T.R_PAREN)
        elif attached and not token.text and _types_an_array(done):
            continue
        elif attached and is_value and token.text.isdigit() and subscripts and before.text != ")":
            start = len(done) - 1
            while _type(done, start - 1) is T.DOT:
                start -= 2
            call = _made(done[start], T.VAR, MARK + SUBSCRIPT)
            done[start:start] = call, _made(call, T.L_PAREN)
            done += _made(token, T.COMMA), *_inside(token), _made(token, T.R_PAREN)
        elif (attached and is_value and _SUBSCRIPT.fullmatch(token.text)) or (
            after_array and token.token_type is T.L_PAREN
        ):
            raise no_arrays()
        else:
            done.append(token)
    return done


def no_arrays() -> QueryError:
    message = "arrays and subscripts are not supported here, except after ANY and ALL"
    return QueryError(message, code="unsupported")


def _types_an_array(tokens: list[Token]) -> bool:
    """Whether these end in the cast of `ANY ('{1}'::int` or of `ALL (ARRAY[1]::int`."""
    depth, index = 0, len(tokens) - 1
    while index > 0 and depth >= 0:
        kind = tokens[index].token_type
        depth, index = depth + (kind is T.R_PAREN) - (kind is T.L_PAREN), index - 1
    return (
        _word(tokens, index) in ("ANY", "ALL", "SOME")
        and _type(tokens, len(tokens) - 2) is T.DCOLON
    )


def _inside(bracketed: Token) -> list[Token]:
    try:
        tokens = Postgres().tokenize(bracketed.text)
    except TokenError:
        raise no_arrays() from None
    for token in tokens:
        token.start += bracketed.start + 1
        token.end += bracketed.start + 1
    return tokens


def _as_named_operator(token: Token) -> list[Token]:
    """`->` as `OPERATOR(->)`, which sqlglot leaves as it is."""
    if token.token_type in _QUOTED or token.text not in SITE_OPERATORS:
        return [token]
    name = _made(token, T.VAR, token.text)
    return [_made(token, T.OPERATOR), _made(token, T.L_PAREN), name, _made(token, T.R_PAREN)]


def _made(beside: Token, kind: T, text: str = "") -> Token:
    return Token(kind, text, beside.line, beside.col, beside.start, beside.end)


def _is_disguised_call(tokens: list[Token], index: int) -> bool:
    """sqlglot reads `like(a, b)` and `"like"(a, b)` as `b LIKE a`, which PostgreSQL does not."""
    token = tokens[index]
    if _type(tokens, index + 1) is not T.L_PAREN or token.text.upper() not in _THEIRS:
        return False
    if token.token_type is T.IDENTIFIER:
        return _type(tokens, index - 1) not in (T.ALIAS, T.WITH, T.R_PAREN)
    inside = (tokens[inner].token_type for inner in _same_depth(tokens, index + 2))
    return token.token_type in (T.LIKE, T.ILIKE, T.RLIKE) and T.COMMA in inside


def _convert_to_cast(tokens: list[Token], index: int) -> None:
    """T-SQL's `CONVERT(type, x)` is `CAST(x AS type)`."""
    stops = [n for n in _same_depth(tokens, index + 2) if _type(tokens, n) in (T.COMMA, T.R_PAREN)]
    if len(stops) == 3:
        raise QueryError("CONVERT with a style is not supported; leave it out", code="unsupported")
    if len(stops) == 2:
        comma, close = stops
        tokens[index].text = "CAST"
        tokens[comma].token_type = T.ALIAS
        value, to = tokens[comma + 1 : close], tokens[index + 2 : comma]
        tokens[index + 2 : close] = [*value, tokens[comma], *to]


def _retag(tokens: list[Token], index: int, dialect: str) -> None:
    token, word = tokens[index], _word(tokens, index)
    before, after = _type(tokens, index - 1), _type(tokens, index + 1)
    if word == "TOP" and before in (T.SELECT, T.DISTINCT, T.ALL):
        if after in (T.NUMBER, T.L_PAREN):
            token.token_type = T.TOP
    elif token.token_type is T.CARET and dialect in ("adql", "tsql"):
        token.token_type = T.HASH
    elif word == "FLOAT" and before is T.ALIAS and after is T.R_PAREN and dialect == "mysql":
        token.token_type = T.FLOAT  # four bytes there, and eight in PostgreSQL's grammar
    elif token.token_type is T.ALIAS and after is T.STRING:
        tokens[index + 1].token_type = T.IDENTIFIER
    elif after is T.L_PAREN and before not in (T.ALIAS, T.DCOLON):
        if word in _OURS or (token.token_type is T.VAR and word in _THEIRS):
            _mark_function(tokens, index)
    elif (before is T.DOT and word.isidentifier()) or (
        token.token_type in _TYPE_NAMES
        and before not in (T.ALIAS, T.DCOLON)
        and after is not T.STRING
        and _word(tokens, index + 1) not in ("WITH", "WITHOUT", "ZONE")
    ):
        token.token_type = T.VAR


def _mark_function(tokens: list[Token], index: int) -> None:
    word = _word(tokens, index)
    if word in _SPECIAL_FORMS:
        return
    tokens[index].token_type = T.VAR
    tokens[index].text = MARK + tokens[index].text
    if word in ("SUBSTRING", "POSITION"):
        inside = [tokens[inner] for inner in _same_depth(tokens, index + 2)]
        keywords = [token for token in inside if token.token_type in (T.FROM, T.FOR, T.IN)]
        kinds = [token.token_type for token in keywords]
        if kinds and kinds not in _KEYWORD_ARGUMENTS[word]:
            written = " … ".join(token.text.upper() for token in keywords)
            raise QueryError(f"{word}(… {written} …) is not supported", code="unsupported")
        if kinds == [T.FOR]:
            at = tokens.index(keywords[0])
            tokens[at:at] = _made(keywords[0], T.COMMA), _made(keywords[0], T.NUMBER, "1")
        for token in keywords:
            token.token_type = T.COMMA


def cast_targets(tokens: list[Token]) -> Iterator[tuple[Token, T | None]]:
    """The first token of the type in each cast, and the kind of token after it."""
    for index, token in enumerate(tokens):
        if token.token_type is T.DCOLON and index + 1 < len(tokens):
            yield tokens[index + 1], _type(tokens, index + 2)
        elif _word(tokens, index) == "CAST" and _type(tokens, index + 1) is T.L_PAREN:
            for inner in _same_depth(tokens, index + 2):
                if tokens[inner].token_type is T.ALIAS:
                    yield tokens[inner + 1], _type(tokens, inner + 2)


def _refuse_gaps(tokens: list[Token], sql: str) -> None:
    """sqlglot passes over a stray comma or an empty clause, which would hide a user's slip."""
    for index, token in enumerate(tokens):
        after = _type(tokens, index + 1)
        gap = after is None or after is T.COMMA or after in _ENDS_LIST - {T.OFFSET, T.WINDOW}
        opens_with_comma = token.token_type is T.L_PAREN and after is T.COMMA
        if opens_with_comma or (token.token_type in _NEEDS_MORE and gap):
            offset = len(sql) if after is None else tokens[index + 1].start
            raise syntax_error(sql, offset, f"something must follow {token.text}")


def _select_items(tokens: list[Token], select: int, sql: str) -> list[tuple[int, int]]:
    """The first and last token of each item of the SELECT at this index."""
    start = select + 1
    while _type(tokens, start) in (T.DISTINCT, T.ALL, T.TOP):
        if _type(tokens, start) is T.TOP:
            start += 3 if _type(tokens, start + 1) is T.L_PAREN else 1
        elif (_type(tokens, start + 1), _type(tokens, start + 2)) == (T.ON, T.L_PAREN):
            start = max(_same_depth(tokens, start + 3))
        start += 1
    cuts = [start - 1]
    for index in _same_depth(tokens, start):
        kind = tokens[index].token_type
        distinct_from = _type(tokens, index - 1) is T.DISTINCT and index > start
        # `offset` and `window` also make good column names.
        name = kind in (T.OFFSET, T.WINDOW) and _type(tokens, index + 1) not in _ENDS_VALUE
        if kind is T.COMMA:
            cuts.append(index)
        elif kind in _ENDS_LIST and not distinct_from and not name:
            cuts.append(index)
            break
    else:
        cuts.append(len(tokens))
    items = [(cuts[n] + 1, cuts[n + 1] - 1) for n in range(len(cuts) - 1)]
    for first, last in items:
        if last < first:
            offset = tokens[first].start if first < len(tokens) else len(sql)
            raise syntax_error(sql, offset, "a column or an expression is missing")
        if last > first and _type(tokens, last) is T.STRING:
            operand = _word(tokens, last - 1) == "ZONE" or _type(tokens, last - 4) is T.OPERATOR
            if _type(tokens, last - 1) in _ENDS_VALUE and not operand:
                tokens[last].token_type = T.IDENTIFIER
    return items


def _same_depth(tokens: list[Token], start: int) -> Iterator[int]:
    """Indices outside any further parentheses, up to and with the one that closes this depth."""
    depth = 0
    for index in range(start, len(tokens)):
        kind = tokens[index].token_type
        if depth == 0:
            yield index
        depth += (kind is T.L_PAREN) - (kind is T.R_PAREN)
        if depth < 0:
            return


def _extra_item(beside: Token, text: str) -> list[Token]:
    return [_made(beside, T.COMMA, ","), _made(beside, T.VAR, MARK + text)]


def _type(tokens: list[Token], index: int) -> T | None:
    return tokens[index].token_type if 0 <= index < len(tokens) else None


def _word(tokens: list[Token], index: int) -> str:
    if not 0 <= index < len(tokens) or tokens[index].token_type in _QUOTED:
        return ""
    return tokens[index].text.upper()
