"""How urgent each cause of an alert is, and how it is put to the workshop."""

from typing import Literal, get_args

from kneecast.messages.findings import Finding

Cause = Literal[
    "self_discharge",
    "high_resistance",
    "end_of_life",
    "overdue",
    "knee_passed",
    "knee_imminent",
    "end_near",
    "sensor",
    "low_capacity",
    "imbalance",
]
CAUSES: tuple[Cause, ...] = get_args(Cause)
"""The most urgent first. What may make heat comes before lost range, and that before what can wait for a service."""
DAYS_ALLOWED = {"self_discharge": 7, "high_resistance": 7, "sensor": 30, "imbalance": 30, "low_capacity": 90}
"""How long the work on a finding may wait, from its alert."""
DAYS_ALLOWED_UNDATED = 30
"""The same for a warning of an end that has no date. Any other is due by the earliest date of that end."""

_STATES = {
    "healthy": ("no longer a warning of its knee or its end", ""),
    "end_near": ("near its end of life", "Test its capacity, and plan the replacement."),
    "overdue": ("past its expected end, with no data since", "Test its capacity, or retire it if it is gone."),
    "knee_imminent": ("knee imminent", "Plan the replacement."),
    "knee_passed": ("past its knee", "It is fading fast: book the replacement."),
    "end_of_life": ("at end of life", "Replace it."),
}


def headline(cause: str, cell_id: str | None, finding: Finding | None = None) -> str:
    """An alert in a few words. They hold no figure, so that they stay the same for as long as it stands.

    >>> headline("knee_passed", "bus-07"), headline("end_near", None)
    ('past its knee (cell bus-07)', 'near its end of life')
    """
    if finding is None:
        return _STATES[cause][0] + (f" (cell {cell_id})" if cell_id else "")
    name = kind_in_words(finding.kind)
    if finding.cell_id and finding.kind == "imbalance" and not finding.cells:
        return f"{name} (lowest cell {finding.cell_id})"
    if finding.cell_id:
        return f"{name} in cell {finding.cell_id}" + " and others" * (len(finding.cells) > 1)
    if finding.module is not None:
        return f"{name} in module {finding.module}"
    return f"{name} in cells {finding.cells[0]} to {finding.cells[-1]}" if finding.cells else name


def kind_in_words(kind: str) -> str:
    return {"self_discharge": "self-discharge", "sensor": "faulty sensor"}.get(kind, kind.replace("_", " "))


def action(cause: str, finding: Finding | None = None) -> str:
    return finding.action if finding else _STATES[cause][1]
