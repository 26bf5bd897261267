"""BundleBY: ski rental for the set of objects that a sub-query lacks, with a forecast.

1. A bypassed yield is rent toward the missing objects alone. They are loaded together or not at
   all, so every load saves a yield at once.
2. They are loaded when the rent has reached their price; or earlier, when the forecast has and
   the shortfall is within their class's allowance (see `object_classes`).
3. Victims are the objects in least demand. A load that needs them must pay its way from the
   margin by which its demand beats theirs.

Worst case: a load costs at most its rent, the yield that it saves at once, and its shortfall.
So the total is at most twice the cost with no cache plus the allowance, which is at most twice
that again. That holds for each class, for true yields and sizes, on average over the sampling.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import fields
from random import Random
from typing import Any

from mediator.policies.contents import Contents
from mediator.policies.demand import DecayedDemand
from mediator.policies.object_classes import ObjectClass
from mediator.policies.protocol import Need, Part, Request

#: Yields below this share of the price are sampled, to save time.
_SAMPLED_BELOW = 1 / 256
#: Nothing is loaded early before this share of its price has been paid.
_LEAST_RENT = 0.01


class BundleBY:
    """The default policy: rents the missing objects of a sub-query as one bundle."""

    def __init__(self, contents: Contents, random: Random) -> None:
        self._contents = contents
        self._random = random
        self._demand = DecayedDemand(contents)
        self._classes: dict[str, ObjectClass] = {}

    def access(self, request: Request, cost: float) -> None:
        group = self._class_of(request)
        group.sequence += cost
        if self._contents.has(request):
            group.saved += cost
        elif not self._could_fit(request):
            return
        else:
            for parts, share in request.bundles():
                self._rent_or_buy(group, parts, cost * share)
        self._demand.add(request.parts, cost)

    def wanted(self, request: Request, cost: float) -> list[Need]:
        group = copy(self._classes.get(request.object_class) or ObjectClass())
        group.advance(self._contents.time)
        group.sequence += cost
        wanted = []
        for parts, share in request.bundles():
            missing = self._contents.uncached(parts)
            if missing and self._purchase(group, parts, missing, cost * share):
                wanted += missing
        return wanted

    def correct(self, request: Request, error: float, hit: bool) -> None:
        group = self._class_of(request)
        group.sequence = max(0.0, group.sequence + error)
        if hit:
            group.saved = max(0.0, group.saved + error)
        elif not self._could_fit(request):
            return
        self._demand.add(request.parts, error)
        for parts, share in () if hit else request.bundles():
            if missing := self._contents.uncached(parts):
                price = sum([need.fetch for need in missing])
                group.flow = max(0.0, group.flow + min(error * share, price))
                group.miss(missing)
                self._pay(group, missing, error * share, price)

    def victims(self) -> Iterator[str]:
        return self._demand.least_wanted()

    def admit(self, key: str) -> None:
        self._demand.enter(key)
        for group in self._classes.values():
            group.settle(key)

    def forget(self, key: str) -> None:
        self._demand.leave(key)

    def state(self) -> dict[str, Any]:
        version, words, _ = self._random.getstate()
        classes = {
            name: {field.name: getattr(group, field.name) for field in fields(ObjectClass)}
            | {"missed": {k: list(v) for k, v in group.missed.items()}, "paid": dict(group.paid)}
            for name, group in self._classes.items()
        }
        return {"markets": classes, "random": [version, list(words)], **self._demand.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._demand.restore(state)
        self._random.setstate((state["random"][0], tuple(state["random"][1]), None))
        for name, saved in state["markets"].items():
            missed = {key: tuple(pair) for key, pair in saved["missed"].items()}
            self._classes[name] = ObjectClass(
                **saved | {"missed": missed, "paid": dict(saved["paid"])}
            )

    def _class_of(self, request: Request) -> ObjectClass:
        if (group := self._classes.get(request.object_class)) is None:
            group = self._classes[request.object_class] = ObjectClass()
        group.advance(self._contents.time)
        group.prune()
        return group

    def _could_fit(self, request: Request) -> bool:
        return request.divisible or self._contents.fits(sum([p.size for p, _ in request.parts]))

    def _rent_or_buy(self, group: ObjectClass, parts: Sequence[Part], cost: float) -> None:
        cached, known = self._contents.sizes.keys(), group.missed.keys()
        price = 0.0
        for part in parts:
            if known >= part.keys:
                price += part.fetch
            elif not cached >= part.keys:
                lacking = [need for need in part.needs if need[0] not in cached]
                group.miss(lacking)
                price += sum([need[2] for need in lacking])
        if not price:
            group.saved += cost
            return
        group.flow += min(cost, price)
        if cost < _SAMPLED_BELOW * price and self._random.random() * _SAMPLED_BELOW * price >= cost:
            return
        missing = self._contents.uncached(parts)
        purchase = self._purchase(group, parts, missing, cost)
        if purchase is None:
            group.pay(missing, max(cost, _SAMPLED_BELOW * price))
            return
        victims, shortfall = purchase
        group.risked += shortfall
        for key in victims:
            self._contents.evict(key)
            self.forget(key)
        for need in missing:
            self._contents.load(need)
            self.admit(need.key)

    def _pay(self, group: ObjectClass, missing: list[Need], cost: float, price: float) -> None:
        if abs(cost) >= _SAMPLED_BELOW * price:
            group.pay(missing, cost)
        elif self._random.random() * _SAMPLED_BELOW * price < abs(cost):
            group.pay(missing, _SAMPLED_BELOW * price * (1 if cost > 0 else -1))

    def _shortfall(self, group: ObjectClass, missing: list[Need], cost: float) -> float | None:
        """The price less the rent and this yield; None if that is too much to load now."""
        paid = group.paid
        price = sum([need[2] for need in missing])
        lacks = [fetch - paid.get(key, 0.0) for key, _, fetch, _ in missing]
        shortfall = sum([lack for lack in lacks if lack > 0]) - cost
        if shortfall <= 0:
            return 0.0
        if shortfall > (1 - _LEAST_RENT) * price or shortfall > group.allowance():
            return None
        forecasts = zip(missing, group.forecasts(missing), strict=True)
        unforeseen = sum([need[2] - saving for need, saving in forecasts if need[2] > saving])
        return shortfall if unforeseen <= cost else None

    def _purchase(
        self, group: ObjectClass, parts: Sequence[Part], missing: list[Need], cost: float
    ) -> tuple[list[str], float] | None:
        """The victims and the shortfall of a load, if it is to be made now."""
        if (shortfall := self._shortfall(group, missing, cost)) is None:
            return None
        contents, demand = self._contents, self._demand
        size = sum([need.size for need in missing])
        victims = contents.room(size, self.victims)
        if victims is None:
            return None
        if victims:
            gained = demand.weighed(cost) * size / sum([part.size for part in parts])
            gained += sum([demand.of(need.key) * need.size for need in missing])
            lost = sum([demand.of(key) * contents.sizes[key] for key in victims])
            margin = 1 - lost / gained if gained > lost else 0.0
            rent = sum([group.paid.get(need.key, 0.0) for need in missing])
            forecast = sum(group.forecasts(missing)) - rent
            if (cost + rent + forecast * margin) * margin < sum([need.fetch for need in missing]):
                return None
        return victims, shortfall
