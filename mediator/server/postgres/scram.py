"""The server's side of SCRAM-SHA-256 (RFC 5802 and 7677), with any of several passwords.

A client does not say which token it holds, so all share one salt, and its proof is tried on each.
"""

from __future__ import annotations

import base64
import hashlib
import hmac
import re
import secrets
import stringprep
import unicodedata
from collections.abc import Iterable

from mediator.server.postgres.errors import violation

MECHANISM = b"SCRAM-SHA-256"

_ITERATIONS = 4096
_FIRST = re.compile(rb"([ny],,)(n=[^,]*,r=([!-+\--~]+)(?:,.*)?)", re.DOTALL)
_FINAL = re.compile(rb"(c=([^,]*),r=([^,]*)(?:,[^,]*)*?),p=([A-Za-z0-9+/]{43}=)")


class Verifiers:
    """The keys of the current tokens, which are slow to derive by design."""

    def __init__(self) -> None:
        self.salt = secrets.token_bytes(16)
        self._salted: dict[str, bytes] = {}

    def of(self, tokens: Iterable[str]) -> dict[str, bytes]:
        """It blocks for each new token."""
        known = self._salted
        self._salted = salted = {t: known.get(t) or self._derive(t) for t in tokens}
        return salted

    def _derive(self, token: str) -> bytes:
        return hashlib.pbkdf2_hmac("sha256", _prepared(token).encode(), self.salt, _ITERATIONS)


class ScramExchange:
    """One login: the client's first message, our `challenge`, and its proof."""

    def __init__(self, first: bytes, salt: bytes) -> None:
        if (found := _FIRST.fullmatch(first)) is None:
            raise violation("the first SCRAM message is malformed")
        self._header, self._first, nonce = found.groups()
        self._nonce = nonce + base64.b64encode(secrets.token_bytes(18))
        self.challenge = b"r=%b,s=%b,i=%d" % (self._nonce, base64.b64encode(salt), _ITERATIONS)

    def verify(self, final: bytes, salted: dict[str, bytes]) -> tuple[str, bytes] | None:
        """The token that the client has proved to hold, and our own proof in return."""
        found = _FINAL.fullmatch(final)
        if found is None or found.group(2, 3) != (base64.b64encode(self._header), self._nonce):
            raise violation("the last SCRAM message is malformed")
        said, proof = b",".join([self._first, self.challenge, found[1]]), base64.b64decode(found[4])
        for token, password in salted.items():
            key = _hmac(password, b"Client Key")
            signature = _hmac(hashlib.sha256(key).digest(), said)
            if hmac.compare_digest(proof, bytes(map(int.__xor__, key, signature))):
                return token, b"v=" + base64.b64encode(_hmac(_hmac(password, b"Server Key"), said))
        return None


def _hmac(key: bytes, text: bytes) -> bytes:
    return hmac.digest(key, text, "sha256")


def _prepared(password: str) -> str:
    """SASLprep's mapping and normal form (RFC 4013), which clients apply to a password."""
    kept = (c for c in password if not stringprep.in_table_b1(c))
    spaced = "".join(" " if stringprep.in_table_c12(c) else c for c in kept)
    return unicodedata.normalize("NFKC", spaced)
