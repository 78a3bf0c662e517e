"""Durations in seconds, and in words."""

DAY_S = 86_400
YEAR_S = 365.25 * DAY_S
INTERVAL_LEVEL, Z_90 = 0.9, 1.645
"""The share of outcomes that an interval holds, and its half-width in standard deviations."""


def in_words(duration_s: float) -> str:
    """A duration in the unit that suits it.

    >>> [in_words(seconds) for seconds in (43_200, 2e6, 2.5e8)]
    ['12 hours', '23.1 days', '7.92 years']
    """
    days = duration_s / DAY_S
    return f"{days * 24:.3g} hours" if days < 2 else f"{days:.3g} days" if days < 730 else f"{days / 365.25:.3g} years"
