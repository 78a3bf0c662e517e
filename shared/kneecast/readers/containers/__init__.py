"""Files of any container as one kind of thing: a table with named columns, read in chunks."""

from kneecast.errors import BadInput
from kneecast.readers.containers.bytes import Source
from kneecast.readers.containers.json_lines import looks_like_json, open_json
from kneecast.readers.containers.neware import is_neware, open_neware
from kneecast.readers.containers.parquet import open_parquet
from kneecast.readers.containers.table import Rows, Table
from kneecast.readers.containers.text import open_text
from kneecast.readers.containers.workbook import is_workbook, open_workbook
from kneecast.readers.notes import Notes
from kneecast.readers.options import ReadOptions

__all__ = ["Rows", "Source", "Table", "open_table"]

_CYCLER_BINARIES = {
    b"BIO-LOGIC MODULAR FILE": "BioLogic .mpr",
    b"\x00\x01\x00\x00Standard Jet DB": "Arbin .res",
}


def open_table(source: Source, options: ReadOptions, notes: Notes) -> Table:
    """Recognise the container by its content, and find the table's header."""
    path = source.path
    if path.is_dir():
        return open_parquet(source, options)
    start = source.start()
    if start.startswith(b"PAR1"):
        return open_parquet(source, options)
    if is_neware(source):
        return open_neware(source)
    if is_workbook(source):
        return open_workbook(source, options, notes)
    for magic, name in _CYCLER_BINARIES.items():
        if start.startswith(magic) and b"\0" in start:
            raise BadInput(f"this is a {name} file, a closed format; export it as text with the cycler's software")
    text = source.decoded(options.encoding, notes)
    return open_json(text, options, notes) if looks_like_json(text.head) else open_text(text, options, notes)
