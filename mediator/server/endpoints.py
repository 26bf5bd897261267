"""`Endpoint`, which each module of routes exports, and JSON requests and replies."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from federation.errors import BypassYieldError, InputError, did_you_mean
from federation.settings import ServiceSettings
from federation.sizes import format_bytes
from mediator.core import Mediator

MEDIATOR = web.AppKey("mediator", Mediator)

_KINDS = {str: "text", int: "a whole number", bool: "true or false", list: "a list of texts"}


def json_error(request: web.BaseRequest, error: BypassYieldError) -> web.Response:
    body = {"error": {"code": error.code, "message": error.message}}
    return web.json_response(body, status=error.status)


@dataclass(frozen=True, slots=True, eq=False)
class Endpoint:
    """A route needs a query token, where any is set, unless `access` marks it otherwise."""

    routes: web.RouteTableDef
    #: Whatever a handler raises reaches this as one of the product's errors.
    render_error: Callable[[web.Request, BypassYieldError], web.Response] = json_error
    #: Unknown paths and methods under this path, such as `/tap`, get its errors too.
    prefix: str = ""
    #: Adds its state and its `cleanup_ctx`, once `MEDIATOR` and `ADMISSION` are there.
    setup: Callable[[web.Application], None] | None = None


def json_reply(document: object) -> web.Response:
    """Call it in a thread, unless the document is known to be small."""
    body = json.dumps(document, separators=(",", ":")).encode()
    return web.Response(body=body, content_type="application/json")


def largest_statement_body(settings: ServiceSettings) -> int:
    """JSON may spend six bytes on a character."""
    return 6 * settings.max_statement + 4096


async def read_fields(
    request: web.Request, kinds: Mapping[str, type], example: str
) -> dict[str, Any]:
    """The body's fields, each of its kind. One that is null is left out."""
    return fields_in(await read_body(request), kinds, example)


def fields_in(body: bytes, kinds: Mapping[str, type], example: str) -> dict[str, Any]:
    return _checked(_parsed(body, example), kinds)


async def read_body(request: web.Request) -> bytes:
    limit, body = largest_statement_body(request.app[MEDIATOR].settings.service), bytearray()
    while (request.content_length or 0) <= limit >= len(body):
        if request.content.at_eof() or not (piece := await request.content.readany()):
            return bytes(body)
        body += piece
    message = f"the request's body is larger than {format_bytes(limit)}; send a shorter statement"
    raise InputError(message, code="too_large", status=413)


def _parsed(body: bytes, example: str) -> dict[str, Any]:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError) as error:
        cause = f" ({error})" if isinstance(error, json.JSONDecodeError) and body else ""
        raise InputError(f"the request's body is not JSON{cause}; send {example}") from None
    if not isinstance(document, dict):
        raise InputError(f"the request's body must be a JSON object, such as {example}")
    return {key: value for key, value in document.items() if value is not None}


def _checked(fields: dict[str, Any], kinds: Mapping[str, type]) -> dict[str, Any]:
    for key, value in fields.items():
        if key not in kinds:
            hint = did_you_mean(key[:80], kinds) or f"; the fields are {', '.join(kinds)}"
            raise InputError(f"the request has an unknown field {key[:80]!r}{hint}")
        strays = isinstance(value, list) and not all(isinstance(item, str) for item in value)
        if strays or type(value) is not kinds[key]:
            raise InputError(f"the request's field {key} must be {_KINDS[kinds[key]]}")
    return fields
