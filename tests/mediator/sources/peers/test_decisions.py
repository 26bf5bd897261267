"""The decisions, with no I/O."""

from dataclasses import replace
from unittest.mock import Mock

import pytest

from mediator.policies.bundle_by import BundleBY
from mediator.policies.contents import Contents
from mediator.policies.online_by import OnlineBY
from mediator.policies.protocol import Need, Part, Request
from mediator.sources.peers.access_paths import Findings, Replica, route_for
from mediator.sources.peers.broker import LEASE, Broker
from mediator.sources.peers.clock import BenefitClock
from mediator.sources.peers.messages import Ask, Found, Holding, Lookup, State
from mediator.sources.peers.neighbours import Neighbours
from mediator.sources.peers.node import gives_way
from mediator.sources.peers.pool import PooledPolicy
from mediator.sources.peers.rents import Rents
from mediator.sources.peers.search import search
from mediator.sources.peers.timeouts import TimeoutBudget

#: Each peer's neighbours, the most beneficial first, and what it holds.
GRAPH = {
    "a": (["c", "d", "me"], ["x"]),
    "b": (["a", "e"], ["x", "y"]),
    "c": (["a", "f"], []),
    "d": ([], ["y"]),
    "e": ([], []),
    "f": ([], ["y"]),
}


def searched(hops, lazy):
    conversation = search(Ask("me", ("x", "y")), ["a", "b"], hops, bool, lazy=lazy)
    asked, replies = [], None
    with pytest.raises(StopIteration):
        while True:
            messages = conversation.send(replies).messages
            asked += [f"{peer}:{''.join(ask.names)}" for peer, ask in messages.items()]
            replies = {
                peer: Found(peer, tuple(Holding(n, 1) for n in GRAPH[peer][1]), {}, GRAPH[peer][0])
                for peer in messages
            }
    return " ".join(asked)


def test_eager_search_asks_everyone_in_reach_once_and_lazy_follows_the_best_for_the_rest():
    assert searched(1, False) == searched(1, True) == "a:xy b:xy"
    assert searched(2, False) == "a:xy b:xy c:xy d:xy e:xy"
    assert searched(9, False) == "a:xy b:xy c:xy d:xy e:xy f:xy"
    assert searched(9, True) == "a:xy b:xy c:y f:y"


def test_neighbours_are_reorganised_as_in_the_papers_example():
    neighbours = Neighbours(["P1", "P3"], 2, 10)
    for peer in ["P1"] * 5 + ["P6"] * 8:
        neighbours.hit(peer)
    for _ in range(9):
        neighbours.searched()
    assert neighbours.ranked == ("P1", "P3")
    neighbours.searched()
    assert neighbours.ranked == ("P6", "P1")
    neighbours.failed("P6")
    neighbours.failed("P1", at_once=True)
    assert neighbours.ranked == ("P1",)


def test_the_clock_wears_weights_down_and_a_hit_restores_them():
    contents = Contents(20)
    clock = BenefitClock(contents)
    for key, benefit in (("a", 5), ("b", 8)):
        contents.put(key, 10)
        clock.enter(key, benefit)
    assert clock.consider(10, 4) is None
    clock.tick(4)
    assert clock.consider(10, 4) == (["a"], 3)
    clock.tick(4)
    assert clock.consider(20, 4) is None
    assert clock.consider(20, 6) == (["a", "b"], 1)
    clock.hit("a")
    assert clock.consider(10, 4) == (["b"], 0)


def request(*keys, size=8000, divisible=False):
    parts = [(Part([Need(key, size, size, 1.0)]), 1 / len(keys)) for key in keys]
    return Request(parts, divisible=divisible)


def findings(estimate, size=8000, rents=None, **holders):
    sources = {
        key: [Replica(peer, 0.01, 1, Holding(key, size)) for peer in peers]
        for key, peers in holders.items()
    }
    return Findings(list(holders), sources, rents or {}, None, estimate, estimate)


def test_the_route_is_the_cheapest_of_an_answer_borrowing_and_a_bypass():
    both = request("x", "y")
    assert route_for(both, (), findings(1000, x="ab", y="b")).answered
    assert not route_for(both, (), findings(90_000, x="ab", y="b")).answered
    scattered = route_for(both, (), findings(1000, x="a", y="b"))
    assert ({k: s.peer for k, s in scattered.sources.items()}, scattered.cost) == (
        {"x": "a", "y": "b"},
        168,
    )
    assert not route_for(both, (), findings(160, x="a", y="b")).sources
    assert not route_for(both, (), findings(1000, x="a")).sources
    assert list(
        route_for(request("x", "y", divisible=True), (), findings(1000, x="a")).sources
    ) == ["x"]


def decide(pool, wanted, found):
    pool.contents.time += 1
    with pool.knowing(found):
        pool.access(wanted, found.cost)
    loads = [need.key for need in pool.contents.loads]
    pool.contents.loads.clear()
    pool.contents.evictions.clear()
    return loads


