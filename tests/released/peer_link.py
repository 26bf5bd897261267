"""A mediator that asks a peer for rows, and a server in that peer's place."""

import json
import struct
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch

import bypass_yield
from tests.released.federation import MACHINE, http
from tests.released.scenes import HELD, policy_settings

TOKEN = "shared by the peers"
PEERS = f'[peers]\ntoken = "{TOKEN}"\ndeadline = "60s"\n'

#: The peer answers the first two. The third also needs `colour`, which only the asker then holds.
ASKED = (
    HELD["columns"],
    HELD["a load by hand"],
    ("sky", "SELECT objID, colour FROM star WHERE mag BETWEEN 15 AND 15.5 ORDER BY objID"),
)


def asker_settings(url):
    return f'{policy_settings("online-by")}{PEERS}urls = ["{url}"]\n'


def ask_peer():
    """The results of `ASKED`, from the working folder's mediator."""
    with (
        patch("socket.gethostname", lambda: MACHINE),
        bypass_yield.connect("federation.toml") as federation,
    ):
        answered = [federation.query(sql) for _, sql in ASKED[:2]]
        federation.load("star", ["colour"])
        return [*answered, federation.query(ASKED[2][1])]


def send(url, path, message):
    return http.post(url + path, json=message, headers={"Authorization": f"Bearer {TOKEN}"})


def frames_of(body):
    """Each frame's JSON and data, without the heartbeats."""
    frames = []
    while body:
        length, size, _ = struct.unpack_from("<III", body)
        text, data, body = (
            body[12:][:length],
            body[12 + length :][:size],
            body[12 + length + size :],
        )
        if length:
            frames.append([json.loads(text), data])
    return frames


@contextmanager
def stand_in(reply):
    """The URL of a server that answers with `reply(path, message)`, or with 404 if that is None."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            allowed = self.headers["Authorization"] == f"Bearer {TOKEN}"
            body = reply(self.path, message) if allowed else None
            self.send_response(404 if body is None else 200)
            self.send_header("X-Peer-Protocol", "1")
            self.send_header("Content-Length", str(len(body or b"")))
            self.end_headers()
            self.wfile.write(body or b"")

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()
