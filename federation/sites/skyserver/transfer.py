"""The sizes of SkyServer's exchanges, with rows as indented JSON."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from federation.sites.archive_transfer import ArchiveTransfer, big_endian


class SkyServerTransfer(ArchiveTransfer):
    costs: ClassVar = {True: (600, 15, 0.5, 1.1), False: (600, 30, 25.0, 2.0)}
    compressed = False

    def encoded(self, columns: Sequence[pa.Array]) -> bytes:
        lines = [[f'        "c{n}": {text}' for text in _texts(a)] for n, a in enumerate(columns)]
        rows = (
            "      {\r\n" + ",\r\n".join(row) + "\r\n      },\r\n"
            for row in zip(*lines, strict=True)
        )
        return "".join(rows).encode()


def _texts(array: pa.Array) -> list[str]:
    if pa.types.is_floating(array.type):
        return [f'"0x{data.hex().upper()}"' for data in big_endian(array).to_pylist()]
    if array.type == pa.binary():
        return [f'"0x{(data or b"").hex()}"' for data in array.to_pylist()]
    if array.type == pa.string():
        return [json.dumps(f".{text or ''}", ensure_ascii=False) for text in array.to_pylist()]
    return [text or "null" for text in array.cast(pa.string()).to_pylist()]
