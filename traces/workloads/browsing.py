"""A sky viewer's users, who zoom, pan, jump and go back, among other clients.

The shares are those of a SkyServer log of 38,144 statements on DR7. The size of a view and the
place that a jump leads to are assumptions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import count
from random import Random

from federation.errors import InputError
from traces.workloads.popularity import PopularityModel
from traces.workloads.subjects import Subject
from traces.workloads.templates import Draw, Generated, QueryTemplate, brightest_query

#: The viewer's share of the statements.
_VIEWER = 0.89
#: How a view follows the one before. After a jump, the two do not overlap.
_MOVES = {"jump": 0.41, "zoom": 0.37, "pan": 0.13, "back": 0.09}
#: Medians: the views of a session, a pan as a share of the side, and a zoom's factor on the side.
_VIEWS, _PAN, _ZOOM = 21, 0.05, 2.4
#: A layer is a table and its columns. A view shows one, and this often a second.
_LAYERS, _SECOND_LAYER = 5, 0.6
#: The least, median and greatest share of the sky that a view covers.
_NARROWEST, _USUAL, _WIDEST = 1e-5, 1e-3, 0.05


def browsing(
    subjects: Sequence[Subject], others: Iterator[tuple[int, Generated]], random: Random
) -> Iterator[tuple[int, Generated]]:
    """Each query with its client's number: even for the viewer, and odd for `others`."""
    located = [subject for subject in subjects if subject.sky]
    if not located:
        raise InputError("browsing needs a table with positions on the sky")
    popularity = PopularityModel(located, {}, random)
    layers = [popularity.template("spatial", _USUAL) for _ in range(_LAYERS)]
    for viewer in count(2, 2):
        for query in _session(layers, random):
            while random.random() > _VIEWER:
                client, other = next(others)
                yield 2 * client - 1, other
            yield viewer, query


def _session(layers: Sequence[QueryTemplate], random: Random) -> Iterator[Generated]:
    views = [_anywhere(random)]
    for _ in range(round(_VIEWS * random.lognormvariate(0, 1))):
        views.append(_next_view(views, random))
    # Users switch among a few layers, so going back repeats a statement about half the time.
    chosen = random.sample(layers, 3)
    for view in views:
        for layer in random.sample(chosen, 1 + (random.random() < _SECOND_LAYER)):
            yield brightest_query(layer, view)


def _anywhere(random: Random) -> Draw:
    return _view(random, _USUAL * random.lognormvariate(0, 1.5), random.random(), random.random())


def _next_view(views: Sequence[Draw], random: Random) -> Draw:
    [move] = random.choices(list(_MOVES), list(_MOVES.values()))
    share, focus = views[-1].selectivity, views[-1].focus
    if move == "zoom":
        factor = _ZOOM ** (random.choice((-1, 1)) * random.lognormvariate(0, 0.7))
        return _view(random, share * factor**2, *focus)
    if move == "pan":
        step = _PAN * math.sqrt(share) * random.lognormvariate(0, 1.5)
        return _view(random, share, *(at + random.gauss(0, step) for at in focus))
    return random.choice(views[-50:]) if move == "back" else _anywhere(random)


def _view(random: Random, share: float, ra: float, dec: float) -> Draw:
    return Draw(random, min(max(share, _NARROWEST), _WIDEST), (ra % 1, dec % 1))
