"""Whatever goes wrong in a request, as an error that its client may be shown."""

from __future__ import annotations

import logging

from aiohttp import web
from aiohttp.http import HttpProcessingError

from federation.errors import BypassYieldError, InputError, did_you_mean
from federation.sizes import format_bytes
from mediator.server import logs

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1


def as_reported(failure: Exception, request: web.Request) -> BypassYieldError:
    if isinstance(failure, BypassYieldError):
        return failure
    if isinstance(failure, web.HTTPException):
        return _refusal(failure, request)
    if isinstance(failure, web.RequestPayloadError | HttpProcessingError):
        return InputError("the request's body is broken; check its length and Content-Encoding")
    gone = request.transport is None or request.transport.is_closing()
    if isinstance(failure, ConnectionError) and gone:
        return InputError("the client left", code="cancelled")
    log.error("a request failed", exc_info=failure)
    # An unforeseen error's text may hold anything, so only the log has it.
    message = f"the service failed; its log has the cause under the id {logs.query_id()}"
    return BypassYieldError(message, code="internal")


def error_headers(
    failure: Exception, error: BypassYieldError, request: web.Request
) -> list[tuple[str, str]]:
    if isinstance(failure, web.HTTPMethodNotAllowed):
        return [("Allow", failure.headers["Allow"])]
    if error.status in (429, 503):
        return [("Retry-After", str(_RETRY_SECONDS))]
    if error.status == 401:
        # Offered Basic, a browser would put its own dialogue over the console's.
        schemes = ["Bearer"] if "X-Requested-With" in request.headers else ["Basic", "Bearer"]
        return [("WWW-Authenticate", f'{scheme} realm="bypass-yield"') for scheme in schemes]
    return []


def _refusal(failure: web.HTTPException, request: web.Request) -> InputError:
    code, message, path = "bad_input", failure.text or failure.reason, request.path[:80]
    if isinstance(failure, web.HTTPMethodNotAllowed):
        allowed = " or ".join(sorted(failure.allowed_methods - {"HEAD"}))
        code, message = "bad_method", f"{path} does not take {request.method}; use {allowed}"
    elif failure.status == 404:
        known = (resource.canonical for resource in request.app.router.resources())
        code, message = "not_found", f"there is nothing at {path}{did_you_mean(path, known)}"
    elif failure.status == 413:
        limit = format_bytes(request.client_max_size)
        code, message = "too_large", f"the request's body is larger than {limit} (max_upload)"
    return InputError(message, code=code, status=failure.status)
