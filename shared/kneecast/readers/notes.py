"""What the reader has to tell the user about a file."""

from collections.abc import Sequence

from kneecast.errors import BadInput


class NotData(BadInput):
    """A sound file that holds no measurements, such as a README. In a folder it is passed over."""


class Notes:
    """Guesses and corrections, each reported once however often it was made."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}
        self._places: dict[str, str] = {}

    def add(self, text: str) -> None:
        self._counts.setdefault(text, 0)

    def count(self, text: str, rows: int, first_at: str = "") -> None:
        """Add `rows` to the number of rows that `text` applies to."""
        if rows:
            self._counts[text] = self._counts.get(text, 0) + int(rows)
            self._places.setdefault(text, first_at)

    def lines(self) -> list[str]:
        return [self._line(text, rows) for text, rows in self._counts.items()]

    def _line(self, text: str, rows: int) -> str:
        if not rows:
            return text
        place = self._places[text]
        if rows == 1:
            return f"{text} ({place or '1 row'})"
        return f"{text} ({rows:,} rows{place and ', first at ' + place})"


def shown(value: object) -> str:
    """A value from a file, short and safe to print."""
    text = str(value)
    return repr(text if len(text) <= 48 else text[:45] + "...")


def listed(values: Sequence[object], most: int = 12) -> str:
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(shown, values[:most])) + more


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 cell" or "1,200 cells"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
