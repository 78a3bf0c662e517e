"""No-data codes: the numbers that devices write where they have no measurement.

Most are the largest value that an integer field can hold, times the field's resolution. A code may also be a true
value, so those who ask must still compare it with the cell's other values.
"""

from typing import Any

import numpy as np

from kneecast.compiling import compilable

_FIELD_ENDS = [end - below for end in (2**15, 2**16, 2**31, 2**32) for below in (0, 1, 2)]
_RESOLUTIONS = (1, 0.1, 0.05, 0.02, 0.01, 0.001, 0.0001)
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 99999)
_WITH_OFFSETS = (5553.4, 5553.5, 1676.7, 1676.75)
"""The codes for current in GB/T 32960 (0.1 A from −1,000 A) and in SAE J1939 (0.05 A from −1,600 A)."""
_CODES = np.sort([*np.outer(_FIELD_ENDS, _RESOLUTIONS).ravel(), *_NINES, *_WITH_OFFSETS])
_TOLERANCE = 1e-7
"""Wide enough for a code that was stored in single precision."""


@compilable
def is_code(values: Any) -> Any:
    """Whether a value, or each of an array, with either sign, is used as a no-data code.

    >>> is_code(np.array([-3276.8, 655.35, 1310.7, 655.3, np.nan])).tolist()
    [True, True, True, False, False]
    """
    sizes = np.abs(values)
    return np.searchsorted(_CODES, sizes * (1 - _TOLERANCE)) < np.searchsorted(_CODES, sizes * (1 + _TOLERANCE))
