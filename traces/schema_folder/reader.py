"""Reads a schema folder into a catalogue and statistics."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from federation.catalogue import Catalogue, Column, Cone, SiteFunction, Table, TableId, matching
from federation.counts import format_names
from federation.errors import InputError, did_you_mean
from federation.kinds import KINDS
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import DEFAULT_WIDTH, Kind
from traces.schema_folder.sheets import FORMAT, NONE, SheetRow, read_sheet
from traces.schema_folder.sql_types import read_type
from traces.schema_folder.views import view_columns

DEFAULT_SITE = "archive"
_WHOLE_SKY = 41_253
_DEFAULT_KIND = "skyserver"


@dataclass(frozen=True, slots=True)
class Schema:
    catalogue: Catalogue
    statistics: dict[TableId, TableStatistics]
    #: By site.
    cost_per_byte: dict[str, float]
    #: Which sizes are assumed, and which defaults were taken.
    notes: tuple[str, ...]
    #: Their rows are their bases', so they add nothing to the federation's size.
    views: frozenset[TableId] = frozenset()


@dataclass(slots=True)
class _Draft:
    """A table or a view, as far as it has been read."""

    site: str
    schema: str
    name: str
    columns: dict[str, Column] = field(default_factory=dict)
    statistics: dict[str, ColumnStatistics] = field(default_factory=dict)
    view: SheetRow | None = None
    size: SheetRow | None = None
    built: tuple[Table, TableStatistics] | None = None
    building: bool = False


def read_schema(folder: Path | str) -> Schema:
    path = Path(folder)
    if not path.is_dir():
        raise InputError(f"{path} is no folder; a schema is a folder with columns.csv and rows.csv")
    try:
        return _FolderReader(path).schema()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


class _FolderReader:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.notes: list[str] = []
        #: For each remark, the names of the tables or columns that it applies to.
        self.remarks: dict[str, list[str]] = {}
        #: In a folder that we wrote, names that differ in letter case are different tables.
        self.exact = False
        self.kinds: dict[str, str] = {}
        self.costs: dict[str, float] = {}
        self.drafts: dict[str, list[_Draft]] = {}

    def schema(self) -> Schema:
        for entry in self._sheet("sites", "site"):
            self._add_site(entry)
        for entry in self._sheet("columns", "table", "column", "sql_type"):
            self._add_column(entry)
        if not self.drafts:
            raise InputError(f"{self.folder} has no columns.csv, or one that lists no column")
        self._add_views(list(self._sheet("views", "view", "base")))
        for entry in self._sheet("rows", "table", "rows"):
            self._add_size(entry)
        drafts = [draft for named in self.drafts.values() for draft in named]
        built = [self._build(draft) for draft in drafts]
        functions = [self._function(entry) for entry in self._sheet("functions", "function")]
        tables = [table for table, _ in built]
        catalogue = Catalogue(tables, self.kinds, functions, open_site=next(iter(self.kinds)))
        notes = [f"{remark}: {format_names(names, 20)}" for remark, names in self.remarks.items()]
        statistics = {table.id: statistics for table, statistics in built}
        views = frozenset(table.id for table in tables if table.view)
        return Schema(catalogue, statistics, self.costs, (*self.notes, *notes), views)

    def _sheet(self, name: str, *required: str) -> Iterator[SheetRow]:
        return read_sheet(self.folder, name, required, self.notes)

    def _remark(self, remark: str, name: str) -> None:
        self.remarks.setdefault(remark, []).append(name)

    def _amount(self, entry: SheetRow, name: str, most: float = math.inf) -> float | None:
        """People do not give widths and areas to a thousandth, so `2.000` is two thousand."""
        if self.exact or not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", entry[name]):
            return entry.number(name)
        thousands = float(entry.count(name) or 0)
        if thousands > most:
            return thousands / 1000
        self._remark(f"values of {name} read as thousands", entry[name])
        return thousands

    def _add_site(self, entry: SheetRow) -> None:
        if (entry.count("format") or FORMAT) > FORMAT:
            raise entry.error("a newer bypass-yield wrote this folder; upgrade to read it")
        self.exact = bool(entry["format"])
        kind = entry["kind"].lower().replace("mariadb", "mysql") or _DEFAULT_KIND
        if kind not in KINDS:
            hint = did_you_mean(kind, KINDS) or f"; the kinds are {', '.join(KINDS)}"
            raise entry.error(f"unknown kind {kind}{hint}")
        cost = entry.number("cost_per_byte")
        if cost == 0:
            raise entry.error("cost_per_byte must be above 0")
        self.kinds[entry["site"]], self.costs[entry["site"]] = kind, cost or 1.0

    def _site(self, entry: SheetRow) -> str:
        name = entry["site"] or next(iter(self.kinds), DEFAULT_SITE)
        if name not in self.kinds:
            if found := matching(name, self.kinds, str):
                return found[0]
            self.kinds[name], self.costs[name] = _DEFAULT_KIND, 1.0
            self._remark("sites taken to be of kind skyserver", name)
        return name

    def _find(self, entry: SheetRow, column: str, site: str) -> _Draft | None:
        found = [
            draft
            for draft in self.drafts.get(entry[column].lower(), ())
            if site.lower() in ("", draft.site.lower())
            and draft.schema.lower() == entry["schema"].lower()
        ]
        if self.exact and column == "table":
            found = [draft for draft in found if draft.name == entry[column]]
        if len(found) > 1:
            raise entry.error(f"several sites have {entry[column]}; name one in a site column")
        return found[0] if found else None

    def _add_draft(self, entry: SheetRow, column: str, site: str) -> _Draft:
        draft = _Draft(site, entry["schema"], entry[column])
        self.drafts.setdefault(draft.name.lower(), []).append(draft)
        return draft

    def _add_column(self, entry: SheetRow) -> None:
        site, name = self._site(entry), entry["column"]
        draft = self._find(entry, "table", site) or self._add_draft(entry, "table", site)
        if not name or not entry["sql_type"]:
            raise entry.error("column or sql_type is blank")
        if name in draft.columns:
            self._remark("columns listed twice, of which the first counts", f"{draft.name}.{name}")
            return
        type = entry.parse("type_detail", lambda detail: read_type(entry["sql_type"], detail))
        about = entry["unit"], entry["ucd"], entry["description"]
        draft.columns[name] = Column(name, type, entry.flag("nullable", True), *about)
        width = None
        if type.fixed_width is None:
            unknown = entry["bytes"].lower() in ("max", "-1")
            width = None if unknown else self._amount(entry, "bytes")
            if width is None:
                remark = f"columns of no stated width, taken to be at most {DEFAULT_WIDTH} bytes"
                self._remark(remark, f"{draft.name}.{name}")
        if type.kind is Kind.OTHER:
            self._remark("columns of a type that is only passed on", f"{draft.name}.{name}")
        if width is not None or entry["quantiles"] or entry["distinct"] or entry["null_fraction"]:
            draft.statistics[name] = ColumnStatistics(
                entry.parse("quantiles", lambda cell: tuple(json.loads(cell or "[]"))),
                entry.number("distinct"),
                entry.number("null_fraction") or 0.0,
                width,
            )

    def _add_views(self, waiting: list[SheetRow]) -> None:
        """A view may be listed before its base, so repeat until no more can be added."""
        while ready := [view for view in waiting if self._find(view, "base", view["site"])]:
            for view in ready:
                waiting.remove(view)
                base = self._find(view, "base", view["site"])
                assert base is not None
                draft = self._find(view, "view", base.site)
                (draft or self._add_draft(view, "view", base.site)).view = view
        for view in waiting:
            self._remark("views left out, as their base is not listed", view["view"])

    def _add_size(self, entry: SheetRow) -> None:
        draft = self._find(entry, "table", entry["site"])
        if draft is None:
            hint = did_you_mean(entry["table"], (named[0].name for named in self.drafts.values()))
            self.notes.append(entry.error(f"no table {entry['table']} has columns{hint}").message)
        elif draft.size is not None and draft.size.cells != entry.cells:
            raise entry.error(f"{draft.name} is on line {draft.size.line} too; remove one")
        else:
            draft.size = entry

    def _build(self, draft: _Draft) -> tuple[Table, TableStatistics]:
        if draft.built is not None:
            return draft.built
        size = draft.size or SheetRow(self.folder, 0, {})
        rows, area = size.count("rows"), self._amount(size, "sky_area_deg2", _WHOLE_SKY) or None
        key: tuple[str, ...] | None = None
        sky: tuple[str, ...] = ()
        if draft.view is not None:
            base, inherited, names = self._inherit(draft, draft.view)
            if rows is None and (rows := inherited.rows) is not None:
                self._remark("views taken to have all their base's rows", draft.name)
            area = area or inherited.sky_area_deg2
            key, sky = _renamed(base.key, names), _renamed(base.sky or (), names)
        columns = tuple(draft.columns.values())
        if size["key"]:
            key = _named_columns(size, "key", columns)
        elif key is None and (key := _conventional_key(columns, rows)):
            self._remark("tables whose leading id column is taken to be their key", draft.name)
        sky = _named_columns(size, "sky", columns) if size["sky"] else sky or _position(columns)
        if len(sky) not in (0, 2):
            raise size.error("sky must name two columns, such as ra dec")
        if rows is None:
            self._remark("tables with no row count, which are never cached whole", draft.name)
        elif size["basis"]:
            self._remark(f"row counts ({size['basis']})", draft.name)
        table = Table(
            draft.site,
            draft.name,
            columns,
            draft.schema,
            key or (),
            key_enforced=size.flag("key_enforced", bool(key)),
            locator=size["locator"],
            sky=(sky[0], sky[1]) if sky else None,
            sky_declared=size.flag("sky_declared", bool(sky)),
            description=size["description"],
            collation=size["collation"],
            view=size.flag("view", draft.view is not None),
        )
        draft.built = table, TableStatistics(rows, draft.statistics, area)
        return draft.built

    def _inherit(
        self, draft: _Draft, view: SheetRow
    ) -> tuple[Table, TableStatistics, dict[str, str]]:
        """Give a view its columns. Returns its base, and its names for the base's columns."""
        if draft.building:
            raise view.error(f"the view {draft.name} is its own base")
        draft.building = True
        source = self._find(view, "base", draft.site)
        assert source is not None
        base, statistics = self._build(source)
        if draft.columns:
            return base, statistics, {name: name for name in draft.columns}
        names: dict[str, str] = {}
        for column, origin in view.parse(
            "columns", lambda cell: [*view_columns(cell, base.columns)]
        ):
            draft.columns.setdefault(column.name, column)
            if origin is None:
                remark = "computed view columns, typed by their CAST or else as doubles"
                self._remark(remark, f"{draft.name}.{column.name}")
                continue
            names.setdefault(origin.name, column.name)
            if origin.name in statistics.columns:
                draft.statistics[column.name] = statistics.columns[origin.name]
        return base, statistics, names

    def _function(self, entry: SheetRow) -> SiteFunction:
        cone = None
        if entry["cone_table"]:
            if not (degrees := entry.number("degrees_per_unit")):
                raise entry.error("a cone needs degrees_per_unit")
            cone = Cone(entry["cone_table"], degrees)
        returns = None
        if entry["sql_type"]:
            returns = entry.parse("type_detail", lambda cell: read_type(entry["sql_type"], cell))
        columns = entry.parse("columns", _function_columns)
        name = entry["function"]
        return SiteFunction(self._site(entry), name, entry["schema"], returns, columns, cone)


