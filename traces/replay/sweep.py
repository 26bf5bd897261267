"""Replaying a trace once for each policy, granularity and cache size."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count, product
from typing import TYPE_CHECKING

from federation.catalogue import Table, TableId
from federation.counts import format_count
from federation.errors import BypassYieldError, InputError
from federation.settings import Settings
from federation.sizes import Size, parse_size
from federation.sql.tree import Scan
from federation.sql.walk import find
from mediator.planner.statements import Statements
from traces.logs import Log
from traces.replay.player import Played, Witness, in_any_dialect, play
from traces.replay.references import Mismatch, References
from traces.runs import Run

if TYPE_CHECKING:
    from mediator.core import Mediator

#: Is told what is being replayed, the statements done, and the statements of all passes.
Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Replay:
    #: With the size varying fastest.
    played: Sequence[Played]
    #: Of each run; empty unless answers were verified.
    mismatches: Mapping[Run, Sequence[Mismatch]]
    notes: Sequence[str] = ()
    #: Known if a size was given as a share of it.
    federation_bytes: int | None = None

    @property
    def runs(self) -> list[Run]:
        return [each.run for each in self.played]


def replay(
    log: Log,
    settings: Settings,
    policies: Sequence[str] = (),
    granularities: Sequence[str] = (),
    sizes: Sequence[Size | str | int] = (),
    *,
    verify: bool = False,
    progress: Progress | None = None,
) -> Replay:
    """What is not given is taken from the settings. The service's own cache is left alone."""
    own = settings.cache
    capacities, whole = _resolve(settings, sizes or [own.size])
    wanted = list(product(policies or [own.policy], granularities or [own.granularity], capacities))
    cached = [each for each in wanted if each[0] != "none" or own.keep_answers]
    needs_uncached = verify or len(cached) < len(wanted)
    total, done = (len(cached) + needs_uncached) * len(log.records), count(1)

    def once(mediator: Mediator, witness: Witness | None) -> Played:
        what = mediator.settings.cache.policy
        return play(
            mediator, log, witness, lambda: progress(what, next(done), total) if progress else None
        )

    played: list[Played] = []
    mismatches: dict[Run, Sequence[Mismatch]] = {}
    with ExitStack() as stack:
        uncached, references = None, None
        if needs_uncached:
            oracle = stack.enter_context(scratch(settings, keeps=False))
            if verify:
                references = References(oracle, stack.enter_context(tempfile.TemporaryFile()))
            uncached = _not_empty(once(oracle, references.keep if references else None))
        for policy, granularity, capacity in wanted:
            found: list[Mismatch] = []
            if uncached and (policy, granularity, capacity) not in cached:
                run = replace(uncached.run, granularity=granularity, capacity=capacity)
                played.append(replace(uncached, run=run))
            else:
                with scratch(settings, policy, granularity, capacity) as mediator:
                    if granularity == "table":
                        _measure_tables(mediator, log)
                    result = once(mediator, references.checker(found) if references else None)
                played.append(result if uncached else _not_empty(result))
            if verify:
                mismatches[played[-1].run] = found
    notes = []
    if references and references.volatile:
        calling = format_count(len(references.volatile), "statement calls", "statements call")
        notes.append(f"{calling} random() or the clock, and cannot be verified")
    return Replay(played, mismatches, notes, whole)


def _resolve(settings: Settings, sizes: Sequence[Size | str | int]) -> tuple[list[int], int | None]:
    """Measured apart, so that no run pays for probing tables that its trace never reads."""
    parsed = [parse_size(size) for size in sizes]
    whole = None
    if any(size.percent for size in parsed):
        with scratch(settings) as mediator:
            whole = mediator.federation_bytes()
    return list(dict.fromkeys(size.resolve(lambda: whole or 0) for size in parsed)), whole


@contextmanager
def scratch(
    settings: Settings,
    policy: str = "none",
    granularity: str = "column",
    capacity: int = 0,
    *,
    keeps: bool = True,
) -> Iterator[Mediator]:
    """Unless it `keeps`, it keeps no answers whatever the settings say."""
    from mediator.core import scratch_mediator

    size = parse_size(capacity)
    chosen = replace(settings.cache, policy=policy, granularity=granularity, size=size)
    settings = replace(settings, cache=chosen if keeps else replace(chosen, keep_answers=False))
    if policy == "none":
        settings = replace(settings, cubes={})
    if policy == "none" and not settings.cache.keeps:
        # This is what the other runs are measured and verified against.
        sites = {name: replace(s, pack_results=False) for name, s in settings.sites.items()}
        settings = replace(settings, sites=sites)
    with scratch_mediator(settings, sequential=True) as mediator:
        yield mediator


def _measure_tables(mediator: Mediator, log: Log) -> None:
    """A whole table's price needs the width of all its text, and must not change in mid-run."""
    statements, tables = Statements(mediator.catalogue), dict[TableId, Table]()
    for record in log.records:
        with suppress(BypassYieldError):
            scans = find(in_any_dialect(statements.bind, record).query, Scan)
            tables.update((scan.table.id, scan.table) for scan in scans)
    for table in tables.values():
        with suppress(BypassYieldError):
            mediator.statistics(table, [c for c in table.columns if c.type.fixed_width is None])


def _not_empty(played: Played) -> Played:
    if played.records:
        return played
    skipped = played.run.workload.skipped
    why = f"; line {skipped[0].line}: {skipped[0].reason}" if skipped else "; it holds none"
    raise InputError(f"no statement of the trace could be replayed{why}")
