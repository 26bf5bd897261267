"""BundleBY: ski rental for the set of objects that a sub-query lacks, with a forecast.

1. A bypassed yield is rent toward the missing objects alone. They are loaded together or not at
   all, so every load saves a yield at once.
2. They are loaded when the rent has reached their price; or earlier, when the forecast has and
   the shortfall is within the market's allowance (see `markets`).
3. Victims are the objects in least demand. A load that needs them must pay its way from the
   margin by which its demand beats theirs.

Worst case: a load costs at most its rent, the yield that it saves at once, and its shortfall.
So the total is at most twice the cost with no cache plus the allowance, which is at most twice
that again. That holds for each market, for true yields and sizes, and on average over the crumbs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields
from random import Random
from typing import Any, NamedTuple

from mediator.policies.contents import Contents
from mediator.policies.heat import Heat
from mediator.policies.object_classes import ObjectClass
from mediator.policies.protocol import Need, Part, Request

#: A yield below this share of the price decides nothing, and is paid as rent only now and then.
_CRUMB = 1 / 256
#: Nothing is loaded early before this share of its price has been paid.
_EARNEST = 0.01


class _Purchase(NamedTuple):
    victims: list[str]
    shortfall: float


class BundleBY:
    def __init__(self, contents: Contents, random: Random) -> None:
        self._contents = contents
        self._random = random
        self._heat = Heat(contents)
        self._markets: dict[str, ObjectClass] = {}

    def access(self, request: Request, cost: float) -> None:
        market = self._market(request)
        market.sequence += cost
        if self._contents.has(request):
            market.saved += cost
        elif not self._could_fit(request):
            return
        else:
            for parts, share in request.bundles():
                self._rent_or_buy(market, parts, cost * share)
        self._heat.add(request.parts, cost)

    def wanted(self, request: Request, cost: float) -> list[Need]:
        before = self._markets.get(request.market, ObjectClass())
        market = ObjectClass(*(getattr(before, field.name) for field in fields(ObjectClass)))
        market.advance(self._contents.time)
        market.sequence += cost
        wanted = []
        for parts, share in request.bundles():
            missing = self._missing(parts)
            if missing and self._purchase(market, parts, missing, cost * share):
                wanted += missing
        return wanted

    def correct(self, request: Request, error: float, hit: bool) -> None:
        market = self._market(request)
        market.sequence = max(0.0, market.sequence + error)
        if hit:
            market.saved = max(0.0, market.saved + error)
        elif not self._could_fit(request):
            return
        self._heat.add(request.parts, error)
        for parts, share in () if hit else request.bundles():
            if missing := self._missing(parts):
                price = sum([need.fetch for need in missing])
                market.flow = max(0.0, market.flow + min(error * share, price))
                market.miss(missing)
                self._pay(market, missing, error * share, price)

    def victims(self) -> Iterator[str]:
        return self._heat.coldest()

    def admit(self, key: str) -> None:
        self._heat.enter(key)
        for market in self._markets.values():
            market.settle(key)

    def forget(self, key: str) -> None:
        self._heat.leave(key)

    def state(self) -> dict[str, Any]:
        version, words, _ = self._random.getstate()
        markets = {
            name: {field.name: getattr(market, field.name) for field in fields(ObjectClass)}
            | {"missed": {k: list(v) for k, v in market.missed.items()}, "paid": dict(market.paid)}
            for name, market in self._markets.items()
        }
        return {"markets": markets, "random": [version, list(words)], **self._heat.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._heat.restore(state)
        self._random.setstate((state["random"][0], tuple(state["random"][1]), None))
        for name, saved in state["markets"].items():
            missed = {key: tuple(pair) for key, pair in saved["missed"].items()}
            self._markets[name] = ObjectClass(
                **saved | {"missed": missed, "paid": dict(saved["paid"])}
            )

    def _market(self, request: Request) -> ObjectClass:
        if (market := self._markets.get(request.market)) is None:
            market = self._markets[request.market] = ObjectClass()
        market.advance(self._contents.time)
        market.prune()
        return market

    def _could_fit(self, request: Request) -> bool:
        return request.divisible or self._contents.fits(sum([p.size for p, _ in request.parts]))

    def _missing(self, parts: Sequence[Part]) -> list[Need]:
        sizes = self._contents.sizes
        return list({n.key: n for part in parts for n in part.needs if n.key not in sizes}.values())

    def _rent_or_buy(self, market: ObjectClass, parts: Sequence[Part], cost: float) -> None:
        cached, known = self._contents.sizes.keys(), market.missed.keys()
        price = 0.0
        for part in parts:
            if known >= part.keys:
                price += part.fetch
            elif not cached >= part.keys:
                lacking = [need for need in part.needs if need[0] not in cached]
                market.miss(lacking)
                price += sum([need[2] for need in lacking])
        if not price:
            market.saved += cost
            return
        market.flow += min(cost, price)
        if cost < _CRUMB * price and self._random.random() * _CRUMB * price >= cost:
            return
        missing = self._missing(parts)
        purchase = self._purchase(market, parts, missing, cost)
        if purchase is None:
            market.pay(missing, max(cost, _CRUMB * price))
            return
        market.risked += purchase.shortfall
        for key in purchase.victims:
            self._contents.evict(key)
            self.forget(key)
        for need in missing:
            self._contents.load(need)
            self.admit(need.key)

    def _pay(self, market: ObjectClass, missing: list[Need], cost: float, price: float) -> None:
        if abs(cost) >= _CRUMB * price:
            market.pay(missing, cost)
        elif self._random.random() * _CRUMB * price < abs(cost):
            market.pay(missing, _CRUMB * price * (1 if cost > 0 else -1))

    def _shortfall(self, market: ObjectClass, missing: list[Need], cost: float) -> float | None:
        """What the rent and this yield leave of the price, if that is no bar to loading."""
        paid = market.paid
        price = sum([need[2] for need in missing])
        lacks = [fetch - paid.get(key, 0.0) for key, _, fetch, _ in missing]
        shortfall = sum([lack for lack in lacks if lack > 0]) - cost
        if shortfall <= 0:
            return 0.0
        if shortfall > (1 - _EARNEST) * price or shortfall > market.allowance():
            return None
        forecasts = zip(missing, market.forecasts(missing), strict=True)
        unforeseen = sum([need[2] - saving for need, saving in forecasts if need[2] > saving])
        return shortfall if unforeseen <= cost else None

    def _purchase(
        self, market: ObjectClass, parts: Sequence[Part], missing: list[Need], cost: float
    ) -> _Purchase | None:
        if (shortfall := self._shortfall(market, missing, cost)) is None:
            return None
        contents, heat = self._contents, self._heat
        size = sum([need.size for need in missing])
        victims = contents.room(size, self.victims)
        if victims is None:
            return None
        if victims:
            gained = heat.weighed(cost) * size / sum([part.size for part in parts])
            gained += sum([heat.of(need.key) * need.size for need in missing])
            lost = sum([heat.of(key) * contents.sizes[key] for key in victims])
            margin = 1 - lost / gained if gained > lost else 0.0
            rent = sum([market.paid.get(need.key, 0.0) for need in missing])
            hoped = sum(market.forecasts(missing)) - rent
            if (cost + rent + hoped * margin) * margin < sum([need.fetch for need in missing]):
                return None
        return _Purchase(victims, shortfall)
