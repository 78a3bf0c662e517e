"""Compiling inner loops with numba, which comes as a wheel and needs no compiler on the machine.

Loading compiled code takes about a second and 100 MB, and compiling it the first time several seconds. So the modules
that hold such loops are imported only when a live stream proves large, and everything works without them.

numba keeps compiled code until the file that defines it changes. After changing a constant that such a file imports,
delete its `__pycache__`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

CELLS_WORTH_COMPILING = 128
"""With fewer cells than this in a stream, compiled code would not repay the time that it takes to load."""

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """A decorator. The function is compiled at its first call, and does not check that indexes are within bounds."""
    import numba

    try:
        return cast(Function, numba.njit(cache=True)(function))
    except RuntimeError:  # no folder can be written to, as in a read-only container, so each start compiles it anew
        return cast(Function, numba.njit(function))
