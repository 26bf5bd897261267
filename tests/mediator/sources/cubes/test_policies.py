"""The policies and the search, on views made by hand."""

import random
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from federation.settings import CUBE_POLICIES, CubeSettings
from federation.sql.tree import TRUE, Call
from mediator.sources.cubes.fragment_manager import FragmentManager
from mediator.sources.cubes.policies.luf_future import chances, drilled_length, rolled_length
from mediator.sources.cubes.policies.volume import volume
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.rewriting import rewrite
from mediator.sources.cubes.views import Condition, Fragment, Space, View

#: Two dimensions, each of 4 groups of 4 members.
SPACE = Space(100_000, (16, 16), ((1, 4, 16),) * 2, ((0, 4, 8),) * 2)
ALL = (0, 16)


def view(level, *ranges):
    ranges = ranges or (ALL, ALL)
    box = tuple((1 << stop) - (1 << start) for start, stop in ranges)
    conditions = tuple(
        Condition(number, 2 if start % 4 or stop % 4 else 1, TRUE, box[number])
        for number, (start, stop) in enumerate(ranges)
        if (start, stop) != ALL
    )
    return View(level, conditions, box, {"sum": Call("sum")})


def prices():
    return CubeCostModel(SPACE, 1e6, 1, scan_seconds=1)


class Shop:
    def __init__(self, policy, capacity):
        settings = CubeSettings("c", "t", {}, policy=policy, prefetch=False)
        self.manager = FragmentManager(settings, capacity, prices(), lambda _: SPACE.finest)

    def ask(self, name, asked, size=100, seconds=1.0):
        manager = self.manager
        choice = manager.choose(asked, None)
        manager.asked(asked, choice)
        new = Fragment(name, asked, round(SPACE.rows(asked.level, asked.box)), size, seconds)
        if choice.cover.left and (victims := manager.victims(new)) is not None:
            manager.fragments[name] = new
            for victim in victims:
                del manager.fragments[victim.name]
        return set(manager.fragments)


def quarter(number, level=(2, 2)):
    return view(level, (4 * number, 4 * number + 4), ALL)


@pytest.mark.parametrize("policy", CUBE_POLICIES)
def test_no_policy_passes_the_capacity(policy):
    rng, shop, admitted = random.Random(1), Shop(policy, 1000), set()
    for number in range(200):
        ranges = [tuple(sorted(rng.sample(range(0, 17, 2), 2))) for _ in range(2)]
        asked = view((rng.randrange(3), rng.randrange(3)), *ranges)
        admitted |= shop.ask(str(number), asked, rng.randrange(50, 1200))
        assert sum(each.size for each in shop.manager.fragments.values()) <= 1000
    assert len(admitted) > len(shop.manager.fragments) > 0


@pytest.mark.parametrize("policy", ["lbf", "lnc-ra", "volume", "luf-past", "luf"])
def test_the_fragment_in_use_is_spared(policy):
    shop = Shop(policy, 200)
    shop.ask("used", quarter(0))
    shop.ask("idle", quarter(1))
    for level in product((1, 2), (0, 1, 2)):
        shop.ask("hit", quarter(0, level))
    assert shop.ask("new", quarter(2), seconds=1.1) == {"used", "new"}


def test_spf_evicts_what_a_father_can_give_back():
    shop = Shop("spf", 300)
    shop.ask("child", quarter(0, (1, 1)), seconds=9)
    shop.ask("father", quarter(0))
    shop.ask("orphan", quarter(1, (1, 1)), seconds=0.5)
    assert shop.ask("new", quarter(2)) == {"father", "orphan", "new"}


def test_lnc_ra_refuses_what_is_cheap_to_compute():
    shop = Shop("lnc-ra", 100)
    shop.ask("dear", quarter(0), seconds=50)
    assert shop.ask("cheap", quarter(1), seconds=0.1) == {"dear"}


@pytest.mark.parametrize(("policy", "spared"), [("luf-future", "near"), ("lnc-ra", "far")])
def test_luf_future_spares_what_the_next_query_may_need(policy, spared):
    shop = Shop(policy, 200)
    shop.ask("near", view((2, 2), (4, 8), ALL))
    shop.ask("far", view((2, 2), (12, 16), ALL))
    assert shop.ask("new", view((2, 1), (0, 4), ALL), size=10) == {spared, "new"}


def test_volume_is_the_papers():
    assert volume(view((2, 2)), SPACE) == 1
    assert volume(view((2, 1), (0, 8), ALL), SPACE) == pytest.approx(2 * 2 * 0.5 / 9)


@pytest.mark.parametrize(
    "held", [(0.05, 0.2), (0.1, 0.4), (0.1, 0.9), (0.35, 0.5), (0.4, 0.8), (0.7, 0.95)]
)
def test_expected_lengths_agree_with_sampling(held):
    """The six places that a fragment's range can have beside the query's."""
    rng, query, count = np.random.default_rng(0), (0.3, 0.6), 400_000

    def mean_overlap(starts, ends):
        return np.maximum(0, np.minimum(ends, held[1]) - np.maximum(starts, held[0])).mean()

    drilled = mean_overlap(*np.sort(rng.uniform(*query, (2, count)), axis=0))
    rolled = mean_overlap(rng.uniform(0, 0.3, count), rng.uniform(0.6, 1, count))
    assert drilled_length(query, held) == pytest.approx(drilled, abs=0.001)
    assert rolled_length(query, held) == pytest.approx(rolled, abs=0.001)


def test_chances_of_the_next_level():
    down, up, _ = chances((1, 1), (0, 0), held=(2, 2), finest=(2, 2))
    assert (down, up) == (pytest.approx(1), pytest.approx(1))
    # One of the two nodes at distance 1, which has 2/3 of the chance.
    assert chances((1, 1), (0, 0), (2, 1), (2, 2))[0] == pytest.approx(1 / 3)
    assert chances((1, 1), (0, 0), (1, 0), (2, 2))[:2] == (0, pytest.approx(2 / 3))


def test_the_search_is_bounded():
    cells = [view((2, 2), (x, x + 1), (y, y + 1)) for x in range(16) for y in range(16)]
    fragments = [Fragment(str(n), cell, 1, 24, 1) for n, cell in enumerate(cells)]
    cover = rewrite(view((2, 2)), fragments, prices(), "far")
    assert (len(cover.pieces), cover.left) == (8, pytest.approx(248 / 256))


def test_a_fragment_dearer_to_read_than_the_site_is_passed_over():
    huge, asked = Fragment("huge", view((2, 2)), 10**9, 1, 1), view((0, 0))
    assert rewrite(asked, [huge], prices(), "far").left == 1
    assert rewrite(asked, [replace(huge, rows=256)], prices(), "far").left == 0
