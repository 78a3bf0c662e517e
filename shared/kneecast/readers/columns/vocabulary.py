"""The names and units that cyclers, BMSs and people give their columns.

A name is compared in lower case, without its unit, spaces or punctuation. Each role lists its patterns best first.
"""

import re
import unicodedata
from itertools import permutations

from kneecast.arrays import Floats

_OF_CELL = "(?:cell|batt?|battery|terminal|measured)"
_OF_PACK = f"(?:{_OF_CELL}|pack|bms|total|batterypack|batterytotal|batterie|akku)"
_TEMPERATURE = "(?:temp|tempr|temperature|temperatur)"
_MODULE = r"(?:m|mod|module|bmu|cmu|csc)\d{1,4}"
_ONE_CELL = "(?:(?:bms|pack|batt?|battery)?(?:b?cell|brick|single(?:cell)?))"
_VOLTAGE = "(?:voltage|volts?|vol|[uv])"
_ENERGY = "(?:energy|(?:capacity|cap)(?=\0))"


def _extreme(end: str, quantity: str, of: str) -> str:
    """The names of a lowest or highest value, with their words in any order."""
    orders = "|".join(map("".join, permutations((end, quantity, of))))
    return f"(?:bms|pack|batt?|battery)?(?:{orders})"


def _extremes(prefix: str, end: str) -> dict[str, tuple[str, ...]]:
    cell = _extreme(end, _VOLTAGE, _ONE_CELL)
    place = "(?:place|id|no|num|number|index|idx|pos|position)"
    return {
        f"{prefix}_cell_voltage": (
            f"{cell}|{end}{_ONE_CELL}(?=\0)|{_ONE_CELL}{end}(?=\0)",
            _extreme(end, _VOLTAGE, ""),
        ),
        f"{prefix}_cell_place": (f"(?:{cell}|{end}{_ONE_CELL}){place}|num{cell}",),
        f"{prefix}_temperature": (_extreme(end, _TEMPERATURE, f"(?:{_ONE_CELL}|module|probe)?") + f"|t{end}",),
    }


