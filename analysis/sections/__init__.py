"""A report's sections. Each is a function of a study, and is None if it has nothing to say."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from analysis.document import Section
from analysis.sections import costs, curves, estimates, findings, locality, objects, problems, sky
from analysis.sections.cubes import cubes
from analysis.sections.peers import peers
from analysis.sections.recommendation import recommendation
from analysis.study import Study

Maker = Callable[[Study], Section | None]

SECTIONS: Sequence[Maker] = (
    recommendation,
    problems.mismatches,
    costs.at_one_size,
    costs.breakdown,
    cubes,
    peers,
    costs.hindsight,
    curves.cumulative_cost,
    curves.cost_against_size,
    findings.findings,
    objects.by_site,
    objects.by_table,
    objects.by_column,
    sky.sky_map,
    locality.schema_locality,
    locality.containment,
    estimates.estimator_error,
    problems.skipped,
    problems.notes,
)

#: What `replay`, `simulate` and `demo` print.
BRIEF: Sequence[Maker] = (costs.breakdown, cubes, recommendation)
#: What they add on standard error.
MESSAGES: Sequence[Maker] = (problems.notes, problems.skipped, problems.mismatches)


def sections_of(study: Study, makers: Sequence[Maker] = SECTIONS) -> list[Section]:
    return [section for make in makers if (section := make(study))]
