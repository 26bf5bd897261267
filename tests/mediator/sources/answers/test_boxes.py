"""Box geometry and its index, against plain sets of points."""

from itertools import product

import numpy as np
import pytest

from mediator.sources.answers import box_index, boxes
from mediator.sources.answers.box_index import BoxIndex
from mediator.sources.answers.boxes import Boxes


def some(rng, dimensions, count, size=4):
    low = rng.integers(0, 12, (dimensions, count))
    return Boxes(low, low + rng.integers(0, size, low.shape))


def points(own):
    sides = (map(range, low, high + 1) for low, high in zip(own.low.T, own.high.T, strict=True))
    return [point for each in sides for point in product(*each)]


@pytest.mark.parametrize("few_pairs", [0, 10**6])
def test_subtraction_leaves_just_the_other_points(monkeypatch, few_pairs):
    monkeypatch.setattr(boxes, "_FEW_PAIRS", few_pairs)
    rng = np.random.default_rng(0)
    for dimensions, count in product((1, 2, 3), (0, 1, 7, 40)):
        first, second = some(rng, dimensions, 9, 7), some(rng, dimensions, count)
        assert set(points(first.minus(second))) == set(points(first)) - set(points(second))
        assert set(points(second.outline(3))) >= set(points(second))


def test_the_index_finds_what_a_scan_does(monkeypatch):
    monkeypatch.setattr(box_index, "_BUCKET", 8)
    rng, index, held = np.random.default_rng(1), BoxIndex(2), {}
    for step in range(900):
        if held and rng.random() < (0.3 if step % 450 < 250 else 0.9):
            item = list(held)[rng.integers(len(held))]
            index.remove(item, held.pop(item))
        else:
            held[item := object()] = some(rng, 2, rng.integers(1, 9))
            index.add(item, held[item])
        if step % 5 == 0:
            probe = some(rng, 2, 2)
            wanted = {item for item, own in held.items() if own.meeting(probe).any()}
            assert set(index.search(probe, 10**6)) == wanted
