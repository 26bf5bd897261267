"""The options and the output that `replay`, `simulate`, `report` and `demo` share."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from bypass_yield.commands._source import PATH
from federation.errors import InputError, did_you_mean
from federation.settings import GRANULARITIES, POLICIES
from federation.sizes import Size, parse_size

if TYPE_CHECKING:
    from analysis.study import Study
    from traces.logs import Log

F = TypeVar("F", bound=Callable[..., Any])

ALL_POLICIES = (*POLICIES, "static")
_ALL_SIZES = [f"{share}%" for share in range(10, 101, 10)]


def _listed(values: Iterable[str]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",") if part.strip()]


def _names(what: str, known: Sequence[str]) -> Callable[..., list[str]]:
    def read(context: object, option: object, values: Sequence[str]) -> list[str]:
        names: list[str] = []
        for name in (each.lower().replace("_", "-") for each in _listed(values)):
            if name not in (*known, "all"):
                hint = did_you_mean(name, known) or f"; choose from {', '.join(known)}, or all"
                raise InputError(f"unknown {what} {name}{hint}")
            names += known if name == "all" else [name]
        return list(dict.fromkeys(names))

    return read


def _sizes(context: object, option: object, values: Sequence[str]) -> list[Size]:
    for value in values:
        if re.search(r"(^|,)\s*\d{1,3},\d{3}(?!\d)|(^|,)\s*\d,\d+\s*[a-z%]", value, re.IGNORECASE):
            raise InputError(
                f"a comma separates sizes, so {value} is unclear; "
                "write a size as 8000 or 1.5GB, or repeat --cache-size"
            )
    sizes = (s for v in _listed(values) for s in (_ALL_SIZES if v.lower() == "all" else [v]))
    return list(dict.fromkeys(map(parse_size, sizes)))


def _stacked(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


file_options = _stacked(
    click.option("--html", type=PATH, help="Write the whole report as one page."),
    click.option("--csv", type=PATH, help="Write the breakdown as CSV; - is standard output."),
)
sweep_options = _stacked(
    click.option(
        "--policy",
        "policies",
        multiple=True,
        callback=_names("policy", ALL_POLICIES),
        help=f"{', '.join(ALL_POLICIES)}, or all.",
    ),
    click.option(
        "--granularity",
        "granularities",
        multiple=True,
        callback=_names("granularity", GRANULARITIES),
        help=f"{', '.join(GRANULARITIES)}, or all.",
    ),
    click.option(
        "--cache-size",
        "sizes",
        multiple=True,
        callback=_sizes,
        help="Such as 8000, 500MB, 2GiB or 30%; all is 10% to 100%.",
    ),
    click.option(
        "--keep-answers/--no-keep-answers",
        default=None,
        help="Keep what was shipped. By default only bundle-by does.",
    ),
    click.option("--limit", type=click.IntRange(1), help="Take only the first N statements."),
    click.option("--seed", type=click.IntRange(0), help="For space-eff-by's coin."),
    click.option(
        "--static-seconds",
        "seconds",
        type=click.FloatRange(0),
        default=3.0,
        show_default=True,
        help="The solver's time for each static optimum.",
    ),
    click.option("--json", "as_json", is_flag=True, help="An object, or a list of several."),
    click.option("--save", type=PATH, help="Keep the runs in this file, for `report`."),
    file_options,
)


def read_trace(path: Path, limit: int | None) -> Log:
    from traces.logs import read_log

    log = read_log(path)
    if limit is None or limit >= len(log.records):
        return log
    records = log.records[:limit]
    last = max(record.line for record in records)
    return replace(log, records=records, skipped=[s for s in log.skipped if s.line <= last])


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Shown on standard error, if that is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda what, done, total: bar.update(
            task, description=what, completed=done, total=total
        )


@dataclass(frozen=True)
class StudyOutput:
    """Where the options say that a study's figures go."""

    as_json: bool = False
    html: Path | None = None
    csv: Path | None = None
    save: Path | None = None
    #: The table that goes to `csv`.
    table: str = "breakdown"

    @property
    def csv_is_printed(self) -> bool:
        return str(self.csv) == "-"

    def check(self, inputs: Iterable[Path], also: Path | None = None) -> None:
        """Fail before the work is done, and never write over what is being read."""
        if self.as_json and self.csv_is_printed:
            raise InputError("--json and --csv - both want standard output; give --csv a file")
        taken = {path.resolve() for path in inputs}
        files = (self.html, None if self.csv_is_printed else self.csv, self.save, also)
        for path in filter(None, files):
            if path.resolve() in taken:
                raise InputError(f"{path} is read or written already; choose another file")
            if path.is_dir():
                raise InputError(f"{path} is a folder; name a file to write")
            if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
                raise InputError(f"cannot write {path}: {path.parent} is no writable folder")
            taken.add(path.resolve())

    def summarise(self, study: Study) -> None:
        """The breakdown on standard output, what is amiss on standard error, and the files."""
        from rich.console import Console

        from analysis.formats.terminal import show
        from analysis.sections import BRIEF, MESSAGES, sections_of

        show(sections_of(study, MESSAGES), Console(stderr=True))
        if self.as_json:
            figures = [result.as_dict() for result in study.results]
            click.echo(json.dumps(figures[0] if len(figures) == 1 else figures, indent=2))
        elif not self.csv_is_printed:
            show(sections_of(study, BRIEF), Console())
        self.write_files(study)

    def write_files(self, study: Study) -> None:
        from analysis.formats.data import as_csv
        from analysis.formats.page import as_html
        from analysis.sections import sections_of

        if self.save:
            study.save(self.save)
            click.echo(f"saved the runs in {self.save}", err=True)
        sections = sections_of(study) if self.csv or self.html else []
        if self.csv:
            text = as_csv(sections, self.table).encode(errors="replace")
            if self.csv_is_printed:
                click.echo(text, nl=False)
            else:
                self.csv.write_bytes(text)
                click.echo(f"wrote {self.csv}", err=True)
        if self.html:
            self.html.write_text(as_html(study.title, sections), encoding="utf-8")
            click.echo(f"wrote the report to {self.html}", err=True)


@dataclass(frozen=True, kw_only=True)
class SweepOptions(StudyOutput):
    """What `sweep_options` reads."""

    policies: list[str]
    granularities: list[str]
    sizes: list[Size]
    keep_answers: bool | None
    limit: int | None
    seed: int | None
    seconds: float


def to_run(policies: Sequence[str]) -> list[str]:
    """`static` is worked out afterwards, from any run."""
    return [policy for policy in policies if policy != "static"] or ["none"]
