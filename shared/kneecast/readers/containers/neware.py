"""Neware's binary files, `.nda` and `.ndax`, which the NewareNDA library decodes."""

import logging
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kneecast.errors import BadInput
from kneecast.readers.containers.bytes import FREELY_UNPACKED_BYTES, MOST_EXPANSION, Source
from kneecast.readers.containers.table import Rows, Table

MOST_BYTES = 300_000_000
"""Unpacked. The library holds all of a file's records in memory, at about ten times their size."""

_CHUNK_ROWS = 100_000
_NAMES = {
    "Cycle": "Cycle Index",
    "Step": "Step Index",
    "Status": "Step Type",
    "Time": "Step Time (s)",
    "Timestamp": "Date",
    "Current(mA)": "Current (mA)",
    "Voltage": "Voltage (V)",
}
"""The library's columns, and what Neware's text exports call them."""
_FIRST_RECORD_OF_VERSION_29 = re.compile(rb"\x00{4}\x55\x00.{10}[^\x00].{73}\x55", re.DOTALL)


def is_neware(source: Source) -> bool:
    start = source.start()
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(source.path):
        return any(member.filename == "data.ndc" for member in _members(source.path))
    return start.startswith(b"NEWARE") and b"\0" in start


def open_neware(source: Source) -> Table:
    frame = _decoded(source.path)
    thermocouples = [name for name in frame if re.fullmatch(r"T-?\d+", name)]
    names = _NAMES | {name: f"Temperature {number} (C)" for number, name in enumerate(thermocouples, 1)}
    columns = [_column(frame[name]) for name in names]
    count = len(frame)

    def read(indexes: Sequence[int]) -> Iterator[Rows]:
        for start in range(0, count, _CHUNK_ROWS):
            source.on_progress(start / count)
            lines = np.arange(start, min(start + _CHUNK_ROWS, count)) + 1
            yield Rows({index: columns[index].slice(start, _CHUNK_ROWS) for index in indexes}, lines)

    return Table(list(names.values()), read, "record", preamble=["Neware"])


def _column(series: Any) -> pa.Array:
    values = pa.array(series.astype(object) if series.dtype == "category" else series, from_pandas=True)
    # By way of text, 3.4666 in single precision stays 3.4666.
    return values.cast(pa.string()).cast(pa.float64()) if pa.types.is_float32(values.type) else values


def _members(path: Path) -> list[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise BadInput(f"the archive is damaged ({error})") from None


def _decoded(path: Path) -> Any:
    from NewareNDA.NewareNDA import read_nda  # slow to import, and most files do without
    from NewareNDA.NewareNDAx import read_ndax

    with path.open("rb") as file:
        start = file.read(16)
    is_archive, size = start.startswith(b"PK"), path.stat().st_size
    unpacked = sum(member.file_size for member in _members(path)) if is_archive else size
    if unpacked > (limit := min(MOST_BYTES, max(FREELY_UNPACKED_BYTES, MOST_EXPANSION * size))):
        raise BadInput(f"it holds over {limit // 10**6} MB, the limit for a Neware file of its size; export it as text")
    if not is_archive and not start.startswith(b"NEWARE"):
        raise BadInput("this is a compressed Neware file; unpack it first")
    # The library would search for ever in a file that has no record.
    if not is_archive and start[14:15] == bytes([29]) and not _FIRST_RECORD_OF_VERSION_29.search(path.read_bytes()):
        raise BadInput("this Neware file holds no records")
    logging.getLogger("newarenda").setLevel(logging.CRITICAL)  # its failures reach the user as our errors
    try:
        with warnings.catch_warnings(action="ignore"):
            return (read_ndax if is_archive else read_nda)(str(path), software_cycle_number=False)
    except Exception as error:  # damage surfaces as any of a dozen kinds of error
        raise BadInput(
            f"this Neware file is damaged, or of a version that cannot be read ({str(error)[:200]}); "
            "export it as text with the cycler's software"
        ) from None
