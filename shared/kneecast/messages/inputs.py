"""What a fleet sends to Kneecast."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

LONGEST_ID_BYTES = 128
LATEST_TIME_S = 8e9
"""The year 2223. Times in milliseconds must fit the 43 bits that the accumulator sorts them by."""
DEFAULT_COHORT = "default"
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


Id = Annotated[str, AfterValidator(check_id)]
Time = Annotated[float, Field(ge=0, le=LATEST_TIME_S)]
Capacity = Annotated[float, Field(gt=0, le=1e6)]
NominalCapacity = Annotated[float, Field(ge=SMALLEST_NOMINAL_AH, le=1e6)]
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


class CapacityReading(_Input):
    """A measured capacity. A check-up outranks a BMS estimate, and both outrank one derived from current."""

    cell_id: Id
    time_s: Time
    capacity_ah: Capacity
    source: Literal["checkup", "bms"] = "checkup"


class Cell(_Input):
    """What is known of a cell besides its measurements. Each message replaces the whole record."""

    cell_id: Id
    cohort: Id = Field(default=DEFAULT_COHORT, description="Cells of one kind, which share a model")
    pack_id: Id | None = None
    nominal_capacity_ah: NominalCapacity | None = None
    started_at_s: Time | None = Field(default=None, description="When its age was zero; by default its first datum")
    retired_at_s: Time | None = None
    cycle_s: float | None = Field(
        default=None, gt=0, le=1e9, description="If its clock only counts cycles, the seconds that stand for one"
    )
    labels: dict[Label, Label] = Field(default_factory=dict, max_length=64)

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
