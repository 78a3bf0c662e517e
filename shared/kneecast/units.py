"""Durations in seconds, and in words."""

DAY_S = 86_400
YEAR_S = 365.25 * DAY_S
CALENDAR_FROM_S = 20 * YEAR_S
"""Later times are Unix times: no lab test lasts so long, and no fleet's data is from before 1990."""
INTERVAL_LEVEL = 0.9
"""The share of true values that every interval is meant to hold."""
Z_90 = 1.645
"""The half-width of a 90% interval, in standard deviations."""


def in_words(duration_s: float) -> str:
    """A duration in the unit that suits it.

    >>> [in_words(seconds) for seconds in (43_200, 2e6, 2.5e8)]
    ['12 hours', '23.1 days', '7.92 years']
    """
    days = duration_s / DAY_S
    return f"{days * 24:.3g} hours" if days < 2 else f"{days:.3g} days" if days < 730 else f"{days / 365.25:.3g} years"
