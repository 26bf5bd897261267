"""Prometheus's view of the `cluster` entry of `/stats`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily


def cluster_metrics(prefix: str, cluster: Mapping[str, Any]) -> Iterator[Metric]:
    prefix, up = f"{prefix}_cluster", [w for w in cluster["workers"] if w["state"] == "up"]
    for name, meaning, value in (
        ("up", "Whether the scheduler can be reached", int(cluster["state"] == "up")),
        ("workers", "Workers in use", len(up)),
        ("lost_bytes", "What is cached on workers that are lost", cluster["lost_bytes"]),
    ):
        yield GaugeMetricFamily(f"{prefix}_{name}", meaning, value)
    used = GaugeMetricFamily(f"{prefix}_used_bytes", "What a worker holds", labels=["worker"])
    for worker in up:
        used.add_metric([worker["name"]], worker["used_bytes"])
    ways = CounterMetricFamily(f"{prefix}_queries", "Queries on spread tables", labels=["way"])
    for way, count in cluster["queries"].items():
        ways.add_metric([way], count)
    yield from (used, ways)
