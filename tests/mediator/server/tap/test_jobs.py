import json
from datetime import UTC, datetime, timedelta

import pytest
import pyvo
import requests

from federation.votable import read_votable
from tests.federations import settings_for
from tests.mediator.server.tap.conftest import STARS
from tests.servers import execute
from tests.service import eventually, service

COUNT, SLOW = "SELECT COUNT(*) AS n FROM Star", "SELECT n FROM slow"


def client(running):
    return pyvo.dal.TAPService(f"{running.url}/tap")


def sleepers(urls):
    query = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    return execute(urls["spectro"], query + " AND datname = current_database()")[0][0]


def test_run_async(tap):
    assert tap.run_async(COUNT)[0]["n"] == STARS
    result = tap.run_async("SELECT ra FROM Star", maxrec=2)
    assert (len(result), result.query_status) == (2, "OVERFLOW")
    with pytest.raises(pyvo.dal.DALQueryError, match="unknown column nope"):
        tap.run_async("SELECT nope FROM Star")


def test_a_result_can_be_the_next_querys_upload(tap):
    job = tap.submit_job("SELECT TOP 3 objID FROM Star").run().wait()
    query = "SELECT COUNT(*) AS n FROM TAP_UPLOAD.t JOIN Star USING (objID)"
    for run in (tap.search, tap.run_async):
        assert run(query, uploads={"t": job.result_uri})[0]["n"] == 3


def test_a_late_failure_leaves_no_result(tap):
    job = tap.submit_job("SELECT hash, 1 / (190000 - n) FROM big").run().wait()
    assert (job.phase, job.results) == ("ERROR", [])
    assert "division by zero" in read_votable(requests.get(f"{job.url}/error").content).error
    assert requests.get(f"{job.url}/results/result").status_code == 404


def test_a_pending_job_can_be_changed(tap):
    job = tap.submit_job(SLOW)
    job.query = COUNT
    job.execution_duration = 10**6
    assert job.execution_duration.sec == pytest.approx(600)
    assert job.run().wait().fetch_result()[0]["n"] == STARS
    assert requests.post(f"{job.url}/parameters", {"QUERY": SLOW}).status_code == 400


def test_abort_stops_the_site(tap, urls):
    job = tap.submit_job(SLOW).run()
    eventually(lambda: sleepers(urls))
    assert "EXECUTING" in requests.get(job.url, {"WAIT": 1}).text
    assert job.abort().phase == "ABORTED"
    eventually(lambda: not sleepers(urls))


def test_execution_duration(tap):
    job = tap.submit_job(SLOW)
    job.execution_duration = 1
    with pytest.raises(pyvo.dal.DALQueryError, match="deadline of 1 s"):
        job.run().wait().raise_if_error()


def test_the_list_and_expiry(tmp_path, urls):
    with service(settings_for(tmp_path, urls)) as running:
        tap = client(running)
        done, first, second = tap.submit_job(COUNT).run().wait(), *map(tap.submit_job, [COUNT] * 2)

        def listed(**filters):
            return [job.jobid for job in tap.get_job_list(**filters)]

        assert listed(phases=["COMPLETED", "ERROR"]) == [done.job_id]
        assert listed(last=2) == [second.job_id, first.job_id]
        assert listed(after=first.job.creationtime.datetime) == [second.job_id]
        url, id = done.url, done.job_id
        soon = datetime.now(UTC) + timedelta(seconds=1)
        requests.post(f"{url}/destruction", {"DESTRUCTION": soon.isoformat()})
        eventually(lambda: not list((tmp_path / "cache.db.jobs").glob(f"{id}.*")))
        assert requests.get(url).status_code == 404
        first.delete()
        assert listed() == [second.job_id]


def test_jobs_survive_a_restart(tmp_path, urls, postgres_server):
    view = "CREATE OR REPLACE VIEW later AS SELECT 7 AS n FROM pg_sleep({})".format
    site = postgres_server.create_database(statements=[view(60)])
    settings, folder = settings_for(tmp_path, {**urls, "spectro": site}), tmp_path / "cache.db.jobs"
    with service(settings) as running:
        tap = client(running)
        jobs = [tap.submit_job(COUNT).run().wait(), tap.submit_job(COUNT)]
        jobs.append(tap.submit_job("SELECT n FROM later").run())
        eventually(lambda: sleepers({"spectro": site}))
        ids = [job.job_id for job in jobs]
    execute(site, view(0))
    (folder / "newer.json").write_text(json.dumps({"format": 2}))
    (folder / "stray.result").write_text("half")
    with service(settings) as running:
        done, pending, cut = (pyvo.dal.AsyncTAPJob(f"{running.url}/tap/async/{id}") for id in ids)
        assert (done.fetch_result()[0]["n"], pending.phase) == (STARS, "PENDING")
        assert cut.wait().fetch_result()[0]["n"] == 7
    assert (folder / "newer.json").exists()
    assert not (folder / "stray.result").exists()


def test_bounds(tmp_path, urls):
    with service(settings_for(tmp_path, urls), max_jobs=2, job_space=20_000) as running:
        tap = client(running)
        with pytest.raises(pyvo.dal.DALQueryError, match="job_space"):
            tap.submit_job("SELECT * FROM Star").run().wait().raise_if_error()
        assert not list((tmp_path / "cache.db.jobs").glob("*.result"))
        assert tap.submit_job(COUNT).run().wait().phase == "COMPLETED"
        refused = requests.post(f"{running.url}/tap/async", {"LANG": "ADQL", "QUERY": COUNT})
        assert refused.status_code == 503
        assert "max_jobs" in read_votable(refused.content).error


def test_tokens_cover_every_route_and_keep_jobs_apart(tmp_path, urls):
    with service(settings_for(tmp_path, urls), query_tokens=("one", "two")) as running:
        paths = ("tap/sync", "tap/async", "tap/tables", "tap/capabilities", "scs/Star")
        paths += ("dr17/en/tools/search/x_results.aspx", "SkyServerWS/SearchTools/SqlSearch")
        assert {requests.get(f"{running.url}/{path}").status_code for path in paths} == {401}
        session = requests.Session()
        session.auth = ("anyone", "one")
        job = pyvo.dal.TAPService(f"{running.url}/tap", session=session).submit_job(COUNT)
        assert job.run().wait().fetch_result()[0]["n"] == STARS
        assert requests.get(job.url, auth=("", "two")).status_code == 404
        assert job.job_id not in requests.get(f"{running.url}/tap/async", auth=("", "two")).text
