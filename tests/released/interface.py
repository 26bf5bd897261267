"""The commands and the Python names as lines of facts. A later release may only add lines."""

import inspect
import pkgutil

import click

import bypass_yield
from bypass_yield.cli import main
from tests.released.federation import DATA, invoke, recorded

#: The functions outside `bypass_yield` that the release's manual tells users to call.
DOCUMENTED = (
    "federation.files:import_file",
    "traces.logs:read_log",
    "traces.logs:write_trace",
    "traces.schema_folder:write_schema",
    "traces.sky:generate_sky",
    "traces.workloads:generate_trace",
)


def feature_of(fact):
    """The removable feature that a fact or a settings section belongs to, if any."""
    return "peers" if fact.startswith("peers") else "cubes" if "cube" in fact else None


def recorded_facts(name):
    return (DATA / f"{name}.txt").read_text(encoding="utf-8").splitlines()


def lost_command_facts(feature):
    facts = [fact for fact in recorded_facts("commands") if feature_of(fact) == feature]
    assert facts
    paths = {fact.partition(":")[0] for fact in facts}
    found = {fact for path in paths for fact in command_facts(path)}
    return [fact for fact in facts if fact not in found and not _requires_less(fact, found)]


def _requires_less(fact, found):
    """An option that was required may become optional."""
    path, told, before = fact.partition(": requires ")
    now = [each.removeprefix(path + told) for each in found if each.startswith(path + told)]
    return bool(told and now) and set(now[0].split(", ")) <= {"nothing", *before.split(", ")}


def find_command(path):
    command = main
    for name in path.removeprefix("bypass-yield").split():
        command = command and command.get_command(click.Context(command), name)
    return command


def command_facts(path):
    if (command := find_command(path)) is None:
        return
    # click keeps the help option of a command's first use, which another test may have made.
    command._help_option = None
    context = click.Context(command, **main.context_settings)
    arguments, required = 0, []
    for parameter in command.get_params(context):
        info, names = parameter.to_info_dict(), [*parameter.opts, *parameter.secondary_opts]
        if isinstance(parameter, click.Argument):
            arguments += 1
            names = [f"argument {arguments}"]
        if parameter.required:
            required.append(names[0])
        takes = "no value" if info.get("is_flag") else f"{parameter.nargs} value"
        for name in names:
            yield f"{path}: {name} takes {takes.replace('-1 value', 'any number of values')}"
            if not callable(default := info["default"]) and default is not None:
                yield f"{path}: {name} defaults to {default}"
            if parameter.multiple:
                yield f"{path}: {name} may be repeated"
            if parameter.envvar:
                yield f"{path}: {name} is read from {parameter.envvar}"
            for choice in info["type"].get("choices", ()):
                yield f"{path}: {name} may be {choice}"
    yield f"{path}: requires {', '.join(required) or 'nothing'}"


def python_facts():
    """Runs a query in the working folder, since some attributes exist only on instances."""
    for name in bypass_yield.__all__:
        yield from _facts(name, getattr(bypass_yield, name))
    for name in DOCUMENTED:
        yield from _facts(name, pkgutil.resolve_name(name))
    with bypass_yield.connect("federation.toml") as federation:
        result = federation.query("SELECT id FROM source WHERE id = 1")
    instances = {
        "Result": result,
        "Result.cost": result.cost,
        "Result.subqueries[0]": result.subqueries[0],
        "BypassYieldError": bypass_yield.BypassYieldError("a message"),
    }
    for name, instance in instances.items():
        yield from (f"{name} has {each}" for each in vars(instance) if not each.startswith("_"))


_PROTOCOLS = {"__enter__", "__exit__", "__aenter__", "__aexit__", "__await__"}
_PROTOCOLS |= {"__iter__", "__len__", "__getitem__"}


def _facts(name, value):
    yield from _signature_facts(name, value)
    if not inspect.isclass(value):
        return
    for base in value.__mro__[1:]:
        if base.__name__ in (*bypass_yield.__all__, "Exception", "Mapping"):
            yield f"{name} is a {base.__name__}"
    for member, found in inspect.getmembers(value):
        if member in _PROTOCOLS:
            yield f"{name} has {member}"
        elif not member.startswith("_") and not hasattr(Exception, member):
            yield f"{name} has {member}"
            if inspect.isfunction(found):
                yield from _signature_facts(f"{name}.{member}", found)
            elif isinstance(found, str | int):
                yield f"{name}.{member} is {found!r}"


def _signature_facts(name, function):
    required = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name}() takes {each.name} in place {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name}() takes {each.name} by name"
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            required.append(each.name)
        elif isinstance(each.default, str | int | float | tuple | None):
            yield f"{name}() has the default {each.name}={each.default!r}"
    yield f"{name}() requires {', '.join(required) or 'nothing'}"
    yield f"{name}() is {'' if inspect.iscoroutinefunction(function) else 'not '}a coroutine"


def settings_error(folder, sections):
    """Why a settings file with these sections is refused, or None. No site or peer is contacted."""
    lines = [
        line
        for section, keys in {"sites.a": {"url": '"sqlite:///a.db"'}, **sections}.items()
        for line in (f"[{section}]", *(f"{key} = {value}" for key, value in keys.items()))
    ]
    (folder / "keys.toml").write_text("\n".join(lines))
    # `report` reads its settings, and then finds that the runs are missing.
    error = invoke("report", folder / "absent.npz", "-c", folder / "keys.toml").stderr
    return None if "absent.npz" in error else error


def refused_settings(folder, feature):
    sections = {s: keys for s, keys in recorded("settings").items() if feature_of(s) == feature}
    assert sections
    errors = []
    for section, keys in sections.items():
        first = {key: values[0] for key, values in keys.items()}
        others = [{key: value} for key, values in keys.items() for value in values[1:]]
        errors += [settings_error(folder, {section: first | other}) for other in ({}, *others)]
    return [error for error in errors if error is not None]
