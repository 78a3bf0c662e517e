"""What Kneecast publishes when a pack or a lone cell needs attention, or no longer does."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from kneecast.messages.findings import Finding
from kneecast.messages.outputs import AlertState, Forecast
from kneecast.messages.packs import PackForecast

Change = Literal["state", "finding", "finding_ended"]


class Alert(BaseModel):
    """A change of state, or a new or ended finding. It may be delivered twice; `alert_id` is the same each time."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    schema_version: Literal[1] = 1
    alert_id: str = Field(description="Such as `cell-7:2` for a lone cell's state, and `bus-7:p2` for all else")
    change: Change = Field(default="state", description="What has happened")
    summary: str = Field(default="", description="The same in a few words")
    cell_id: str = Field(description="The cell that it is most about")
    cohort: str
    pack_id: str | None = Field(default=None, description="Null for a lone cell")
    state: AlertState = Field(description="That of the pack or lone cell")
    previous_state: AlertState = Field(description="The same as `state`, if the change is to a finding")
    pack_state: AlertState | None = Field(default=None, description="The same as `state`, for a pack")
    retired: bool = Field(default=False, description="The alert is resolved because its id has left service")
    finding: Finding | None = Field(default=None, description="The finding that is new or has ended, as announced")
    forecast: Forecast = Field(description="That of `cell_id`")
    pack: PackForecast | None = Field(default=None, description="The pack's forecast, if one caused the change")
