"""Requests as the pool shows them to a policy."""

from __future__ import annotations

from collections.abc import Mapping, Set

from mediator.policies.protocol import Need, Part, Request
from mediator.sources.peers.access_paths import Replica


def alone(need: Need, object_class: str) -> Request:
    return Request([(Part([need._replace(share=1.0)]), 1.0)], object_class)


def without(request: Request, apart: Set[str], lent: Mapping[str, Replica]) -> Request:
    """Less some objects, whose shares fall to the others; and with some at their lenders' terms."""
    if not apart and not lent:
        return request
    parts = []
    for part, weight in request.parts:
        if kept := [need for need in part.needs if need.key not in apart]:
            total = sum(need.share for need in kept) or 1
            needs = [_priced(need, lent.get(need.key), need.share / total) for need in kept]
            parts.append((Part(needs), weight))
    return request._replace(parts=parts)


def _priced(need: Need, lender: Replica | None, share: float) -> Need:
    if lender is None:
        return Need(need.key, need.size, need.fetch, share)
    return Need(need.key, max(1, lender.holding.size), max(lender.cost, 1e-9), share)
