"""Which signals are the battery's, in a table that logs several devices.

Loggers put the device before the quantity, as in `sensor.shed_bms_current` or `Battery Monitor [512] Voltage`. The
current is chosen first. The other signals then come from the same device.
"""

import re
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import lru_cache

from kneecast.readers.columns.names import LONGEST_NAME, Column, recognise
from kneecast.readers.columns.vocabulary import AUXILIARY_RANK, EXTREMES, squash

CURRENTS = ("current", "charge_current", "discharge_current")
SIGNALS = (*CURRENTS, "voltage", "cell_voltage", "temperature", "soc", "soh", "power", *EXTREMES)

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W_A-Za-z]+")
_BATTERY = re.compile(r"batt|\bbat\b|\b[uvi]bat|bms|shunt|bmv|akku", re.IGNORECASE)
_PART_OF_BATTERY = re.compile(r"\b(pack|cell|bcell|hv|stack|string|rack)\b")
_NOT_A_MEASUREMENT = re.compile(
    r"\b(max\w*|min|minimum|high\w*|low\w*|peak|limit\w*|target|set\w*|request\w*|rated|nominal|allowed|cut\w*|end"
    r"|start\w*|delta|diff\w*|over|under|alarm|protect\w*|(dis)?charg\w+|mppt|float|absorption|balanc\w+|mos\w*|fet"
    r"|aux\w*|lv|12 v|mid\w*|open|ocv|resistance|heat\w+|avg|average)\b"
)
_OTHER_EQUIPMENT = re.compile(
    r"\b(ac|pv|solar|panel|grid|mains|load|inverter|motor|input|output|phase|generator|ambient|outside|cpu|l [123])\b"
)
_AFTERWORD = re.compile(r"[\s._/-]+(mean|last|value|bms)$", re.IGNORECASE)
_SERIES_LABELS = re.compile(r"([^{}]*)\{([^{}]*[=:][^{}]*)\}([^{}]*)")
"""Grafana and Prometheus name a series by its labels too, as in `current {host="pi"}`."""
_NAMESAKE = re.compile(r"(sensor\.\w*(?:current|voltage|power|soc|soh|battery|level|charge))_(\d{1,2})")
"""Home Assistant numbers an entity whose name is taken, as by a second device of one kind."""
_CHARGE_LEVEL = re.compile(r"(sensor\.(?:\w+_)?)battery")
"""Home Assistant's usual name for a state of charge."""


def _words(text: str) -> str:
    return " ".join(_WORD.findall(text)).lower()


def is_of_battery(name: str) -> bool:
    """Whether a name says that it is the battery's, which sets it apart from an inverter's bare `Voltage`."""
    return bool(_BATTERY.search(_words(name)))


def is_decorated(name: str) -> bool:
    """Whether a logger has added to the name what would otherwise be taken for a unit, a number or an id."""
    return len(name) <= LONGEST_NAME and any(
        each.fullmatch(name) for each in (_SERIES_LABELS, _NAMESAKE, _CHARGE_LEVEL)
    )


@lru_cache(maxsize=16_384)
def with_device(name: str) -> Column | None:
    """The signal that a name ends in, with what stands before it as its device.

    >>> column = with_device("sensor.shed_bms_cell_voltage_3")
    >>> column.device, column.role, column.number, with_device("Max charge voltage"), with_device("PV Voltage")
    ('sensorshed', 'cell_voltage', 3, None, None)
    """
    if len(name) > LONGEST_NAME:
        return None
    if labelled := _SERIES_LABELS.fullmatch(name):
        return _with_suffix(name, f"{labelled[1].strip()} {labelled[3].strip()}".strip(), squash(labelled[2]))
    if (namesake := _NAMESAKE.fullmatch(name)) and not _is_a_cell(name):
        return _with_suffix(name, namesake[1], namesake[2])
    text = _AFTERWORD.sub("", f"{level[1]}soc" if (level := _CHARGE_LEVEL.fullmatch(name)) else name)
    for word in _WORD.finditer(text):
        before, ending = _words(text[: word.start()]), text[word.start() :]
        column = recognise(ending)
        if column is None or column.role not in SIGNALS or not _is_spelled_out(column):
            continue
        if _NOT_A_MEASUREMENT.search(before) or (_OTHER_EQUIPMENT.search(before) and not is_of_battery(name)):
            return None
        device = re.sub(r"(battery|batt|bat|bms|pack|total)+$", "", squash(before))
        return replace(column, name=name, device=device)
    return None