NAMES: dict[str, tuple[str, ...]] = {
    "cell_id": (
        "cellid",
        "cell(?:name|no|number|key|label|serial)?|zelle",
        "(?:battery|batt|bat)(?:id|name|no|number)?",
        "serial(?:no|number)?|barcode|(?:device|asset|unit|sample)(?:id|name)|vin",
        "id|(?:channel|chan|slot|position|test)(?:id|name|no|number)|channel|slot|device|asset",
    ),
    "pack_id": ("packid", "pack(?:name|no|number|serial)?|(?:module|rack|string)id"),
    "time": (
        "(?:total|test|cumulative|run|elapsed|prog|program)time|test|totaltesttime|timeelapsed|总时间|测试时间",
        "time|zeit|temps|testzeit|elapsed|age|时间|记录时间",
        "t|seconds?|secs?|minutes?|hours?|days?|weeks?|(?:elapsed|age)(?:seconds|hours|days)|duration",
    ),
    "date": (
        "date(?:and)?time|timestamp|dpttime|(?:absolute|abs|real|system|unix|epoch|utc|local|wall|event|record|log|sample|updated?)time"
        "|(?:date)?time(?:stamp)?(?:utc|iso|local)|unix(?:timestamp|ts)|zeitstempel|绝对时间|真实时间"
        "|timestamps|last(?:changed|updated|reported)(?:ts)?",
        "date|datum|ts|epoch|dpt|日期|(?:measured|recorded|created|logged)(?:at|on)|(?:test|checkup|measurement)date",
        "endtime|enddate",
        "starttime",
    ),
    "step_time": ("steptime|tstep|rel(?:ative)?time|step(?=\\0)|工步时间|相对时间",),
    "current": (
        "current|strom|courant|电流",
        f"(?:{_OF_PACK}|actual)(?:current|curr?|amps|amperage|strom)|current(?:measured|actual|value)|总电流|电池电流",
        f"i|cur|curr|[mu]?amps?|amperes?|amperage|i(?:{_OF_CELL}|pack)|(?:{_OF_CELL}|pack)i",
    ),
    "charge_current": (
        f"{_OF_PACK}?(?:(?:charge|charging|chg)(?:current|amps)|current(?:in|charge|charging))|i(?:chg|charge)|ladestrom",
    ),
    "discharge_current": (
        f"{_OF_PACK}?(?:(?:discharge|discharging|dischg|dchg|dsg)(?:current|amps)|current(?:out|discharge|discharging))"
        "|i(?:dis|dchg|dsg|discharge)|entladestrom",
    ),
    "power": (f"(?:{_OF_PACK}|dc)power|p(?:batt?|pack)", "power|leistung"),
    "voltage": (
        "voltage|spannung|tension|ecell|电压",
        f"(?:{_OF_PACK}|sum|actual)(?:voltage|volts?|vol|spannung)|voltage(?:measured|actual|value)|potential|eweece"
        "|总电压|电池电压",
        f"[uv]|vol|m?volts?|[uv](?:{_OF_CELL}|pack)|(?:{_OF_CELL}|pack)v",
        "ewe",
    ),
    "cell_voltage": (
        r"(?:cell(?:voltages?|volts?|v)?|vcell|ucell|vol(?:t|tage)?cell)(\d{1,4})(?:voltage|volts?|v)?"
        rf"|{_MODULE}(?:(?:c|cell){_VOLTAGE}?|{_VOLTAGE}(?:cell)?)\d{{1,4}}{_VOLTAGE}?",
        r"(?:v|u|voltage|volt)(\d{1,4})",
    ),
    "temperature": (
        f"(?:{_OF_CELL}|surface|pack|batterie)?{_TEMPERATURE}(?:measured|cell|surface|battery)?|t(?:cell|batt?|surface)|温度",
        rf"(?:{_OF_CELL}|surface|aux|log)?{_TEMPERATURE}(?:t|sensor|a)?\d{{0,3}}|(?:t|ntc|tc)\d{{1,3}}|t(?=\0)"
        r"|(?:auxch|auxiliarychannel|辅助通道)tu\d+t"
        rf"|cell\d{{1,4}}{_TEMPERATURE}|(?:avg|average|mean)(?:cell)?(?:{_TEMPERATURE}|t)"
        rf"|{_MODULE}(?:(?:cell)?(?:{_TEMPERATURE}|t|ntc)\d{{0,3}}|c(?:ell)?\d{{1,4}}(?:{_TEMPERATURE}|t|(?=\0)))",
        r"aux\d{1,3}",
        f"(?:ambient|environment|environmental|env|ev|chamber){_TEMPERATURE}|tamb|{_TEMPERATURE}(?:ambient|chamber)",
    ),
    **_extremes("min", "(?:min|minimum|low|lowest)"),
    **_extremes("max", "(?:max|maximum|high|highest)"),
    "state": (
        "state|md|mode|status|step(?:type|name|mode)|command|direction|type|phase|operation|工步类型|状态"
        "|(?:battery|batt)?current(?:direction|dir|sign)|(?:is)?(?:dis)?charging"
        "|(?:charge|charging|battery|chargedischarge)(?:state|status|mode|flag|direction)|charging\\d.*discharging\\d.*",
    ),
    "step": ("steps?(?:index|id|no|number|count)?|ns|工步序?号|步次",),
    "cycle": (
        "cycles?(?:index|id|no|num|number|count|c|p)?|cyc(?:count|no)?|total(?:of)?cycles?|zyklus|循环序?号?",
        "efc|fec|(?:equivalentfull|fullequivalent)cycles?",
    ),
    "capacity": (
        "(?:discharge|discharging|discharged|dchg|dischg|dis)(?:capacity|cap)?|(?:capacity|cap|capacitance)"
        "(?:of)?(?:discharge|dchg)|q(?:d|dis|discharge)|ahout|放电容量",
        "(?:measured|cell|actual|full|checkup)?(?:capacity|cap|kapazität|kapazitaet|capacité)|容量",
        "q|m?ah|m?amphr",
    ),
    "energy": (
        f"(?:discharge|discharging|discharged|dchg|dischg){_ENERGY}|{_ENERGY}(?:of)?(?:discharge|dchg)",
        f"(?:measured|tested|actual|usable|full|checkup|pack|battery|(?:nominal)?fullpack)?{_ENERGY}",
        "k?wh",
    ),
    "soh": (
        "(?:bms|pack|batt?|battery)?(?:soh|stateofhealth)|(?:pack|battery)health|(?:capacity)?retention|(?:relative|normali[sz]ed)capacity",
    ),
    "soc": (
        "(?:bms|pack|batt?|battery|cell)?(?:r?soc|stateofcharge)|socbms|ladezustand|battery(?:level|percent)|socpercent",
    ),
    "source": ("source",),
    "nominal_capacity": ("(?:nominal|rated|design|nameplate)(?:capacity|cap)?|capacity(?:nominal|rated)",),
    "nominal_energy": (f"(?:nominal|rated|design|nameplate)(?:{_ENERGY}|(?=\0))|{_ENERGY}(?:nominal|rated)",),
    "cohort": ("cohort",),
    "started_at": ("startedat|commissioned(?:at|on)?",),
    "retired_at": ("retired(?:at|on)?",),
    "file": ("file(?:name|path)?|path",),
    "signal": (),
    "value": (),
}
"""In a pattern, `(?=\\0)` demands that the column states a unit. `layouts` finds `signal` and `value`."""

