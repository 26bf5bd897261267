"""Keeps a user's own `federation.py` or `analysis.py` from hiding our packages of those names.

Python finds a module that is loaded already without looking at its package. So where a name is
taken, all our modules are loaded at once under it, and the name is then left to the user. This
holds as long as no function says `from federation import x` or `import federation.x`.
"""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import import_module, util
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def load_apart(packages: Sequence[str], users: Sequence[str]) -> None:
    """If the name of one of `packages` is taken, load them and the modules that use them."""
    taken = {name: origin for name in packages if (origin := _other_origin(name))}
    if not taken:
        return
    for name, origin in taken.items():
        _check_apart(name, Path(origin))
    theirs = {name: sys.modules.pop(name) for name in taken if name in sys.modules}
    try:
        for name in taken:
            spec = util.spec_from_file_location(name, _ROOT / name / "__init__.py")
            assert spec is not None and spec.loader is not None
            sys.modules[name] = util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
        for module in (*(each for name in packages for each in _modules(name)), *users):
            # One that needs an extra says so when it is used.
            with suppress(ModuleNotFoundError):
                import_module(module)
    finally:
        for name in taken:
            sys.modules.pop(name, None)
        sys.modules.update(theirs)


def _other_origin(name: str) -> str | None:
    """The file that `import name` would run or has run, unless it is ours."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None) or name
    else:
        origin = getattr(util.find_spec(name), "origin", None)
    ours = _ROOT / name / "__init__.py"
    return origin if origin and ours.exists() and Path(origin).resolve() != ours.resolve() else None


def _check_apart(name: str, origin: Path) -> None:
    """Two packages can share a name, but not that of a module in them."""
    if origin.stem == "__init__":
        ours = {each.name for each in pkgutil.iter_modules([str(_ROOT / name)])}
        for each in pkgutil.iter_modules([str(origin.parent)]):
            if each.name in ours:
                raise ImportError(
                    f"{origin.parent / each.name} hides bypass-yield's own {name}.{each.name};"
                    f" rename it, or the folder {origin.parent}"
                )


def _modules(package: str) -> Iterator[str]:
    for each in pkgutil.iter_modules([str(_ROOT.joinpath(*package.split(".")))], f"{package}."):
        yield each.name
        if each.ispkg:
            yield from _modules(each.name)
