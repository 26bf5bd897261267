"""Runs of one trace, each beside what hindsight could do: all that a report is made from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from analysis.optimum import SOLVER_SECONDS, Optimum, Static, cost_of, link_costs
from federation.errors import InputError
from traces.logs import Skip
from traces.replay import Mismatch
from traces.runs import SIMULATED, Run, Workload
from traces.saved_runs import load_runs, save_runs

#: A smaller cache is preferred if it costs no more than this many times the best.
_NEARLY = 1.05


@dataclass(frozen=True, eq=False)
class ScoredRun:
    """A run beside its static optimum and its lower bound."""

    run: Run
    static: Static
    bound: float
    #: None unless its answers were verified.
    mismatches: Sequence[Mismatch] | None = None

    @cached_property
    def cost(self) -> float:
        return cost_of(self.run)

    @cached_property
    def saving(self) -> float:
        """With each site's bytes weighed by its `cost_per_byte`."""
        workload = self.run.workload
        return max(1.0, float((workload.yields * link_costs(workload)).sum())) / max(1.0, self.cost)

    @property
    def over_static(self) -> float:
        return max(1.0, self.cost) / max(1.0, cost_of(self.static.run))

    @property
    def over_bound(self) -> float | None:
        return self.cost / self.bound if self.bound else None

    def as_dict(self) -> dict[str, Any]:
        figures = self.run.totals() | {
            "static_bytes": self.static.run.total_bytes,
            "static_gap": self.static.gap,
            "lower_bound": round(self.bound),
            "over_static": self.over_static,
            "over_bound": self.over_bound,
        }
        if self.mismatches is not None:
            figures["mismatches"] = len(self.mismatches)
        return figures


@dataclass(frozen=True, eq=False)
class Study:
    """The scored runs of one trace, from which every section of a report is made."""

    title: str
    results: Sequence[ScoredRun]
    remarks: Sequence[str] = ()
    #: The size of all tables, where it is known.
    federation_bytes: int | None = None

    @property
    def workload(self) -> Workload:
        return self.results[0].run.workload

    def parts(self) -> list[Study]:
        """A study for each method, the measured ones first. Their figures are never mixed."""
        methods = dict.fromkeys(result.run.workload.method for result in self.results)
        if len(methods) == 1:
            return [self]
        return [
            replace(self, results=[r for r in self.results if r.run.workload.method == method])
            for method in sorted(methods, key=lambda method: method == SIMULATED)
        ]

    @cached_property
    def best(self) -> ScoredRun | None:
        """Of the policies that a service can run: the smallest cache that is nearly the best."""
        online = [r for r in self.results if r.run.name not in ("none", "static")]
        if not online:
            return None
        least = min(result.cost for result in online)
        near = [result for result in online if result.cost <= _NEARLY * least]
        return min(near, key=lambda result: (result.run.capacity, result.cost))

    @property
    def focus(self) -> ScoredRun:
        """The run that is shown in detail."""
        return self.best or min(self.results, key=lambda result: result.cost)

    @property
    def notes(self) -> list[str]:
        runs = [run for result in self.results for run in (result.run, result.static.run)]
        notes = [note for run in runs for note in (*run.workload.notes, *run.notes)]
        return list(dict.fromkeys([*self.remarks, *notes]))

    @property
    def skipped(self) -> list[Skip]:
        workloads = dict.fromkeys(result.run.workload for result in self.results)
        skips = {skip: None for workload in workloads for skip in workload.skipped}
        return sorted(skips, key=lambda skip: skip.line)

    def save(self, path: Path) -> None:
        every = (run for result in self.results for run in (result.run, result.static.run))
        runs = {run: at for at, run in enumerate(dict.fromkeys(every))}
        results = [
            {
                "run": runs[each.run],
                "static": runs[each.static.run],
                "gap": each.static.gap,
                "bound": each.bound,
                "mismatches": None if each.mismatches is None else [*map(astuple, each.mismatches)],
            }
            for each in self.results
        ]
        about = {"title": self.title, "remarks": self.remarks, "results": results}
        save_runs(path, list(runs), about | {"federation_bytes": self.federation_bytes})


def load_study(path: Path) -> Study:
    runs, about = load_runs(path)
    results = [
        ScoredRun(
            runs[each["run"]],
            Static(runs[each["static"]], each["gap"]),
            each["bound"],
            each["mismatches"] and [Mismatch(*m) for m in each["mismatches"]],
        )
        for each in about["results"]
    ]
    return Study(about["title"], results, about["remarks"], about["federation_bytes"])


def score(
    runs: Sequence[Run],
    policies: Sequence[str] | None = None,
    mismatches: Mapping[Run, Sequence[Mismatch]] | None = None,
    seconds: float = SOLVER_SECONDS,
) -> list[ScoredRun]:
    """Results in the order of `policies`, which may name `static`, or else of the runs."""
    optima = {each: Optimum(each, runs, seconds) for each in {run.workload for run in runs}}
    first = optima[runs[0].workload]

    def scored(run: Run) -> ScoredRun:
        bound = optima[run.workload].lower_bound(run.granularity)
        static = first.static(run.granularity, run.capacity)
        return ScoredRun(run, static, bound, (mismatches or {}).get(run))

    if policies is None:
        return _with_one_bound([scored(run) for run in runs])
    settings = dict.fromkeys((run.granularity, run.capacity) for run in runs)
    runs = [*runs, *(first.static(*each).run for each in settings)]
    return _with_one_bound([scored(r) for policy in policies for r in runs if r.policy == policy])


def _with_one_bound(results: Sequence[ScoredRun]) -> list[ScoredRun]:
    """Replays of one trace differ by a few bytes. The least of their bounds holds for them all."""

    def kind(result: ScoredRun) -> tuple[str, str]:
        return result.run.workload.method, result.run.granularity

    least = {kind(r): r.bound for r in sorted(results, key=lambda r: r.bound, reverse=True)}
    return [replace(result, bound=least[kind(result)]) for result in results]


def combine(studies: Iterable[Study]) -> Study:
    first, *others = studies
    for other in others:
        if other.workload.queries != first.workload.queries:
            raise InputError(
                f"{first.title} and {other.title} are of different traces; report on each alone"
            )
        titles = dict.fromkeys([first.title, other.title])
        results = _with_one_bound([*first.results, *other.results])
        remarks = [*first.remarks, *other.remarks]
        first = replace(first, title="; ".join(titles), results=results, remarks=remarks)
    return first
