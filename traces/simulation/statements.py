"""From a logged statement to its sub-queries' demands, planning each template only once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from cachetools import FIFOCache

from federation.catalogue import TableId
from federation.errors import BypassYieldError
from federation.sql.tree import Call, FunctionScan, Literal, Query, SiteCall
from federation.sql.walk import walk
from mediator.cache.advice.demands import Demand, Pattern, Patterns
from mediator.cache.regions.footprints import as_written
from mediator.objects import ANY_TABLE
from mediator.planner import Plan, Planner, SubQuery, localise
from mediator.planner.sites import is_volatile
from mediator.planner.templates import LexedSql, lex
from traces.schema_folder import Schema
from traces.simulation.sizes import result_width

_KEPT_TEMPLATES = 20_000


class Outline(NamedTuple):
    """A sub-query, but for its constants."""

    name: str
    site: str
    pattern: Pattern
    width: float
    cacheable: bool
    volatile: bool
    #: The first that it reads.
    table: TableId


class StatementReader:
    def __init__(self, schema: Schema, patterns: Patterns) -> None:
        self._schema = schema
        self._patterns = patterns
        self._planner = Planner(schema.catalogue)
        #: For each template, the constants on which more depends than a footprint and a LIMIT.
        self._fixed = FIFOCache[tuple[str, ...], tuple[int, ...]](_KEPT_TEMPLATES)
        self._known = FIFOCache[tuple[object, ...], Sequence[Outline] | str](_KEPT_TEMPLATES)

    def read(self, sql: str, dialect: str | None) -> list[tuple[Outline, Demand]] | str:
        """The sub-queries, or why there are none."""
        shape = lex(sql)

        def spell(literal: Literal) -> str:
            if literal.slot is None:
                return literal.text
            return ("-" if literal.text[0] == "-" else "") + shape.value(literal.slot)

        fixed = self._fixed.get(shape.key, ())
        known = self._known.get((shape.key, dialect, fixed, *map(shape.value, fixed)))
        spelling = as_written if known is None else spell
        if known is None:
            known, fixed = self._outline(shape, dialect)
            self._fixed[shape.key] = fixed
            self._known[shape.key, dialect, fixed, *map(shape.value, fixed)] = known
        if isinstance(known, str):
            return known
        return [(outline, outline.pattern.demand(spelling)) for outline in known]

    def subqueries(self, sql: str, dialect: str | None) -> Sequence[SubQuery]:
        """Of a statement that `read` has taken, with their constants. This is far slower."""
        return self._plan(sql, dialect).subqueries

    def _outline(
        self, shape: LexedSql, dialect: str | None
    ) -> tuple[Sequence[Outline] | str, tuple[int, ...]]:
        every = tuple(range(len(shape.constants)))
        try:
            plan = self._plan(shape.sql, dialect)
            queries = [localise(each.query, self._schema.catalogue) for each in plan.subqueries]
        except BypassYieldError as error:
            return error.message, every
        except RecursionError:
            return "the query is nested too deeply", every
        outlines, free, cones = [], set(), False
        for subquery, query in zip(plan.subqueries, queries, strict=True):
            volatile = is_volatile(query)
            cacheable = not volatile
            for node in walk(query):
                if type(node) is Literal:
                    free.add(node.slot)
                elif type(node) in (SiteCall, FunctionScan):
                    cacheable = False
                elif type(node) is Call:
                    cones |= node.name == "sky_distance"
            pattern, width = self._patterns.read(query), result_width(query, self._schema)
            table = subquery.tables[0].id if subquery.tables else TableId(subquery.site, ANY_TABLE)
            facts = (pattern, width, cacheable, volatile, table)
            outlines.append(Outline(subquery.name, subquery.site, *facts))
        free.update(_slots(plan.combine))
        # The planner works out a cone's box, and a LIMIT that it pushes down, from the constants.
        limits = (outline.pattern.limit for outline in outlines)
        if cones or any(limit and limit.slot is None for limit in limits):
            return outlines, every
        return outlines, tuple(slot for slot in every if slot not in free)

    def _plan(self, sql: str, dialect: str | None) -> Plan:
        errors = []
        for each in dict.fromkeys((dialect, None, "tsql")):
            try:
                return self._planner.plan(sql, each)
            except BypassYieldError as error:
                errors.append(error)
        raise next((error for error in errors if error.code != "syntax_error"), errors[0])


def _slots(query: Query | None) -> list[int | None]:
    return [node.slot for node in walk(query) if type(node) is Literal] if query else []
