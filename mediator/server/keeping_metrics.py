"""Prometheus's metrics of kept answers and of audits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily


def keeping_metrics(prefix: str, stats: Mapping[str, Any]) -> Iterator[Metric]:
    if answers := stats.get("answers"):
        yield GaugeMetricFamily(f"{prefix}_kept_answers", "Answers that are kept", answers["kept"])
        meaning = "Sub-queries that kept answers have served"
        ways = CounterMetricFamily(f"{prefix}_kept_queries", meaning, labels=["way"])
        for way in ("repeated", "covered", "partial", "shared"):
            ways.add_metric([way], answers[way])
        yield ways
    if audits := stats.get("audits"):
        for name, key, meaning in (
            ("audits", "made", "Cached answers that were checked against their sites"),
            ("audit_differences", "differences", "Audits that found another answer"),
            ("audit_bytes", "bytes", "What audits have moved"),
        ):
            yield CounterMetricFamily(f"{prefix}_{name}", meaning, audits[key])
        meaning = "Forms of query that audits have barred from the cache"
        yield GaugeMetricFamily(f"{prefix}_audit_stopped_forms", meaning, audits["stopped_forms"])
