"""An HTTP server on loopback that answers as a function tells it to."""

import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl


@dataclass
class Request:
    method: str
    path: str
    #: The parameters of the URL and of the body.
    form: dict
    headers: dict


@dataclass
class Answer:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    #: Hang up after so many bytes of the body.
    cut: int | None = None


def _form(media_type, body):
    """A file's value is bytes."""
    if not media_type.startswith("multipart/"):
        return parse_qsl(body.decode())
    whole = message_from_bytes(f"Content-Type: {media_type}\r\n\r\n".encode() + body)
    parts = ((part, part.get_payload(decode=True)) for part in whole.get_payload())
    return [
        (
            part.get_param("name", header="Content-Disposition"),
            data if part.get_filename() else data.decode(),
        )
        for part, data in parts
    ]


@contextmanager
def web_mock(answer):
    """Gives the server's URL."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def handle(self):
            with suppress(ConnectionError):
                super().handle()

        def do_GET(self):
            path, _, query = self.path.partition("?")
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            form = dict(parse_qsl(query) + _form(self.headers.get("Content-Type", ""), body))
            reply = answer(Request(self.command, path, form, dict(self.headers)))
            self.send_response(reply.status)
            for name, value in {"Content-Length": len(reply.body), **reply.headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(reply.body[: reply.cut])
            self.close_connection = reply.cut is not None

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True)
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
