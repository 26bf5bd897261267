"""Tests the paper's findings on the real logs and a generated trace, and charts the DR7 log.

    python -m benchmarks.findings SDSS_FOLDER [--chart cumulative-cost.svg]

SDSS_FOLDER holds logs/ and schema/. Every figure comes from the commands that are printed.
"""

from __future__ import annotations

import argparse
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from analysis.charts import svg
from analysis.document import ReportTable
from analysis.sections.curves import cumulative_cost
from analysis.sections.findings import findings
from analysis.sections.recommendation import recommendation
from analysis.study import Study, load_study
from federation.sizes import format_bytes

_PREPARE = (
    "generate sky sky --rows 20000",
    "generate trace -c sky/federation.toml --queries 25000 -o trace.csv",
    "schema sky-schema -c sky/federation.toml",
)
_DR7 = "logs/dr7_browsing.csv.gz --schema schema/dr7 --cache-size 20GB"
_DR16 = "logs/dr16_sqllog_2020.csv --schema schema/dr16 --cache-size 20GB"
_STUDIES = {
    "generated": "trace.csv --schema sky-schema --cache-size 30% --policy all --granularity all",
    "dr7": f"{_DR7} --policy all --granularity table,column",
    "dr16": f"{_DR16} --policy all --granularity all",
}


def run(arguments: str, folder: Path) -> None:
    print(f"    bypass-yield {arguments}", flush=True)
    command = [sys.executable, "-m", "bypass_yield", *shlex.split(arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)


def markdown(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def savings(study: Study) -> str:
    rows: dict[str, dict[str, str]] = {}
    for result in study.results:
        if result.run.policy != "none":
            saving = f"{result.saving:.2f}×" if result.saving >= 0.01 else "under 0.01×"
            rows.setdefault(result.run.granularity, {})[result.run.policy] = saving
    headings = ["saving", *next(iter(rows.values()))]
    return markdown(headings, [[granularity, *row.values()] for granularity, row in rows.items()])


def shown(table: ReportTable) -> str:
    fields, rows, _ = table.shown()
    return markdown([field.heading for field in fields], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sdss", type=Path)
    parser.add_argument("--chart", type=Path, default=Path("cumulative-cost.svg"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in ("logs", "schema"):
            (folder / name).symlink_to(options.sdss.resolve() / name)
        for arguments in _PREPARE:
            run(arguments, folder)
        for name, arguments in _STUDIES.items():
            run(f"simulate {arguments} --save {name}.npz", folder)
            study = load_study(folder / f"{name}.npz")
            sequence = format_bytes(int(study.workload.yields.sum()))
            counts = f"{study.workload.queries:,} queries, {len(study.skipped):,} skipped"
            gap = max(result.static.gap for result in study.results)
            print(f"\n{counts}, {sequence} with no cache. Static's gap is at most {gap:.1%}.")
            print(savings(study), *(shown(s.tables[0]) for s in [findings(study)] if s), sep="")
            print(*recommendation(study).text[:2], end="\n\n", flush=True)
        run(f"simulate {_DR7} --save default.npz", folder)
        study = load_study(folder / "default.npz")
        print(savings(study))
        (chart,) = cumulative_cost(study).charts
        options.chart.parent.mkdir(parents=True, exist_ok=True)
        options.chart.write_bytes(svg(chart))


if __name__ == "__main__":
    main()
