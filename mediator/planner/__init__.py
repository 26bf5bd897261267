"""From SQL text to sub-queries, each for one site, and the query that combines their results."""

from mediator.planner.localise import localise
from mediator.planner.open_views import open_views
from mediator.planner.plan import Plan, SubQuery
from mediator.planner.planner import Planner
from mediator.planner.split_rows import can_split_rows
from mediator.planner.statements import Statement, bind_sql

__all__ = [
    "Plan",
    "Planner",
    "Statement",
    "SubQuery",
    "bind_sql",
    "can_split_rows",
    "localise",
    "open_views",
]
