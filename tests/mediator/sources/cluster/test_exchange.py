"""Routing and placing, with no cluster."""

from collections import Counter

import numpy as np
import pyarrow as pa

from mediator.sources.cluster.directory import Directory, Worker
from mediator.sources.cluster.exchange import RouteOrder, Zones, routed, routing_values
from mediator.sources.cluster.exchange import zones_between as between
from mediator.sources.cluster.messages import ChunkName, GroupName


def buckets_of(values, zones, *, once):
    batch = pa.record_batch({"v": values, "row": np.arange(len(values))})
    found = routed(batch, RouteOrder("v", zones, once))
    return [(row, bucket) for bucket, rows in found for row in rows["row"].to_pylist()]


def test_each_near_pair_meets_in_just_one_bucket():
    rng = np.random.default_rng(0)
    values = pa.array([*rng.uniform(-90, 90, 300), 90.5, -91, None, np.nan, np.inf])
    dec = routing_values(values)
    assert dec[300:302].tolist() == [89.5, -89]
    zones = between(dec, 40, reach=7.0)
    homes = buckets_of(values, zones, once=True)
    visits = Counter(buckets_of(values, zones, once=False))
    assert sorted(row for row, _ in homes) == list(range(len(values)))
    for row, bucket in homes:
        assert all(visits[near, bucket] == 1 for near in np.flatnonzero(abs(dec - dec[row]) <= 7))


def test_a_key_that_spans_several_row_groups_goes_once_to_each_bucket():
    big = 2**60
    zones = Zones(np.array([1, 5, 5, big]), np.array([5, 5, 8, big]), np.array([0, 1, 0, 1]))
    found = buckets_of(pa.array([0, 5, 8, big, big + 1]), zones, once=False)
    assert sorted(found) == [(1, 0), (1, 1), (2, 0), (3, 1)]


def chunks(layout, positions, column="x"):
    return {ChunkName(GroupName(layout, n), 1, column, 0): 10 for n in positions}


def carried_out(directory, moves):
    for move in moves:
        directory.add(move.target, move.chunks)
        directory.remove(move.source, move.chunks)
    return len(moves)


def test_levelling_shares_out_each_table_and_the_cells_and_then_stops():
    directory, old, new = Directory(None), Worker("old"), Worker("new")
    cells = {name: 10 for n in range(6) for name in chunks(f"cell {n}", [0])}
    directory.join(old, chunks("table", range(8)) | cells)
    directory.join(new, {})
    assert carried_out(directory, directory.levelling(100)) == 7
    assert (old.used, new.used, new.layouts["table"]) == (70, 70, 4)
    assert directory.levelling(100) == []


def test_columns_loaded_while_a_worker_was_away_are_brought_together():
    directory, both = Directory(None), chunks("t", [0]) | chunks("t", [0], "y")
    directory.join(Worker("stayed"), chunks("t", [0], "y"))
    directory.join(Worker("back"), chunks("t", [0]))
    assert directory.holder(both) is None
    carried_out(directory, directory.reunions())
    assert directory.holder(both).used == 20 and directory.reunions() == []
