"""Today's mediator and the release's understand each other, whichever of them asks."""

import base64
import gzip
import json

import pytest

from tests.released import interface, peer_link, scenes
from tests.released.federation import DATA, SERVICE, cut_to, recorded, select_from, serve

EXCHANGES = [
    each | {"reply": base64.b64decode(each["reply"])}
    for each in json.loads(gzip.decompress((DATA / "peers.json.gz").read_bytes()))
]
#: Members that differ from one run to the next, and that do not change which rows are sent.
_INCIDENTAL = ("node", "since", "patience", "worth")


@pytest.fixture(scope="module")
def lender(new_folder):
    with serve(new_folder(SERVICE + peer_link.PEERS, "cache")) as url:
        yield url


def essence(document):
    return {key: value for key, value in document.items() if key not in _INCIDENTAL}


@pytest.mark.parametrize("kind", ["ask", "question", "borrow", "lookup", "gift"])
def test_the_messages_of_the_release_get_the_same_replies(lender, kind):
    exchanges = [each for each in EXCHANGES if each["path"] == f"/peers/1/{kind}"]
    assert exchanges
    for each in exchanges:
        reply = peer_link.send(lender, each["path"], each["message"])
        assert (reply.status_code, reply.headers["X-Peer-Protocol"]) == (200, "1")
        if kind in ("question", "borrow"):
            found, released = map(peer_link.frames_of, (reply.content, each["reply"]))
            assert released[0][0]["rows"] > 0
        else:
            found, released = reply.json(), essence(json.loads(each["reply"]))
        assert cut_to(found, released) == released


def test_the_replies_of_the_release_give_the_sites_rows(enter):
    def reply(path, message):
        for each in EXCHANGES:
            released = essence(each["message"])
            alike = path == each["path"] and ("survey" in message) == ("survey" in released)
            if alike and cut_to(message, released) == released:
                return each["reply"]
        unknown.append((path, message))
        return None

    unknown = []
    with peer_link.stand_in(reply) as url:
        enter(peer_link.asker_settings(url))
        results = peer_link.ask_peer()
    assert unknown == []
    for result, (site, sql) in zip(results, peer_link.ASKED, strict=True):
        assert [each.decision for each in result.subqueries] == ["peer"]
        assert result.rows == select_from(f"{site}.db", sql)


def test_the_other_routes_are_the_same_with_peers(lender):
    # This changes the lender's cache, so it comes after the messages.
    replies = [(each, scenes.reply_to(lender, each)) for each in recorded("routes")]
    assert [(request, reply) for request, reply in replies if reply != request["reply"]] == []


def test_commands_and_settings(tmp_path):
    assert interface.lost_command_facts("peers") == []
    assert interface.refused_settings(tmp_path, "peers") == []
