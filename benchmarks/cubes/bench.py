"""Mediators side by side on one star, and what each spends."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from federation.settings import Settings
from federation.sizes import format_bytes, parse_size
from mediator.core import Mediator, scratch_mediator
from mediator.planner.statements import Statements
from tests.federations import settings_for
from tests.mediator.sources.cubes import star
from traces.compare import difference
from traces.workloads.cubes import (
    generate_cube_trace,
    survey_cube,
)

FROM = " JOIN ".join(["sales", *star.CUBE.joins])
ROOMY = 10**10


@dataclass
class Spent:
    bytes: int = 0
    #: Those of `bytes` that were for the cache's sake: members, prefetches and deltas.
    fetched: int = 0
    site_seconds: float = 0.0
    seconds: float = 0.0
    mismatches: int = 0

    @property
    def cost(self) -> float:
        """With all the time that a client waits, planning and local work included."""
        return self.bytes + self.seconds * star.CUBE.bytes_per_second

    @property
    def site_cost(self) -> float:
        return self.bytes + self.site_seconds * star.CUBE.bytes_per_second


class Contender:
    def __init__(self, mediator: Mediator) -> None:
        self.mediator, self.spent = mediator, Spent()
        site = mediator.registry.sites["shop"]
        run = site.run

        def timed(*arguments):
            started = time.perf_counter()
            batches = list(run(*arguments))
            self.spent.site_seconds += time.perf_counter() - started
            yield from batches

        site.run = timed

    def ask(self, sql: str):
        started = time.perf_counter()
        answer = self.mediator.query(sql)
        table = answer.read_all()
        self.spent.seconds += time.perf_counter() - started
        self.spent.bytes += answer.cost.total_bytes
        self.spent.fetched += answer.cost.fetch_bytes
        return table


class Bench(ExitStack):
    def __init__(self, url: str) -> None:
        super().__init__()
        self.url = url
        self.settings: Settings = settings_for(Path(), {"shop": url})
        self.star = survey_cube(replace(self.settings, cubes={"sales": star.CUBE}))
        self.plain = self._open(self.settings)
        self.mismatches = 0

    def cached(self, size: float, **cube: object) -> Contender:
        own = replace(star.CUBE, size=parse_size("100%"), **cube)
        cache = replace(self.settings.cache, size=parse_size(round(size)))
        return self._open(replace(self.settings, cache=cache, cubes={"sales": own}))

    def trace(self, workload: str, queries: int, seed: int = 0) -> list[str]:
        return [each.statement for each in generate_cube_trace(self.star, queries, seed, workload)]

    def race(self, trace: Iterable[str], contenders: Mapping[str, Contender]) -> dict[str, Spent]:
        """What each spent on these queries; `none` is the mediator with no cache."""
        everyone = {"none": self.plain, **contenders}
        statements = Statements(self.plain.mediator.catalogue)
        for contender in everyone.values():
            contender.spent = Spent()
        for sql in trace:
            trusted = self.plain.ask(sql)
            order = [(name, "ascending") for name in trusted.column_names]
            trusted = trusted.sort_by(order)
            for contender in contenders.values():
                # No statement here has an ORDER BY, and sorted answers are compared far faster.
                ours = contender.ask(sql).sort_by(order)
                if not ours.equals(trusted, check_metadata=True):
                    problem = difference(ours, trusted, statements.bind(sql).query)
                    print(f"mismatch: {problem or 'types differ'}: {sql}", file=sys.stderr)
                    contender.spent.mismatches += 1
                    self.mismatches += 1
        return {name: replace(contender.spent) for name, contender in everyone.items()}

    def materialised(self) -> tuple[Contender, int]:
        """A cache with every view of the lattice, and their size."""
        full = self.cached(ROOMY, prefetch=False)
        choices = [("", *levels) for levels in star.CUBE.dimensions.values()]
        # Coarse to fine, so that none is rolled up from another instead of being kept.
        for node in product(*choices):
            keys = list(filter(None, node))
            group = f" GROUP BY {', '.join(keys)}" * bool(keys)
            full.ask(f"SELECT {', '.join([*keys, 'sum(price)'])} FROM {FROM}{group}")
        cube = full.mediator.stats()["cubes"]["sales"]
        assert cube["fragments"] == len(list(product(*choices)))
        assert not any("one result" in str(each) for each in full.mediator.contents()["objects"])
        return full, cube["used_bytes"]

    def _open(self, settings: Settings) -> Contender:
        return Contender(self.enter_context(scratch_mediator(settings, sequential=True)))


def saving(spent: Mapping[str, Spent], name: str, measure: str = "cost") -> float:
    return 1 - getattr(spent[name], measure) / getattr(spent["none"], measure)


def show(title: str, spent: Mapping[str, Spent]) -> None:
    none = spent["none"]
    times = f"{none.seconds:.1f} s, {none.site_seconds:.1f} s of it the site's"
    print(f"{title}, with no cache: {format_bytes(none.bytes)} and {times}")
    for name in list(spent)[1:]:
        measures = ("bytes", "site_seconds", "site_cost", "cost")
        figures = "  ".join(f"{each} {saving(spent, name, each):6.1%}" for each in measures)
        figures += (
            f"  fetched {format_bytes(spent[name].fetched)}  took {spent[name].seconds:.1f} s"
        )
        print(f"  {name:<12} saved {figures}  mismatches {spent[name].mismatches}", flush=True)
