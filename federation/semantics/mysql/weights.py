"""The weights of `utf8mb4_general_ci`: a letter weighs as its capital without accents."""

from __future__ import annotations

import unicodedata
from typing import TYPE_CHECKING

from federation.semantics.values import quoted

if TYPE_CHECKING:
    import duckdb

#: Latin, accents, Greek, punctuation and signs, mathematics, Chinese, and all beyond 16 bits.
RANGES = (
    (0x1, 0x17F),
    (0x300, 0x33F),
    (0x391, 0x3C9),
    (0x2010, 0x2125),
    (0x2200, 0x22FF),
    (0x4E00, 0x9FFF),
    (0x10000, 0x10FFFF),
)
KNOWN = "".join(f"{chr(first)}-{chr(last)}" for first, last in RANGES)

_LAST_LETTER = 0x3C9


def _weight(character: str) -> str:
    base = unicodedata.normalize("NFD", character)[0]
    capital = "S" if base == "ß" else base.upper()
    return capital if len(capital) == 1 else base


def prepare(connection: duckdb.DuckDBPyConnection) -> None:
    codes = (code for first, last in RANGES for code in range(first, min(last, _LAST_LETTER) + 1))
    changed = [c for c in map(chr, codes) if _weight(c) != c]
    before, after = quoted("".join(changed)), quoted("".join(map(_weight, changed)))
    # All characters beyond 16 bits weigh the same.
    short = r"regexp_replace(t, '[\x{10000}-\x{10FFFF}]', chr(65533), 'g')"
    connection.execute(
        "CREATE OR REPLACE MACRO general_weights(t) AS CASE WHEN strlen(t) = length(t)"
        f" THEN upper(t) ELSE translate({short}, {before}, {after}) END"
    )
