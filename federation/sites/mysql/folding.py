"""Folded loads: several rows of a table travel in one row of the reply, and share its frame.

MariaDB has no function that gives a number's bytes, so this is the nearest to a packed column.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import pyarrow as pa

from federation.catalogue import Column

#: Values in a folded row.
_VALUES = 32
#: With fewer rows than this, the longer statement costs more than the frames that it saves.
_FEWEST_ROWS = 1000


def fold_of(columns: Sequence[Column], rows: int | None) -> int:
    """How many rows to send as one. Rows that are uncounted may be few, so they go singly."""
    stored_numbers = all(column.type.numeric and column.derived is None for column in columns)
    if rows is None or rows < _FEWEST_ROWS or not stored_numbers:
        return 1
    return max(1, _VALUES // len(columns))


def folding_sql(values: Sequence[str], source: str, order_by: str, fold: int) -> str:
    """A reply's first column is NULL, or for a last row that is not full the rows in it."""
    inner = ",".join(f"{value} v{n}" for n, value in enumerate(values))
    numbered = f"SELECT ROW_NUMBER()OVER({order_by})-1 n,{inner} {source}"
    places = list(product(range(len(values)), range(fold)))
    picks = ",".join(f"IF(n%{fold}={place},v{n},NULL)w{k}" for k, (n, place) in enumerate(places))
    # MAX widens a computed value to 64 bits, but not a stored one; the LIMIT has them stored.
    spread = f"SELECT n DIV {fold} g,{picks} FROM({numbered})s LIMIT {2**62}"
    gathered = ",".join(f"MAX(w{k})c" for k in range(len(places)))
    return f"SELECT NULLIF(COUNT(*),{fold})c,{gathered} FROM({spread})x GROUP BY g ORDER BY g"


def unfold(batch: pa.RecordBatch, fold: int) -> list[pa.Array]:
    folded = batch.num_rows
    short = fold - (batch[0][-1].as_py() or fold) if folded else 0
    order = np.arange(fold * folded).reshape(fold, folded).T.ravel()[: fold * folded - short]
    starts = range(1, batch.num_columns, fold)
    return [pa.concat_arrays(batch.columns[at : at + fold]).take(order) for at in starts]
