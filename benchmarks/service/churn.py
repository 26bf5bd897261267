"""A table whose answers are known, and a cache too small for the columns that are asked of it."""

import random

import numpy as np
import pyarrow as pa

from benchmarks.service.rig import settings_file
from federation.files.writer import write_table

COLUMNS = "abcdef"


class Churn:
    def __init__(self, folder, site, rows, service=""):
        """`site` is an empty database's URL. The cache has room for about half the columns."""
        rng = np.random.default_rng(0)
        self.rows = rows
        self.data = {"id": np.arange(rows), **{c: rng.integers(0, 1000, rows) for c in COLUMNS}}
        table = pa.table(self.data)
        write_table(site, "t", table.schema, table.to_batches(), key=["id"])
        self.settings = settings_file(folder, {"a": site}, service=service, size=rows * 8 * 4 + 100)

    def question(self, rng, favoured=COLUMNS):
        """A statement and its rows. Two columns are compared, so a slip between them would show."""
        if rng.random() < 0.3:
            # One of a few that come again and again, for kept answers to serve.
            rng = random.Random(rng.randrange(200))
        x, y = rng.sample(favoured, 2)
        low = rng.randrange(self.rows)
        high = low + rng.choice([0, 100, 3000])
        ids, xs, ys = (self.data[name][low : high + 1] for name in ("id", x, y))
        where = f"FROM t WHERE id BETWEEN {low} AND {high} AND {x} <= {y}"
        passing = xs <= ys
        if rng.random() < 0.3:
            return f"SELECT count(*) {where}", [[int(passing.sum())]]
        return f"SELECT id, {x} {where} ORDER BY id", np.stack([ids, xs], 1)[passing].tolist()
