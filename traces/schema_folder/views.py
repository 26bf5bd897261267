"""The columns of a view, from its base and its select list."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from federation.catalogue import Column, matching
from traces.schema_folder.sql_types import read_type

_NAME = r'(?:\w+|"[^"]+"|\[[^\]]+\])'
_PLAIN = re.compile(rf"(?:{_NAME}\.)*({_NAME}|\*)")
_ALIASED = re.compile(rf"(.*?)(?:\s+as\s+|(?<=[\w)\]\"'])\s+|(?<=\)))({_NAME})", re.I | re.S)
_CAST = re.compile(r"cast\s*\(.*\s+as\s+(\w[\w ]*(?:\([^()]*\))?)\s*\)", re.I | re.S)


def view_columns(select: str, base: Sequence[Column]) -> Iterator[tuple[Column, Column | None]]:
    """Each column, with the base's column that it repeats. ValueError for an unnamed one.

    An expression has the type that it is cast to, else that of a double.
    """
    for item in _items(select or "*"):
        aliased = None if _PLAIN.fullmatch(item) else _ALIASED.fullmatch(item)
        expression, alias = (aliased[1], _bare(aliased[2])) if aliased else (item, "")
        plain = _PLAIN.fullmatch(expression)
        if plain and plain[1] == "*":
            yield from ((column, column) for column in base)
        elif plain and (found := matching(_bare(plain[1]), base, lambda column: column.name)):
            yield replace(found[0], name=alias or found[0].name), found[0]
        elif name := alias or (plain and _bare(plain[1])):
            cast = _CAST.fullmatch(expression)
            yield Column(name, read_type(cast[1].strip() if cast else "float")), None
        else:
            raise ValueError(f"{item} has no name; add AS and one")


def _bare(name: str) -> str:
    return name.strip('"[]')


def _items(select: str) -> Iterator[str]:
    depth = start = 0
    for token in re.finditer(r"""'[^']*'|"[^"]*"|\[[^\]]*\]|[(),]|\Z""", select):
        depth += (token[0] == "(") - (token[0] == ")")
        if not token[0] or (token[0] == "," and depth == 0):
            if item := select[start : token.start()].strip():
                yield item
            start = token.end()
