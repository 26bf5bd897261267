"""The release's commands, routes, settings and Python names are all still there."""

import bypass_yield
from tests.released import interface, scenes
from tests.released.federation import cut_to, recorded


def test_commands_and_options():
    assert interface.lost_command_facts(None) == []


def test_python_names_and_signatures(enter):
    enter()
    found = set(interface.python_facts())
    assert [fact for fact in interface.recorded_facts("python") if fact not in found] == []


def test_routes_and_methods(service):
    replies = [(each, scenes.reply_to(service, each)) for each in recorded("routes")]
    assert [(request, reply) for request, reply in replies if reply != request["reply"]] == []


def test_settings_keys_and_choices(tmp_path):
    assert interface.refused_settings(tmp_path, None) == []


def test_a_lost_settings_key_would_be_noticed(tmp_path):
    assert "unknown key sise" in interface.settings_error(tmp_path, {"cache": {"sise": 1}})


def test_the_defaults_of_the_cache(enter):
    enter()
    released = {"policy": "bundle-by", "granularity": "region", "capacity_bytes": 2_000_000_000}
    with bypass_yield.connect("federation.toml") as federation:
        assert cut_to(federation.stats(), released) == released
