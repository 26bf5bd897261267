"""A report's sections. Each is a function of a study, and is None if it has nothing to say."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from analysis.document import Section
from analysis.sections import costs, curves, estimates, findings, locality, objects, problems, sky
from analysis.sections.cubes import cubes
from analysis.sections.peers import peers
from analysis.sections.recommendation import recommendation
from analysis.sections.savings import by_user, kinds_of_saving
from analysis.study import Study

Maker = Callable[[Study], Section | None]

SECTIONS: Sequence[Maker] = (
    recommendation,
    problems.mismatches,
    costs.at_one_size,
    costs.breakdown,
    kinds_of_saving,
    cubes,
    peers,
    costs.hindsight,
    curves.cumulative_cost,
    curves.cost_against_size,
    findings.findings,
    by_user,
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
BRIEF: Sequence[Maker] = (costs.breakdown, kinds_of_saving, cubes, recommendation)
#: What they add on standard error.
MESSAGES: Sequence[Maker] = (problems.notes, problems.skipped, problems.mismatches)
#: These compare runs, so they are made for each method. The others describe the first method's.
_COMPARING: Sequence[Maker] = (
    recommendation,
    costs.at_one_size,
    costs.breakdown,
    kinds_of_saving,
    costs.hindsight,
    curves.cumulative_cost,
    curves.cost_against_size,
    findings.findings,
)


def sections_of(study: Study, makers: Sequence[Maker] = SECTIONS) -> list[Section]:
    first, *others = study.parts()
    if not others:
        return [section for make in makers if (section := make(study))]
    made = [(first, make) for make in makers if make not in MESSAGES]
    made += [(part, make) for part in others for make in makers if make in _COMPARING]
    sections = [_marked(s, part, part is not first) for part, make in made if (s := make(part))]
    return sections + [s for make in makers if make in MESSAGES and (s := make(study))]


def _marked(section: Section, part: Study, renamed: bool) -> Section:
    """With its method in its title, and if `renamed` in the names of its tables."""
    method = part.workload.method
    tables = [replace(t, name=f"{method}_{t.name}") if renamed else t for t in section.tables]
    return replace(section, title=f"{section.title} ({method})", tables=tables)
