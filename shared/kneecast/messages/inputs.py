"""What a fleet sends to Kneecast."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, AliasChoices, BaseModel, ConfigDict, Field, model_validator

LONGEST_ID_BYTES = 128
LATEST_TIME_S = 8e9
"""The year 2223. Times in milliseconds must fit the 43 bits that the accumulator sorts them by."""
DEFAULT_COHORT = "default"
MOST_CELLS_PER_PACK = 2000
MOST_LABELS = 64
SOH_RANGE_PERCENT = (1.5, 150.0)
"""Below this a state of health is a fraction or a no-data code, and above it a code."""
SMALLEST_NOMINAL_AH = 1e-9
"""Less than any thin-film cell holds."""
STAND_IN_NOMINAL_AH = 1.0
"""Stands in for the nominal capacity of a cell that reports only states of health, until the true one is given."""
STAND_IN_LABEL = "nominal_capacity_is_stand_in"


def check_id(text: str) -> str:
    """Return `text` if it can name a cell, pack or cohort; raise ValueError with the cause if not."""
    if not text.strip():
        raise ValueError("an id must not be empty")
    if not text.isprintable():
        raise ValueError("an id must hold only printable characters")
    if len(text.encode()) > LONGEST_ID_BYTES:
        raise ValueError(f"an id must be at most {LONGEST_ID_BYTES} bytes long")
    return text


def _check_label(text: str) -> str:
    # PostgreSQL cannot store NUL in text or read it from JSON.
    if "\0" in text:
        raise ValueError("a label must not hold a NUL character")
    return text


def _check_soh(percent: float) -> float:
    if not SOH_RANGE_PERCENT[0] < percent <= SOH_RANGE_PERCENT[1]:
        raise ValueError("a state of health is in percent, such as 92.5: this is a fraction or a no-data code")
    return percent


Id = Annotated[str, AfterValidator(check_id)]
Time = Annotated[float, Field(ge=0, le=LATEST_TIME_S)]
Capacity = Annotated[float, Field(gt=0, le=1e6)]
NominalCapacity = Annotated[float, Field(ge=SMALLEST_NOMINAL_AH, le=1e6)]
SohPercent = Annotated[float, AfterValidator(_check_soh)]
Label = Annotated[str, Field(max_length=1024), AfterValidator(_check_label)]


class _Input(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class Telemetry(_Input):
    """One sample of one cell, or several as arrays of equal length."""

    cell_id: Id
    time_s: float | list[float] = Field(description="Unix seconds, or seconds since the cell's start")
    current_a: float | list[float] = Field(description="Charge is positive")
    voltage_v: float | list[float]
    temperature_c: float | list[float | None] | None = None
    soc_percent: float | list[float | None] | None = Field(default=None, description="The BMS's state of charge")
    soh_percent: float | list[float | None] | None = Field(
        default=None, description="The BMS's state of health. The first of each day is stored"
    )


class CellVoltage(_Input):
    """One cell's voltage within a pack's sample."""

    id: int | str = Field(description="The cell's number or name within its pack")
    voltage_v: float | None


_CellVoltages = list[float | None] | dict[str, float | None] | list[CellVoltage]


class PackTelemetry(_Input):
    """One sample of a pack of cells in series, or several as arrays with an item for each time.

    Cell 7 of the pack `bus-1` gets the id `bus-1-07`. A pack that gives only its total voltage is one unit, whose id is
    the pack's.

    >>> PackTelemetry(pack_id="bus-1", time_s=1.7e9, current_a=-40, cell_voltages_v=[3.71, 3.7]).cell_voltages_v
    [3.71, 3.7]
    """

    pack_id: Id
    time_s: float | list[float] = Field(description="Unix seconds, or seconds since the pack's start")
    current_a: float | list[float] = Field(description="Charge is positive")
    cell_voltages_v: _CellVoltages | list[_CellVoltages] | None = Field(
        default=None, description="A list from cell 1 on, a map from each cell's number or name, or a list of objects"
    )
    voltage_v: float | list[float] | None = Field(
        default=None, description="The total voltage, which is used only if there are no cell voltages"
    )
    temperature_c: float | list[float | None] | list[list[float | None]] | None = Field(
        default=None, description="For each time, one temperature or a list with one for each probe"
    )
    soc_percent: float | list[float | None] | None = Field(default=None, description="The BMS's state of charge")
    soh_percent: float | list[float | None] | None = Field(
        default=None, description="The BMS's state of health. The first of each day is stored"
    )

    @model_validator(mode="after")
    def _has_a_voltage(self) -> Self:
        if self.cell_voltages_v is None and self.voltage_v is None:
            raise ValueError("give cell_voltages_v or voltage_v")
        return self


class CapacityReading(_Input):
    """A measured capacity. A check-up outranks a BMS estimate, and both outrank one derived from current."""

    cell_id: Id
    time_s: Time
    capacity_ah: Capacity
    source: Literal["checkup", "bms"] = "checkup"


class SohReading(_Input):
    """A capacity as a percentage of the cell's nominal capacity, which may be given later."""

    cell_id: Id
    time_s: Time
    soh_percent: SohPercent = Field(validation_alias=AliasChoices("soh_percent", "soh"))
    source: Literal["checkup", "bms"] = "checkup"


