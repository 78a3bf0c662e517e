"""The column that tells charge from discharge, in words or in codes."""

import re

import numpy as np
import pyarrow as pa

from kneecast.arrays import Floats
from kneecast.errors import BadInput
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import as_text, is_missing
from kneecast.readers.columns.vocabulary import squash
from kneecast.readers.containers import Rows
from kneecast.readers.records.scan import Scan

DISCHARGE, REST, CHARGE = -1, 0, 1
FIRST_CODE = 2
"""States from this number up stand for codes whose meaning is not yet known, in the order in which they appear."""
MOST_CODES = 16

_DISCHARGE = re.compile(r"^d$|^dis$|dchg|disch|dsch|dsg|^dch|ccd$|entlad|d[ée]charge|放电")
_CHARGE = re.compile(r"^c$|chg|^cha$|charg|chrg|ccc$|laden|充电")
_REST = re.compile(r"^r$|rest|paus|idle|ocv|standby|notcharg|搁置|静置")


class States:
    """Reads words such as `CC_DChg` as CHARGE, DISCHARGE or REST. Failing words, it numbers a column's codes."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._last = scan, 0.0
        self.column: Column | None = None
        self.unexplained: list[str] | None = None
        """The codes that have appeared, if the column has no words."""
        self._explained: dict[str, int] = {}
        candidates = scan.columns.all("state")
        for column in candidates if scan.options.discharge_code is None else ():
            # Some BMSs explain their codes in the name: "Charging (1) Discharging (2)".
            codes = re.findall(r"(?i)((?:dis)?charg)[a-z]*\W*(\d)", column.name)
            self._explained = {code: DISCHARGE if word.lower().startswith("dis") else CHARGE for word, code in codes}
            if not np.isnan(self._states(scan.sample.columns[column.index])).all():
                self.column = scan.use(column)
                return
        self._explained = {}
        if coded := [column for column in candidates if self._may_hold_codes(column)]:
            self.column = scan.use(min(coded, key=lambda column: not re.search("(?i)dir|sign|charg", column.name)))
            self.unexplained = []
        elif scan.options.discharge_code is not None:
            raise BadInput("--discharge-code needs a column of states; name it with --column state=NAME")

    def _may_hold_codes(self, column: Column) -> bool:
        distinct = len(as_text(self._scan.sample.columns[column.index]).unique())
        return "state" in self._scan.options.columns or (self._scan.has_values(column) and distinct <= MOST_CODES)

    def codes(self, rows: Rows) -> Floats:
        """Each row's state, or NaN if it gives none."""
        assert self.column is not None
        return self._states(rows.columns[self.column.index])

    def _states(self, values: pa.Array) -> Floats:
        encoded = as_text(values).dictionary_encode()
        words = zip(encoded.dictionary.to_pylist(), is_missing(encoded.dictionary), strict=True)
        states = np.array([np.nan if missing else self._state(word) for word, missing in words], np.float64)
        return states.take(np.asarray(encoded.indices, np.int64))

    def _state(self, word: str) -> float:
        code = as_code(word)
        if self.unexplained is not None:
            if code not in self.unexplained and len(self.unexplained) < MOST_CODES:
                self.unexplained.append(code)
            return FIRST_CODE + self.unexplained.index(code) if code in self.unexplained else REST
        if code in self._explained:
            return self._explained[code]
        for state, pattern in ((DISCHARGE, _DISCHARGE), (REST, _REST), (CHARGE, _CHARGE)):
            if pattern.search(squash(word[:40])):
                return state
        return np.nan

    def continued(self, states: Floats) -> Floats:
        """A word that gives no direction, such as Maccor's `O` at the end of a test, keeps that of the row before."""
        states = np.append(self._last, states)
        states = states[np.maximum.accumulate(np.where(np.isnan(states), 0, np.arange(len(states))))]
        self._last = states[-1]
        return states[1:]


def as_code(word: str) -> str:
    """A code in one spelling, so that `1`, `1.0` and `1,00` are the same."""
    return re.sub(r"(?<=\d)[.,]0+$", "", word.strip().lower())
