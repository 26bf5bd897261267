"""The caching policies, a file each: accesses in, loads and evictions out, and no I/O."""

from __future__ import annotations

from random import Random

from federation.errors import SettingsError, did_you_mean
from federation.settings import POLICIES, CacheSettings
from mediator.policies.bundle_by import BundleBY
from mediator.policies.contents import Contents
from mediator.policies.gds import GreedyDualSize
from mediator.policies.none import NoCache
from mediator.policies.online_by import OnlineBY
from mediator.policies.protocol import Policy
from mediator.policies.rate_profile import RateProfile
from mediator.policies.space_eff_by import SpaceEffBY


def new_policy(settings: CacheSettings, contents: Contents) -> Policy:
    match settings.policy:
        case "none":
            return NoCache(contents)
        case "gds":
            return GreedyDualSize(contents)
        case "rate-profile":
            return RateProfile(contents, settings.episode_decay, settings.episode_idle)
        case "online-by":
            return OnlineBY(contents)
        case "space-eff-by":
            return SpaceEffBY(contents, Random(settings.seed))
        case "bundle-by":
            return BundleBY(contents)
    hint = did_you_mean(settings.policy, POLICIES) or f"; choose from {', '.join(POLICIES)}"
    raise SettingsError(f"unknown policy {settings.policy}{hint}")
