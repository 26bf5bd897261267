"""What a schema folder would hold, asked of the sites themselves."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from federation.catalogue import Catalogue, TableId
from federation.errors import BypassYieldError
from federation.settings import Settings
from federation.sql.tree import Scan
from federation.sql.walk import find
from federation.statistics import TableStatistics
from mediator.planner import localise
from mediator.planner.statements import Statements
from mediator.planner.templates import lex
from traces.logs import Log
from traces.replay.player import in_any_dialect
from traces.replay.sweep import scratch
from traces.schema_folder.reader import Schema


def schema_of_sites(
    settings: Settings, log: Log | None = None, progress: Callable[[int, int], None] | None = None
) -> Schema:
    """With a log, only the tables that it reads are probed: an archive may have thousands."""
    with scratch(settings) as mediator:
        for error in mediator.registry.down.values():
            raise error
        catalogue = mediator.catalogue
        statistics = dict.fromkeys(catalogue.tables, TableStatistics(None))
        wanted = list(catalogue.tables if log is None else _tables_read(log, catalogue))
        for done, id in enumerate(wanted, 1):
            statistics[id] = mediator.statistics(catalogue.tables[id])
            if progress:
                progress(done, len(wanted))
    links = {name: site.cost_per_byte for name, site in settings.sites.items()}
    views = frozenset(id for id, table in catalogue.tables.items() if table.view)
    return Schema(catalogue, statistics, links, (), views)


def _tables_read(log: Log, catalogue: Catalogue) -> dict[TableId, None]:
    statements, tables = Statements(catalogue), dict[TableId, None]()
    templates = {(lex(record.statement).key, record.dialect): record for record in log.records}
    for record in templates.values():
        with suppress(BypassYieldError):
            query = localise(in_any_dialect(statements.bind, record).query, catalogue)
            tables.update((scan.table.id, None) for scan in find(query, Scan))
    return tables
