"""Comparing, across sites, values of the types that travel as their site's text.

The text of a value is not the value: `10 days` sorts before `9 days`. A type is compared only where
a rule here gives its site's answer, and is otherwise refused.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from federation.semantics.values import (
    BIGINT,
    INTERVAL,
    NULL,
    TEXT,
    Value,
    computed,
    described,
    listed,
    quoted,
)
from federation.types import ANY, Kind

if TYPE_CHECKING:
    from federation.semantics.dialect import Dialect

#: Equal values are written alike. Those of the first set also sort as their text does.
_ORDERED = {"uuid", "macaddr", "macaddr8", "year"}
_CANONICAL = _ORDERED | {"enum", "set", "inet", "cidr", "inet4", "inet6", "money", "oid", "varbit"}
_CANONICAL |= {"_bool", "_int2", "_int4", "_int8", "_date", "_uuid", "bit", "mysql uuid"}
#: A site compares these with text as text.
_TEXTUAL = {"enum", "set", "citext", "uuid", "mysql uuid"}
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
#: PostgreSQL's usual style, with each part's length in microseconds as comparisons take it.
_PARTS = {"years?": 360 * 86_400_000_000, "mons?": 30 * 86_400_000_000, "days?": 86_400_000_000}
_CLOCK = r"([-+]?)(\d+):(\d\d):(\d\d(?:\.\d+)?)"
_INTERVAL = "".join(rf"([-+]?\d+ {unit} ?)?" for unit in _PARTS) + f"({_CLOCK})?"


def is_other(value: Value) -> bool:
    return value.kind is Kind.OTHER and all(value.type is not t for t in (NULL, INTERVAL, ANY))


def key(dialect: Dialect, value: Value, *, ordered: bool) -> Value:
    """What DuckDB must group or sort by."""
    dialect.unsure(f"the cache does not compute on {described(value.type)} values")
    base, labels = value.type.base, value.type.labels
    if base in (_ORDERED if ordered else _CANONICAL):
        return value
    if base == "enum" and labels:
        listing = ", ".join(map(quoted, json.loads(labels)))
        place = computed(f"list_position([{listing}], {value.raw})", BIGINT, value)
        unknown = f"{value.raw} IS NOT NULL AND {place.raw} IS NULL"
        return place.checked(dialect.fault(unknown, f"{described(value.type)} has a new label"))
    if base == "interval":
        return _microseconds(dialect, value)
    if base == "citext" and not ordered:
        beyond = f"strlen({value.raw}) <> length({value.raw})"
        reason = "citext that is not ASCII cannot be compared across sites"
        return computed(f"lower({value.raw})", TEXT, value).checked(dialect.fault(beyond, reason))
    return dialect.refuse(_left_to_site(f"{'order' if ordered else 'compare'} {listed([value])}"))


def comparable(dialect: Dialect, values: Sequence[Value], *, ordered: bool) -> list[Value]:
    """Keys for values of which at least one `is_other`."""
    first = next(filter(is_other, values)).type
    dialect.unsure(f"the cache does not compute on {described(first)} values")
    columns = [value for value in values if value.kind is Kind.TEXT and value.const is None]
    if columns and first.base in _TEXTUAL and not (ordered and first.base != "citext"):
        texts = [v._replace(type=TEXT) if is_other(v) else v for v in values]
        return dialect.comparable(texts, ordered=ordered)
    if first.base == "year" and any(value.type.numeric for value in values):
        years = [computed(f"{v.raw}::BIGINT", BIGINT, v) if is_other(v) else v for v in values]
        return dialect.comparable(years, ordered=ordered)
    keys = []
    for value in values:
        if value.type is INTERVAL and first.base == "interval":
            keys.append(computed(f"CAST(epoch_us({value.raw}) AS HUGEINT)", BIGINT, value))
        elif value.type is NULL:
            keys.append(value)
        elif _is_alike(value, first.base, first.labels):
            keys.append(key(dialect, value._replace(type=first), ordered=ordered))
        else:
            dialect.refuse(_left_to_site(f"compare {listed(values)}"))
    return keys


def _is_alike(value: Value, base: str, labels: str) -> bool:
    """Whether it is of this type, or a constant that is written as the site writes that type."""
    if is_other(value):
        return (value.type.base, value.type.labels) == (base, labels)
    if not (value.kind is Kind.TEXT and isinstance(value.const, str)):
        return False
    if labels:
        return value.const in json.loads(labels)
    return base in ("citext", "interval") or (base == "uuid" and bool(_UUID.fullmatch(value.const)))


def _microseconds(dialect: Dialect, value: Value) -> Value:
    def number(pattern: str, group: int, type: str = "HUGEINT") -> str:
        found = f"regexp_extract({value.raw}, '{pattern}', {group})"
        return f"CAST(CASE {found} WHEN '' THEN '0' ELSE {found} END AS {type})"

    days = " + ".join(f"{number(rf'(-?[0-9]+) {unit}', 1)} * {n}" for unit, n in _PARTS.items())
    seconds = f"CAST({number(_CLOCK, 4, 'DECIMAL(18,6)')} * 1000000 AS HUGEINT)"
    clock = f"({number(_CLOCK, 2)} * 60 + {number(_CLOCK, 3)}) * 60000000 + {seconds}"
    sign = f"CASE regexp_extract({value.raw}, '{_CLOCK}', 1) WHEN '-' THEN -1 ELSE 1 END"
    odd = f"NOT regexp_full_match({value.raw}, '{_INTERVAL}')"
    checks = dialect.fault(odd, "an interval in this style cannot be compared across sites")
    return computed(f"({days} + {sign} * ({clock}))", BIGINT, value).checked(checks)


def _left_to_site(what: str) -> str:
    return f"only a site can {what} values; do that in a sub-select on one site, or cast to text"
