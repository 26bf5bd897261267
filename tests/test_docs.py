"""The manual keeps up with the product."""

import re
from dataclasses import fields
from pathlib import Path

import click
import pytest

from bypass_yield.cli import main
from federation import cluster_settings, peer_settings, settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def commands(group, path=()):
    for name in group.list_commands(click.Context(group)):
        command = group.get_command(click.Context(group), name)
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))
        else:
            yield pytest.param(" ".join((*path, name)), command, id=" ".join((*path, name)))


@pytest.mark.parametrize(("name", "command"), list(commands(main)))
def test_a_command_is_documented_and_its_help_has_an_example(name, command):
    assert f"bypass-yield {name}" in command.help
    assert any(re.search(f"(bypass-yield |`){name}", page.read_text()) for page in PAGES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere_and_the_readme_leads_to_it(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_link_to_a_heading_finds_it(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text()):
        text = (page.parent / target if target else page).read_text().lower()
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_every_setting_is_documented():
    kinds = [
        getattr(settings, f"{n}Settings") for n in ("Cache", "Service", "Site", "Table", "Cube")
    ]
    kinds += [peer_settings.PeerSettings, cluster_settings.ClusterSettings]
    keys = {field.name for kind in kinds for field in fields(kind)}
    page = (ROOT / "docs" / "settings.md").read_text()
    # These three stand in the headings of sections.
    assert {key for key in keys if f"`{key}`" not in page} == {"name", "tables", "cones"}
