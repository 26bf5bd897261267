"""The options that say which mediator a command talks to, and the statement that it is given."""

from __future__ import annotations

import codecs
import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from federation.errors import InputError

if TYPE_CHECKING:
    from bypass_yield.backend import Backend

SETTINGS = Path("federation.toml")
PATH = click.Path(path_type=Path)

config_option = click.option(
    "-c", "--config", type=PATH, default=SETTINGS, show_default=True, help="The settings file."
)
optional_config_option = click.option(
    "-c", "--config", type=PATH, help=f"The settings file.  [default: {SETTINGS}]"
)
dialect_option = click.option(
    "--dialect", metavar="NAME", help="adql, tsql, postgresql, mysql or sqlite, if not the default."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@dataclass(frozen=True, slots=True)
class Target:
    """A settings file or a service's URL, as the options gave it."""

    location: Path | str = field(repr=False)
    token: str | None = field(repr=False)

    @contextmanager
    def open(self, *, admin: bool = False) -> Iterator[Backend]:
        """Background loads finish before it closes, so that one-shot commands fill the cache."""
        from bypass_yield.backend import open_backend

        token = self.token
        if admin and not token:
            from federation.settings_file import ADMIN_TOKEN_VARIABLE

            token = os.environ.get(ADMIN_TOKEN_VARIABLE)
        backend, finished = open_backend(self.location, token), False
        try:
            yield backend
            finished = True
        finally:
            backend.close(wait=finished)


def source_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds `-c`, `--url` and `--token`, which reach the command as one `source`."""

    @optional_config_option
    @click.option("--url", metavar="URL", help="A running service, in place of -c.")
    @click.option("--token", metavar="TOKEN", help="For --url.  [default: $BYPASS_YIELD_TOKEN]")
    @functools.wraps(function)
    def command(config: Path | None, url: str | None, token: str | None, **others: Any) -> None:
        if config is None and url is None and SETTINGS.exists():
            config = SETTINGS
        if (config is None) == (url is None):
            raise InputError("give either -c federation.toml or --url http://localhost:8080")
        address = url if url and "://" in url else f"http://{url}"
        function(Target(config or address, token), **others)

    return command


def read_statement(written: str) -> str:
    """The argument itself, or standard input for `-`."""
    data = sys.stdin.buffer.read() if written == "-" else os.fsencode(written)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        message = f"the statement is not UTF-8 at byte {error.start + 1}; save it as UTF-8"
        raise InputError(message) from None
