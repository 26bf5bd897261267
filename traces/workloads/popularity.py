"""Which tables and columns a community favours: the source of schema locality."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from random import Random
from typing import TypeVar

from federation.catalogue import TableId
from traces.workloads import templates
from traces.workloads.subjects import Subject, find_joins
from traces.workloads.templates import QueryTemplate

T = TypeVar("T")

#: Each kind's share of the queries.
KINDS = {"range": 0.3, "spatial": 0.3, "identity": 0.15, "join": 0.15, "aggregate": 0.1}
#: Nobody keeps sending a query that as a rule finds nothing.
_FEWEST_ROWS = 10
_WRITERS = {
    "range": [templates.range_query],
    "spatial": [*[templates.box_query] * 2, templates.cone_query, templates.brightest_query],
    "identity": [templates.identity_query],
    "join": [templates.join_query],
    "aggregate": [templates.summary_query, templates.histogram_query],
}


def zipf(random: Random, ranked: Sequence[T], exponent: float) -> T:
    return random.choices(ranked, [rank**-exponent for rank in range(1, len(ranked) + 1)])[0]


class PopularityModel:
    """Ranks tables and columns, and makes templates of them. Large tables tend to come first."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        samples: Mapping[TableId, Sequence[object]],
        random: Random,
    ) -> None:
        self._random, self._samples = random, samples
        self._subjects = sorted(
            subjects,
            key=lambda subject: (
                random.gauss(0, 1) - math.log(subject.rows * len(subject.table.columns))
            ),
        )
        self._columns = cache(self._rank_columns)
        self._joins = cache(partial(find_joins, subjects=self._subjects))

    def kinds(self) -> dict[str, float]:
        """The kinds that the federation allows, with their shares."""
        return {kind: share for kind, share in KINDS.items() if self._able(kind)}

    def template(self, kind: str, selectivity: float) -> QueryTemplate:
        random = self._random
        subject = zipf(random, self._able(kind), 1.5)
        columns = [*self._leading(subject), *self._some(subject, random.randint(2, 8))]
        by_name = {measure.name: measure for measure in subject.measures}
        ranked = [by_name[name] for name in self._columns(subject) if name in by_name]
        measures = {zipf(random, ranked, 1.5): None for _ in range(2) if ranked}
        link, joined = None, []
        if kind == "join":
            site, joins = subject.table.site, self._joins(subject)
            near = [link for link in joins if link.right.table.site == site]
            far = [link for link in joins if link not in near]
            link = zipf(random, random.choice([links for links in (near, far) if links]), 1.5)
            joined = self._some(link.right, random.randint(1, 4))
        if kind == "identity" and random.random() < 0.3:
            columns = []
        return QueryTemplate(
            random.choice(_WRITERS[kind]),
            subject,
            tuple(dict.fromkeys(columns)),
            tuple(measures),
            max(selectivity, _FEWEST_ROWS / subject.rows),
            link,
            tuple(joined),
            self._samples.get(subject.table.id, ()),
        )

    def _able(self, kind: str) -> list[Subject]:
        if kind == "identity":
            return [subject for subject in self._subjects if subject.identifier]
        measured = [subject for subject in self._subjects if subject.measures]
        if kind == "spatial":
            return [subject for subject in measured if subject.sky]
        return [subject for subject in measured if kind != "join" or self._joins(subject)]

    def _leading(self, subject: Subject) -> list[str]:
        named = [subject.identifier.name] if subject.identifier else []
        return [*named, *(subject.table.sky or ())]

    def _rank_columns(self, subject: Subject) -> list[str]:
        names = [column.name for column in subject.table.columns if column.type.numeric]
        names = names or [column.name for column in subject.table.columns]
        return self._random.sample(names, len(names))

    def _some(self, subject: Subject, draws: int) -> list[str]:
        ranked = self._columns(subject)
        return list(dict.fromkeys(zipf(self._random, ranked, 1.5) for _ in range(draws)))
