"""How telemetry is read and counted."""

import re
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from kneecast.messages.inputs import Id
from kneecast.telemetry.accumulator import REORDER_ALLOWANCE_S
from kneecast.telemetry.gaps import LONGEST_GAP_S
from kneecast_services.settings.section import File, Seconds, Section, with_dotted_keys

ARRIVAL = "$arrival"
_ENVELOPE_PATH = re.compile(r"\$(arrival|value|topic(\.[1-9]\d?)?|key(\..+)?|headers\..+)")


class Ingest(Section):
    group: str = "kneecast-ingestor"
    """The consumer group. Each store needs its own."""
    start_from: Literal["earliest", "latest"] = "earliest"
    """Where a telemetry partition that has no checkpoint is first read."""
    longest_gap_s: float = Field(default=LONGEST_GAP_S, ge=30, le=86_400)
    """Longer steps between samples are not counted. Unless you set it, those of slow and sleeping loggers count too.
    Set it if you log less often than every 16 minutes. `import` uses it too."""
    reorder_allowance_s: float = Field(default=REORDER_ALLOWANCE_S, ge=0, le=3600)
    """Samples this much out of order give exactly the same windows."""
    future_allowance_s: Seconds = 3600
    """Anything dated further past the wall clock is rejected."""
    silence_s: Seconds = 86_400
    """A pack that is silent for this long has its open window stored, and shows as `stale`."""
    batch_interval_s: Seconds = 0.5
    checkpoint_interval_s: Seconds = 10
    """The waits between writes of closed windows, and between checkpoints. They grow, to 20 and 120 s, if writing would
    take over a twentieth of the time."""
    backup_interval_s: Seconds = 3600
    """The wait between copies of the checkpoint to the store. Kafka must retain messages for longer."""
    largest_message_bytes: int = Field(default=900_000, gt=0)
    """Larger messages are rejected."""
    most_unregistered_cells: int = Field(default=200_000, ge=0)
    """New ids are rejected once this many cells have no record and were not imported."""

    @property
    def fixed_gap_s(self) -> float | None:
        """`longest_gap_s` if the user set it. Otherwise None, which lets slow and sleeping loggers count."""
        return self.longest_gap_s if "longest_gap_s" in self.model_fields_set else None


class Mapping(Section):
    """How to read messages that are not in Kneecast's own form. Dots in a field's name step into nested objects."""

    format: Literal["json", "registry", "avro", "protobuf"] = "json"
    """How a message's bytes are parsed."""
    schema_file: File | None = None
    message_type: str | None = None
    """For Avro or Protobuf without a registry: the schema, and which of its messages is sent."""
    only: dict[str, str | int | bool | tuple[str | int, ...]] = Field(default_factory=dict)
    """By path, the value or values that a message must have there. Others are passed over."""
    scale: dict[str, float] = Field(default_factory=dict)
    offset: dict[str, float] = Field(default_factory=dict)
    """By quantity: what was sent, times its scale and plus its offset, is in the quantity's unit."""
    fields: dict[str, str] = Field(default_factory=dict)
    """For tests and records: the path of each field of Kneecast's own message."""
    fixed: dict[str, str | float] = Field(default_factory=dict)
    """For tests and records: the fields that have one value in every message."""
    cell_id: str = "cell_id"
    """The path of a cell's id. A pack's may be there too."""
    id_from_key: bool = False
    """The message's key is the id."""
    time: str = "time_s"
    time_unit: Literal["s", "ms", "us", "ns", "iso"] = "s"
    """The time's path and unit."""
    time_zone: str | None = None
    """For ISO times without an offset, such as `Europe/Oslo`. A time in the hour that repeats in autumn is its second
    pass if it was sent within half an hour of that, or follows a step back of its sender's clock."""
    current: str = "current_a"
    current_unit: Literal["A", "mA"] = "A"
    power: str = "power_w"
    power_unit: Literal["W", "kW"] = "W"
    """The current and, for where there is none, the power at the battery's terminals."""
    discharge_positive: bool = False
    """Set it if the current or the power is positive during a discharge."""
    voltage: str = "voltage_v"
    voltage_unit: Literal["V", "mV"] = "V"
    temperature: str = "temperature_c"
    temperature_unit: Literal["C", "K", "F"] = "C"
    """The voltage, and one probe or several. The units hold for the extremes too."""
    soc: str = "soc_percent"
    soh: str = "soh_percent"
    """The BMS's state of charge and state of health, in percent."""
    min_cell_voltage: str = "min_cell_voltage_v"
    max_cell_voltage: str = "max_cell_voltage_v"
    min_cell_place: str = "min_cell_place"
    max_cell_place: str = "max_cell_place"
    """The lowest and highest cell, and their numbers or names."""
    min_temperature: str = "min_temperature_c"
    max_temperature: str = "max_temperature_c"
    """The coldest and hottest probe."""
    pack_id: str = "pack_id"
    cell_voltages: str = "cell_voltages_v"
    """The paths of a pack's id and of its cells' voltages."""
    cell_number: str = "id"
    """In a list of objects, the field that numbers or names each cell."""
    module_number: str = "module"
    """Likewise for modules. If you map the voltages and leave this unset, it counts only where cells' numbers
    repeat."""
    cell_number_digits: int | None = Field(default=None, ge=1, le=9)
    """How many digits a new cell's number has in its id. By default as many as its pack's first cells needed."""
    fixed_id: Id | None = None
    """The id of the only cell or pack, for messages that hold none."""
    signals_apart: bool = False
    """A message may hold only some of the fields, and each value stands until its next."""
    signal: str | None = None
    value: str = "value"
    """The paths of a message's one signal's name and value. The settings for quantities then give signals' names."""
    decoder: str | None = None
    """`module:function`, called with a message's value and key in place of the JSON parser."""

    @field_validator("only", "scale", "offset", "fields", "fixed", mode="before")
    @classmethod
    def _by_path(cls, table: object) -> object:
        return with_dotted_keys(table) if isinstance(table, dict) else table

    @model_validator(mode="after")
    def _check_format(self) -> Self:
        if (self.format in ("avro", "protobuf")) != (self.schema_file is not None):
            raise ValueError('schema_file goes with the formats "avro" and "protobuf"; a registry has "registry"')
        if self.decoder and self.format != "json":
            raise ValueError("give either a decoder or a format")
        return self

    @property
    def is_our_own(self) -> bool:
        """Whether messages are read as Kneecast's own."""
        return not self.model_fields_set & (Mapping.model_fields.keys() - {"cell_number_digits"})

    @property
    def has_signals_apart(self) -> bool:
        return self.signals_apart or self.signal is not None

    @property
    def is_dated_by_arrival(self) -> bool:
        return self.time == ARRIVAL

    @property
    def envelope_paths(self) -> set[str]:
        """The paths that lead to what surrounds a message's fields, such as its topic or key."""
        paths = [*(getattr(self, name) for name in Mapping.model_fields), *self.only, *self.fields.values()]
        return {path for path in paths if isinstance(path, str) and _ENVELOPE_PATH.fullmatch(path)}

    @property
    def has_total(self) -> bool:
        """False if it names a pack's lowest cell and no voltage. Where signals come apart, nothing else shows that."""
        return "min_cell_voltage" not in self.model_fields_set or bool({"voltage", "power"} & self.model_fields_set)
