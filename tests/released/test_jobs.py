"""The release's TAP jobs: one finished, one waiting with its upload, and one failed."""

import io

import pytest
from astropy.io.votable import parse_single_table

from tests.released.federation import DATA, http, recorded

JOBS = recorded("jobs")
#: Rows 3 and 10 of `source`, with the notes that the upload gives them.
MATCHES = [("first", 0.75), ("second", 2.5)]


def rows_of(reply):
    return [tuple(row) for row in parse_single_table(io.BytesIO(reply.content)).to_table()]


@pytest.mark.parametrize("phase", ["COMPLETED", "ERROR"])
def test_a_job_is_listed_in_its_phase(service, phase):
    assert JOBS[phase] in http.get(f"{service}/tap/async", params={"PHASE": phase}).text
    assert http.get(f"{service}/tap/async/{JOBS[phase]}/phase").text == phase


def test_a_result_downloads(service):
    reply = http.get(f"{service}/tap/async/{JOBS['COMPLETED']}/results/result")
    assert reply.content == (DATA / "cache.db.jobs" / f"{JOBS['COMPLETED']}.result").read_bytes()
    assert rows_of(reply) == MATCHES


def test_a_failed_job_tells_why(service):
    assert "unknown column nothing" in http.get(f"{service}/tap/async/{JOBS['ERROR']}/error").text


def test_a_waiting_job_runs_on_its_upload(service):
    job = f"{service}/tap/async/{JOBS['PENDING']}"
    assert http.get(f"{job}/phase").text == "PENDING"
    http.post(f"{job}/phase", data={"PHASE": "RUN"})
    for phase in ("QUEUED", "EXECUTING"):
        http.get(job, params={"WAIT": 50, "PHASE": phase})
    assert rows_of(http.get(f"{job}/results/result")) == MATCHES
