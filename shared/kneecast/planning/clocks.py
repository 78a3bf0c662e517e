"""The two kinds of clock: a calendar clock counts Unix seconds, and a lab clock seconds since a test began."""

import time
from datetime import UTC, datetime, timedelta

from kneecast.errors import BadInput
from kneecast.messages.inputs import LATEST_TIME_S
from kneecast.units import CALENDAR_FROM_S, DAY_S, YEAR_S


def on_calendar(time_s: float) -> bool:
    """Whether a time is a Unix time, and not one on a lab clock."""
    return time_s >= CALENDAR_FROM_S


def present_s(latest_s: float) -> float:
    """The present for a cell with this latest datum. A lab clock stands still between data."""
    return max(time.time(), latest_s) if on_calendar(latest_s) else latest_s


def parse_time(text: str) -> float:
    """Seconds from a number of seconds, or from an ISO date, which is in UTC unless it names its zone.

    >>> parse_time("2027-01-01"), parse_time("86400")
    (1798761600.0, 86400.0)
    """
    try:
        time_s = float(text)
    except ValueError:
        try:
            date = datetime.fromisoformat(text.strip())
        except ValueError:
            raise BadInput(f"{text[:40]!r} is neither a date such as 2027-01-31 nor a number of seconds") from None
        time_s = date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    if not 0 <= time_s <= LATEST_TIME_S:
        raise BadInput(f"{text[:40]!r} is out of range: give a date from 1970 to 2222, or such a date's seconds")
    return time_s


def to_datetime(time_s: float) -> datetime:
    """The moment in UTC. Unlike `datetime.fromtimestamp`, this does not stop at the year 3000 on Windows."""
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=min(time_s, 8000 * YEAR_S))


def day_text(time_s: float) -> str:
    """An ISO date, or the day of a lab test.

    >>> day_text(1798761600), day_text(129_600)
    ('2027-01-01', 'day 1.5')
    """
    return to_datetime(time_s).date().isoformat() if on_calendar(time_s) else f"day {time_s / DAY_S:,.1f}"
