"""What the admin sees and ends: running queries, TAP jobs, recent errors and users' totals."""

from __future__ import annotations

from typing import Any

from aiohttp import web

from federation.errors import CancelledError, InputError
from mediator.server import logs
from mediator.server.access import USER, admin
from mediator.server.admission import ADMISSION
from mediator.server.endpoints import MEDIATOR, Endpoint, json_reply
from mediator.server.recent_errors import RECENT_ERRORS, keep_errors
from mediator.server.tap.job_folder import Job
from mediator.server.tap.jobs import JOBS

routes = web.RouteTableDef()
endpoint = Endpoint(routes, setup=lambda app: app.cleanup_ctx.append(keep_errors))


@routes.get("/user")
async def user(request: web.Request) -> web.Response:
    asker, users = USER.get(), request.app[ADMISSION].slots.users
    return json_reply({"name": asker.name, "admin": asker.is_admin or not users.has_admin})


@routes.get("/users")
@admin
async def users(request: web.Request) -> web.Response:
    totals = request.app[MEDIATOR].ledger.user_totals().items()
    shown = {
        name: {"queries": queries, **cost.as_dict(), "total_bytes": cost.total_bytes}
        for name, (queries, cost) in sorted(totals)
    }
    return json_reply({"users": shown})


@routes.get("/queries")
@admin
async def queries(request: web.Request) -> web.Response:
    admission = request.app[ADMISSION]
    slots, asker = admission.slots.queries.values(), USER.get()
    shown = [slot.describe() for slot in slots if asker.oversees(slot.user.name)]
    return await admission.chore(lambda: json_reply({"queries": shown}))


@routes.delete(r"/queries/{id:\d{1,18}}")
@admin
async def cancel_query(request: web.Request) -> web.Response:
    id = int(request.match_info["id"])
    slot = request.app[ADMISSION].slots.queries.get(id)
    if slot is None or not USER.get().oversees(slot.user.name):
        raise InputError(f"query {id} is not running", code="not_found", status=404)
    logs.note(cancelled=slot.user.account)
    slot.cancel(CancelledError("the service's admin cancelled the query"))
    return json_reply({"cancelled": id})


@routes.get("/jobs")
@admin
async def jobs(request: web.Request) -> web.Response:
    kept = request.app[JOBS].of(USER.get())
    return await request.app[ADMISSION].chore(lambda: json_reply({"jobs": [*map(_shown, kept)]}))


@routes.delete("/jobs/{id}")
@admin
async def delete_job(request: web.Request) -> web.Response:
    jobs = request.app[JOBS]
    job = jobs.find(request.match_info["id"], USER.get())
    logs.note(cancelled=job.account)
    await jobs.delete(job)
    return json_reply({"deleted": job.id})


@routes.get("/errors")
@admin
async def errors(request: web.Request) -> web.Response:
    latest, asker = request.app[RECENT_ERRORS].latest(), USER.get()
    return json_reply({"errors": [error for error in latest if asker.oversees(error["user"])]})


def _shown(job: Job) -> dict[str, Any]:
    return {
        "id": job.id,
        "user": job.user,
        "client": job.client,
        "statement": job.statement[:500],
        "phase": job.phase,
        "created": job.created,
        "destruction": job.destruction,
        "bytes": job.size,
    }