def decide_again(pool, wanted, found):
    """The default policy loads only once a bypass has been measured."""
    pool.contents.account.shipped += found.cost
    pool.pay(wanted, found.cost)
    return decide(pool, wanted, found)


def test_a_peers_rent_counts_once():
    contents = Contents(8000)
    pool, half = PooledPolicy(OnlineBY(contents), contents), {"x": {"peer": 0.5}}
    loads = [decide(pool, request("x"), findings(1000, rents=half)) for _ in range(4)]
    assert loads == [[], [], [], ["x"]]


def test_a_copy_takes_free_room_only_and_is_the_first_to_go():
    contents = Contents(16_000)
    pool = PooledPolicy(BundleBY(contents), contents)
    assert decide_again(pool, request("own"), findings(9000)) == ["own"]
    assert decide(pool, request("copy"), findings(9000, copy="a")) == ["copy"]
    assert set(pool.copies) == pool.from_peers == {"copy"}
    for _ in range(5):
        decide(pool, request("copy"), findings(90_000))
    assert next(pool.victims()) == "copy"
    assert decide_again(pool, request("new"), findings(9000)) == ["new"]
    assert decide(pool, request("copy"), findings(90_000, copy="a")) == []
    assert set(contents.sizes) == {"own", "new"}


def with_a_copy(capacity):
    contents = Contents(capacity)
    pool = PooledPolicy(BundleBY(contents), contents)
    decide_again(pool, request("own"), findings(9000))
    decide(pool, request("copy"), findings(9000, copy="a"))
    return pool


@pytest.mark.parametrize(("at_a_peer", "victim"), [(True, "copy"), (False, "own")])
def test_the_last_copy_becomes_the_original_with_the_demand_that_it_met(at_a_peer, victim):
    pool = with_a_copy(16_000)
    decide(pool, request("copy"), findings(90_000))
    pool.served(["copy"], 90_000, borrowed=False)
    decide(pool, request("other"), replace(findings(1), originals={"copy": at_a_peer}))
    assert next(pool.victims()) == victim


def test_a_copy_that_a_query_reads_is_borrowed_rather_than_an_original_evicted():
    pool = with_a_copy(16_000)
    pool.contents.protected = ("copy", "new").__contains__
    assert decide_again(pool, request("copy", "new"), findings(90_000, copy="a")) == ["new"]
    assert set(pool.contents.sizes) == {"own", "new"}


def test_what_is_bought_at_a_peers_price_is_a_copy_of_the_peers_size():
    contents = Contents(80_000)
    pool, found = (
        PooledPolicy(OnlineBY(contents), contents),
        findings(500, size=30_000, x="a", y="b"),
    )
    assert [decide(pool, request("x", "y"), found) for _ in range(2)] == [[], ["x", "y"]]
    assert set(pool.copies) == {"x", "y"} and contents.used == 60_000


def test_rent_is_told_of_while_its_search_runs():
    rents, needs = Rents(), [Need("x", 8000, 8000, 1.0)]
    rents.pay(needs, 2000)
    redeem = rents.pledge(needs, 4000)
    assert rents.told("x") == 0.75
    redeem()
    assert rents.told("x") == 0.25


def test_waits_that_overlap_count_once(monkeypatch):
    patience = TimeoutBudget(10)
    for since, now in [(1, 2), (3, 4), (0, 5), (7, 8), (9, 8.5)]:
        monkeypatch.setattr("mediator.sources.peers.timeouts.time", Mock(monotonic=lambda n=now: n))
        patience.spend(since)
    assert patience.left == 4


def test_a_peers_hit_keeps_an_object():
    contents = Contents(16_000)
    pool = PooledPolicy(BundleBY(contents), contents)
    decide_again(pool, request("x"), findings(9000))
    decide_again(pool, request("y"), findings(10_000))
    assert next(pool.victims()) == "x"
    pool.served(["x"], 5000)
    assert next(pool.victims()) == "y"


def test_the_broker_asks_again_for_what_it_has_missed_and_forgets_the_silent():
    def lookup(sender, since="", gained=(), lost=(), now=0):
        held = tuple(Holding(name, 1) for name in gained)
        return broker.locate(Lookup(sender, ("x", "y"), since, held, lost, {}, {}, False), now)

    broker = Broker("broker")
    since = lookup("a", gained="xy").since
    assert lookup("a", since, lost=("x",)).holdings == {}
    assert lookup("a", "another").since == ""
    assert lookup("b", now=LEASE).holdings == {"a": (Holding("y", 1),)}
    broker.expire(LEASE + 1)
    assert lookup("b").holdings == {}


@pytest.mark.parametrize(
    ("peer", "state", "expected"),
    [
        ("a", State.CLAIMING, (True, True)),
        ("c", State.CLAIMING, (True, False)),
        ("c", State.FETCHING, (True, True)),
        ("a", State.ORDERED, (False, False)),
    ],
)
def test_of_two_claims_one_is_withdrawn(peer, state, expected):
    assert gives_way("b", [Replica(peer, 0.01, 1, Holding("x", 1, state))]) == expected
