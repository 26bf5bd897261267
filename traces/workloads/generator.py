"""Strings queries together as clients would: in sessions, with popularity that drifts.

The traits are those that "Bypass Caching: Making Scientific Databases Good Network Citizens"
reports of SDSS's logs. It gives no distributions, so the numbers here are assumptions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, islice
from random import Random

from federation.catalogue import Catalogue, TableId
from federation.errors import InputError, did_you_mean
from federation.statistics import TableStatistics
from traces.logs.record import Record
from traces.workloads.browsing import browsing
from traces.workloads.popularity import PopularityModel, zipf
from traces.workloads.subjects import Subject, find_subjects
from traces.workloads.templates import Draw, Generated, QueryTemplate, range_query

Samples = Mapping[TableId, Sequence[object]]

_TEMPLATES_A_KIND = 12
_CLIENTS_AT_ONCE = 3
#: Of the logarithm of the selectivity, among templates and again within one.
_SPREAD = 1.5


@dataclass(frozen=True, slots=True)
class _WorkloadShape:
    #: The mean number of queries that a client sends from one template.
    session: float = 1
    #: The share of sessions that bring tables and columns of their own.
    outliers: float = 0
    #: The trace has this many eras, and each replaces this share of the templates.
    eras: int = 1
    turnover: float = 0
    #: The median share of its table that a query selects.
    selectivity: float = 0.001


_SHAPES = {
    "sdss": _WorkloadShape(session=8, outliers=0.05, eras=4, turnover=0.2),
    "steady": _WorkloadShape(),
    "bursty": _WorkloadShape(session=80, outliers=0.5),
    "drifting": _WorkloadShape(session=4, eras=6, turnover=0.8),
    "scan-heavy": _WorkloadShape(session=2, outliers=0.3, selectivity=0.03),
}
WORKLOADS = (*_SHAPES, "adversarial")
#: Has the reuse of rows that the others lack; see `traces.workloads.browsing`.
BROWSING = "browsing"
#: Those of `traces.workloads.cubes`.
CUBE_WORKLOADS = ("cube-random", "cube-hot", "cube-drill", "cube-users")


def generate_trace(
    catalogue: Catalogue,
    statistics: Mapping[TableId, TableStatistics],
    queries: int,
    seed: int = 0,
    workload: str = "sdss",
    samples: Samples | None = None,
) -> list[Record]:
    """The same arguments give the same trace. Each record's `rows` is an estimate.

    `samples` holds real values of each table's `identifying_column`, for look-ups to find.
    """
    if workload not in (*WORKLOADS, BROWSING):
        known = (*WORKLOADS, BROWSING, *CUBE_WORKLOADS)
        hint = did_you_mean(workload, known) or f"; choose from {', '.join(known)}"
        raise InputError(f"unknown workload {workload}{hint}")
    subjects = find_subjects(catalogue, statistics)
    measured = [subject for subject in subjects if subject.measures]
    if not measured:
        raise InputError(
            "a trace needs a table with a known row count and a column of measurements"
        )
    random = Random(seed)
    if workload in _SHAPES:
        stream = _community(subjects, samples or {}, _SHAPES[workload], queries, random)
    elif workload == BROWSING:
        others = _community(subjects, samples or {}, _SHAPES["sdss"], queries, random)
        stream = browsing(measured, others, random)
    else:
        stream = _adversary(measured, random)
    return [
        Record(line, statement, rows=round(rows), client=f"client{client}")
        for line, (client, (statement, rows)) in enumerate(islice(stream, max(queries, 0)), 1)
    ]


def _community(
    subjects: Sequence[Subject],
    samples: Samples,
    shape: _WorkloadShape,
    queries: int,
    random: Random,
) -> Iterator[tuple[int, Generated]]:
    def invent(popularity: PopularityModel, kind: str) -> QueryTemplate:
        return popularity.template(kind, shape.selectivity * random.lognormvariate(0, _SPREAD))

    popularity = PopularityModel(subjects, samples, random)
    kinds = popularity.kinds()
    pool = {kind: [invent(popularity, kind) for _ in range(_TEMPLATES_A_KIND)] for kind in kinds}
    clients = count(1)

    def session() -> Iterator[tuple[int, Generated]]:
        kind = random.choices(list(kinds), list(kinds.values()))[0]
        template = zipf(random, pool[kind], 1)
        if random.random() < shape.outliers:
            template = invent(PopularityModel(subjects, samples, random), kind)
        # A Pareto tail of mean `session`, but no one client fills the trace.
        length = min(1 + (shape.session - 1) * (random.paretovariate(2) - 1), 1 + queries / 10)
        client, focus = next(clients), (random.random(), random.random())
        for _ in range(round(length)):
            selectivity = min(1.0, template.selectivity * random.lognormvariate(0, _SPREAD))
            step = 2 * math.sqrt(template.selectivity)
            focus = (focus[0] + random.gauss(0, step)) % 1, (focus[1] + random.gauss(0, step)) % 1
            yield client, template.write(template, Draw(random, selectivity, focus))

    sessions = [session() for _ in range(_CLIENTS_AT_ONCE)]
    for number in count(1):
        if number % math.ceil(queries / shape.eras) == 0:
            popularity = PopularityModel(subjects, samples, random)
            for kind, known in pool.items():
                for rank in random.sample(range(len(known)), round(shape.turnover * len(known))):
                    known[rank] = invent(popularity, kind)
        turn = random.randrange(len(sessions))
        while (query := next(sessions[turn], None)) is None:
            sessions[turn] = session()
        yield query


def _adversary(subjects: Sequence[Subject], random: Random) -> Iterator[tuple[int, Generated]]:
    """Ski rental's worst case: columns are dropped once their yield has about matched their size.

    It comes back to a column only after all the others.
    """
    clients = count(1)
    while True:
        groups = []
        for subject in subjects:
            measures = random.sample(subject.measures, len(subject.measures))
            groups += [(subject, measures[at : at + 3]) for at in range(0, len(measures), 3)]
        for subject, measures in random.sample(groups, len(groups)):
            names = tuple(measure.name for measure in measures)
            template = QueryTemplate(range_query, subject, names, (measures[0],), 0.05)
            client = next(clients)
            for _ in range(round(random.uniform(1, 1.25) / template.selectivity)):
                yield client, range_query(template, Draw(random, template.selectivity, (0, 0)))
