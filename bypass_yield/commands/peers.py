"""`bypass-yield peers`."""

from __future__ import annotations

import json
import signal
import tempfile
import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from bypass_yield.commands._source import json_option
from bypass_yield.commands._table import table_text
from federation.errors import InputError, did_you_mean
from federation.peer_settings import CACHINGS, CONTROLS, SEARCHES, PeerSettings
from federation.settings import POLICIES
from federation.sizes import format_bytes

if TYPE_CHECKING:
    from traces.network.group import RunningMediator
    from traces.network.simulator import Totals

_F = TypeVar("_F", bound=Callable[..., None])

_DEFAULT = PeerSettings()
_QUERIES = click.option(
    "--queries", type=click.IntRange(1), default=20_000, show_default=True, help="In all."
)
_SEED = click.option("--seed", type=int, default=0, show_default=True, help="Of the workload.")

_BRIGHT = "SELECT objID, ra, dec, r FROM PhotoObjAll WHERE r < {}"
#: Which mediator is asked, and what.
_STORY = [
    *((number % 3, _BRIGHT.format(19.5 + number / 10)) for number in range(9)),
    (2, "SELECT objID, ra, dec, r, g FROM PhotoObjAll"),
    (1, "SELECT objID, g FROM PhotoObjAll"),
    (0, "SELECT ra, dec, g, r FROM PhotoObjAll"),
]


def _key(name: str, type: Any, help: str, default: object = None) -> Callable[[_F], _F]:
    default = default or getattr(_DEFAULT, name)
    return click.option(f"--{name}", type=type, default=default, show_default=True, help=help)


@click.group("peers", short_help="Demonstrate and simulate mediators that cooperate.")
def command() -> None:
    """Mediators that cooperate: a demonstration, and simulated networks.

    \b
    Example:
      bypass-yield peers demo
    """


@command.command(short_help="Show three mediators sharing, on loopback.")
@click.option("--rows", type=click.IntRange(500), default=5000, show_default=True, help="Objects.")
@click.option("--exit", "leave", is_flag=True, help="Stop after the queries, not at Ctrl-C.")
def demo(rows: int, leave: bool) -> None:
    """Start three mediators on loopback in front of a generated sky, and show them share.

    They go on running, each with its console, until Ctrl-C. Nothing is left behind.

    \b
    Example:
      bypass-yield peers demo
    """
    from traces.network.group import start_group
    from traces.sky import generate_sky

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="bypass-yield-") as folder:
        click.echo(f"Generating a sky of {rows:,} objects, and starting three mediators", err=True)
        sites = generate_sky(folder, rows).read_text(encoding="utf-8")
        with start_group(Path(folder), sites, [{}] * 3, {"deadline": 10}) as members:
            _tell_story(members)
            if not leave:
                click.echo("Open those URLs for their consoles. Ctrl-C stops them.", err=True)
                try:
                    threading.Event().wait()
                except KeyboardInterrupt:
                    click.echo("Stopping", err=True)


