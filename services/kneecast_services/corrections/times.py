"""Times as operators give and read them: dates, or seconds on a cell's own clock."""

import re
import time

from kneecast.clocks import shown_time
from kneecast.errors import BadInput
from kneecast.messages.inputs import LATEST_TIME_S
from kneecast.telemetry.screening.clocks import is_dated
from kneecast.units import DAY_S
from kneecast_services.importer.jobs import parse_time
from kneecast_services.store.telemetry.holdings import Holdings


def read_time(text: str, option: str, held: Holdings | None = None) -> float:
    """The time in seconds. Raises BadInput if it is on another kind of clock than the data that is `held`.

    >>> read_time("2024-03-01", "--at"), read_time("36h", "--at")
    (1709251200.0, 129600.0)
    """
    time_s = parse_time(text, option)
    if not 0 <= time_s <= LATEST_TIME_S:
        raise BadInput(f"{option}: {text} is not between 1970 and 2223 (seconds, not milliseconds, are expected)")
    if held and held.last_s is not None and is_dated(time_s) != is_dated(held.last_s):
        wanted = (
            "a date such as 2024-03-01" if is_dated(held.last_s) else "seconds on that clock, or a time such as 36h"
        )
        raise BadInput(f"{option}: its data runs up to {shown_time(held.last_s)}, so give {wanted}")
    return time_s


def check_past(what: object, at_s: float, held: Holdings) -> None:
    """Raise BadInput unless a cell or pack that holds this much can have been taken out at that time."""
    if held.first_s is None or held.first_s >= at_s:
        raise BadInput(f"--at: {what} has no data from before {shown_time(at_s)}, so there is no old life to keep")
    if at_s > max(time.time(), held.last_s or 0):
        raise BadInput(f"--at: {shown_time(at_s)} is in the future; run this once the work has been done")


def precision_s(text: str) -> float:
    """How long a stretch the text names: a date stands for its whole day.

    >>> precision_s("2024-03-01"), precision_s("2024-03-01T08:30"), precision_s("1709251200")
    (86400, 60, 1)
    """
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text.strip()):
        return DAY_S
    return 60 if re.fullmatch(r"\d{4}-\d\d-\d\d.\d\d:\d\d(Z|[+-].*)?", text.strip()) else 1