# A name's rank is the position of the pattern that it matches, among those of its role. These ranks have a meaning.
DOUBTFUL_ID_RANK = 4
AMBIENT_RANK = 3
AUXILIARY_RANK = 2

EXTREME_CELLS = ("min_cell_voltage", "max_cell_voltage")
PLACES = ("min_cell_place", "max_cell_place")
EXTREME_PROBES = ("min_temperature", "max_temperature")
EXTREMES = (*EXTREME_CELLS, *PLACES, *EXTREME_PROBES)
IN_ENERGY = {"capacity": "energy", "nominal_capacity": "nominal_energy"}
"""People call an energy a capacity too. These are the roles of such columns if their unit is an energy's."""


def _spellings(table: dict[str, float]) -> dict[str, float]:
    return {spelling: factor for spellings, factor in table.items() for spelling in spellings.split()}


_SECONDS = _spellings(
    {
        "s sec secs second seconds": 1,
        "ms millisecond milliseconds millis": 1e-3,
        "us": 1e-6,
        "ns": 1e-9,
        "min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86_400,
        "week weeks": 604_800,
        "month months": 2_629_800,
        "year years": 31_557_600,
    }
)
_AMPERES = _spellings(
    {"a amp amps ampere amperes": 1, "ma mamp mamps milliamps milliampere": 1e-3, "ua uamps": 1e-6, "ka": 1e3}
)
_VOLTS = _spellings({"v volt volts": 1, "mv millivolt millivolts mvolts": 1e-3, "uv": 1e-6, "kv": 1e3})
_SHARES = _spellings({"% pct percent": 0.01, "fraction": 1})
_AMPERE_HOURS = _spellings({"ah ahr amphr amperehour amperehours": 1, "mah mahr mamphr": 1e-3, "uah": 1e-6})
_KILOWATT_HOURS = _spellings({"kwh": 1, "wh whr watthr watthours": 1e-3})
_DEGREES = _spellings({"c degc oc celsius degreecelsius k kelvin f degf fahrenheit": 1})

UNITS: dict[str, dict[str, float]] = {
    "time": _SECONDS,
    "step_time": _SECONDS,
    "date": _SECONDS,
    "started_at": _SECONDS,
    "retired_at": _SECONDS,
    "current": _AMPERES,
    "charge_current": _AMPERES,
    "discharge_current": _AMPERES,
    "voltage": _VOLTS,
    "cell_voltage": _VOLTS,
    **dict.fromkeys(EXTREME_CELLS, _VOLTS),
    **dict.fromkeys(("temperature", *EXTREME_PROBES), _DEGREES),
    "power": _spellings({"w watt watts": 1, "kw": 1e3}),  # in lower case, milliwatts and megawatts are alike
    "energy": _KILOWATT_HOURS,
    "nominal_energy": _KILOWATT_HOURS,
    "capacity": _AMPERE_HOURS,
    "nominal_capacity": _AMPERE_HOURS,
    "soh": _SHARES,
    "soc": _SHARES,
}
"""What one of each unit is in seconds, amperes, volts, watts, Ah or kWh. Temperatures have `to_celsius`."""


def to_celsius(values: Floats, unit: str | None) -> Floats:
    """Temperatures in any of the units of UNITS as degrees Celsius."""
    if unit in ("k", "kelvin"):
        return values - 273.15
    # Only the last letter counts, since a wrong guess at the encoding turns the degree sign into other letters.
    return (values - 32) / 1.8 if unit and unit.endswith(("f", "fahrenheit")) else values


def squash(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def unit_key(text: str) -> str:
    """A unit as UNITS spells it.

    >>> unit_key("mA.h"), unit_key("µA"), unit_key("°C"), unit_key("%")
    ('mah', 'ua', 'c', '%')
    """
    return "%" if text.strip() == "%" else squash(text).replace("μ", "u")
