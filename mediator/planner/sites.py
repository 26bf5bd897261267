"""Which sites a piece of a query needs."""

from __future__ import annotations

import re
from collections.abc import Iterable

from federation.catalogue import Catalogue
from federation.kinds import STANDARD
from federation.sql.functions import VOLATILE
from federation.sql.tree import (
    Call,
    FunctionScan,
    GroupingSets,
    Input,
    Literal,
    Node,
    Recursive,
    Scan,
    SiteCall,
)
from federation.sql.walk import find, walk

#: In place of a site's name: rows that the mediator itself holds, such as an upload.
LOCAL = ""
#: Text that PostgreSQL or SQLite may read as a time, and then takes from its clock or zone.
_CLOCK = re.compile(r"\b(now|today|tomorrow|yesterday|localtime|utc)\b", re.IGNORECASE)
#: SQLite's functions of a time, with the arguments that come before it. With none it means now.
_OF_A_TIME = {"date": 0, "time": 0, "datetime": 0, "julianday": 0, "unixepoch": 0, "strftime": 1}


def sites_of(node: Node) -> frozenset[str]:
    sites, own_rows = set(), set()
    for found in walk(node):
        if isinstance(found, Scan):
            sites.add(found.table.site)
        elif isinstance(found, FunctionScan | SiteCall):
            sites.add(found.function.site)
        elif isinstance(found, GroupingSets) and found.local:
            sites.add(LOCAL)
        elif isinstance(found, Recursive):
            own_rows.add(found.name)
        elif isinstance(found, Input) and found.name not in own_rows:
            sites.add(LOCAL)
    return frozenset(sites)


def common_kind(sites: Iterable[str], catalogue: Catalogue) -> str:
    """The sites' kind if they are all of one, and otherwise PostgreSQL's."""
    kinds = {catalogue.kinds[site] for site in sites if site != LOCAL}
    kinds = kinds or set(catalogue.kinds.values())
    return kinds.pop() if len(kinds) == 1 else STANDARD.name


def is_volatile(node: Node) -> bool:
    """Whether its value may change with where, and how often, it is evaluated."""
    return any(call.name in VOLATILE for call in find(node, Call))


def reads_clock(node: Node) -> bool:
    """Whether it may: `day < 'today'` does so with no function to show it."""
    return any(
        (isinstance(each, Literal) and each.kind == "text" and _CLOCK.search(each.text))
        or (isinstance(each, Call) and len(each.args) == _OF_A_TIME.get(each.name))
        for each in walk(node)
    )
