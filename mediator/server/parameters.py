"""A form's or a query string's parameters, whose names may be in any letter case."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from aiohttp import web

from federation.errors import InputError
from federation.sizes import format_bytes
from mediator.server.admission import ADMISSION
from mediator.server.bodies import largest_body
from mediator.server.endpoints import MEDIATOR, largest_statement_body

Form = Mapping[str, str | bytes | bytearray | web.FileField]

#: For a form's parameters beside its statement.
_OTHER_BYTES = 65_536
_FORM = web.RequestKey[Form]("form")


@dataclass(frozen=True, slots=True)
class Parameters:
    #: By name in upper case.
    values: dict[str, list[str]] = field(default_factory=dict)
    #: The parts of a multipart body, by their exact names.
    parts: dict[str, bytes] = field(default_factory=dict)

    def one(self, name: str, default: str = "") -> str:
        given = set(self.values.get(name, ()))
        if len(given) > 1:
            raise InputError(f"{name} is given twice, with different values; give it once")
        return given.pop() if given else default

    def required(self, name: str, example: str) -> str:
        if not self.one(name).strip():
            raise InputError(f"the parameter {name} is missing; add {name}={example}")
        return self.one(name)

    def whole(self, name: str, least: int = 0) -> int | None:
        text = self.one(name).strip()
        if not text:
            return None
        digits = text.removeprefix("-")
        if not (digits.isascii() and digits.isdigit() and len(digits) < 30) or int(text) < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {text[:40]!r}")
        return min(int(text), 2**62)


async def _form(request: web.Request, multipart: bool) -> Form:
    """Only a multipart body can hold an upload. Any other has a statement at most."""
    if not request.body_exists:
        return {}
    if _FORM not in request:
        mediator = request.app[MEDIATOR]
        settings, limit = mediator.settings.service, largest_body(mediator)
        key = "max_upload" if limit == settings.max_upload else "a quarter of memory"
        if not multipart and (smaller := largest_statement_body(settings) + _OTHER_BYTES) < limit:
            limit, key = smaller, "see max_statement"
        try:
            request[_FORM] = await request.clone(client_max_size=limit).post()
        except web.HTTPRequestEntityTooLarge:
            message = f"the request's body is larger than {format_bytes(limit)} ({key})"
            raise InputError(message, code="too_large", status=413) from None
    return request[_FORM]


async def read_parameters(request: web.Request) -> Parameters:
    found = Parameters()
    multipart = request.content_type == "multipart/form-data"
    try:
        form = await _form(request, multipart)
    except (ValueError, LookupError, AssertionError, RuntimeError):
        # These are what aiohttp raises over a damaged multipart body, or an unknown charset.
        raise InputError("the request's body is no valid form; send its text as UTF-8") from None
    for name, value in (*request.query.items(), *form.items()):
        if isinstance(value, web.FileField):
            with value.file:
                found.parts[name] = await request.app[ADMISSION].chore(value.file.read)
        elif isinstance(value, str):
            found.values.setdefault(name.upper(), []).append(value)
            if multipart:
                found.parts[name] = value.encode(errors="replace")
        else:
            found.parts[name] = bytes(value)
    return found
