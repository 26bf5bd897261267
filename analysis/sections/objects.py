"""One run's cost by site, table and column. Yields are shared out as the paper shares them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from analysis.document import ReportField, ReportTable, Section, described
from analysis.study import Study
from mediator.objects import ObjectId
from traces.runs import Access, Run

_NO_TABLE = "(probes, and queries of no table)"
_FIELDS = (
    ReportField("sequence_bytes", "sequence", "bytes"),
    ReportField("bypass_bytes", "bypass", "bytes"),
    ReportField("fetch_bytes", "fetch", "bytes"),
    ReportField("total_bytes", "total", "bytes"),
    ReportField("saving", "saving", "ratio"),
    ReportField("used_bytes", "cached at the end", "bytes"),
)
_SHOWN = 15


def by_site(study: Study) -> Section:
    run = study.focus.run
    rows = _rows(run, lambda access: [(access.site, 1.0)], lambda id: id.extent.table.site)
    return _section("site", f"Under {described(run)}.", rows)


def by_table(study: Study) -> Section:
    rows = _rows(study.focus.run, lambda a: a.table_shares().items(), lambda id: id.extent.table)
    text = "A query's bytes are shared among its tables by the number of columns that each gives."
    return _section("table", text, rows)


def by_column(study: Study) -> Section:
    def shares(access: Access) -> Iterable[tuple[str, float]]:
        return [(f"{each.table}.{each.column}", each.share) for each in access.columns]

    rows = _rows(study.focus.run, shares, lambda id: f"{id.extent.table}.{id.column}")
    text = "A query's bytes are shared by width among all the columns that it refers to."
    return _section("column", text, rows)


def _section(what: str, text: str, rows: list[tuple[object, ...]]) -> Section:
    table = ReportTable(f"{what}s", [ReportField(what, what), *_FIELDS], rows, _SHOWN)
    return Section(f"By {what}", [text], [table])


def _rows(
    run: Run,
    shares: Callable[[Access], Iterable[tuple[object, float]]],
    owner: Callable[[ObjectId], object],
) -> list[tuple[object, ...]]:
    workload, count = run.workload, len(run.workload.accesses)
    sums: dict[object, list[float]] = defaultdict(lambda: [0.0] * 4)
    other_fetch = run.fetch.copy()
    for load in run.loads:
        sums[owner(load.id)][2] += load.fetch
        other_fetch[load.subquery] -= load.fetch
    for id, size in run.contents.items():
        sums[owner(id)][3] += size
    costs = [np.bincount(workload.access, c, count) for c in (workload.yields, run.bypass)]
    costs.append(np.bincount(workload.access, other_fetch, count))
    for at, access in enumerate(workload.accesses):
        for name, share in list(shares(access)) or [(_NO_TABLE, 1.0)]:
            for which, cost in enumerate(costs):
                sums[name][which] += share * float(cost[at])
    rows: list[tuple[object, ...]] = []
    for name, figures in sorted(sums.items(), key=lambda each: -max(each[1][0], each[1][2])):
        sequence, bypass, fetch, used = map(round, figures)
        saving = sequence / (bypass + fetch) if sequence and bypass + fetch > 0 else None
        rows.append((str(name), sequence, bypass, fetch, bypass + fetch, saving, used))
    return rows
