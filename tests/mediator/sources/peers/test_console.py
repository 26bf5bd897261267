"""The console's list of peers, in Chromium."""

from dataclasses import replace

from playwright.sync_api import expect

from federation.peer_settings import PeerSettings
from tests.federations import settings_for
from tests.mediator.server import test_console
from tests.mediator.server.test_console import run
from tests.served import small_settings
from tests.service import service

pytestmark, browser, console = test_console.pytestmark, test_console.browser, test_console.console


def test_peers_are_listed(tmp_path, console):
    def member(name, *urls):
        (tmp_path / name).mkdir()
        peers = PeerSettings(urls, "token", deadline=30)
        return service(replace(settings_for(tmp_path / name, {"sky": site}), peers=peers))

    site = small_settings(tmp_path).sites["sky"].url
    with member("a") as holder, member("b", holder.url) as asker, console(asker) as page:
        holder.mediator.load("star")
        run(page, "SELECT id FROM star")
        expect(page.locator("#decisions summary")).to_contain_text("peersky")
        expect(page.locator("#peer-figures td").first).to_have_text(f"{holder.url}neighbour")
        expect(page.locator("#peer-figures td").nth(1)).to_have_text("1")
