"""A session's transaction. Nothing is written, so all that it can undo are settings."""

from __future__ import annotations

from mediator.server.postgres.errors import PostgresError
from mediator.server.postgres.variables import Changes, Variables

IDLE, OPEN, FAILED = b"I", b"T", b"E"

#: How many savepoints there may be, and the characters of the names and settings that they hold.
_MOST_SAVEPOINTS, _SAVEPOINT_TEXT = 10_000, 8 * 2**20


class TransactionState:
    """Outside a transaction block, the statements up to the next Sync count as one."""

    def __init__(self, variables: Variables) -> None:
        self.status = IDLE
        self._variables = variables
        self._start = variables.changes
        #: Each with the settings and the names of the cursors that there were, and the size so far.
        self._savepoints: list[tuple[str, Changes, frozenset[str], int]] = []

    def end(self, *, commit: bool) -> None:
        variables = self._variables
        if not commit:
            variables.changes = self._start
        elif variables.changes[1]:
            variables.changes = (variables.changes[0], {})
        self.status, self._start = IDLE, variables.changes
        self._savepoints.clear()

    def save(self, name: str, cursors: frozenset[str]) -> None:
        saved, changes = self._savepoints, self._variables.changes
        texts = (name, *cursors, *changes[0].values(), *changes[1].values())
        size = sum(map(len, texts)) + (saved[-1][3] if saved else 0)
        if len(saved) >= _MOST_SAVEPOINTS or size > _SAVEPOINT_TEXT:
            raise PostgresError("54000", "the transaction has too many savepoints")
        saved.append((name, changes, cursors, size))

    def release(self, name: str) -> None:
        del self._savepoints[self._place(name) :]

    def roll_back_to(self, name: str) -> frozenset[str]:
        """Returns the cursors that stay."""
        del self._savepoints[self._place(name) + 1 :]
        _, self._variables.changes, cursors, _ = self._savepoints[-1]
        self.status = OPEN
        return cursors

    def _place(self, name: str) -> int:
        for place in reversed(range(len(self._savepoints))):
            if self._savepoints[place][0] == name:
                return place
        raise PostgresError("3B001", f'savepoint "{name}" does not exist')
