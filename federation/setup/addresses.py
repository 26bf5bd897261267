"""Sites as the command line gives them: their names, and their URLs without passwords."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from federation.errors import InputError
from federation.kinds import SiteKind, kind_of
from federation.settings import SiteSettings
from federation.settings_entries import TomlEntry
from federation.settings_file import read_url

_NAMED = re.compile(r"([\w-]+)=(.+)", re.DOTALL)
#: After the user's name, or as a parameter. The last @ ends a password that holds one.
_PASSWORDS = (r"^([^:]+://[^:/@]*:)(.+)(?=@[^@]*$)", r"(?i)([?&](?:password|passwd)=)([^&]+)")
_SAYS_NOTHING = ("www", "tap", "api", "archive", "archives", "db", "localhost", "skyserver")


@dataclass(frozen=True, slots=True)
class Address:
    settings: SiteSettings
    kind: SiteKind
    #: The URL for the file.
    written: str
    #: The variable that stands in it for a password that was given.
    variable: str = ""
    #: The variable that holds its bearer token.
    token_variable: str = ""


def read_addresses(
    given: Sequence[str], schemas: Sequence[str], file: Path, tokens: Sequence[str] = ()
) -> list[Address]:
    """`file` is the settings file to be, which SQLite paths are written relative to.

    Each of `tokens` is `SITE=VARIABLE`, or just the variable where there is one site.
    """
    pairs = [_split(text) for text in given]
    taken = [name.lower() for name, _ in pairs if name]
    if repeated := next((name for name in taken if taken.count(name) > 1), None):
        raise InputError(f"two sites are named {repeated}; give each its own NAME=")
    wanted, found = [_split(text) for text in schemas], []
    for name, url in pairs:
        url = _as_url(url, file)
        kind = kind_of(url)
        if not name:
            stem = _name_for(url, kind)
            choices = (stem, *(f"{stem}{n}" for n in range(2, len(given) + 2)))
            name = next(choice for choice in choices if choice not in taken)
            taken.append(name)
        own = [s for site, s in wanted if site.lower() in ("", name.lower()) and not kind.is_file]
        whole = read_url(TomlEntry(file, ("sites", name, "url"), url))
        settings = SiteSettings(name, whole, schemas=tuple(own))
        address = Address(settings, kind, *_without_password(url, name, kind))
        variables = (v for site, v in map(_split, tokens) if site.lower() in ("", name.lower()))
        found.append(_with_token(address, next(variables, "")))
    for site, _ in map(_split, tokens):
        if site.lower() not in taken and (site or len(found) > 1):
            raise InputError(f"write --token SITE=VARIABLE; the sites are {', '.join(taken)}")
    if unknown := next((site for site, _ in wanted if site and site.lower() not in taken), None):
        raise InputError(f"--schema names no site {unknown}; the sites are {', '.join(taken)}")
    return found


def _with_token(address: Address, variable: str) -> Address:
    if not variable:
        return address
    token = os.environ.get(variable, "").strip()
    if not (token and token.isascii() and token.isprintable()):
        # What is no variable's name may be the token itself.
        raise InputError("--token takes the name of an environment variable that holds a token")
    if not address.kind.is_archive:
        raise InputError(f"site {address.settings.name} is no archive, and takes no token")
    settings = replace(address.settings, token=token)
    return replace(address, settings=settings, token_variable=variable)


def _split(text: str) -> tuple[str, str]:
    named = None if os.path.exists(text) else _NAMED.fullmatch(text)
    return (named[1], named[2]) if named else ("", text)


def _as_url(text: str, file: Path) -> str:
    if text.lower().startswith(("http://", "https://")):
        raise InputError("say what kind of archive a URL is: put tap+ or skyserver+ before it")
    if "://" in text and not text.lower().startswith("sqlite:///"):
        return text
    path = Path(os.path.abspath(os.path.expanduser(re.sub("(?i)^sqlite:///", "", text))))
    if not path.is_file():
        # What is no file may be a mistyped URL, password and all.
        what = "an argument" if "@" in text else path
        raise InputError(f"{what} is neither a SQLite file nor a URL")
    folder = Path(os.path.abspath(file.parent))
    near = path.relative_to(folder) if path.is_relative_to(folder) else path
    return "sqlite:///" + near.as_posix().replace("${", "$${")


def _name_for(url: str, kind: SiteKind) -> str:
    rest = url.partition("://")[2]
    host, _, path = (rest if kind.is_file else rest.rpartition("@")[2]).partition("/")
    words = [Path(path.partition("?")[0]).stem]
    if kind.name == "tap":
        words = host.partition(":")[0].split(".")[:-1]
    elif kind.name == "skyserver":
        words = ["sdss"]
    names = (re.sub(r"\W+", "_", word.lower(), flags=re.ASCII).strip("_") for word in words)
    return next((n for n in names if n[:1].isalpha() and n not in _SAYS_NOTHING), kind.name)


def _without_password(url: str, name: str, kind: SiteKind) -> tuple[str, str]:
    variable = re.sub(r"\W|^(?=\d)", "_", name.upper(), flags=re.ASCII) + "_PASSWORD"
    written = url
    for pattern in () if kind.is_file else _PASSWORDS:
        found = re.search(pattern, written)
        if found and not re.fullmatch(r"\$\{\w+\}", found[2]):
            written = f"{written[: found.end(1)]}${{{variable}}}{written[found.end(2) :]}"
    return written, variable * (written != url)
