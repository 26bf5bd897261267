"""A sweep's policies and granularities in forked processes, which share the log as it was read."""

from __future__ import annotations

import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

from traces.runs import Run

if TYPE_CHECKING:
    from traces.simulation.sweep import Simulator

#: A shorter log is done before the processes would have started.
_LONG_LOG = 10_000
#: Each process needs memory for a run of its own.
_MOST_PROCESSES = 4
#: For one run of a log longer than this, a second process would add more memory than it is worth.
_HUGE_LOG = 150_000

_inherited: list[Simulator] = []


def pays(series: Sequence[tuple[str, str]], statements: int) -> bool:
    """Only on Linux: elsewhere a fork is missing, or unsafe."""
    if sys.platform != "linux" or statements < _LONG_LOG or _processes(2) < 2:
        return False
    return len(series) > 1 or (_by_region(series) and statements < _HUGE_LOG)


def runs(
    simulator: Simulator,
    series: Sequence[tuple[str, str]],
    capacities: Sequence[int],
    seed: int,
    keep_answers: bool | None,
) -> Iterator[list[Run]]:
    """For each policy and granularity, in order, its run at each capacity."""
    context = multiprocessing.get_context("fork")
    count = _processes(len(series))
    with ProcessPoolExecutor(count, context, _inherited.append, (simulator,)) as pool:
        results = pool.map(partial(_series, capacities, seed, keep_answers), series)
        if _by_region(series):
            # `static` will need these, and the workload keeps them.
            simulator.workload.bundles("region")
        for done in results:
            yield [Run(simulator.workload, **parts) for parts in done]


def _by_region(series: Sequence[tuple[str, str]]) -> bool:
    return any(granularity == "region" for _, granularity in series)


def _processes(series: int) -> int:
    return min(series, len(os.sched_getaffinity(0)), _MOST_PROCESSES)


def _series(
    capacities: Sequence[int], seed: int, keep_answers: bool | None, setting: tuple[str, str]
) -> list[dict[str, Any]]:
    """All of each run but its workload, which the parent has."""
    done = [
        _inherited[0].run(*setting, capacity, seed, None, keep_answers) for capacity in capacities
    ]
    names = [field.name for field in fields(Run) if field.name != "workload"]
    return [{name: getattr(run, name) for name in names} for run in done]
