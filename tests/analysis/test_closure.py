import itertools
from random import Random

import numpy as np
import pytest

from analysis.closure import Closure, best_unlimited, best_within


def random_problem(random, objects, sets, scale):
    members = [random.sample(range(objects), random.randint(1, 3)) for _ in range(sets)]
    gains, fetches, sizes = (
        np.array([random.randint(1, 9) * scale + random.randint(0, 9) for _ in range(count)])
        for count in (sets, objects, objects)
    )
    return Closure.of(members, gains, fetches), sizes


@pytest.mark.parametrize("scale", [1, 10**13])
def test_the_cut_is_exact_to_the_byte_at_any_size(scale):
    for seed in range(30):
        problem, _ = random_problem(Random(seed), 6, 8, scale)
        purchases = map(np.array, itertools.product([False, True], repeat=6))
        assert problem.profit(best_unlimited(problem)) == max(map(problem.profit, purchases))


def test_a_solver_stopped_early_gives_a_purchase_that_fits_and_a_true_gap():
    problem, sizes = random_problem(Random(1), 30, 90, 1000)
    candidates, capacity = best_unlimited(problem), int(sizes.sum() // 3)
    best, proved = best_within(problem, candidates, sizes, capacity, 60)
    hasty, doubt = best_within(problem, candidates, sizes, capacity, 0)
    assert proved == 0 < doubt
    assert sizes[hasty].sum() <= capacity
    assert 0 < problem.profit(hasty) <= problem.profit(best) <= problem.profit(hasty) + doubt
