"""A cell's clock gives dates, or counts from the start of a test."""

from datetime import UTC, datetime

from kneecast.screening.clocks import DATED_FROM_S


def is_dated(time_s: float) -> bool:
    return time_s >= DATED_FROM_S


def shown_time(time_s: float) -> str:
    """A form that the commands read back to the millisecond.

    >>> shown_time(1709251200), shown_time(90.5)
    ('2024-03-01T00:00:00Z', '90.5s')
    """
    if not is_dated(time_s):
        return f"{time_s:.3f}".rstrip("0").rstrip(".") + "s"
    moment = datetime.fromtimestamp(time_s, UTC)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds").replace("+00:00", "Z")
