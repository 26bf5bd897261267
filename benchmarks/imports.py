"""How the time and the memory of `import` grow with a FITS table of generated rows.

python -m benchmarks.imports [ROWS]

It imports ROWS rows (a million by default) and ten times as many into SQLite, each in a process of
its own. The time is that of the import alone, without the start of Python and astropy.
"""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from astropy.io import fits

from federation.files import import_file

LAYOUT = np.dtype(
    [("id", ">i8"), ("ra", ">f8"), ("dec", ">f8"), ("mag", ">f4"), ("flags", ">i2"), ("band", "S4")]
)
STEP = 100_000


def write_fits(path: Path, rows: int) -> None:
    header = fits.BinTableHDU(np.zeros(0, LAYOUT)).header
    header["NAXIS2"] = rows
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for start in range(0, rows, STEP):
            batch = np.zeros(min(STEP, rows - start), LAYOUT)
            batch["id"] = 2**60 + start + np.arange(len(batch))
            for name, low, high in (("ra", 0, 360), ("dec", -90, 90), ("mag", 12, 24)):
                batch[name] = random.uniform(low, high, len(batch))
            batch["flags"] = random.integers(0, 999, len(batch))
            batch["band"] = random.choice([b"u", b"g", b"r"], len(batch))
            file.write(batch.tobytes())
        file.write(bytes(-file.tell() % 2880))


def measure(rows: int) -> tuple[float, float, float]:
    """Seconds, CPU seconds, and the process's peak of memory in MB."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_fits(folder / "warm.fits", 10)
        import_file(folder / "site.db", "warm", folder / "warm.fits")
        write_fits(folder / "table.fits", rows)
        wall, cpu = time.perf_counter(), time.process_time()
        imported = import_file(folder / "site.db", "t", folder / "table.fits", key="id")
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    assert imported.rows == rows
    return wall, cpu, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def main(rows: int) -> None:
    figures = []
    for count in (rows, 10 * rows, rows):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            figures.append(pool.submit(measure, count).result())
        print("{:>12,} rows: {:6.2f} s, {:6.2f} s of CPU, {:4.0f} MB".format(count, *figures[-1]))
    ratios = np.array(figures[1]) / np.mean([figures[0], figures[2]], axis=0)
    print(
        "ten times the rows: {:.1f}× the time, {:.1f}× the CPU, {:.2f}× the memory".format(*ratios)
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
