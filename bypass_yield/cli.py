"""The `bypass-yield` command. Each sub-command is a module, imported only when it is asked for."""

from __future__ import annotations

import logging
import os
import pkgutil
import sys
from importlib import import_module
from typing import Any

import click

from bypass_yield import commands
from federation.errors import BypassYieldError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(commands.__path__)
        return sorted(each.name.rstrip("_") for each in modules if not each.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = f"{cmd_name}_" if cmd_name == "import" else cmd_name
        found: click.Command = import_module(f"{commands.__name__}.{module}").command
        return found

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BypassYieldError as error:
            raise click.ClickException(" ".join(error.message.splitlines())) from None
        except BrokenPipeError:
            # Whoever read our output has had enough, as `head` does; nothing more may be flushed.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{where}{error.strerror or error}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bypass-yield")
def main() -> None:
    """A caching SQL mediator for scientific database federations.

    \b
    Example:
      bypass-yield demo
      bypass-yield query -c bypass-yield-demo/federation.toml "SELECT TOP 5 ra, dec FROM Star"
    """
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
