"""Statements that the planner can model, but that only their TAP archive answers as it does."""

from __future__ import annotations

import re
from collections.abc import Mapping

import pyarrow as pa

from federation.catalogue import Catalogue
from federation.kinds import KINDS
from mediator.planner.sites import LOCAL
from mediator.planner.statements import Statement

_BOX = re.compile(r"\bbox\s*\(", re.IGNORECASE)
#: The bytes of a VOTable for each byte of its values, at most about.
_MARKUP = 4


def archives_own(
    statement: Statement, sql: str, catalogue: Catalogue, uploads: Mapping[str, pa.Table]
) -> str:
    """What in the statement is left to its archive; empty if nothing is."""
    sites = statement.sites - {LOCAL}
    if len(sites) != 1 or not KINDS[catalogue.kinds[site := min(sites)]].own_comparisons:
        return ""
    terms = catalogue.terms(site)
    if LOCAL in statement.sites:
        rows = sum(table.num_rows for table in uploads.values())
        size = _MARKUP * sum(table.nbytes for table in uploads.values())
        needs = ((rows, terms.limits.upload_rows), (size, terms.limits.upload_bytes))
        fits = all(most is None or max(1, need) <= most for need, most in needs)
        return "joining an upload to an archive's tables here" if fits else ""
    if statement.shapes:
        return "writing a geometry as the archive does"
    if not terms.plain_box and _BOX.search(sql):
        return "a BOX, whose edges differ among archives,"
    return ""
