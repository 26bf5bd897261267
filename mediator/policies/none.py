"""No caching: only what was loaded by hand is ever served locally."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mediator.policies.contents import Contents
from mediator.policies.protocol import Need, Request


class NoCache:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def access(self, request: Request, cost: float) -> None:
        pass

    def wanted(self, request: Request, cost: float) -> list[Need]:
        return []

    def correct(self, request: Request, error: float, hit: bool) -> None:
        pass

    def pay(self, request: Request, cost: float) -> None:
        pass

    def victims(self) -> Iterator[str]:
        return iter(self._contents.sizes)

    def admit(self, key: str) -> None:
        pass

    def forget(self, key: str) -> None:
        pass

    def state(self) -> dict[str, Any]:
        return {}

    def changes(self) -> dict[str, Any] | None:
        return None

    def restore(self, state: dict[str, Any]) -> None:
        pass
