"""A sub-query with all that sources need to know in order to make an offer for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from federation.semantics import Translation
from federation.sql.tree import Query
from mediator.planner import SubQuery
from mediator.sites.text_comparisons import Comparison
from mediator.yields.estimator import Estimate
from mediator.yields.shares import Scanned


@dataclass(slots=True)
class PreparedSubQuery:
    subquery: SubQuery
    #: What a bypass sends: the statement as written, or else rewritten in the site's dialect.
    sql: str
    estimate: Estimate
    #: As the cache would evaluate it, with site functions as derived columns, and what that reads.
    local: Query
    scans: list[Scanned]
    #: For the engine. Where that could answer otherwise than the site, `obstacle` says why.
    translation: Translation | None = None
    obstacle: str = ""
    #: Its comparisons of text that must agree at its archive before a computed answer is given.
    untried: Sequence[Comparison] = ()
    #: What to ship in its place, if it holds too many keys for one statement.
    batches: Sequence[Query] = ()
