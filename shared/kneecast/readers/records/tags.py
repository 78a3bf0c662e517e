"""A table of several batteries that only a tag tells apart, as Telegraf writes them."""

import re

import pyarrow as pa

from kneecast.errors import BadInput
from kneecast.readers.columns.names import Column, is_tag
from kneecast.readers.columns.numbers import as_text, is_missing
from kneecast.readers.notes import listed, shown
from kneecast.readers.records.scan import Scan

_OF_SIGNAL = re.compile(r"(?i)unit_?of|units$|quality|state|status|mode|version")
"""Tags that describe a value, and not whose it is."""


def refuse_tagged_batteries(scan: Scan, current: Column, id_column: Column | None) -> None:
    """Raise BadInput if one id's currents come under several values of a tag. Nothing else shows it if times differ."""
    if scan.options.cell_id or "cell_id" in scan.options.columns or "pack_id" in scan.options.columns:
        return
    owner = [id_column.index] if id_column else []
    tags = [
        index
        for index, name in enumerate(scan.table.names)
        if is_tag(name) and not _OF_SIGNAL.search(name) and not scan.uses(index) and index not in scan.table.signals
    ]
    seen: dict[tuple[int, str], str] = {}
    for chunk in scan.read([current.index, *owner, *tags]) if tags else ():
        rows = chunk.filter(~is_missing(chunk.columns[current.index]))
        ids = as_text(rows.columns[owner[0]]) if owner else pa.repeat("", len(rows))
        for index in tags:
            pairs = pa.table({"id": ids, "tag": as_text(rows.columns[index])}).group_by(["id", "tag"]).aggregate([])
            for owner_id, value in zip(pairs["id"].to_pylist(), pairs["tag"].to_pylist(), strict=True):
                if value and (first := seen.setdefault((index, owner_id), value)) != value:
                    name = scan.table.names[index]
                    raise BadInput(
                        f"column {shown(name)} holds {listed(sorted([first, value]))}, which may be different "
                        f"batteries. If they are, give --column 'cell_id={name}'; if not, give --cell-id, or "
                        "--column cell_id=NAME for the column that does name them"
                    )