class PackReading(_Input):
    """The capacity or state of health of a whole pack.

    A `checkup` is a test of the whole pack, which shows its weakest cell less what imbalance hides.
    """

    pack_id: Id
    time_s: Time
    capacity_ah: Capacity | None = None
    soh_percent: SohPercent | None = Field(default=None, validation_alias=AliasChoices("soh_percent", "soh"))
    source: Literal["checkup", "bms"] = "checkup"

    @model_validator(mode="after")
    def _has_a_value(self) -> Self:
        if self.capacity_ah is None and self.soh_percent is None:
            raise ValueError("give capacity_ah or soh_percent")
        return self


class Pack(_Input):
    """What holds for every cell of a pack, wherever a cell's own record is silent. Each message replaces the last."""

    pack_id: Id
    cohort: Id = Field(default=DEFAULT_COHORT, description="Cells of one kind, which share a model")
    nominal_capacity_ah: NominalCapacity | None = Field(default=None, description="Of the pack, and so of each cell")
    started_at_s: Time | None = Field(default=None, description="When its age was zero; by default its first datum")
    retired_at_s: Time | None = None
    labels: dict[Label, Label] = Field(default_factory=dict, max_length=MOST_LABELS)


class Cell(_Input):
    """What is known of a cell besides its measurements. Each message replaces the whole record."""

    cell_id: Id
    cohort: Id = Field(default=DEFAULT_COHORT, description="Cells of one kind, which share a model")
    pack_id: Id | None = None
    module: int | None = Field(default=None, ge=0, le=9999, description="The number of its module within the pack")
    nominal_capacity_ah: NominalCapacity | None = None
    started_at_s: Time | None = Field(default=None, description="When its age was zero; by default its first datum")
    retired_at_s: Time | None = None
    cycle_s: float | None = Field(
        default=None, gt=0, le=1e9, description="If its clock only counts cycles, the seconds that stand for one"
    )
    labels: dict[Label, Label] = Field(default_factory=dict, max_length=MOST_LABELS)

    @property
    def simulated(self) -> bool:
        """Whether the cell carries the label `simulated=true`, as all of the simulator's cells do."""
        return self.labels.get("simulated") == "true"

    @property
    def has_stand_in_nominal(self) -> bool:
        """Whether the true nominal capacity is unknown, so that the cell's readings are shares and not ampere-hours."""
        return self.labels.get(STAND_IN_LABEL) == "true" and self.nominal_capacity_ah == STAND_IN_NOMINAL_AH

    def with_stand_in_nominal(self) -> "Cell":
        """This record with STAND_IN_NOMINAL_AH, and a label that says so."""
        labels = self.labels | {STAND_IN_LABEL: "true"}
        return self.model_copy(update={"nominal_capacity_ah": STAND_IN_NOMINAL_AH, "labels": labels})

    def without_stand_in_nominal(self) -> "Cell":
        """The inverse of `with_stand_in_nominal`."""
        if STAND_IN_LABEL not in self.labels:
            return self
        labels = {name: text for name, text in self.labels.items() if name != STAND_IN_LABEL}
        nominal_ah = None if self.has_stand_in_nominal else self.nominal_capacity_ah
        return self.model_copy(update={"nominal_capacity_ah": nominal_ah, "labels": labels})

    def within(self, pack: Pack) -> "Cell":
        """This record, with the pack's facts wherever it states none of its own."""
        facts = {
            name: getattr(pack, name)
            for name in ("cohort", "nominal_capacity_ah", "started_at_s", "retired_at_s")
            if getattr(self, name) == Cell.model_fields[name].default
        }
        labels = pack.labels | self.labels
        fits = len(labels) <= MOST_LABELS
        return self.model_copy(update=facts | {"labels": labels if fits else self.labels})
