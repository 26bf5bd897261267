"""How long the service takes to start, and its memory, in front of a huge archive and a tiny one.

The archive is a mock with generated tables of 20 columns. Run: python -m benchmarks.catalogue
"""

import argparse
import os
import re
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from tests.service import service_process
from tests.tap_archive import list_many_tables, mock_archive


def start(settings):
    """Seconds until it listens, the CPU seconds of those, and its peak memory in MB."""
    began = time.perf_counter()
    with service_process(settings) as running:
        seconds, process = time.perf_counter() - began, Path(f"/proc/{running.process.pid}")
        ticks = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
        peak = re.search(r"VmHWM:\s*(\d+)", (process / "status").read_text())[1]
    return seconds, sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(peak) * 1024 / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=60_000)
    parser.add_argument("--rounds", type=int, default=3)
    options, runs = parser.parse_args(), {}
    with ExitStack() as stack:
        archives = {n: stack.enter_context(mock_archive(limit=10**7)) for n in (10, options.tables)}
        for tables, archive in archives.items():
            list_many_tables(archive, tables - 2)
        for _ in range(options.rounds):
            for tables, archive in archives.items():
                settings = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "f.toml"
                settings.write_text(f'[sites.vo]\nurl = "{archive.url}"\n')
                for which in ("first start", "later start"):
                    runs.setdefault((which, tables), []).append(start(settings))
    medians = {key: list(map(median, zip(*found, strict=True))) for key, found in runs.items()}
    for (which, tables), (seconds, cpu, memory) in sorted(medians.items()):
        small = medians[which, 10]
        print(
            f"{which}, {tables:>6,} tables: {seconds:.2f} s ({seconds / small[0]:.2f}×),"
            f" {cpu:.2f} s of CPU ({cpu / small[1]:.2f}×), {memory:.0f} MB"
        )


if __name__ == "__main__":
    main()
