"""The sizes of TAP's exchanges, with rows as VOTable's BINARY2 in base64."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa
import pyarrow.compute as pc

from federation.sites.archive_transfer import ArchiveTransfer, big_endian


class TapTransfer(ArchiveTransfer):
    costs: ClassVar = {True: (1350, 55, 0.1, 0.9), False: (2000, 230, 0.4, 1.35)}
    compressed = True

    def encoded(self, columns: Sequence[pa.Array]) -> bytes:
        parts = [pa.scalar(bytes((len(columns) + 7) // 8))]
        for array in columns:
            if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
                parts.append(big_endian(array))
            else:
                text = array if array.type == pa.binary() else array.cast(pa.string())
                data = text.cast(pa.binary()).fill_null(b"")
                parts += big_endian(pc.binary_length(data)), data
        return base64.encodebytes(b"".join(pc.binary_join_element_wise(*parts, b"").to_pylist()))
