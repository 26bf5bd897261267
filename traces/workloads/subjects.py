"""What a catalogue offers to ask about: each table's measurements, ids, positions and joins."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from federation.catalogue import Catalogue, Column, Table, TableId
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import Kind
from mediator.yields.quantiles import share_between, value_at

_WHOLE_SKY = 41_253.0
#: Stands in for the values of a column with no quantiles.
_ASSUMED = (0.0, 30.0)


@dataclass(frozen=True, slots=True)
class Measure:
    """A numeric column, and how its values are spread."""

    name: str
    quantiles: tuple[float, ...]
    filled: float = 1.0

    def at(self, share: float) -> float:
        return value_at(self.quantiles, share)

    def share(self, low: float, high: float) -> float:
        """Of all rows, those from `low` to `high` inclusive."""
        return self.filled * share_between(self.quantiles, low, high)


@dataclass(frozen=True, eq=False)
class Subject:
    table: Table
    statistics: TableStatistics
    rows: int
    #: Columns whose values are spread enough to cut ranges from.
    measures: tuple[Measure, ...]
    #: Whole-number columns with few values, and how many.
    categories: Mapping[str, int]
    identifier: Column | None
    sky: tuple[Measure, Measure] | None

    @property
    def sql(self) -> str:
        return table_sql(self.table)


@dataclass(frozen=True, slots=True)
class JoinPath:
    """A join in which a row of `left` meets about one row of `right` at most."""

    left: Subject
    right: Subject
    #: The column of `left` that holds `right`'s identifier; None for a match by position.
    column: str | None
    #: The share of `left`'s rows that are expected to find a partner.
    matched: float


def table_sql(table: Table) -> str:
    return ".".join(identifier(part) for part in (table.site, table.schema, table.name) if part)


@cache
def identifier(name: str) -> str:
    from sqlglot.tokens import Tokenizer

    keyword = name.upper() in Tokenizer.KEYWORDS.keys() - {"DEC", "FIRST"} | {"TOP", "USER"}
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and not keyword:
        return name
    return '"' + name.replace('"', '""') + '"'


def identifying_column(table: Table, statistics: TableStatistics) -> Column | None:
    """The key if it is one column; else a whole-number `…id` that statistics show to be unique."""
    if len(table.key) == 1:
        column = table.column(table.key[0])
        return column if column.type.numeric or column.type.kind is Kind.TEXT else None
    for column in table.columns:
        distinct = statistics.columns.get(column.name, ColumnStatistics()).distinct
        if _is_id(column) and distinct and statistics.rows and distinct >= 0.9 * statistics.rows:
            return column
    return None


def _is_id(column: Column) -> bool:
    whole = column.type.kind is Kind.INTEGER or column.type.scale == 0
    return whole and column.name.lower().endswith("id")


def find_subjects(
    catalogue: Catalogue, statistics: Mapping[TableId, TableStatistics]
) -> list[Subject]:
    """The tables that are known to have rows."""
    return [
        _subject(catalogue.tables[id], known, known.rows)
        for id, known in sorted(statistics.items())
        if known.rows and id in catalogue.tables
    ]


def _subject(table: Table, statistics: TableStatistics, rows: int) -> Subject:
    described = any(known.quantiles for known in statistics.columns.values())
    measures: dict[str, Measure] = {}
    categories = {}
    for column in table.columns:
        known = statistics.columns.get(column.name, ColumnStatistics())
        quantiles = tuple(value for value in known.quantiles if math.isfinite(value))
        if not column.type.numeric or column.name in table.key or _is_id(column):
            continue
        if column.type.kind is Kind.INTEGER and 1 < (known.distinct or 0) <= 50:
            categories[column.name] = round(known.distinct or 0)
        elif len(set(quantiles)) > max(1, len(quantiles) / 2) and "flag" not in column.name.lower():
            measures[column.name] = Measure(column.name, quantiles, 1 - known.null_fraction)
        elif not described and column.type.kind is not Kind.INTEGER:
            measures[column.name] = Measure(column.name, _ASSUMED)
    sky = None
    if table.sky and not described:
        sky = _assumed_sky(table.sky, statistics.sky_area_deg2 or _WHOLE_SKY)
    elif table.sky and measures.keys() >= set(table.sky):
        sky = measures[table.sky[0]], measures[table.sky[1]]
    others = [measure for name, measure in measures.items() if name not in (table.sky or ())]
    id_column = identifying_column(table, statistics)
    return Subject(table, statistics, rows, tuple(others or sky or ()), categories, id_column, sky)


def _assumed_sky(names: tuple[str, str], area: float) -> tuple[Measure, Measure]:
    """An even patch of this area, centred on ra 180 and dec 0."""
    side = math.sqrt(min(1.0, area / _WHOLE_SKY))
    decs = tuple(math.degrees(math.asin(side * step / 16)) for step in range(-16, 17))
    return Measure(names[0], (180 - 180 * side, 180 + 180 * side)), Measure(names[1], decs)


def find_joins(left: Subject, subjects: Sequence[Subject]) -> list[JoinPath]:
    links = []
    names = {column.name for column in left.table.columns}
    for right in subjects:
        theirs = {column.name for column in right.table.columns}
        same_site = left.table.site == right.table.site
        # Two views of one table have nothing to tell each other.
        if same_site and (names <= theirs or theirs <= names):
            continue
        matched = min(1.0, right.rows / left.rows)
        if column := _reference(left, right):
            known = left.statistics.columns.get(column, ColumnStatistics())
            # A column of few values is mostly a stand-in for none, or names a parent.
            parent = min(1.0, right.rows / known.distinct) if known.distinct else matched
            sparse = len(set(known.quantiles)) < len(known.quantiles) / 2
            share = min(matched if sparse else parent, 1 - known.null_fraction)
            links.append(JoinPath(left, right, column, share))
        elif left.sky and right.sky and not same_site:
            links.append(JoinPath(left, right, None, matched / 2))
    return links


def _reference(left: Subject, right: Subject) -> str | None:
    """The column named as the other's identifier: `objID`, `bestObjID`, or `star_id` for `id`."""
    if right.identifier is None:
        return None
    wanted = right.identifier.name.lower()
    spellings = [wanted, f"best{wanted}"]
    if wanted == "id":
        stem = right.table.name.lower()
        spellings = [f"{name}{gap}id" for name in (stem, stem.rstrip("s")) for gap in ("_", "")]
    alike = {
        column.name.lower(): column.name
        for column in left.table.columns
        if column.type.kind is right.identifier.type.kind
    }
    return next((alike[name] for name in spellings if name in alike), None)
