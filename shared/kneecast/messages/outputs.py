"""What Kneecast publishes. Times are on the cell's own clock."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from kneecast.messages.findings import Finding
from kneecast.units import INTERVAL_LEVEL

EventState = Literal["ahead", "passed", "none", "beyond_horizon", "undetermined"]
Status = Literal["ok", "no_model", "too_little_history", "stale", "unfamiliar_use", "uncalibrated"]
AlertState = Literal["healthy", "end_near", "knee_imminent", "knee_passed", "end_of_life"]


class _Output(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Event(_Output):
    """When something happens in a cell's life. Only `ahead` and `passed` come with times."""

    state: EventState = Field(default="undetermined", description="`none` is a curve with no knee")
    time_s: float | None = None
    lower_s: float | None = None
    upper_s: float | None = Field(default=None, description="The date and its interval, if it is `ahead` or `passed`")
    observed: bool = Field(default=False, description="Read from measured capacity rather than forecast")
    extrapolated: bool = Field(default=False, description="Dated by continuing fade past all that has been seen")


class Knee(Event):
    """The point from which capacity falls fast."""

    method: str = "bisector"
    horizon_s: float | None = None
    probability_within_horizon: float | None = Field(
        default=None, description="That the knee comes no later than `as_of_s + horizon_s`"
    )


class Trajectory(_Output):
    """Forecast state of health, with the band that holds it at the forecast's `interval_level`."""

    time_s: list[float] = Field(default_factory=list)
    soh: list[float] = Field(default_factory=list)
    lower: list[float] = Field(default_factory=list)
    upper: list[float] = Field(default_factory=list)


class Cycles(_Output):
    """A cell's use in equivalent full cycles: the charge that it has delivered, over its reference capacity."""

    so_far: float
    per_day: float | None = Field(default=None, description="Its recent rate of use, at which its dates are given")
    remaining: float | None = Field(default=None, description="Until end of life")
    remaining_lower: float | None = None
    remaining_upper: float | None = None


class SharedError(_Output):
    """The shares of the variance of a life's error that other cells have too. Sums over cells must allow for them."""

    pack: float = Field(default=0.85, description="Shared with the cells of its pack, the cohort's share included")
    cohort: float = Field(default=0.2, description="Shared with every cell that the same model forecasts")


class Gain(_Output):
    """How much later a change of use puts the end of life. It is negative if the change shortens the life."""

    gain_s: float
    lower_s: float
    upper_s: float
    basis: Literal["fleet", "priors"] = Field(description="Whether the fleet's own packs have shown most of it")
    evidence: float = Field(description="The share of the priors' variance of it that they have removed")
    note: str | None = Field(default=None, description="What had to be assumed")


class Forecast(_Output):
    """A cell's outlook, made from its data up to `as_of_s` alone."""

    schema_version: Literal[1] = 1
    cell_id: str
    cohort: str
    model_version: str | None = Field(default=None, description="Whose forecast it is, and from which model")
    as_of_s: float | None = Field(description="The cell's latest datum; null if it has none")
    status: Status
    reason: str | None = Field(default=None, description="Why the status is not `ok`, in plain words")
    simulated: bool = Field(default=False, description="The cell's data is simulated")
    soh: float | None = Field(default=None, description="Present capacity over the cohort's reference capacity")
    soh_lower: float | None = Field(default=None, description="The lower end of the interval that holds `soh`")
    soh_upper: float | None = Field(default=None, description="The upper end of that interval")
    usable_kwh: float | None = Field(default=None, description="The energy that its whole pack delivers at present")
    health_sources: list[str] = Field(default_factory=list, description="What `soh` rests on, with any test last")
    health_reason: str | None = Field(default=None, description="The same in plain words, and what would settle it")
    health_history: Trajectory | None = Field(default=None, description="Past health, where it had to be estimated")
    resistance_ohm: float | None = Field(default=None, description="Its recent resistance over a few minutes")
    resistance_rise: float | None = Field(default=None, description="That resistance over its own when first logged")
    voltage_gap_v: float | None = Field(default=None, description="Its recent voltage in use less its pack's median")
    weak: bool = Field(default=False, description="Its voltage shows clearly less capacity than its pack-mates have")
    findings: list[Finding] = Field(default_factory=list, description="Its part of its pack's `findings`")
    recoverable_share: float | None = Field(default=None, description="That of its pack")
    recoverable_kwh: float | None = Field(default=None, description="That of its pack")
    started_at_s: float | None = Field(default=None, description="When its age was zero")
    cycle_s: float | None = Field(default=None, description="If its clock counts cycles, the seconds for one")
    cycles: Cycles | None = Field(default=None, description="Its use in equivalent full cycles")
    shared_error: SharedError = Field(default=SharedError(), description="How much of its error other cells have too")
    reference_capacity_ah: float | None = Field(default=None, description="The capacity at which `soh` is 1")
    eol_soh: float | None = Field(default=None, description="The `soh` at which life ends")
    interval_level: float = Field(default=INTERVAL_LEVEL, description="The share of true values that intervals hold")
    knee: Knee = Knee()
    eol: Event = Field(default=Event(), description="The knee and the end of life")
    trajectory: Trajectory = Field(default=Trajectory(), description="Future health, with its band")
    fade_rank: float | None = Field(default=None, description="The share of peers that had faded less at this age")
    similar_cells: list[str] = Field(default_factory=list, description="Training cells once in a similar state")
    drivers: list[str] = Field(
        default_factory=list, description="Sentences on what set its dates; their wording may change"
    )
    what_if: Gain | None = Field(default=None, description="What a change of use gains; null unless one was asked for")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook calls this, and shows a few sentences in place of every field."""
        from kneecast.display.words import forecast_lines  # here, because that module imports this one

        for number, line in enumerate(forecast_lines(self)):
            if number:
                printer.break_()
            printer.text(line)
