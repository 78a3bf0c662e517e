"""How a process of ours treats its memory."""

import atexit
import gc


def tune_memory() -> None:
    """Suit this process to work that makes and drops large batches."""
    # Loading a library, or a poll, makes thousands of objects at once. Python's default would scan them over and over,
    # and once more as the process ends.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Once glibc has freed a block this large, it reuses memory for smaller ones rather than fault in fresh pages.
    bytes(32_000_000)
