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
    start_from: Literal["earliest", "latest"] = "earliest"
    longest_gap_s: float = Field(default=LONGEST_GAP_S, ge=30, le=86_400)
    reorder_allowance_s: float = Field(default=REORDER_ALLOWANCE_S, ge=0, le=3600)
    future_allowance_s: Seconds = 3600
    silence_s: Seconds = 86_400
    batch_interval_s: Seconds = 0.5
    checkpoint_interval_s: Seconds = 10
    backup_interval_s: Seconds = 3600
    largest_message_bytes: int = Field(default=900_000, gt=0)
    most_unregistered_cells: int = Field(default=200_000, ge=0)

    @property
    def fixed_gap_s(self) -> float | None:
        """`longest_gap_s` if the user set it. Otherwise None, which lets slow and sleeping loggers count."""
        return self.longest_gap_s if "longest_gap_s" in self.model_fields_set else None


class Mapping(Section):
    """How to read messages that are not in Kneecast's own form. Dots in a field's name step into nested objects."""

    format: Literal["json", "registry", "avro", "protobuf"] = "json"
    schema_file: File | None = None
    """For Avro or Protobuf without a registry."""
    message_type: str | None = None
    """Which of the messages in a Protobuf `schema_file` is sent."""
    only: dict[str, str | int | bool | tuple[str | int, ...]] = Field(default_factory=dict)
    """By path, the value that a message must have there. Others are passed over."""
    scale: dict[str, float] = Field(default_factory=dict)
    offset: dict[str, float] = Field(default_factory=dict)
    """By quantity: what was sent, times its scale and plus its offset, is in the quantity's unit."""
    fields: dict[str, str] = Field(default_factory=dict)
    """For tests and records: the path of each field of Kneecast's own message."""
    fixed: dict[str, str | float] = Field(default_factory=dict)
    """For tests and records: the fields that have one value in every message."""
    cell_id: str = "cell_id"
    id_from_key: bool = False
    time: str = "time_s"
    time_unit: Literal["s", "ms", "us", "ns", "iso"] = "s"
    time_zone: str | None = None
    current: str = "current_a"
    current_unit: Literal["A", "mA"] = "A"
    power: str = "power_w"
    """Used, with the voltage, where there is no current."""
    power_unit: Literal["W", "kW"] = "W"
    discharge_positive: bool = False
    voltage: str = "voltage_v"
    voltage_unit: Literal["V", "mV"] = "V"
    temperature: str = "temperature_c"
    temperature_unit: Literal["C", "K", "F"] = "C"
    soc: str = "soc_percent"
    soh: str = "soh_percent"
    min_cell_voltage: str = "min_cell_voltage_v"
    max_cell_voltage: str = "max_cell_voltage_v"
    min_cell_place: str = "min_cell_place"
    max_cell_place: str = "max_cell_place"
    min_temperature: str = "min_temperature_c"
    max_temperature: str = "max_temperature_c"
    pack_id: str = "pack_id"
    cell_voltages: str = "cell_voltages_v"
    cell_number: str = "id"
    """In a list of objects, the field that numbers or names each cell."""
    module_number: str = "module"
    """In a list of objects, the field that numbers each one's module."""
    cell_number_digits: int | None = Field(default=None, ge=1, le=9)
    """How many digits a cell's number has in its id. By default as many as its pack's first cells needed."""
    fixed_id: Id | None = None
    """The id of the only cell or pack, for messages that hold none."""
    signals_apart: bool = False
    """A message may hold only some of the fields, and each value stands until its next."""
    signal: str | None = None
    """The field that names a message's one signal. The settings for current, voltage and so on then give such names."""
    value: str = "value"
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
