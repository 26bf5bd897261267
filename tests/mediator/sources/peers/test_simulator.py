"""The papers' findings hold on small networks."""

from dataclasses import replace

import pytest

from federation.errors import InputError
from federation.peer_settings import PeerSettings
from traces.network.experiments import EXPERIMENTS
from traces.network.scenario import Scenario
from traces.network.simulator import simulate_network

SMALL = Scenario(queries=1500, chunks=500)


def row(name, value, **changes):
    scenarios = EXPERIMENTS[name].row(SMALL, value)
    return [simulate_network(replace(each, **changes)) for each in scenarios.values()]


def test_cooperating_caches_come_near_a_central_one():
    isolated, cooperating, central = row("caches", 2)
    assert isolated.sequence_bytes == central.sequence_bytes
    assert isolated.messages == isolated.peer_bytes == 0
    assert cooperating.total_bytes < 0.5 * isolated.total_bytes
    assert cooperating.total_bytes < 1.25 * central.total_bytes


def test_a_broker_makes_up_for_few_links():
    autonomous, semi, central = row("control", 0.03, queries=1000)
    assert autonomous.saving + 0.1 < min(semi.saving, central.saving)


def test_eager_search_finds_more_with_more_messages():
    eager, lazy = row("search", 3, queries=600, mediators=40, groups=2)
    assert eager.saving > lazy.saving and eager.messages > 2 * lazy.messages


def test_volunteers_help_where_one_mediator_has_all_the_queries():
    isolated, aware, volunteers, aware_volunteers = row("voluntary", 100, queries=800)
    assert isolated.saving == aware.saving < min(volunteers.saving, aware_volunteers.saving) - 0.1


def test_reorganised_neighbours_find_their_own_kind():
    static, reorganised = row("neighbours", 2, mediators=20, groups=4, queries=4000)
    assert reorganised.saving > static.saving


def test_a_run_repeats_and_may_have_250_mediators():
    largest = replace(SMALL, mediators=250, queries=200, peers=PeerSettings(hops=1))
    assert simulate_network(largest) == simulate_network(largest)
    with pytest.raises(InputError, match="1 to 250"):
        replace(largest, mediators=251)
