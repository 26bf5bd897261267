"""What the cache holds, for people: as a list, and as plain SQLite tables."""

from __future__ import annotations

import datetime
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from federation.catalogue import Catalogue, Column, Table, TableId
from federation.errors import InputError
from federation.types import type_of_field
from mediator.cache.regions import bounds
from mediator.objects import Anchor, Extent
from mediator.store.manifest import Stored
from mediator.store.scans import scan_of
from mediator.store.store import Store

_Group = tuple[TableId, bool, Anchor | None, frozenset[str]]


def describe(stored: Stored) -> dict[str, Any]:
    extent, recipe = stored.id.extent, stored.layout.recipe
    loaded = datetime.datetime.fromtimestamp(stored.layout.made, datetime.UTC)
    return {
        "object": str(stored.id),
        "site": extent.table.site,
        "table": str(recipe.tables[0] if recipe else extent.table),
        "column": recipe.title if recipe else stored.id.column,
        "fragment": recipe is not None,
        "cell": extent.cell and list(extent.cell),
        "bounds": extent.cell and list(bounds(extent.cell)),
        "via": extent.anchor and extent.anchor.table,
        "rows": sum(stored.counts),
        "bytes": stored.size,
        "held": stored.held,
        "loaded": loaded.isoformat(timespec="seconds"),
    }


def describe_spares(store: Store) -> list[dict[str, Any]]:
    """Kept answers may be very many, so there is one entry for those of each table."""
    groups: dict[TableId, list[Stored]] = {}
    for stored in store.objects(spare=True):
        groups.setdefault(stored.recipe.tables[0], []).append(stored)
    return [
        {"table": str(id).rstrip("."), "answers": len(own), "bytes": sum(s.size for s in own)}
        for id, own in sorted(groups.items())
    ]


def export(store: Store, catalogue: Catalogue, path: Path, only: str | None) -> dict[str, int]:
    """Write each cached table, with the columns that are cached. Returns the rows of each.

    Cells that have the same columns make one table, `NAME_cells`.
    """
    from federation.files.writer import write_table

    wanted = None if only is None else catalogue.find_table(only).id
    ids = [s.id for s in store.objects() if not s.layout.recipe]
    ids = [id for id in ids if wanted in (None, id.extent.table)]
    objects = [stored for id in ids for stored in (store.use([id]) or {}).values()]
    try:
        if not objects:
            raise InputError(f"nothing {f'of {wanted} ' if wanted else ''}is cached to export")
        written: dict[str, int] = {}
        for (id, in_cells, _, names), extents in _groups(objects).items():
            table = _with_derived(store, catalogue.tables[id], next(iter(extents.values())))
            columns = [column.name for column in table.columns if column.name in names]
            scan = scan_of(store, table, columns, extents, {})
            shared = sum(other.name.lower() == id.name.lower() for other in catalogue.tables) > 1
            name = (f"{id.site}_{id.name}" if shared else id.name) + "_cells" * in_cells
            name += f"_{len(written) + 1}" * (name in written)
            write_table(path, name, scan.schema, scan.batches())
            written[name] = sum(sum(group[0].counts) for group in extents.values())
        return written
    finally:
        store.release(objects)


def _groups(objects: list[Stored]) -> dict[_Group, dict[Extent, list[Stored]]]:
    extents: dict[Extent, list[Stored]] = {}
    for stored in objects:
        extents.setdefault(stored.id.extent, []).append(stored)
    groups: dict[_Group, dict[Extent, list[Stored]]] = {}
    for extent, own in extents.items():
        names = frozenset(name for stored in own for name in stored.columns)
        key = (extent.table, extent.cell is not None, extent.anchor, names)
        groups.setdefault(key, {})[extent] = own
    return groups


def _with_derived(store: Store, table: Table, objects: list[Stored]) -> Table:
    """Derived columns are in no catalogue, so their types are read off their chunks."""
    known = {column.name for column in table.columns}
    derived = [
        Column(name, type_of_field(pa.field(name, store.read(chunks[0]).type)))
        for stored in objects
        for name, chunks in stored.columns.items()
        if name not in known
    ]
    return replace(table, columns=(*table.columns, *derived))
