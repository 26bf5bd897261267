import re

from tests.federations import settings_for
from tests.mediator.server.tap.conftest import SPECTRO
from tests.servers import execute
from tests.service import service
from tests.taplint import needs_stilts, taplint


@needs_stilts
def test_taplint_finds_no_error(tmp_path, urls, postgres_server):
    spectro = postgres_server.create_database(statements=SPECTRO)
    execute(spectro, "DROP VIEW slow", "DROP TABLE big")
    settings = settings_for(tmp_path, {**urls, "spectro": spectro})
    with service(settings) as running:
        report = taplint(f"{running.url}/tap", tmp_path)
    assert re.search(r"^Totals: Errors: 0;", report, re.MULTILINE), report
    # It also finds no error where it could run nothing.
    assert len(re.findall(r"Successful/submitted TAP queries: ([1-9]\d*)/\1\b", report)) >= 3
