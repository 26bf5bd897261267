"""From a sub-query to a verdict: its objects at a granularity, and a policy's word on them."""

from __future__ import annotations

from federation.catalogue import Catalogue
from federation.settings import CacheSettings
from mediator.cache.advice.adviser import PolicyAdviser
from mediator.decisions import Adviser, Facts


def new_adviser(
    settings: CacheSettings, capacity: int, catalogue: Catalogue, facts: Facts
) -> Adviser:
    return PolicyAdviser(settings, capacity, catalogue, facts)
