"""What to do, in plain words."""

from __future__ import annotations

from collections import Counter

from analysis.document import Section, described, times
from analysis.optimum import cost_of
from analysis.study import Study
from federation.sizes import format_bytes

#: A smaller saving is not worth a cache's disk and care.
WORTHWHILE = 1.1


def recommendation(study: Study) -> Section:
    if len(skipped := study.skipped) > study.workload.queries:
        [(reason, count)] = Counter(skip.reason for skip in skipped).most_common(1)
        advice = (
            f"No advice: {len(skipped):,} of the log's {len(skipped) + study.workload.queries:,} "
            "records were skipped, and the figures cover only the rest."
        )
        return Section("Recommendation", [advice, f"The commonest reason ({count:,}): {reason}."])
    best, text = study.best, []
    hindsight = min(study.results, key=lambda result: cost_of(result.static.run))
    possible = hindsight.saving * hindsight.over_static
    fixed = (
        f"The best fixed cache, chosen with hindsight ({described(hindsight.static.run)}), "
        f"would have saved {times(possible)}."
    )
    if any(result.mismatches for result in study.results):
        text.append("Do not rely on these figures: some answers changed with the cache.")
    if best is None and possible >= WORTHWHILE:
        text += ["A cache may pay, but no caching policy was run; try --policy all.", fixed]
    elif best is None or best.saving < WORTHWHILE:
        text.append("Do not cache.")
        if best is not None:
            change = 1 / best.saving - 1
            effect = f"{abs(change):.1%} {'more' if change > 0 else 'less'} than"
            effect = "the same as" if abs(change) < 0.0005 else effect
            text.append(f"The best run, {described(best.run)}, costs {effect} no cache.")
        text.append(fixed)
    else:
        run = best.run
        before, after = format_bytes(int(run.workload.yields.sum())), format_bytes(run.total_bytes)
        text.append(f"Cache, using {described(run)}.")
        text.append(
            f"That takes wide-area traffic from {before} to {after}, a saving of "
            f"{times(best.saving)}. At the end it held {format_bytes(sum(run.contents.values()))}."
        )
    tried = {(r.run.granularity, r.run.capacity) for r in study.results}
    if len(tried) == 1:
        text.append("Only one granularity and one size were tried; others may do better.")
    elif best is not None and best.saving >= WORTHWHILE:
        text.append("It is the smallest cache tried that comes within 5% of the least cost.")
    return Section("Recommendation", text)
