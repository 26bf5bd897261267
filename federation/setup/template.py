"""The text of a new settings file."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence

from federation.counts import format_count
from federation.setup.clients import known_archive
from federation.setup.survey import Finding, Survey

#: Past so many tables of one site, unchecked suggestions would bury the settings.
_MOST_SECTIONS = 100

_HEAD = """\
# The settings of a bypass-yield federation. Paths are relative to this file, and ${NAME} is taken
# from the environment. Only each site's url is required.

[cache]
path = "cache.db"
size = "2GB"  # the disk space that the cache may take
"""


def settings_text(surveys: Sequence[Survey]) -> str:
    return _HEAD + "".join(f"{line}\n" for survey in surveys for line in _site(survey))


def _site(survey: Survey) -> Iterator[str]:
    address, settings = survey.address, survey.address.settings
    section = f"sites.{_key(settings.name)}"
    yield from ("", f"[{section}]", f"# {survey.summary}")
    if address.variable:
        yield f"# Put the password in the environment variable {address.variable}."
    yield f"url = {_text(address.written)}"
    if address.token_variable:
        yield f'token = "${{{address.token_variable}}}"'
    offered = sorted({t.schema for t in survey.reflection.listed or survey.reflection.tables})
    if settings.schemas:
        yield f"schemas = {_list(settings.schemas)}"
    elif len(offered) > 1 and all(offered):
        yield f"# schemas = {_list(offered[:3])}  # offer only these, of {len(offered)}"
    if settings.functions:
        yield f"functions = {_list(settings.functions)}  # its own, which users may call"
    known = known_archive(settings)
    if known.ttl:
        yield f'ttl = "{known.ttl}"  # {known.title} changes: {known.changes}'
    else:
        yield '# ttl = "1d"  # if its rows change; without one, what is cached stays valid'
    if known.plain_text is not None:
        meaning = "what they do in SQL" if known.plain_text else "more than they do in SQL"
        yield f"plain_text = {str(known.plain_text).lower()}  # its = and LIKE mean {meaning}"
    elif address.kind.own_comparisons:
        yield "# plain_text = true  # if its = and LIKE mean what they do in SQL"
    primary = [t for t in survey.reflection.tables if t.id.name == "PhotoPrimary" and t.sky]
    if primary and "fGetNearbyObjEq" in settings.functions:
        yield from ("", f"[{section}.cones.fGetNearbyObjEq]")
        yield from ('table = "PhotoPrimary"', 'unit = "arcmin"')
    told = [finding for finding in survey.findings if finding.key or finding.table.sky]
    told.sort(key=lambda finding: finding.key_holds is finding.sky_holds is None)
    for finding in told[:_MOST_SECTIONS]:
        lines = list(_table(finding))
        mark = "# " * all(line.startswith("#") for line in lines)
        yield from ("", f"{mark}[{section}.tables.{_key(finding.table.id.name)}]", *lines)
    if len(told) > _MOST_SECTIONS:
        more = format_count(len(told) - _MOST_SECTIONS, "more table is", "more tables are")
        yield from ("", f"# {more} offered with no settings.")


def _table(finding: Finding) -> Iterator[str]:
    if finding.key:
        doubts = ("unchecked: it must be unique and never NULL", "no key: it repeats or is NULL")
        yield _line(f"key = {_list(finding.key)}", finding.key_holds, *doubts)
    if finding.table.sky:
        doubts = ("unchecked: ra must lie in 0 to 360", "some positions are out of range")
        yield _line(f"sky = {_list(finding.table.sky)}", finding.sky_holds, *doubts)
    if finding.size_unknown:
        yield "# rows = 10_000_000  # roughly; a table of unknown size is never cached"


def _line(setting: str, holds: bool | None, unchecked: str, refuted: str) -> str:
    return setting if holds else f"# {setting}  # {unchecked if holds is None else refuted}"


def _text(value: str) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _list(names: Sequence[str]) -> str:
    """A site's own names, in which `${` is no variable."""
    escaped = (re.sub(r"\$\{[A-Za-z_]\w*\}", r"$\g<0>", name) for name in names)
    return f"[{', '.join(map(_text, escaped))}]"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _text(name)
