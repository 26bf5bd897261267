"""Errors as PostgreSQL's clients expect them: each with a SQLSTATE."""

from __future__ import annotations

import logging

from federation.errors import BypassYieldError, QueryError
from mediator.server import logs

log = logging.getLogger(__name__)

#: By the product's own code, for errors that no site has given a SQLSTATE.
_STATES = {
    "syntax_error": "42601",
    "unknown_table": "42P01",
    "unknown_column": "42703",
    "unknown_function": "42883",
    "unknown_site": "3F000",
    "ambiguous_name": "42702",
    "read_only": "25006",
    "unsupported": "0A000",
    "too_large": "54000",
    "too_much_memory": "53200",
    "too_much_spill": "53400",
    "query_failed": "22000",
    "cancelled": "57014",
    "timeout": "57014",
    "stopping": "57P01",
    "unauthorized": "28P01",
    "forbidden": "42501",
    # Not class 08, which would make a client throw away its good connection to the mediator.
    "site_error": "58000",
}
#: Failing that, by its HTTP status.
_CLASSES = {400: "42000", 409: "53000", 429: "53400", 503: "53000"}


class PostgresError(BypassYieldError):
    """An error that the protocol's own layer raises. A `fatal` one ends the connection."""

    code = "bad_query"
    status = 400

    def __init__(self, state: str, message: str, *, fatal: bool = False) -> None:
        super().__init__(message)
        self.state = state
        self.fatal = fatal


def violation(message: str) -> PostgresError:
    return PostgresError("08P01", message, fatal=True)


def unsupported(message: str) -> PostgresError:
    return PostgresError("0A000", message)


def as_shown(failure: Exception) -> BypassYieldError:
    if isinstance(failure, BypassYieldError):
        return failure
    log.error("a statement failed", exc_info=failure)
    # An unforeseen error's text may hold anything, so only the log has it.
    message = f"the service failed; its log has the cause under the id {logs.query_id()}"
    return BypassYieldError(message, code="internal")


def error_fields(error: BypassYieldError, sql: str = "") -> dict[str, str]:
    """The fields of an ErrorResponse, by their letters. `sql` is what the client sent."""
    if isinstance(error, PostgresError):
        return {"C": error.state, "M": error.message}
    state = _STATES.get(error.code) or _CLASSES.get(error.status, "XX000")
    report = error.report if isinstance(error, QueryError) else None
    if report is None or not report.sqlstate:
        return {"C": state, "M": error.message}
    position = str(report.position_in(sql) or "") if sql else ""
    fields = {"M": report.message, "D": report.detail, "H": report.hint, "P": position}
    return {"C": report.sqlstate, **{letter: text for letter, text in fields.items() if text}}
