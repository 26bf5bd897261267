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

_inherited: list[Simulator] = []


def pays(series: int, statements: int) -> bool:
    """Only on Linux: elsewhere a fork is missing, or unsafe."""
    return sys.platform == "linux" and statements >= _LONG_LOG and _processes(series) > 1


def runs(
    simulator: Simulator, series: Sequence[tuple[str, str]], capacities: Sequence[int], seed: int
) -> Iterator[list[Run]]:
    """For each policy and granularity, in order, its run at each capacity."""
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(_processes(len(series)), context, _inherit, (simulator,)) as pool:
        for done in pool.map(partial(_series, capacities, seed), series):
            yield [Run(simulator.workload, **parts) for parts in done]


def _processes(series: int) -> int:
    return min(series, len(os.sched_getaffinity(0)), _MOST_PROCESSES)


def _inherit(simulator: Simulator) -> None:
    _inherited.append(simulator)


def _series(capacities: Sequence[int], seed: int, setting: tuple[str, str]) -> list[dict[str, Any]]:
    """All of each run but its workload, which the parent has."""
    done = [_inherited[0].run(*setting, capacity, seed) for capacity in capacities]
    names = [field.name for field in fields(Run) if field.name != "workload"]
    return [{name: getattr(run, name) for name in names} for run in done]
