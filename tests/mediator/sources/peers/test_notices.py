"""`cache invalidate --peers`."""

import socket

from click.testing import CliRunner

from bypass_yield.cli import main
from tests.federations import sqlite_site
from tests.mediator.sources.peers.conftest import held


def invalidate(running, *arguments):
    return CliRunner().invoke(main, ["cache", "invalidate", "--url", running.url, *arguments])


def test_a_notice_reaches_the_peers_that_use_the_site(group, tmp_path):
    holder = group.holder("r", name="their_name")
    stranger = group.holder("r", url=sqlite_site(tmp_path / "o.db", "CREATE TABLE star (r REAL)"))
    first = group.start(holder, stranger)
    assert invalidate(first, "star").exit_code == 0 and held(holder)
    result = invalidate(first, "star", "--peers")
    assert result.exit_code == 0 and not held(holder) and held(stranger)
    assert f"{holder.url}: invalidated" in result.output
    assert f"{stranger.url}: does not use it" in result.output


def test_it_fails_if_a_peer_cannot_be_told(group):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        absent = f"http://127.0.0.1:{closed.getsockname()[1]}"
        result = invalidate(group.start(absent), "sky", "--peers")
    assert result.exit_code != 0 and f"{absent}: failed" in result.output
