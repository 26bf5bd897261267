"""Which objects to buy, when a set of them pays only if it is bought whole.

With no limit on size that is a minimum cut. With one it is an integer program, over just the
objects that the cut keeps: the gain is supermodular, so no other object can add to it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: SciPy's flows are 32-bit, and an edge's room may add to its reverse's.
_FLOW_BITS = 29


@dataclass(frozen=True)
class Closure:
    """A maximum-weight closure problem. Set `in_set[i]` needs object `member[i]`."""

    gains: Integers
    fetches: Integers
    in_set: Integers
    member: Integers

    @classmethod
    def of(cls, sets: Sequence[Sequence[int]], gains: Integers, fetches: Integers) -> Closure:
        in_set = np.repeat(np.arange(len(sets)), np.array([len(s) for s in sets], dtype=np.int64))
        return cls(gains, fetches, in_set, np.array([m for s in sets for m in s], dtype=np.int64))

    def served(self, bought: Mask) -> Mask:
        served = np.ones(len(self.gains), dtype=bool)
        served[self.in_set[~bought[self.member]]] = False
        return served

    def needed(self, served: Mask) -> Mask:
        needed = np.zeros(len(self.fetches), dtype=bool)
        needed[self.member[served[self.in_set]]] = True
        return needed

    def profit(self, bought: Mask) -> int:
        return int(self.gains[self.served(bought)].sum() - self.fetches[bought].sum())


def best_unlimited(problem: Closure) -> Mask:
    """The smallest of the best purchases. It is exact: the flow is found in ever finer units."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    sets, objects, left = len(problem.gains), len(problem.fetches), int(problem.gains.sum())
    if not left:
        return np.zeros(objects, dtype=bool)
    source, sink = sets + objects, sets + objects + 1
    tails = np.concatenate([np.full(sets, source), problem.in_set, sets + np.arange(objects)])
    heads = np.concatenate([np.arange(sets), sets + problem.member, np.full(objects, sink)])
    room = np.concatenate([problem.gains, np.full(len(problem.member), left + 1), problem.fetches])
    ends = tails.astype(np.int32), heads.astype(np.int32)
    residual = csr_array((room, ends), shape=(sink + 1, sink + 1), dtype=np.int64)
    shift = max(0, left.bit_length() - _FLOW_BITS)
    while True:
        coarse = residual.copy()
        coarse.data = np.minimum(coarse.data >> shift, 2**_FLOW_BITS).astype(np.int32)
        residual = residual - maximum_flow(coarse, source, sink).flow.astype(np.int64) * 2**shift
        if not shift:
            break
        # Each edge of the coarse cut has less than one unit left.
        shift = max(0, shift - max(1, _FLOW_BITS - len(room).bit_length()))
    residual.eliminate_zeros()
    reached = np.zeros(sink + 1, dtype=bool)
    reached[breadth_first_order(residual, source, return_predecessors=False)] = True
    return reached[sets:source]


def best_within(
    problem: Closure, candidates: Mask, sizes: Integers, capacity: int, seconds: float
) -> tuple[Mask, int]:
    """The best purchase that fits, and how much more profit another could make: 0 if proved.

    `candidates` is the answer of `best_unlimited`.
    """
    if sizes[candidates].sum() <= capacity:
        return candidates, 0
    set_sizes = np.bincount(problem.in_set, sizes[problem.member], len(problem.gains))
    possible = problem.served(candidates) & (set_sizes <= capacity)
    useful = problem.needed(possible)
    if not useful.any():
        return useful, 0
    best, ceiling = _greedy(problem, possible, sizes, capacity), float(problem.profit(candidates))
    solved, proved, bound = _solve(problem, possible, useful, sizes, capacity, seconds)
    # The solver's tolerances could let a purchase pass the capacity by a hair.
    if solved is None or sizes[solved].sum() > capacity:
        proved = False
    elif problem.profit(solved) >= problem.profit(best):
        best = solved
    return best, 0 if proved else max(1, math.ceil(min(ceiling, bound) - problem.profit(best)))


def _greedy(problem: Closure, possible: Mask, sizes: Integers, capacity: int) -> Mask:
    """Sets by gain for their size, as far as is best: the answer if the solver finds none."""
    sets = len(problem.gains)
    starts = np.searchsorted(problem.in_set, np.arange(sets + 1))
    sharers = np.bincount(problem.member, minlength=len(sizes))[problem.member]
    weights = np.bincount(problem.in_set, sizes[problem.member] / sharers, sets)
    bought, order = np.zeros(len(sizes), dtype=bool), []
    used = profit = most = kept = 0
    for index in np.argsort(-problem.gains / np.maximum(weights, 1e-9), kind="stable"):
        members = problem.member[starts[index] : starts[index + 1]]
        new = members[~bought[members]]
        if possible[index] and used + sizes[new].sum() <= capacity:
            bought[new] = True
            order += new.tolist()
            used += sizes[new].sum()
            profit += problem.gains[index] - problem.fetches[new].sum()
            if profit > most:
                most, kept = profit, len(order)
    bought[order[kept:]] = False
    return bought


def _solve(
    problem: Closure,
    possible: Mask,
    useful: Mask,
    sizes: Integers,
    capacity: int,
    seconds: float,
) -> tuple[Mask | None, bool, float]:
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    pairs = possible[problem.in_set]
    sets, objects, count = int(possible.sum()), int(useful.sum()), int(pairs.sum())
    columns = [
        (np.cumsum(possible) - 1)[problem.in_set[pairs]],
        sets + (np.cumsum(useful) - 1)[problem.member[pairs]],
    ]
    places = np.tile(np.arange(count), 2), np.concatenate(columns)
    needs = csr_array((np.repeat([1.0, -1.0], count), places), shape=(count, sets + objects))
    costs = np.concatenate([-problem.gains[possible], problem.fetches[useful]]).astype(float)
    unit, room = max(1.0, np.abs(costs).max() / 1e7), max(1.0, capacity / 1e7)
    space = np.concatenate([np.zeros(sets), sizes[useful] / room])
    result = milp(
        costs / unit,
        constraints=[LinearConstraint(needs, ub=0), LinearConstraint(space, ub=capacity / room)],
        integrality=np.concatenate([np.zeros(sets), np.ones(objects)]),
        bounds=Bounds(0, 1),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    if result.x is None:
        return None, False, math.inf
    bought = np.zeros_like(useful)
    bought[useful] = result.x[sets:] > 0.5
    return bought, result.status == 0, -result.mip_dual_bound * unit
