"""The console's panel of kept answers, in Chromium."""

from playwright.sync_api import expect

from tests.mediator.server import test_console
from tests.mediator.server.test_console import run
from tests.mediator.sources.answers.conftest import BOX
from tests.service import service

pytestmark, browser, console = test_console.pytestmark, test_console.browser, test_console.console


def test_kept_answers_are_shown(rig, console):
    rig.start().close()
    with service(rig.settings) as running, console(running) as page:
        running.mediator.query(BOX.format(11, 11.1)).read_all()
        run(page, BOX.format(11, 11.05))
        expect(page.locator("#decisions")).to_contain_text("all its rows are in 1 kept answer")
        expect(page.locator("#answer-summary")).to_contain_text("1 answer,")
        expect(page.locator("#answer-figures tr").nth(1)).to_have_text("Served from kept rows1")
        expect(page.locator("#answer-figures tr").last).to_contain_text("sky.star")
