"""Who wrote a file, and what its preamble says. Reading goes by the columns; the format only sets defaults."""

import re
from collections.abc import Sequence

from kneecast.readers.columns.vocabulary import squash

# Each format has a pattern for its preamble and one for its header. The header is the squashed column names, in no
# order and with a space on each side, so give each name a lookahead of its own.
_SIGNATURES = {
    "biologic": (r"(ec|bt)-lab ascii", r"(?=.* times )(?=.* (ewev|ecellv) )"),
    "basytec": (r"basytec", r"(?=.* dataset )(?=.* (command|tstep[sh]|tset[sh]) )"),
    "novonix": (r"novonix", r"(?=.* runtimeh )(?=.* potentialv )"),
    "maccor": (
        r"maccor|today'+s date|^testerid:",
        r"(?=.* rec )(?=.* (cyc|cyclec|cyclep|dpttime) )|.* (dpttime|m?amphr) ",
    ),
    "battery-archive": (None, r"(?=.* testtimes )(?=.* (environmenttemperaturec|mincurrenta) )"),
    "neware": (
        r"neware",
        r".* (cumulativetime|recordid|recordindex|relativetimehminsms|dchgcapm?ah|totalofcycle|数据序号|记录序号) "
        r"|(?=.* datapoint )(?=.* totaltime )",
    ),
    "arbin": (None, r"(?=.* testtimes? )(?=.* cycleindex )(?=.* (datapoint|stepindex|dischargecapacity(ah)?) )"),
    "bdf": (None, r"(?=.* testtime(milli)?second )(?=.* voltagevolt )"),
}
CYCLERS = frozenset(_SIGNATURES)
NATIVE = "kneecast"
"""Columns named like the fields of Kneecast's messages. Their units, sign and clock are those of the messages."""

_START = re.compile(
    r"(?:acquisition started on|start of test|date of test|started|start (?:date ?)?time)[\s:,;\"]+"
    r"(\d[^\t;]*?(?:\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?|\d \d\d\.\d\d\.\d\d))",
    re.IGNORECASE,
)


def recognise(names: Sequence[str], preamble: Sequence[str]) -> str:
    """
    >>> recognise(["Test Time / s", "Current / A", "Voltage / V"], [])
    'bdf'
    """
    squashed = set(map(squash, names))
    if "times" in squashed and ({"currenta", "voltagev"} <= squashed or "capacityah" in squashed):
        native = {re.sub(r"\s+", "_", name.strip().lower()) for name in names}
        if "time_s" in native:
            return NATIVE
    if any(re.fullmatch(r"test time / m?s", name.strip().lower()) for name in names):
        return "bdf"
    header, above = f" {' '.join(squashed)} ", "\n".join(line[:200] for line in preamble).lower()
    by_header = (name for name, (_, pattern) in _SIGNATURES.items() if re.match(pattern, header))
    by_preamble = (name for name, (pattern, _) in _SIGNATURES.items() if pattern and re.search(pattern, above))
    return next(by_header, None) or next(by_preamble, "table")


def stated_start(preamble: Sequence[str]) -> str | None:
    """When the preamble says that the test began, as it is written there."""
    return next((match[1] for line in preamble if (match := _START.search(line[:300]))), None)
