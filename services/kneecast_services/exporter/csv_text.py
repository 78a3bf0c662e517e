"""The one way in which tables are written as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from kneecast.spreadsheets import spreadsheet_safe

_ROWS_IN_A_PIECE = 2000


def csv_pieces(headings: Sequence[str], rows: Iterable[Sequence[object]], line_end: str = "\n") -> Iterator[str]:
    """The text of a file, a piece at a time, so that a large table is never held whole."""
    lines = chain([headings], rows)
    while some := list(islice(lines, _ROWS_IN_A_PIECE)):
        text = io.StringIO()
        csv.writer(text, lineterminator=line_end).writerows(map(spreadsheet_safe, line) for line in some)
        yield text.getvalue()
