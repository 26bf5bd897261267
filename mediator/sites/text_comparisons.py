"""Whether a TAP archive compares text as the cache does.

An archive may give `=` a meaning of its own: at SIMBAD, `otype = 'Star..'` takes in sub-types. So
unless the settings vouch for it, a comparison is tried at the archive before an answer that was
computed from it is given. It agrees if every value that the archive finds passes it here too.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from federation.catalogue import Table
from federation.errors import QueryError, SiteError
from federation.io_context import IOContext
from federation.kinds import KINDS
from federation.semantics import NotIdenticalError
from federation.sites.archive_protocol import TapArchive
from federation.sites.samples import COUNT_ROWS
from federation.sql.lineage import Lineage
from federation.sql.tree import Expr, Item, Literal, Nested, Op, Query, Ref, Scan, Select, number
from federation.sql.walk import find, walk
from federation.types import Kind
from mediator.objects import Extent
from mediator.sites.notes import Notes
from mediator.sites.snapshots import digest
from mediator.store.file import CacheFile

if TYPE_CHECKING:
    from mediator.sites.registry import SiteRegistry

_OPERATORS = {"=": "=", "<>": "=", "same": "=", "in": "in", "like": "like"}
#: The most constants in one statement's comparisons, and values that one of them may find.
_MOST_CONSTANTS, _MOST_VALUES = 50, 200
_VOUCH = "set plain_text for its site if the archive compares text as SQL does"


class Comparison(NamedTuple):
    """Of a column with constants."""

    table: Table
    column: str
    op: str
    constants: tuple[str, ...]

    def found_at(self, archive: TapArchive, io: IOContext) -> list[object]:
        """The values that pass it there, or one more than the most that are looked at."""
        ref, most = Ref("t", self.column), number(_MOST_VALUES + 1)
        test = Op(self.op, (ref, *(Literal("text", text) for text in self.constants)))
        query = Select(
            (Item("value", ref),), Scan(self.table, "t"), test, distinct=True, limit=most
        )
        return list(archive.probe(query, io).column(0).to_pylist())

    def holds(self, value: object) -> bool:
        if self.op != "like":
            return value in self.constants
        wildcards = {"%": ".*", "_": "."}
        pattern = "".join(wildcards.get(each) or re.escape(each) for each in self.constants[0])
        return re.fullmatch(pattern, str(value), re.DOTALL) is not None


class TextComparisons:
    def __init__(self, registry: SiteRegistry, file: CacheFile) -> None:
        self._registry = registry
        self.verdicts = Notes(file, "comparisons", 2_000_000)

    def untried(
        self, site: str, query: Query, rows: Callable[[Table], int | None]
    ) -> list[Comparison]:
        """Raises `NotIdenticalError` if one differs at the archive, or cannot be tried."""
        adapter = self._registry.sites[site]
        if not KINDS[adapter.kind].own_comparisons or adapter.settings.plain_text:
            return []
        found = list(dict.fromkeys(_comparisons(query)))
        if found and adapter.settings.plain_text is False:
            raise NotIdenticalError("the archive has its own way to compare text")
        if sum(len(each.constants) for each in found) > _MOST_CONSTANTS:
            raise NotIdenticalError(f"it compares too many texts to try them; {_VOUCH}")
        verdicts = {each: self.verdicts.get(adapter.settings, self._key(each)) for each in found}
        for each, verdict in verdicts.items():
            if verdict is False:
                raise NotIdenticalError(_differs(each))
            indexed = each.op != "like" and each.table.column(each.column).indexed
            size = rows(each.table)
            if verdict is None and not indexed and (size is None or size > COUNT_ROWS):
                raise NotIdenticalError(f"{each.table.id} is too large to try it on; {_VOUCH}")
        return [each for each, verdict in verdicts.items() if verdict is None]

    def objection(self, comparisons: Sequence[Comparison], io: IOContext) -> str:
        """Tries them at the archive. Empty if all agree."""
        for each in comparisons:
            site = self._registry.sites[each.table.site]
            agrees = self.verdicts.get(site.settings, self._key(each))
            if agrees is None:
                try:
                    values = site.at_archive(each.found_at, io)
                except (QueryError, SiteError) as error:
                    return f"a comparison of {each.column} could not be tried: {error.message}"
                agrees = len(values) <= _MOST_VALUES and all(map(each.holds, values))
                self.verdicts.put(site.settings, self._key(each), agrees)
            if not agrees:
                return _differs(each)
        return ""

    def _key(self, each: Comparison) -> str:
        return digest([each.table.id, self._registry.release(Extent(each.table.id)), *each[1:]])


def _differs(each: Comparison) -> str:
    return f"the archive was not seen to compare {each.column} with these texts as the cache does"


def _comparisons(query: Query) -> Iterator[Comparison]:
    tables, lineage = {scan.alias: scan.table for scan in find(query, Scan)}, Lineage(query)

    def is_text(expr: Expr | None) -> bool:
        columns = map(lineage.column, find(expr, Ref, nested=False)) if expr else ()
        return any(column and column.type.kind is Kind.TEXT for column in columns)

    for node in walk(query):
        if isinstance(node, Op) and node.op in _OPERATORS and any(map(is_text, node.args)):
            column, *others = node.args[:: -1 if isinstance(node.args[0], Literal) else 1]
            texts = tuple(o.text for o in others if isinstance(o, Literal) and o.kind == "text")
            plain = len(texts) == len(others) and (
                node.op != "like" or node.args[1:] == (others[0],)
            )
            if plain and isinstance(column, Ref) and column.source in tables:
                yield Comparison(tables[column.source], column.name, _OPERATORS[node.op], texts)
                continue
            # Such as a CASE that is compared with a number: its own tests are seen in their turn.
            if not any(isinstance(arg, Literal) and arg.kind != "text" for arg in node.args):
                raise NotIdenticalError(f"it compares text in a way that cannot be tried; {_VOUCH}")
        elif isinstance(node, Nested) and is_text(node.operand):
            raise NotIdenticalError(f"it compares text in a way that cannot be tried; {_VOUCH}")
