"""Runs on disk: a NumPy archive of their arrays, with a JSON header. Nothing in it is pickled."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from federation.catalogue import TableId
from federation.errors import InputError
from mediator.objects import ObjectId
from mediator.store.manifest import extent_from
from traces.logs import Skip
from traces.runs import REPLAYED, SIMULATED, Access, Price, Run, RunLoad, Share, Workload

FORMAT, VERSION = "bypass-yield runs", 1

_OF_WORKLOAD = ("statement", "access", "yields", "estimates", "rows", "boxes")
_OF_RUN = ("decisions", "bypass", "fetch", "cache")
#: The first release wrote none of these, and ignores them.
_FIGURES = ("keeps", "kept_bytes", "packed_bytes", "users")


def save_runs(path: Path, runs: Sequence[Run], about: Mapping[str, Any]) -> None:
    """`about` is any JSON that should come back with them."""
    workloads = list(dict.fromkeys(run.workload for run in runs))
    objects: dict[ObjectId, int] = {}

    def number(id: ObjectId) -> int:
        return objects.setdefault(id, len(objects))

    arrays: dict[str, Any] = {}
    for at, workload in enumerate(workloads):
        arrays |= {f"workload{at}.{name}": getattr(workload, name) for name in _OF_WORKLOAD}
    for at, run in enumerate(runs):
        arrays |= {f"run{at}.{name}": getattr(run, name) for name in _OF_RUN}
        loads = [(load.subquery, number(load.id), load.size, load.fetch) for load in run.loads]
        contents = [(number(id), size) for id, size in run.contents.items()]
        arrays[f"run{at}.loads"] = np.array(loads, dtype=np.int64)
        arrays[f"run{at}.contents"] = np.array(contents, dtype=np.int64)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "about": about,
        "workloads": [
            {
                "queries": each.queries,
                "accesses": each.accesses,
                "prices": [(number(id), *price) for id, price in each.prices.items()],
                "cost_per_byte": each.cost_per_byte,
                "skipped": [(skip.line, skip.reason, skip.statement) for skip in each.skipped],
                "notes": each.notes,
                "method": each.method,
            }
            for each in workloads
        ],
        "runs": [
            (workloads.index(run.workload), run.policy, run.granularity, run.capacity, run.notes)
            for run in runs
        ],
        "objects": list(objects),
        "cubes": [run.cubes for run in runs],
        "peer_bytes": [run.peer_bytes for run in runs],
        "figures": [{name: getattr(run, name) for name in _FIGURES} for run in runs],
    }
    with path.open("wb") as file:
        np.savez_compressed(
            file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays
        )


def load_runs(path: Path) -> tuple[list[Run], dict[str, Any]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] == FORMAT and header["version"] > VERSION:
                raise InputError(f"{path} was saved by a newer bypass-yield; upgrade to read it")
            return _runs(header, archive), header["about"]
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError):
        raise InputError(
            f"{path} is damaged, or holds no saved runs; replay and simulate write them with --save"
        ) from None


def _first_method(header: Mapping[str, Any], workload: int) -> str:
    """The first release tells it only by the title. Its demo simulated the last workload."""
    title, last = header["about"].get("title", ""), workload == len(header["workloads"]) - 1
    simulated = title.startswith("Simulation of") or (last and title == "The demo federation")
    return SIMULATED if simulated else REPLAYED


def _runs(header: Mapping[str, Any], archive: Any) -> list[Run]:
    objects = [ObjectId(extent_from(extent), column) for extent, column in header["objects"]]
    workloads = [
        Workload(
            queries=saved["queries"],
            accesses=[
                Access(site, tuple(Share(TableId(*table), *rest) for table, *rest in shares), able)
                for site, shares, able in saved["accesses"]
            ],
            prices={objects[id]: Price(*price) for id, *price in saved["prices"]},
            cost_per_byte=saved["cost_per_byte"],
            skipped=[Skip(*skip) for skip in saved["skipped"]],
            notes=saved["notes"],
            method=saved.get("method") or _first_method(header, at),
            **{name: archive[f"workload{at}.{name}"] for name in _OF_WORKLOAD},
        )
        for at, saved in enumerate(header["workloads"])
    ]
    return [
        Run(
            workloads[workload],
            policy,
            granularity,
            capacity,
            loads=[
                RunLoad(subquery, objects[id], size, fetch)
                for subquery, id, size, fetch in archive[f"run{at}.loads"].tolist()
            ],
            contents={objects[id]: size for id, size in archive[f"run{at}.contents"].tolist()},
            notes=notes,
            cubes=header["cubes"][at],
            peer_bytes=header["peer_bytes"][at],
            **(header["figures"][at] if "figures" in header else {}),
            **{name: archive[f"run{at}.{name}"] for name in _OF_RUN},
        )
        for at, (workload, policy, granularity, capacity, notes) in enumerate(header["runs"])
    ]
