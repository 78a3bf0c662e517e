"""Loops that are written once, in plain Python, and that numba compiles where it is installed.

Loading compiled code takes about a second and 100 MB, and compiling it for the first time some ten seconds. So a
process runs a loop as it is written until it has had enough rows to repay that. Without numba it always does, with
the same results, about a hundred times more slowly.

Such code may use numbers, arrays, tuples and constants. It computes only in 64 bits, where Python and numba agree.
Compiled code does not check that indexes are within bounds.
"""

import hashlib
import threading
from collections.abc import Callable
from functools import cache, wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar, cast

ROWS_WORTH_COMPILING = 3000

Function = TypeVar("Function", bound=Callable[..., Any])
_parts: list[Callable[..., Any]] = []
_allocating: set[Callable[..., Any]] = set()
_registered: set[Callable[..., Any]] = set()
_loading = threading.Lock()


def compilable(function: Function) -> Function:
    """A decorator for a function that a `compiled` loop calls. It stays an ordinary function."""
    _parts.append(function)
    return function


def allocating(function: Function) -> Function:
    """`compilable`, for one that makes an array or grows a list. For the others, numba counts no references."""
    _allocating.add(function)
    return compilable(function)


def compiled(function: Function) -> Function:
    """A decorator for a loop. The length of its first argument is the number of rows that it has to work on."""
    rows = 0

    @wraps(function)
    def run(*arguments: Any) -> Any:
        nonlocal rows
        rows += len(arguments[0])
        if rows < ROWS_WORTH_COMPILING:
            return function(*arguments)
        with _loading:
            fastest = _fastest(function)
        return fastest(*arguments)

    return cast(Function, run)


def can_compile() -> bool:
    return find_spec("numba") is not None


@cache
def _fastest(function: Callable[..., Any]) -> Callable[..., Any]:
    if not can_compile():
        return function
    import numba
    from numba.extending import register_jitable

    for part in {*_parts, function} - _registered:
        is_loop = part is function
        register_jitable(error_model="numpy", forceinline=not is_loop, _nrt=is_loop or part in _allocating)(part)
        _registered.add(part)

    # numba's cache would notice a change only to this file. It also tells closures apart by what they hold, so this one
    # holds a digest of all the files that a loop can use.
    files = [Path(__file__), *sorted(Path(__file__).with_name("telemetry").rglob("*.py"))]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()

    def loop(*arguments: Any) -> Any:
        digest  # noqa: B018
        return function(*arguments)

    loop.__qualname__ = function.__qualname__  # it names the files of the cache
    try:
        return cast(Callable[..., Any], numba.njit(cache=True)(loop))
    except RuntimeError:  # no folder can be written to, as in a read-only container, so each start compiles it anew
        return cast(Callable[..., Any], numba.njit(loop))