def namesakes(name: str, columns: Sequence[Column]) -> list[Column]:
    """The columns that Home Assistant has numbered because this name was taken."""
    return [column for column in columns if (found := _NAMESAKE.fullmatch(column.name)) and found[1] == name]


def probe_of_namesake(name: str, names: Container[str]) -> Column | None:
    """`battery_temperature_2` is a second probe, unless there is a `battery_current_2` for it to belong to."""
    current = name.replace("temperature", "current")
    found = _NAMESAKE.fullmatch(current) if current != name and current in names else None
    return _with_suffix(name, name.rpartition("_")[0], found[2]) if found else None


def _is_a_cell(name: str) -> bool:
    return "cell" in name or getattr(recognise(name), "role", None) == "cell_voltage"


def _with_suffix(name: str, rest: str, suffix: str) -> Column | None:
    """The signal that the rest of a name stands for. The suffix is a part of its device."""
    column = with_device(rest)
    return column and replace(column, name=name, device=f"{column.device}{suffix}")


def _is_spelled_out(column: Column) -> bool:
    """Abbreviations such as `I` and `T1` mean too many things to be looked for inside longer names."""
    if column.role == "cell_voltage":
        return column.rank == 0 and "v" in column.name.lower()
    if column.role == "temperature":
        return column.rank < AUXILIARY_RANK and "temp" in column.name.lower()
    if column.role in EXTREMES:
        return len(squash(column.name)) > len("vmaxv")
    return len(squash(re.split(r"[(\[/]", column.name)[0])) >= 3


def best_currents(columns: Sequence[Column]) -> list[Column]:
    """Of columns with devices, the current of each device that is the likeliest to be the battery."""
    has_voltage = {column.device for column in columns if column.role in ("voltage", "cell_voltage")}
    has_charge = {column.device for column in columns if column.role == "charge_current"}

    def likelihood(column: Column) -> tuple[bool, bool, bool, bool]:
        is_monitor = bool(_BATTERY.search(column.device or "")) or "bms" in column.name.lower()
        is_pack = bool(_PART_OF_BATTERY.search(_words(column.name)))
        return is_of_battery(column.name) or is_pack, column.device in has_voltage, is_monitor, column.role == "current"

    currents = [
        column
        for column in columns
        if column.role == "current" or (column.role == "discharge_current" and column.device in has_charge)
    ]
    best = max(map(likelihood, currents), default=None)
    return list({column.device: column for column in currents if likelihood(column) == best}.values())


def battery_powers(columns: Sequence[Column]) -> list[Column]:
    """Of columns with devices, the powers that are said to be a battery's."""
    return [column for column in columns if column.role == "power" and is_of_battery(column.name)]


def beside(device: str | None, role: str, columns: Sequence[Column]) -> list[Column]:
    """The columns for a role that belong with the current of a `device`, which is None if its name has none.

    A CAN bus spreads one battery over several messages. So if the device lacks the signal, another that says it is
    a battery's may give it, unless that one has a current of its own or there are several such.
    """
    candidates = [column for column in columns if column.role == role]
    if own := [column for column in candidates if column.device == (device or "")]:
        return own
    taken = {column.device for column in columns if column.role in CURRENTS}
    free = [
        column
        for column in candidates
        if column.device not in taken
        and not _CHARGE_LEVEL.fullmatch(column.name)  # every phone and door sensor has one
        and (is_of_battery(column.name) or _PART_OF_BATTERY.search(_words(column.name)))
    ]
    return free if role == "cell_voltage" or len({column.device for column in free}) == 1 else []
