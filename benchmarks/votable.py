"""VOTable's reader and writer against astropy's, on generated rows.

python -m benchmarks.votable [ROWS]
"""

from __future__ import annotations

import io
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa
from astropy.io.votable import parse

from federation.votable import Field, read_votable
from federation.votable.writer import VOTableWriter

T = TypeVar("T")

FIELDS = [
    Field("id", "long"),
    *(Field(f"x{n}", "double") for n in range(6)),
    Field("name", "char", "*"),
]


def timed(work: Callable[[], T]) -> tuple[T, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def write(table: pa.Table, binary: bool) -> bytes:
    writer = VOTableWriter(FIELDS, binary=binary)
    rows = [writer.rows(batch.columns) for batch in table.to_batches(4000)]
    return b"".join([writer.start(), *rows, writer.end()])


def main(rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = [rng.integers(2**62, size=rows), *rng.random((6, rows))]
    table = pa.table([*columns, [f"star {n}" for n in range(rows)]], [f.name for f in FIELDS])
    print(f"{rows} rows of {len(FIELDS)} columns; CPU seconds")
    for name, binary in (("binary2", True), ("tabledata", False)):
        read_votable(write(table.slice(0, 10), binary))
        data, our_write = timed(partial(write, table, binary))
        read, our_read = timed(partial(read_votable, data))
        assert table.equals(read.table)
        document, their_read = timed(partial(parse, io.BytesIO(data)))
        _, their_write = timed(partial(document.to_xml, io.BytesIO(), tabledata_format=name))
        for verb, ours, theirs in (
            ("read", our_read, their_read),
            ("write", our_write, their_write),
        ):
            print(f"{verb} {name}: {ours:.3f}, astropy {theirs:.3f}, {theirs / ours:.1f}× as fast")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50_000)
