"""Reads the arrays of a long message straight into doubles.

A JSON library makes a Python object of every number, which was a third of the work of ingesting such a message.
"""

import numpy as np
from numpy.typing import NDArray

from kneecast.arrays import Floats
from kneecast.compiling import compiled

_OPEN, _CLOSE, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _SPACE = b"[],-.09 "
_N, _U, _L = b"nul"
_MOST_DIGITS = 15
"""So many digits, and the power of ten that divides them, are exact as doubles. Their quotient is then rounded just as
any correct reader would round it."""
_POWERS_OF_TEN = 10.0 ** np.arange(_MOST_DIGITS + 1)


@compiled
def read_arrays(text: NDArray[np.uint8], length: int, count: int) -> Floats:
    """The numbers in `count` valid JSON values that follow each other in the text. A null gives NaNs.

    The result is empty, which leaves the text to a JSON library, unless each is an array of `length` plain decimals.

    >>> read_arrays(np.frombuffer(b"[1, 2.5]null[-0.25,4]", np.uint8), 2, 3).tolist()
    [1.0, 2.5, nan, nan, -0.25, 4.0]
    """
    numbers, filled, array_end = np.empty(count * length), 0, 0
    digits, digit_count, before_point, sign = 0, 0, _MOST_DIGITS, 1.0
    for byte in text:
        if _ZERO <= byte <= _NINE:
            digits, digit_count = 10 * digits + (int(byte) & 15), digit_count + 1
        elif byte == _POINT:
            before_point = digit_count
        elif byte in (_COMMA, _CLOSE):
            if not 0 < digit_count <= _MOST_DIGITS or (filled + 1 == array_end) != (byte == _CLOSE):
                return numbers[:0]
            numbers[filled] = sign * digits / _POWERS_OF_TEN[max(digit_count - before_point, 0)]
            filled, digits, digit_count, before_point, sign = filled + 1, 0, 0, _MOST_DIGITS, 1.0
        elif byte == _MINUS:
            sign = -1.0
        elif filled == array_end and not digit_count and (byte in (_OPEN, _N)):
            array_end += length
            if byte == _N:
                numbers[filled:array_end], filled = np.nan, array_end
        elif byte != _SPACE and not (filled == array_end and (byte in (_U, _L))):
            return numbers[:0]
    return numbers if filled == len(numbers) else numbers[:0]
