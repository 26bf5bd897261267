"""The start of a connection: TLS, the startup message, and the password."""

from __future__ import annotations

import re
import ssl
from dataclasses import dataclass

from federation.errors import AccessError
from mediator.server.admission import AdmissionControl
from mediator.server.postgres import messages
from mediator.server.postgres.channel import Channel
from mediator.server.postgres.errors import PostgresError, violation
from mediator.server.postgres.messages import Body
from mediator.server.postgres.scram import MECHANISM, ScramExchange, Verifiers
from mediator.server.users import User

_CANCEL, _TLS, _GSS = 80877102, 80877103, 80877104
_SASL, _SASL_CONTINUE, _SASL_FINAL = 10, 11, 12
#: Of any message before the login is done.
_LARGEST = 10_000
_ARGUMENT = re.compile(r"(?:\\.|\S)+")


@dataclass(frozen=True, slots=True)
class CancelRequest:
    #: What a session was given in its BackendKeyData.
    key: bytes


async def read_startup(
    channel: Channel, tls: ssl.SSLContext | None
) -> dict[str, str] | CancelRequest:
    """The session's options. Where the service has a certificate, they must come over TLS."""
    asked: set[int] = set()
    while True:
        _, data = await channel.receive(_LARGEST, typed=False)
        body = Body(data)
        code = body.integer()
        if code == _CANCEL:
            return CancelRequest(data[4:])
        if code not in (_TLS, _GSS) or code in asked:
            break
        asked.add(code)
        if code == _TLS and tls is not None:
            await channel.start_tls(tls)
        else:
            channel.send(b"N")
            channel.flush()
    if code >> 16 != 3:
        raise PostgresError("0A000", "unsupported frontend protocol; this server speaks 3.0")
    if tls is not None and not channel.encrypted:
        raise PostgresError("28000", "this service takes only TLS; set sslmode=require")
    given = {}
    while name := body.text():
        given[name] = body.text()
    body.end()
    extensions = [name for name in given if name.startswith("_pq_.")]
    if extensions or code & 0xFFFF:
        channel.send(messages.negotiation(extensions))
    options = _switches(given.pop("options", ""))
    return options | {name: value for name, value in given.items() if name not in extensions}


async def authenticate(channel: Channel, admission: AdmissionControl, verifiers: Verifiers) -> User:
    """The password is a token, whatever the user's name. With no query tokens, none is needed."""
    if not admission.slots.users.required:
        return User(address=channel.client)
    channel.send(messages.authentication(_SASL, MECHANISM + b"\0\0"))
    body = Body(await _answer(channel))
    if body.text() != MECHANISM.decode():
        raise violation("the client chose a mechanism other than SCRAM-SHA-256")
    exchange = ScramExchange(body.value() or b"", verifiers.salt)
    channel.send(messages.authentication(_SASL_CONTINUE, exchange.challenge))
    final, users = await _answer(channel), admission.slots.users
    tokens = [user.token for user in users.known]
    proved = await admission.chore(lambda: exchange.verify(final, verifiers.of(tokens)))
    if proved is None:
        raise AccessError(
            "password authentication failed: the password must be a token of the service"
        )
    channel.send(messages.authentication(_SASL_FINAL, proved[1]))
    return users.find(proved[0].encode(), channel.client)


async def _answer(channel: Channel) -> bytes:
    channel.flush()
    kind, data = await channel.receive(_LARGEST)
    if kind != b"p":
        raise violation("a password was expected")
    return data


def _switches(options: str) -> dict[str, str]:
    """The settings in libpq's `options`: `-c name=value` and `--name=value`."""
    found = {}
    for word in _ARGUMENT.findall(options):
        name, equals, value = re.sub(r"\\(.)", r"\1", re.sub("^-[-c]", "", word)).partition("=")
        if equals:
            found[name.replace("-", "_")] = value
        elif word != "-c":
            raise PostgresError("42601", f"invalid option {word[:80]}; write -c name=value")
    return found
