"""Names that mean the same rows at every mediator, whatever it calls the site or logs in as.

A name is a word for the table, then the cell if any, and the column. The word is a digest of
the site's identity, its release and version, and the table's name and schema. So mediators that
differ in any of these have no name in common.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from federation.catalogue import Catalogue, TableId
from federation.errors import QueryError
from federation.sites.identity import address_of
from mediator.objects import Anchor, Cell, Extent, ObjectId
from mediator.sites.registry import SiteRegistry
from mediator.sites.snapshots import digest, fingerprint

_WORD = 20
_PLACE = re.compile(r"(?:(-1|\d{1,2})/(\d{1,6})/(-?\d{1,6}))?\.(.*)", re.DOTALL | re.ASCII)

Layer = tuple[TableId, Anchor | None]


class Names:
    """Its owner holds the cache's lock."""

    def __init__(
        self, registry: SiteRegistry, anchored: Iterable[Layer], growing: Sequence[str]
    ) -> None:
        """Rows are appended to the `growing` tables, which therefore have no release to share."""
        self._growing = growing
        self._withheld: set[TableId] = set()
        self._registry = registry
        self._seen: tuple[Catalogue | None, dict[str, str]] = None, {}
        self._words: dict[Layer, str | None] = dict.fromkeys(anchored)
        self._layers: dict[str, Layer] = {}

    def word(self, table: TableId, anchor: Anchor | None = None) -> str | None:
        self._follow()
        if (table, anchor) not in self._words:
            self._enter((table, anchor))
        return self._words[table, anchor]

    def table(self, word: str) -> TableId | None:
        self._follow()
        return self._layers.get(word, (None, None))[0]

    def of_key(self, key: str) -> str | None:
        """A policy's key is its layer as a JSON list, and then the same as a name."""
        (site, table, *anchor), end = json.JSONDecoder().raw_decode(key)
        word = self.word(TableId(site, table), Anchor(*anchor) if anchor else None)
        return word and word + key[end:]

    def id(self, name: str) -> ObjectId | None:
        self._follow()
        layer, place = self._layers.get(name[:_WORD]), _PLACE.fullmatch(name, _WORD)
        if layer is None or place is None:
            return None
        cell = Cell(*map(int, place.group(1, 2, 3))) if place[1] else None
        return ObjectId(Extent(layer[0], cell, layer[1]), place[4])

    def _follow(self) -> None:
        registry = self._registry
        if self._seen != (registry.catalogue, registry.versions):
            self._seen = registry.catalogue, dict(registry.versions)
            layers = {*self._words, *((table, None) for table in registry.catalogue.tables)}
            self._words, self._layers, self._withheld = {}, {}, set()
            for name in self._growing:
                with suppress(QueryError):
                    id, tables = registry.catalogue.find_table(name).id, registry.catalogue.tables
                    self._withheld |= {
                        id,
                        *(t for t in tables if t.site == id.site and tables[t].view),
                    }
            for layer in sorted(layers, key=str):
                self._enter(layer)

    def _enter(self, layer: Layer) -> None:
        (id, anchor), registry = layer, self._registry
        ids = [id, *([TableId(id.site, anchor.table)] if anchor else [])]
        tables = [
            registry.catalogue.tables[each] for each in ids if each in registry.catalogue.tables
        ]
        self._words[layer] = None
        if len(tables) == len(ids) and self._withheld.isdisjoint(ids):
            site = registry.sites[id.site]
            identity = site.settings.identity or address_of(site.settings.url)
            release = site.settings.release, registry.versions.get(id.site)
            schema = [(fingerprint(table), table.collation) for table in tables]
            word = digest([identity, site.kind, release, id.name, anchor, schema])[:_WORD]
            # One database under two site names is shared under the first alone.
            if self._layers.setdefault(word, layer) == layer:
                self._words[layer] = word