@command.command(short_help="Simulate one network, with peers and without.")
@click.option("--mediators", type=int, default=10, show_default=True, help="Up to 250.")
@_QUERIES
@click.option("--cache", type=click.FloatRange(0, 100), default=1, help="Each, in % of the data.")
@click.option("--groups", type=click.IntRange(1, 10), default=1, help="Each has its hot region.")
@click.option("--skew", type=click.FloatRange(0, 100), default=0, help="% of queries at one.")
@click.option("--tightness", type=click.FloatRange(0, 1), help="The share of pairs with a link.")
@_key("policy", click.Choice(POLICIES), "Each cache's.", "bundle-by")
@_key("search", click.Choice(SEARCHES), "Go on to all neighbours, or the best.")
@_key("hops", click.IntRange(1), "How far a search goes.")
@_key("neighbours", click.IntRange(1), "The peers that a search starts from.")
@_key("reorganise", click.IntRange(0), "Searches between choices of neighbours.")
@_key("control", click.Choice(CONTROLS), "How much a broker decides.")
@_key("caching", click.Choice(CACHINGS), "Whether peers' hits count.")
@click.option("--voluntary", is_flag=True, help="Offer what is evicted to neighbours.")
@_SEED
@json_option
def simulate(cache: float, skew: float, as_json: bool, **options: Any) -> None:
    """Run a generated workload on one network, with peers and without.

    The options from --search on are the keys of [peers].

    \b
    Example:
      bypass-yield peers simulate --mediators 250 --groups 10 --search lazy --hops 3
    """
    from traces.network.scenario import Scenario
    from traces.network.simulator import simulate_network

    keys = ("search", "hops", "neighbours", "reorganise", "control", "caching", "voluntary")
    peers = PeerSettings(**{key: options.pop(key) for key in keys})
    runs = {
        name: simulate_network(Scenario(cache=cache / 100, skew=skew / 100, peers=own, **options))
        for name, own in (("isolated", None), ("cooperating", peers))
    }
    if as_json:
        click.echo(json.dumps({name: _figures(run) for name, run in runs.items()}, indent=2))
        return
    rows = [
        [name, *map(format_bytes, (run.total_bytes, run.peer_bytes)), _saving(run)]
        for name, run in runs.items()
    ]
    _show(["", "wide-area", "from peers", "saving (messages a query)"], rows, 1)


@command.command(short_help="Repeat the papers' comparisons.")
@click.argument("names", nargs=-1, metavar="[caches|control|scale|search|voluntary|neighbours]...")
@_QUERIES
@_SEED
@json_option
def compare(names: tuple[str, ...], queries: int, seed: int, as_json: bool) -> None:
    """Repeat the papers' comparisons on simulated networks: those named, or all.

    Each cell is the cost saving ratio, and in brackets the messages for each query.

    \b
    Example:
      bypass-yield peers compare search --queries 5000
    """
    from traces.network.experiments import EXPERIMENTS
    from traces.network.scenario import Scenario
    from traces.network.simulator import simulate_network

    for name in set(names) - EXPERIMENTS.keys():
        hint = did_you_mean(name, EXPERIMENTS) or f"; choose from {', '.join(EXPERIMENTS)}"
        raise InputError(f"unknown comparison {name}{hint}")
    base, document = Scenario(queries=queries, seed=seed), {}
    for name in names or EXPERIMENTS:
        each = EXPERIMENTS[name]
        runs = {
            f"{value:g}": {k: simulate_network(s) for k, s in each.row(base, value).items()}
            for value in each.values
        }
        document[name] = {
            v: {k: _figures(run) for k, run in row.items()} for v, row in runs.items()
        }
        if not as_json:
            click.echo(each.title)
            rows = [[value, *map(_saving, row.values())] for value, row in runs.items()]
            _show([each.varied, *next(iter(runs.values()))], rows, 0)
    if as_json:
        click.echo(json.dumps(document, indent=2))


def _tell_story(members: Sequence[RunningMediator]) -> None:
    from bypass_yield import connect

    rows = []
    for number, sql in _STORY:
        with connect(members[number].url) as connection:
            result = connection.query(sql)
        cost, decision = result.cost, result.subqueries[0].decision
        moved = map(format_bytes, (cost.bypass_bytes + cost.fetch_bytes, cost.peer_bytes))
        rows.append([str(number + 1), sql, decision, *moved])
    _show(["mediator", "query", "decision", "wide-area", "from peers"], rows, 3)
    keys = ("sequence_bytes", "total_bytes", "peer_bytes", "used_bytes")
    totals = [
        [f"{number} {member.url}", *(format_bytes(stats[key]) for key in keys)]
        for number, member in enumerate(members, 1)
        if (stats := member.stats())
    ]
    _show(["mediator", "with no cache", "wide-area", "from peers", "cached"], totals, 1)


def _figures(run: Totals) -> dict[str, float]:
    return {**asdict(run), "total_bytes": run.total_bytes, "saving": run.saving}


def _saving(run: Totals) -> str:
    return f"{run.saving:.2f} ({run.messages / run.queries:.1f})"


def _show(names: list[str], rows: list[list[str]], texts: int) -> None:
    click.echo("".join(table_text(names, [n >= texts for n in range(len(names))], [rows])))
