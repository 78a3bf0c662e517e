"""What the pages and the API may ask of the store, and what they get back."""

from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from kneecast.messages import AlertState, Cell, Event, Forecast
from kneecast.messages.alerts import Change
from kneecast.messages.findings import Finding
from kneecast.messages.outputs import Status
from kneecast.messages.packs import PackForecast

T = TypeVar("T")
NO_CONTROLS = r"^[^\x00-\x1f]*$"
"""No id holds a control character, and PostgreSQL refuses a NUL."""
Sort = Literal["risk", "action", "soh", "soh_lower", "cell_id"]
Text = Annotated[str, Field(max_length=256, pattern=NO_CONTROLS)]
LabelText = Annotated[str, Field(max_length=2049, pattern=r"^[^\x00]*$")]
"""A label's name, its value, or both. Unlike an id, it may hold any character but NUL."""


class Parameters(BaseModel):
    """What a request asks for. A parameter that is empty, as a blank form field is, takes its default."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)  # a misspelt filter must not return the whole fleet

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in given.items() if value != "" or name not in cls.model_fields}


class Search(Parameters):
    q: Text = Field(default="", description="Part of a cell's or a pack's id")
    cohort: Text = Field(default="", description="Only this cohort")
    label: LabelText = Field(default="", description="Only cells with this label, given as `name=value` or as a value")


class PackSearch(Search):
    within_days: float | None = Field(default=None, ge=0, le=1e6, description="Only packs whose end is this near")
    weak: bool = Field(default=False, description="Only packs that have a weak cell")


class Selection(Search):
    pack_id: Text = Field(default="", description="Only this pack")
    state: Literal["", AlertState, "retired"] = Field(
        default="", description="Cells in service in this alert state, or retired ones"
    )
    status: Literal["", Status, "doubtful"] = Field(
        default="", description="This forecast status; `doubtful` is all but `ok`"
    )
    weak: bool = Field(default=False, description="Only cells that are clearly weaker than their pack-mates")
    within_days: float | None = Field(
        default=None, ge=0, le=1e6, description="Only cells in service whose knee or end of life is this near, or past"
    )
    sort: Sort = Field(
        default="risk",
        description="`risk` puts the nearest knee first; `action` puts the cells past end of life first, and the rest "
        "by their end of life. The others sort by that field, lowest first",
    )


class Paging(BaseModel):
    limit: int = Field(default=100, ge=1, le=1000, description="Items in a page, up to 1,000")
    offset: int = Field(default=0, ge=0, le=10**9, description="Items to skip")


class PagedSearch(Paging, Search):
    pass


class AlertSearch(PagedSearch):
    open: bool = Field(default=False, description="Only the alerts that still stand")


class PagedSelection(Paging, Selection):
    pass


class Page(BaseModel, Generic[T]):
    items: list[T]
    total: int = Field(description="How many match, in all pages")
    limit: int
    offset: int


class CellForecast(Forecast):
    """The forecast message, and where its cell stands."""

    pack_id: str | None = None
    alert_state: AlertState = "healthy"
    retired: bool = False
    acknowledged_at: float | None = Field(
        default=None, description="When an operator acknowledged the alert, in Unix seconds"
    )
    acknowledged_note: str | None = Field(default=None, description="The operator's note")


class Pack(BaseModel):
    """A pack's cells in service, rolled up to the worst."""

    pack_id: str
    cells: int
    cells_at_risk: int = Field(description="Those in any alert state but `healthy`")
    alert_state: AlertState = Field(description="The most severe among its cells")
    worst: CellForecast
    forecast: PackForecast | None = Field(description="Null until the forecaster has reached the pack")
    acknowledged_at: float | None = Field(default=None, description="When the last of its open alerts was, if all are")
    acknowledged_note: str | None = None


class PackDetail(BaseModel):
    """A pack's forecast, and those of its cells."""

    pack_id: str
    forecast: PackForecast | None
    cells: list[CellForecast] = Field(description="In order of id, with retired ones and its total voltage's unit")


class Transition(BaseModel):
    """An alert: a change of a pack's or a lone cell's state, or a finding that is new or has ended."""

    alert_id: str
    change: Change = "state"
    summary: str
    cell_id: str
    pack_id: str | None = Field(default=None, description="Set if the alert is a pack's")
    finding: Finding | None = None
    state: AlertState
    previous_state: AlertState
    as_of_s: float | None
    raised_at: float = Field(description="Unix seconds")
    simulated: bool
    retired: bool = Field(description="The cell has since been retired, or this resolves the alert of a pack that was")
    superseded: bool = Field(description="The state has changed again since, or the finding has ended")
    acknowledged_at: float | None = Field(
        default=None, description="When an operator acknowledged the alert, in Unix seconds"
    )
    acknowledged_note: str | None = Field(default=None, description="The operator's note")


class Summary(BaseModel):
    """How many cells there are of each kind."""

    cells: int = Field(description="All that have a forecast")
    states: dict[str, int] = Field(description="Cells in service by alert state, and `retired` ones")
    healthy_in_doubt: int = Field(description="Cells counted as `healthy` whose forecast status is not `ok`")
    simulated: int
    waiting: int = Field(description="Cells whose latest data has not been forecast yet")
    cohorts: list[str]


class Reading(BaseModel):
    time_s: float
    capacity_ah: float
    source: str


class PastForecast(BaseModel):
    as_of_s: float
    model_version: str | None
    soh: float | None
    knee: Event
    eol: Event


class CellDetail(BaseModel):
    """A cell's record, readings, forecasts and alerts."""

    cell: Cell
    forecast: CellForecast | None
    behind: bool = Field(description="Newer data or a newer model has come since the forecast")
    readings: list[Reading] = Field(description="Reported, and derived from full discharges")
    past_forecasts: list[PastForecast] = Field(description="Oldest first, thinned evenly to about 200")
    alerts: list[Transition] = Field(description="The latest 100 of its own and its pack's, newest first")
