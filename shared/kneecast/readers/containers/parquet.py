"""A Parquet file, or a folder of them that makes one table. Folder names like `cell_id=a7` become columns."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kneecast.errors import BadInput
from kneecast.readers.columns.numbers import is_text
from kneecast.readers.columns.roles import Columns
from kneecast.readers.containers.bytes import MOST_EXPANSION, Source
from kneecast.readers.containers.table import CHUNK_VALUES, Rows, Table, check_width
from kneecast.readers.options import ReadOptions

MOST_ROWS_PER_BYTE = 200
FREE_ROWS = 5_000_000
"""Past this many rows, a file may hold at most MOST_ROWS_PER_BYTE rows for each of its bytes."""
_MOST_UNPACKED_BYTES = 500_000_000
MOST_TEXT_BYTES = 100_000_000
"""In one column of a chunk of rows. A file stores a repeated text once, however long it is."""


def is_dataset(folder: Path) -> bool:
    """Whether a folder is one partitioned Parquet table, as Spark, Hive, DuckDB and pyarrow write them."""
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith((".", "_"))]
    written_in_parts = all(
        "=" in entry.name if entry.is_dir() else re.match(r"part[-._]|data_\d|[0-9a-f]{32}-", entry.name)
        for entry in entries
    )
    if not entries or not (written_in_parts or folder.suffix.lower() == ".parquet"):
        return False
    files = dataset_files(folder)
    return bool(files) and Source(files[0]).start(4) == b"PAR1"


def dataset_files(folder: Path) -> list[Path]:
    return sorted(
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
    )


def open_parquet(source: Source, options: ReadOptions) -> Table:
    several = source.path.is_dir()
    files = dataset_files(source.path) if several else [source.path]
    stored: dict[str, None] = {}
    for path in files:
        with _opened(path, several) as file:
            stored.update(dict.fromkeys(file.schema_arrow.names))
    # A partition by day says less than the rows' own times, so only what describes a cell is taken from the path.
    keys = list(dict.fromkeys(key for path in files for key in _partitions(path) if key not in stored))
    described = Columns(keys, ReadOptions())
    wanted = {column.name for role in ("cell_id", "pack_id", "cohort") for column in described.all(role)}
    names = [*stored, *(key for key in keys if key in wanted or key in options.columns.values())]
    check_width(len(names))

    def read(indexes: Sequence[int]) -> Iterator[Rows]:
        for number, path in enumerate(files):
            partitions, done = _partitions(path), 0
            with _opened(path, several) as file:
                present = [names[index] for index in indexes if names[index] in file.schema_arrow.names]
                size = max(CHUNK_VALUES // max(len(indexes), 4), 1)
                for batch in file.iter_batches(size, columns=present, use_threads=False):
                    columns = {
                        index: _plain(batch[names[index]])
                        if names[index] in present
                        else pa.repeat(partitions.get(names[index], ""), len(batch))
                        for index in indexes
                    }
                    yield Rows(columns, done + 1 + np.arange(len(batch)), part=path.name if several else "")
                    done += len(batch)
                    source.on_progress((number + done / file.metadata.num_rows) / len(files))

    return Table(names, read)


@contextmanager
def _opened(path: Path, several: bool) -> Iterator[pq.ParquetFile]:
    which = f"{path.name}: " if several else ""
    try:
        content, size = Source(path).whole(_MOST_UNPACKED_BYTES), path.stat().st_size
        metadata = pq.read_metadata(content)
        if metadata.num_rows > max(FREE_ROWS, MOST_ROWS_PER_BYTE * size):
            raise BadInput(f"{which}it holds over {MOST_ROWS_PER_BYTE} rows a byte, which is the limit")
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        if any(chunk.total_uncompressed_size > max(MOST_TEXT_BYTES, MOST_EXPANSION * size) for chunk in texts):
            raise BadInput(f"{which}its text unpacks to over {MOST_EXPANSION} times its size, which is the limit")
        # Read as a dictionary, a column's texts can be measured before they are repeated.
        names = {chunk.path_in_schema for chunk in texts} & set(metadata.schema.names)
        names -= {chunk.path_in_schema for chunk in texts if any("DELTA" in name for name in chunk.encodings)}
        with pq.ParquetFile(
            content, metadata=metadata, read_dictionary=list(names), buffer_size=1 << 20, pre_buffer=False
        ) as file:
            yield file
    except (pa.ArrowException, OSError, KeyError, UnicodeDecodeError) as error:
        raise BadInput(f"{which}the Parquet file is damaged or cut short ({str(error)[:200].strip()})") from None


def _partitions(path: Path) -> dict[str, str]:
    pairs = (part.partition("=") for part in path.absolute().parent.parts if "=" in part)
    return {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, _, value in pairs}


def _plain(values: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        if is_text(values.dictionary) or pa.types.is_binary(values.dictionary.type):
            lengths = pc.binary_length(values.dictionary).take(values.indices)
            if (pc.sum(lengths).as_py() or 0) > MOST_TEXT_BYTES:
                raise BadInput(
                    f"a column repeats texts of up to {pc.max(lengths).as_py():,} bytes, "
                    f"past the limit of {MOST_TEXT_BYTES // 10**6} MB for one chunk of rows"
                )
        values = values.dictionary_decode()
    if pa.types.is_decimal(values.type):
        return values.cast(pa.string()).cast(pa.float64())
    if pa.types.is_binary(values.type) or pa.types.is_string_view(values.type):
        values = values.cast(pa.string())
    if is_text(values):
        values.validate(full=True)
        return pc.utf8_trim_whitespace(values).fill_null("")
    return values
