import datetime
import decimal
import math

import pyarrow as pa
import pytest

from mediator.planner import bind_sql
from mediator.store.chunks import DamagedChunkError, pack, unpack
from mediator.store.pruning import ranges_of

ARRAYS = [
    pa.array([2**63 - 1, None, -(2**63)]),
    pa.array([2**64 - 1], pa.uint64()),
    pa.array([17.3, None, math.inf], pa.float32()),
    pa.array(["skip", "α", None, "", "last"]).slice(1, 3),
    pa.array([b"\0", None]),
    pa.array([True, None, False] * 5).slice(3),
    pa.array([decimal.Decimal("0.06"), None], pa.decimal128(15, 2)),
    pa.array([datetime.datetime(2020, 1, 1, 0, 0, 0, 1)], pa.timestamp("us", "UTC")),
    pa.array([datetime.date(1, 1, 1)]),
    pa.array([], pa.string()),
    pa.array([], pa.float64()),
    pa.array([None, None], pa.int16()),
]


def unpacked(packed):
    return unpack(packed.rows, packed.form, packed.data, packed.checksum)


@pytest.mark.parametrize("array", ARRAYS, ids=lambda array: str(array.type))
def test_a_chunk_comes_back_as_it_went_in(array):
    back = unpacked(pack(array))
    back.validate(full=True)
    assert back.equals(array)


def test_a_column_takes_its_raw_size():
    assert len(pack(pa.array(range(5000)).slice(100, 1000)).data) == 8000


def test_a_changed_byte_is_noticed():
    packed = pack(pa.array([1, 2, 3]))
    with pytest.raises(DamagedChunkError):
        unpack(packed.rows, packed.form, b"\7" + packed.data[1:], packed.checksum)


@pytest.mark.parametrize(
    ("condition", "values", "read"),
    [
        ("r > 5", pa.array([1.0, 4.0]), False),
        ("r > 5", pa.array([1.0, math.nan]), True),
        ("5 >= r AND r > 1", pa.array([6.0, None]), False),
        ("r = 17.3", pa.array([17.3], pa.float32()), True),
        ("r < 1", pa.array([None], pa.float64()), False),
        ("r IS NULL", pa.array([None], pa.float64()), True),
        ("r IN (1, 9007199254740993)", pa.array([9007199254740994]), False),
        ("r = 9007199254740993e0", pa.array([9007199254740993]), True),
        ("r = x'10'::bigint", pa.array([17, 18]), False),
        ("r BETWEEN 1 AND 2 OR type = 1", pa.array([7.0]), True),
        ("NOT r < 5", pa.array([7.0]), True),
        ("r < 5", pa.array(["text"]), True),
    ],
)
def test_a_chunk_is_skipped_only_if_no_row_can_pass(bypassing, condition, values, read):
    query = bind_sql(f"SELECT 1 FROM Star WHERE {condition}", bypassing.catalogue).query
    ranges = ranges_of(query).get("t1", {}).values()
    assert all(wanted.meets(pack(values).bounds) for wanted in ranges) == read


def test_an_outer_joins_condition_prunes_nothing_of_its_preserved_side(bypassing):
    sql = "SELECT 1 FROM Star s LEFT JOIN Photoz p ON s.r > 5"
    assert ranges_of(bind_sql(sql, bypassing.catalogue).query) == {}
