"""What Kneecast publishes about a whole pack. Times are on its cells' clock."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from kneecast.messages.findings import Finding
from kneecast.messages.outputs import Cycles, Event, Gain, Knee, SharedError, Status
from kneecast.units import INTERVAL_LEVEL


class PackForecast(BaseModel):
    """A pack's outlook, made from the latest forecasts of its cells in service. It ends with its first cell."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    schema_version: Literal[1] = 1
    pack_id: str
    cohort: str = Field(description="That of `first_cell`, or else of the cell whose id sorts first")
    model_version: str | None = None
    as_of_s: float | None = Field(description="The latest datum of any of its cells")
    started_at_s: float | None = Field(default=None, description="When its oldest cell's age was zero")
    status: Status = Field(description="That of the same cell; `uncalibrated` if some cells have no date")
    reason: str | None = Field(default=None, description="Why the status is not `ok`, in plain words")
    simulated: bool = Field(default=False, description="Its data is simulated")
    retired: bool = Field(default=False, description="All its cells are retired; the figures are their last")
    labels: dict[str, str] = Field(default_factory=dict, description="The labels on which all its cells agree")
    cells: int = Field(description="How many are in service")
    lone: bool = Field(default=False, description="It is one cell whose record names no pack")
    undated_cells: int = Field(default=0, description="Cells whose end of life is undetermined, and might come first")
    soh: float | None = Field(default=None, description="The health of `weakest_cell`, which limits cells in series")
    soh_lower: float | None = None
    soh_upper: float | None = Field(default=None, description="Its interval")
    weakest_cell: str | None = Field(default=None, description="The cell of lowest health, or else of lowest voltage")
    weak_cells: list[str] = Field(default_factory=list, description="Cells of clearly less capacity than the rest")
    findings: list[Finding] = Field(default_factory=list, description="What is wrong with it, the most urgent first")
    usable_kwh: float | None = Field(default=None, description="The energy that it delivers at present")
    recoverable_share: float | None = Field(
        default=None, description="The share of its nominal capacity that rebalancing would bring back"
    )
    recoverable_kwh: float | None = Field(default=None, description="The same as energy")
    first_cell: str | None = Field(default=None, description="The cell with the earliest end of life")
    cycles: Cycles | None = Field(default=None, description="Its use, and what remains until its own end of life")
    interval_level: float = INTERVAL_LEVEL
    knee: Knee = Knee()
    eol: Event = Field(default=Event(), description="The first of any of its cells, which has `passed` once one's has")
    what_if: Gain | None = Field(default=None, description="That of `first_cell`")
    cohort_error_share: float = Field(
        default=SharedError().cohort, description="The share of the variance of `eol` that other packs have too"
    )
