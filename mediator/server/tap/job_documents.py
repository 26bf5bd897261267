"""Jobs in the XML of UWS 1.1."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC, datetime

from federation.votable.markup import DECLARATION, element, leaf, optional
from mediator.server.parameters import Parameters
from mediator.server.tap.job_folder import Job, Phase
from mediator.server.tap.query import TapQuery
from mediator.server.tap.results import OutputFormat

_NAMESPACES = {
    "xmlns_uws": "http://www.ivoa.net/xml/UWS/v1.0",
    "xmlns_xlink": "http://www.w3.org/1999/xlink",
    "xmlns_xsi": "http://www.w3.org/2001/XMLSchema-instance",
}


def timestamp(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def output_of(job: Job) -> OutputFormat:
    """Of a job that has completed."""
    return TapQuery.of(Parameters(job.parameters)).output


def job_document(job: Job, url: str) -> bytes:
    kind = "transient" if job.transient else "fatal"
    error = element("uws:errorSummary", leaf("uws:message", job.error), type=kind, hasDetail="true")
    return _document(
        "uws:job",
        leaf("uws:jobId", job.id),
        _run_id(job),
        leaf("uws:ownerId", job.user) if job.user else _moment("uws:ownerId", None),
        leaf("uws:phase", job.phase),
        _moment("uws:quote", None),
        _moment("uws:creationTime", job.created),
        _moment("uws:startTime", job.started),
        _moment("uws:endTime", job.ended),
        leaf("uws:executionDuration", job.duration),
        _moment("uws:destruction", job.destruction),
        element("uws:parameters", *_parameters(job)),
        element("uws:results", _result(job, url)),
        error if job.phase is Phase.ERROR else "",
        version="1.1",
    )


def parameters_document(job: Job) -> bytes:
    return _document("uws:parameters", *_parameters(job))


def results_document(job: Job, url: str) -> bytes:
    return _document("uws:results", _result(job, url))


def list_document(jobs: Iterable[Job], url: str) -> bytes:
    references = (
        element(
            "uws:jobref",
            leaf("uws:phase", job.phase),
            _run_id(job),
            _moment("uws:creationTime", job.created),
            id=job.id,
            xlink_href=f"{url}/{job.id}",
        )
        for job in jobs
    )
    return _document("uws:jobs", *references, version="1.1")


def _document(tag: str, *children: str, **attributes: str) -> bytes:
    return (DECLARATION + element(tag, *children, **attributes, **_NAMESPACES)).encode()


def _run_id(job: Job) -> str:
    return optional("uws:runId", job.parameters.get("RUNID", [""])[0])


def _moment(tag: str, moment: float | None) -> str:
    return element(tag, xsi_nil="true") if moment is None else leaf(tag, timestamp(moment))


def _parameters(job: Job) -> list[str]:
    uploads = ";".join(f"{name},param:{name}" for name in job.uploads)
    given = {**job.parameters, "UPLOAD": [uploads] if uploads else []}
    return [leaf("uws:parameter", text, id=name.lower()) for name in given for text in given[name]]


def _result(job: Job, url: str) -> str:
    if job.phase is not Phase.COMPLETED:
        return ""
    told = {"size": job.result_bytes, "mime-type": output_of(job).media_type}
    return element("uws:result", id="result", xlink_href=f"{url}/results/result", **told)