def _function_columns(cell: str) -> tuple[Column, ...]:
    return tuple(Column(name, read_type(*type)) for name, *type in json.loads(cell or "[]"))


def _renamed(columns: Sequence[str], names: dict[str, str]) -> tuple[str, ...]:
    return tuple(names[name] for name in columns) if names.keys() >= set(columns) else ()


def _named_columns(entry: SheetRow, cell: str, columns: Sequence[Column]) -> tuple[str, ...]:
    """Names apart by spaces or commas, or a JSON list for names that hold those."""
    if entry[cell] == NONE:
        return ()
    written = entry[cell].replace(",", " ").replace(";", " ").split()
    if entry[cell].startswith("["):
        written = entry.parse(cell, lambda text: list(map(str, json.loads(text))))
    known = [column.name for column in columns]
    for name in written:
        if not matching(name, known, str):
            raise entry.error(f"{entry['table']} has no column {name}{did_you_mean(name, known)}")
    return tuple(matching(name, known, str)[0] for name in written)


def _position(columns: Sequence[Column]) -> tuple[str, ...]:
    numeric = {column.name.lower(): column.name for column in columns if column.type.numeric}
    return _renamed(("ra", "dec"), numeric)


def _conventional_key(columns: Sequence[Column], rows: int | None) -> tuple[str, ...]:
    """A leading integer `…id`, if it can number the rows and the table is no list of pairs."""
    first, name = columns[0], columns[0].name.lower()
    whole = first.type.kind is Kind.INTEGER or first.type.scale == 0
    pairs = name != "id" and len(columns) > 1 and columns[1].name.lower().endswith(name)
    fits = first.type.kind is Kind.DECIMAL or (rows or 0) <= 2**first.type.bits
    return (first.name,) if name.endswith("id") and whole and fits and not pairs else ()
