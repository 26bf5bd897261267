import itertools
from random import Random

import numpy as np
import pytest

from analysis.closure import Market, best_unlimited, best_within


def random_market(random, objects, sets, scale):
    members = [random.sample(range(objects), random.randint(1, 3)) for _ in range(sets)]
    gains, fetches, sizes = (
        np.array([random.randint(1, 9) * scale + random.randint(0, 9) for _ in range(count)])
        for count in (sets, objects, objects)
    )
    return Market.of(members, gains, fetches), sizes


@pytest.mark.parametrize("scale", [1, 10**13])
def test_the_cut_is_exact_to_the_byte_at_any_size(scale):
    for seed in range(30):
        market, _ = random_market(Random(seed), 6, 8, scale)
        purchases = map(np.array, itertools.product([False, True], repeat=6))
        assert market.profit(best_unlimited(market)) == max(map(market.profit, purchases))


def test_a_solver_stopped_early_gives_a_purchase_that_fits_and_a_true_gap():
    market, sizes = random_market(Random(1), 30, 90, 1000)
    candidates, capacity = best_unlimited(market), int(sizes.sum() // 3)
    best, proved = best_within(market, candidates, sizes, capacity, 60)
    hasty, doubt = best_within(market, candidates, sizes, capacity, 0)
    assert proved == 0 < doubt
    assert sizes[hasty].sum() <= capacity
    assert 0 < market.profit(hasty) <= market.profit(best) <= market.profit(hasty) + doubt
