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
RATED_VOLTAGE_LABEL = "nominal_capacity_is_energy_over"
"""Marks a nominal capacity that was worked out from the nominal energy, and gives the voltage that was used."""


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
Energy = Annotated[float, Field(ge=1e-12, le=1e7)]
SohPercent = Annotated[float, AfterValidator(_check_soh)]
Label = Annotated[str, Field(max_length=1024), AfterValidator(_check_label)]


class _Input(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


_Measured = float | list[float | None] | None
_Place = int | str | list[int | str | None] | None


class _Samples(_Input):
    """What the telemetry of a cell and of a pack have in common."""

    time_s: float | list[float] = Field(description="Unix seconds, or seconds since its start")
    current_a: float | list[float] | None = Field(default=None, description="Charge is positive")
    power_w: float | list[float] | None = Field(
        default=None, description="Charge is positive. It is used only if there is no current"
    )
    soc_percent: _Measured = Field(default=None, description="The BMS's state of charge")
    soh_percent: _Measured = Field(
        default=None, description="The BMS's state of health. The first of each day is stored"
    )
    min_cell_voltage_v: _Measured = Field(default=None, description="Of a pack that does not send every cell")
    max_cell_voltage_v: _Measured = None
    min_cell_place: _Place = Field(default=None, description="The lowest cell's number, or a name such as m2c7")
    max_cell_place: _Place = None
    min_temperature_c: _Measured = Field(default=None, description="The coldest probe")
    max_temperature_c: _Measured = Field(default=None, description="The hottest probe")

    @model_validator(mode="after")
    def _has_a_current(self) -> Self:
        if self.current_a is None and self.power_w is None:
            raise ValueError("give current_a or power_w")
        return self


class Telemetry(_Samples):
    """One sample of one cell, or several as arrays of equal length."""

    cell_id: Id
    voltage_v: float | list[float]
    temperature_c: _Measured = None


class CellVoltage(_Input):
    """One cell's voltage within a pack's sample."""

    id: int | str = Field(description="The cell's number or name within its pack, or within its module")
    module: int | None = Field(default=None, ge=0, le=9999)
    voltage_v: float | None


_InSeries = list[float | None] | dict[str, float | None] | list[CellVoltage]
_CellVoltages = _InSeries | list[_InSeries] | dict[str, _InSeries]


class PackTelemetry(_Samples):
    """One sample of a pack of cells in series, or several as arrays with an item for each time.

    Cell 7 of the pack `bus-1` gets the id `bus-1-07`. Cell 7 of its module 2 gets `bus-1-m02-c07`. A pack that gives
    only its total voltage, or its lowest and highest cell, is one unit, whose id is the pack's.

    >>> PackTelemetry(pack_id="bus-1", time_s=1.7e9, current_a=-40, cell_voltages_v=[3.71, 3.7]).cell_voltages_v
    [3.71, 3.7]
    """

    pack_id: Id
    cell_voltages_v: _CellVoltages | list[_CellVoltages] | None = Field(
        default=None,
        description="A list from cell 1 on, a map from each cell's number or name, or a list of objects; "
        "or a list or a map of modules, each in one of those forms",
    )
    voltage_v: float | list[float] | None = Field(
        default=None, description="The total voltage, which beside cell voltages serves only to turn power into current"
    )
    temperature_c: float | list[float | None] | list[list[float | None]] | None = Field(
        default=None, description="For each time, one temperature or a list with one for each probe"
    )

    @model_validator(mode="after")
    def _has_a_voltage(self) -> Self:
        has_total = self.cell_voltages_v is not None or self.voltage_v is not None
        if not has_total and None in (self.min_cell_voltage_v, self.max_cell_voltage_v, self.current_a):
            raise ValueError("give cell_voltages_v or voltage_v, or the lowest and highest cell with current_a")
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


class EnergyReading(_Input):
    """The energy of a full discharge. It counts as its share of the nominal energy, which may be given later."""

    cell_id: Id
    time_s: Time
    energy_kwh: Energy
    source: Literal["checkup", "bms"] = "checkup"


class PackReading(_Input):
    """The capacity, energy or state of health of a whole pack.

    A `checkup` is a test of the whole pack, which shows its weakest cell less what imbalance hides.
    """

    pack_id: Id
    time_s: Time
    capacity_ah: Capacity | None = None
    energy_kwh: Energy | None = Field(default=None, description="Counts as its share of the nominal energy")
    soh_percent: SohPercent | None = Field(default=None, validation_alias=AliasChoices("soh_percent", "soh"))
    source: Literal["checkup", "bms"] = "checkup"

    @model_validator(mode="after")
    def _has_a_value(self) -> Self:
        if self.capacity_ah is None and self.soh_percent is None and self.energy_kwh is None:
            raise ValueError("give capacity_ah, energy_kwh or soh_percent")
        return self


class Pack(_Input):
    """What holds for every cell of a pack, wherever a cell's own record is silent. Each message replaces the last."""

    pack_id: Id
    cohort: Id = Field(default=DEFAULT_COHORT, description="Cells of one kind, which share a model")
    nominal_capacity_ah: NominalCapacity | None = Field(default=None, description="Of the pack, and so of each cell")
    nominal_energy_kwh: Energy | None = Field(default=None, description="Of the whole pack")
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
    nominal_energy_kwh: Energy | None = Field(default=None, description="Of its whole pack, or of a lone cell")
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

    @property
    def rated_voltage(self) -> str | None:
        """The voltage, as text, if its nominal capacity is only its nominal energy over that."""
        return self.labels.get(RATED_VOLTAGE_LABEL) if self.nominal_capacity_ah else None

    def rated_at(self, voltage_v: float | None) -> "Cell":
        """This record with the nominal capacity that its nominal energy has at this voltage, if it states none."""
        if self.nominal_capacity_ah or not (self.nominal_energy_kwh and voltage_v):
            return self
        labels = self.labels | {RATED_VOLTAGE_LABEL: f"{voltage_v:g} V"}
        nominal_ah = float(f"{1000 * self.nominal_energy_kwh / voltage_v:.5g}")
        return self.model_copy(update={"nominal_capacity_ah": nominal_ah, "labels": labels})

    def without_stand_in_nominal(self) -> "Cell":
        """The inverse of `with_stand_in_nominal` and of `rated_at`."""
        if STAND_IN_LABEL not in self.labels and RATED_VOLTAGE_LABEL not in self.labels:
            return self
        labels = {name: text for name, text in self.labels.items() if name not in (STAND_IN_LABEL, RATED_VOLTAGE_LABEL)}
        is_worked_out = self.rated_voltage and self.nominal_energy_kwh
        nominal_ah = None if self.has_stand_in_nominal or is_worked_out else self.nominal_capacity_ah
        return self.model_copy(update={"nominal_capacity_ah": nominal_ah, "labels": labels})

    def within(self, pack: Pack) -> "Cell":
        """This record, with the pack's facts wherever it states none of its own."""
        facts = {
            name: getattr(pack, name)
            for name in ("cohort", "nominal_capacity_ah", "nominal_energy_kwh", "started_at_s", "retired_at_s")
            if getattr(self, name) == Cell.model_fields[name].default
        }
        labels = pack.labels | self.labels
        fits = len(labels) <= MOST_LABELS
        return self.model_copy(update=facts | {"labels": labels if fits else self.labels})
