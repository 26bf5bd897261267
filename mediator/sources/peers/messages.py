"""What mediators say to each other. An object goes by a name that is the same at all of them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import NewType

VERSION = 1

#: Any finite number. All others here are sizes, counts, times or costs.
Signed = NewType("Signed", float)


class State(StrEnum):
    HELD = "held"
    #: Its load is decided, and has not begun.
    ORDERED = "ordered"
    #: Its mediator is about to go to the site, unless it finds that another is.
    CLAIMING = "claiming"
    FETCHING = "fetching"


@dataclass(frozen=True, slots=True)
class Holding:
    name: str
    size: int
    state: State = State.HELD
    #: When its rows left the site, in seconds since 1970.
    made: float = 0.0
    #: False where its rows line up only with its holder's other columns.
    lendable: bool = True
    #: Whether it is kept only to spare the link to a peer that has it too.
    copy: bool = False
    #: Whether its holder takes a `Borrow` that picks rows.
    sifts: bool = False


@dataclass(frozen=True, slots=True)
class StatisticsRequest:
    """Asks for statistics."""

    #: The word for the table's release.
    table: str
    columns: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class ColumnFigures:
    quantiles: tuple[Signed, ...] = ()
    distinct: float | None = None
    null_fraction: float = 0.0
    width: float | None = None


@dataclass(frozen=True, slots=True)
class Figures:
    rows: int
    columns: dict[str, ColumnFigures]
    sky_area_deg2: float | None = None


@dataclass(frozen=True, slots=True)
class Ask:
    """Which of these do you have?"""

    #: Its URL; empty if it serves no peers.
    sender: str
    names: tuple[str, ...]
    survey: StatisticsRequest | None = None


@dataclass(frozen=True, slots=True)
class Found:
    #: Tells a mediator from all others, however its URL is spelled.
    node: str
    holdings: tuple[Holding, ...]
    #: All that its bypasses have ever paid toward each object, as a share of the price.
    rents: dict[str, float]
    #: The most beneficial first.
    neighbours: tuple[str, ...]
    figures: Figures | None = None


@dataclass(frozen=True, slots=True)
class Lookup:
    """To the broker: what has changed here since the last one, and who has these?"""

    sender: str
    names: tuple[str, ...]
    #: The broker's word for the state that the changes apply to; empty if `gained` is everything.
    since: str
    gained: tuple[Holding, ...]
    lost: tuple[str, ...]
    rents: dict[str, float]
    #: Yield for each byte of each object, hits included.
    demand: dict[str, float]
    #: Whether to rule on admission and eviction too.
    centralized: bool


@dataclass(frozen=True, slots=True)
class Ruling:
    #: The rent of all mediators since each object was last loaded, as a share of its price.
    paid: dict[str, float]
    #: Of the objects asked for, and of the asker's own that are to go first, in that order.
    goodness: dict[str, float]
    victims: dict[str, float]


@dataclass(frozen=True, slots=True)
class Located:
    node: str
    #: For the next lookup; empty if the broker needs to be told everything again.
    since: str
    holdings: dict[str, tuple[Holding, ...]]
    #: Those of all other mediators together.
    rents: dict[str, float]
    ruling: Ruling | None = None


@dataclass(frozen=True, slots=True)
class Gift:
    """Would you keep these, which I have evicted? If `firm`, come and take them."""

    sender: str
    holdings: tuple[Holding, ...]
    #: What fetching them from the site again would cost, for each byte.
    worth: float
    firm: bool


@dataclass(frozen=True, slots=True)
class Bid:
    #: Their benefit less that of their victims; 0 declines.
    gain: float


@dataclass(frozen=True, slots=True)
class Bounds:
    low: Signed | None = None
    high: Signed | None = None


@dataclass(frozen=True, slots=True)
class Pick:
    """The rows that may be within these bounds, by column, and that are at these positions."""

    within: dict[str, Bounds]
    #: From each position to the next, beginning at 0; None for all rows.
    gaps: tuple[int, ...] | None = None


@dataclass(frozen=True, slots=True)
class Borrow:
    """Send me some rows of these columns."""

    #: An object's name and one of its columns; all are of one extent.
    columns: dict[str, str]
    start: int
    rows: int
    #: The yield that they save.
    worth: float
    #: Seconds that the asker bears silence, and the earliest `made` that it accepts.
    patience: float
    oldest: float
    #: In place of `start` and `rows`. The reply's first column then holds the rows' positions.
    pick: Pick | None = None


@dataclass(frozen=True, slots=True)
class Question:
    """Answer this sub-query from your cache."""

    sql: str
    #: Of the statement that the asker would send to the site.
    digest: str
    #: The word for the release of each table that it reads.
    tables: tuple[str, ...]
    worth: float
    patience: float
    oldest: float


@dataclass(frozen=True, slots=True)
class Recall:
    """Send me this kept answer, which you have said that you hold."""

    name: str
    patience: float
    oldest: float


@dataclass(frozen=True, slots=True)
class Opening:
    """Comes before the rows that answer a `RowRequest`."""

    #: Those that follow, and those that the objects have in all.
    rows: int = 0
    total: int = 0
    #: Why none follow, where the peer cannot serve after all.
    refusal: str = ""


@dataclass(frozen=True, slots=True)
class Notice:
    """An operator says that this site has changed: one table of it, or with no `table` all."""

    site: str
    table: str = ""


@dataclass(frozen=True, slots=True)
class Noticed:
    known: bool


RowRequest = Borrow | Question | Recall
Message = Ask | Lookup | Gift | Notice
Reply = Found | Located | Bid | Noticed

REPLIES: dict[type[Message], type[Reply]] = {
    Ask: Found,
    Lookup: Located,
    Gift: Bid,
    Notice: Noticed,
}
